"""Which column is the exposure, and in which unit. It is known by the claims growing with it."""

from datetime import date
from typing import NamedTuple

import numpy as np

from tariff_models.arrays import Floats
from tariff_models.errors import listed
from tariff_pipeline.database import name as quoted
from tariff_pipeline.draft import names
from tariff_pipeline.draft.outline import Section
from tariff_pipeline.draft.sample import SampleColumn
from tariff_pipeline.ingest.ledgers import CANCELLATION
from tariff_pipeline.reading.formats.table import header_key

# Each unit's number in a year, and the most that one year of cover is written as.
UNITS = {"days": (365.25, 366), "months": (12, 12), "weeks": (52.18, 53), "hours": (8766, 8784), "percent": (100, 100)}


class Growth(NamedTuple):
    """Claims go as the column to the power `slope`. An exposure has a slope near 1, and often a little under."""

    slope: float
    error: float
    fit: float  # The log-likelihood of proportion.

    @property
    def supports(self) -> bool:
        return self.slope - 2 * self.error > 0.2 and self.slope - 2 * self.error < 1.3

    @property
    def refutes(self) -> bool:
        return self.slope + 2 * self.error < 0.2


def settle_exposure(policies: Section, claims: Floats) -> Floats:
    """Returns each row's exposure, in any unit."""
    single = bool((claims > 0).mean() < 0.7 and claims.mean() < 3)  # The rows are policies, not cells.
    numeric = [c for c in policies.free if c.numbers is not None and (c.filled > 0).mean() > 0.5]
    numeric = [
        c for c in numeric if not c.is_called(names.PREMIUM) and (c.dates is None or c.is_called(names.EXPOSURE))
    ]
    growth = {c: _growth(c.filled, claims) for c in numeric}
    named = [c for c in numeric if c.is_called(names.EXPOSURE)]
    hinted = [c for c in numeric if c.is_called(names.TIME_AT_RISK) and not growth[c].refutes]
    shaped = [c for c in numeric if (_unit_by_values(c) if single else c.distinct > 0.5 * len(claims))]
    sure = [c for c in named if not growth[c].refutes]
    sure += [c for c in dict.fromkeys(hinted + shaped) if c not in named and growth[c].supports]
    # Where the claims say little, a fitting name and values like shares of a year settle it together.
    plain = [c for c in named if c.is_called(names.PLAIN_EXPOSURE)]
    sure = sure or [c for c in plain + hinted if not c.is_whole and np.median(c.filled) <= 1]
    dated = _dates(policies)
    if not sure and dated:
        _take_dates(policies, *dated)
        return np.ones(len(claims))

    doubtful = (
        named + hinted + [c for c in shaped if single and _unit_by_values(c) == "years" and not growth[c].refutes]
    )
    doubtful += [
        c for c in numeric if abs(growth[c].slope - 1) + 2 * growth[c].error < 0.15 and not c.is_called(names.INSURED)
    ]
    if not (sure or doubtful):
        policies.keys["exposure"] = 1, "no column grows with the claims as an exposure does, so each row is one year"
        if not single:
            policies.questions.append(
                "Which column is the exposure? The rows look like cells. Give `policies.exposure`."
            )
        return np.ones(len(claims))
    candidates = sure or doubtful
    closest = max(growth[c].fit for c in candidates)
    best = max(
        candidates, key=lambda c: (c in plain, growth[c].fit > closest - 20, c in named, c in hinted, growth[c].fit)
    )
    unit = _unit(best, single)
    if not sure or unit is None:
        others = listed(c.name for c in dict.fromkeys(doubtful) if c is not best)
        doubt = "Its unit is unclear" if sure else "The claims do not clearly grow with it"
        policies.questions.append(
            f"Is {best.name!r} the exposure, in years? {doubt}. Check `policies.exposure`"
            f"{f' (or else {others})' if others else ''} and `exposure_unit`; give `exposure: 1` if each row is a year."
        )
    _take_column(policies, best, unit or "years", "the claims grow with it" if growth[best].supports else "its name")
    for twin in (c for c in policies.free if c in growth and c.filled.std() and best.filled.std()):
        if np.corrcoef(twin.filled, best.filled)[0, 1] > 0.99:
            policies.left_out[twin] = "it repeats the exposure"
    return np.maximum(best.filled, 0)


def _growth(values: Floats, claims: Floats) -> Growth:
    """Poisson regression of the claims on the log of the values, with a standard error that needs no Poisson."""
    positive = values > 0
    x, y = np.log(values[positive]), np.maximum(claims[positive], 0)
    if not (y.sum() > 0 and x.std() > 1e-9):
        return Growth(0.0, np.inf, -np.inf)
    x, slope = x - x.mean(), 0.0
    for _ in range(30):
        expected = np.exp(slope * x - (slope * x).max())
        expected *= y.sum() / expected.sum()
        centred = x - expected @ x / y.sum()
        information = max(float(expected @ centred**2), 1e-300)
        slope += (step := float(np.clip(centred @ y / information, -1, 1)))
        if abs(step) < 1e-3:
            break
    error = float(np.sqrt(max(((y - expected) * centred) @ ((y - expected) * centred), information)) / information)
    lost = max(claims[~positive].sum(), 0) * np.log(len(values))  # A claim without exposure counts against it.
    return Growth(slope, error, float(y @ (x - np.log(np.exp(x).sum()))) - lost)


def _unit_by_values(column: SampleColumn) -> str | None:
    """Many policies run for exactly one year, and few for longer."""
    top = float(np.quantile(column.filled, 0.995))
    if top <= 1.01 and not column.is_whole:
        return "years"
    for unit, (_, most) in UNITS.items():
        year = (column.filled >= min(most, UNITS[unit][0]) * 0.995) & (column.filled <= most)
        if most * 0.98 <= top <= most and (year.mean() > 0.1 or unit in ("days", "hours")):
            return unit
    return None


def _unit(column: SampleColumn, single: bool) -> str | None:
    named = next(
        (unit for unit in UNITS if column.is_called(unit.removesuffix("s").replace("percent", "percent|pct"))), None
    )
    if named or not single:
        return named or "years"
    if by_values := _unit_by_values(column):
        return by_values
    return "years" if np.median(column.filled) < (1.5 if column.is_whole else 6) else None


def _take_column(policies: Section, column: SampleColumn, unit: str, why: str) -> None:
    if unit in ("years", "months", "days"):
        policies.take("exposure", column, why)
        policies.keys |= {"exposure_unit": (unit, "from its name or its values")} if unit != "years" else {}
    else:
        policies.take_derived("exposure", [column], f"{quoted(column.name)} / {UNITS[unit][0]}", f"it is in {unit}")
    if column.filled.min() < 0:
        policies.keys["transactions"] = True, "negative exposure reverses other rows"


def _dates(policies: Section) -> tuple[SampleColumn, SampleColumn] | None:
    """A start and an end: two dates that are nearly always up to a few years apart."""
    dated = [
        c for c in policies.free if c.dates is not None and not c.is_called(f"{names.NOT_EXPERIENCE}|{names.CLAIM}")
    ]
    dated = [c for c in dated if c.numbers is None or c.is_called(f"{names.START}|{names.END}|dat")]
    pairs = []
    for start in dated:
        for end in dated:
            if start.dates is not None and end.dates is not None and start.dates.notna().mean() > 0.95:
                days = (end.dates - start.dates).dt.days.dropna()
                if len(days) and 0 < days.median() < 1900 and (days >= 0).mean() > 0.95:
                    hints = (
                        start.is_called(names.START)
                        + end.is_called(names.END)
                        - bool(CANCELLATION.search(header_key(end.name)))
                    )
                    pairs.append(((hints, len(days), -abs(days.median() - 365)), start, end))
    return max(pairs, key=lambda own: own[0])[1:] if pairs else None


def _take_dates(policies: Section, start: SampleColumn, end: SampleColumn) -> None:
    policies.take("start", start, "the start of cover")
    policies.take("end", end, "the end of cover")
    if cancelled := [c for c in policies.free if c.dates is not None and CANCELLATION.search(header_key(c.name))]:
        policies.take("cancelled", cancelled[0], "the last day of cover, where it is filled")
    parts = [column for peril in policies.perils.values() for column in peril.premiums]
    if any(own and own.filled.min() < 0 for own in (policies.column("premium"), *parts)):
        policies.keys["transactions"] = True, "a row with negative premium takes back its days"
        if "premium" not in policies.keys:
            policies.keys["premium"] = policies.summed("premium", parts, "the perils' premiums"), ""
        if lacking := [name for name, own in policies.perils.items() if "premium" not in own.keys]:
            policies.questions.append(f"Which premium shows the refunds of {listed(lacking)}? Give each its `premium`.")


def settle_valuation(policies: Section, last_claim: date | None) -> None:
    """Cover after the extract was made has no claims yet. The extract is no older than its last start or claim."""
    start, end = policies.column("start"), policies.column("end")
    if not (start and end and (last_start := start.last_day) and (last_end := end.last_day)):
        return
    today, open_ended = date.today(), end.dates is not None and bool(end.dates.isna().mean() > 0.01)
    if last_claim and (open_ended or (last_end - last_claim).days > 60):
        known = min(max(last_claim, last_start) if (last_start - last_claim).days < 60 else last_claim, today)
        policies.keys["valuation_date"] = known.isoformat(), "the claims end here, and later days are not yet earned"
    elif open_ended or last_end.year >= today.year:
        policies.keys["valuation_date"] = min(last_end, today).isoformat(), "see the question"
        policies.questions.append(
            "Up to which day are the claims known? Cover runs on beyond it. Give `policies.valuation_date`."
        )
