"""One look at a published tariff: read the new experience, compare, decide, and write the tables and the page."""

import math
import tempfile
from dataclasses import dataclass, field
from datetime import date
from pathlib import Path
from typing import Any

import pandas as pd

from tariff_models.errors import ModelError
from tariff_models.monitoring import Ratios, summed
from tariff_models.targets import MEASURES
from tariff_pipeline.database import connect
from tariff_pipeline.engine.records import PUBLISHED_FOLDER
from tariff_pipeline.errors import CheckError, InputError
from tariff_pipeline.formatting import change, of_peril, percent
from tariff_pipeline.ingest.entries import StoredTables
from tariff_pipeline.monitor.basis import COUNT, basis_of, end_of_experience
from tariff_pipeline.monitor.comparison import Comparison
from tariff_pipeline.monitor.experience import ONE_DAY, NewExperience, load_sources, periods_between, review_as_of
from tariff_pipeline.monitor.premiums import compare_premiums, note_on_premiums
from tariff_pipeline.monitor.tables import RATIO_COLUMNS, levels_table, periods_table, ratio_columns, totals_table
from tariff_pipeline.monitor.verdict import FALSE_ALARMS, Flag, Verdict, decide
from tariff_pipeline.published.layout import years_in
from tariff_pipeline.published.tariff import Published, PublishedTariff, load_tariff, tariff_spellings
from tariff_pipeline.reading.remote.extracts import fetching
from tariff_pipeline.review import Review
from tariff_pipeline.review.analysis import Monitor
from tariff_pipeline.steps.outline import peril_prefix

LEAST_SHORTFALL = 0.005  # A smaller gap to the indicated level is only rounding.


@dataclass
class Look:
    """What was found. `totals` are by peril and measure; the whole book has no name."""

    published: Published
    since: date
    as_of: date
    folder: Path
    valued: date | None  # The review file's fixed valuation date.
    verdict: Verdict = field(default_factory=lambda: Verdict("too_early", ""))
    is_stale: bool = False
    totals: dict[str, dict[str, Ratios]] = field(default_factory=dict)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    @property
    def measure(self) -> str:
        """The measure that the tariff prices."""
        return MEASURES[self.published.manifest["target"]][0]

    @property
    def summary(self) -> dict[str, Any]:
        total = self.totals.get("", {}).get(self.measure)
        figures = {name: float(values[0]) for name, values in ratio_columns(total).items()} if total else {}
        return {
            "tariff": self.published.label,
            "since": self.since,
            "as_of": self.as_of,
            **self.verdict._asdict(),
            "measure": self.measure,
            **dict.fromkeys(RATIO_COLUMNS, math.nan) | figures,
            "notes": " ".join(self.notes),
        }


def look_at_tariff(review: Review, out: Path, as_of: date | None = None) -> Look:
    """Set the claims up to `as_of` against the last tariff whose experience ended before that day."""
    settings = review.monitor or Monitor()
    valued = review.policies.valuation_date if isinstance(review.policies.valuation_date, date) else None
    as_of = as_of or valued or _end_of_last_period(settings)
    year_folder, published = _tariff_in_force(review, out, as_of)
    since = end_of_experience(published.manifest) + ONE_DAY
    look = Look(published, since, as_of, year_folder / "monitor" / as_of.isoformat(), valued)
    if as_of < since:
        reason = f"There is no new exposure: the experience of {published.label} runs to {since - ONE_DAY}."
        look.verdict = Verdict("too_early", f"{reason} Give a later `--as-of`, or move `policies.valuation_date`.")
        return look
    review = review_as_of(review, published, since, as_of)
    if (taken := published.manifest.get("transition")) and abs(taken["charged_over_selected"] - 1) > LEAST_SHORTFALL:
        look.notes.append(
            f"The tariff was set {change(taken['charged_over_selected'] - 1)} from its indicated level. The verdict "
            "only compares actual with expected claims, so that difference comes on top of any change that it advises."
        )
    if not review.policies.start:
        look.notes.append("The policies have no dates, so each year's exposure is taken as earned, and spread evenly.")
    with fetching(review, year_folder), tempfile.TemporaryDirectory(prefix=".monitor-", dir=year_folder) as scratch:
        stored = load_sources(review, published, as_of.year, Path(scratch))
        compared = {}
        for peril, part in published.parts.items():
            tables = year_folder / peril_prefix(peril)
            comparison = _compare(look, review.of_peril(peril), part, stored, tables, settings.months)
            if look.is_stale:
                return look
            if comparison:
                compared[peril] = comparison
        if premiums := compare_premiums(review, published, stored, since, as_of):
            look.tables["premiums"] = pd.DataFrame([premiums])
            look.notes.insert(0, note_on_premiums(premiums))
    if compared:
        _judge(look, compared, settings)
    else:
        reason = f"There is no new exposure: no policy in the extract has cover from {since} to {as_of}."
        look.verdict = Verdict("too_early", f"{reason} Bring the extract up to date.")
    return look


def _end_of_last_period(settings: Monitor) -> date:
    today = date.today()
    return date(today.year, today.month - (today.month - 1) % settings.months, 1) - ONE_DAY


def _tariff_in_force(review: Review, out: Path, as_of: date) -> tuple[Path, Published]:
    """The latest tariff that has not seen the day; failing that the earliest, which has nothing new to show."""
    folders = [out / review.name / str(year) for year in years_in(out / review.name)]
    folders = [folder for folder in folders if (folder / PUBLISHED_FOLDER / "latest.json").is_file()]
    if not folders:
        raise InputError(f"{review.name} has no published tariff in {out} yet. Run `tariff run` first.")
    for folder in reversed(folders):
        published = load_tariff(folder)
        if end_of_experience(published.manifest) < as_of:
            break
    return folder, published


def _compare(
    look: Look, review: Review, published: PublishedTariff, stored: StoredTables, tables: Path, months: int
) -> Comparison | None:
    """Compare one tariff or peril, and add its notes to `look`. None where there is nothing new."""
    periods = periods_between(look.since, look.as_of, months)
    with connect(stored["policies"][0].parent) as database:
        new = NewExperience.open(database, review, stored, look.as_of, look.valued)
        cells = new.cells(periods)
        if not cells["exposure"].sum() > 0:
            return None
        if stale := new.early_end():
            look.is_stale = True
            look.verdict = Verdict(
                "too_early",
                f"{stale}, before {look.as_of}. Bring the extract up to date, or give an earlier `--as-of`.",
            )
            return None
        notes = _notes_on_rows_set_aside(review, cells)
        cells = _with_levels(cells[cells["is_kept"]].reset_index(drop=True), new.levels, published)
        basis = basis_of(published, tables, look.published)
        if basis.experience is None and (review.claims or review.policies).spread_excess:
            cells = cells.assign(
                claim_amount=cells["claim_amount"] + cells["above_cap"], squares=cells["uncapped_squares"]
            )
        try:
            known_shares = new.known_shares(len(periods), months)
        except ModelError as error:
            known_shares = None
            notes.append(f"The claims are taken as all known, so late ones make the actual too low. {error}")
    look.notes += [of_peril(review.peril, note) for note in (*basis.assumptions, *notes)]
    return Comparison(published, basis, cells, periods, known_shares)


def _with_levels(cells: pd.DataFrame, levels: dict[str, list[str]], published: PublishedTariff) -> pd.DataFrame:
    """Add a column for each factor, with its levels as the tariff spells them."""
    named = {}
    for position, (name, texts) in enumerate(levels.items()):
        if name in published.codings:
            texts = list(tariff_spellings(published, name, texts).values())
        named[name] = pd.Categorical.from_codes(cells[f"f{position}"].astype(int), pd.Index(texts, dtype="str"))
    return cells.assign(**named)


def _notes_on_rows_set_aside(review: Review, cells: pd.DataFrame) -> list[str]:
    totals = cells[["exposure", COUNT]].abs()
    shares = (totals[~cells["is_kept"]].sum() / totals.sum()).fillna(0)
    exposure, claims = map(percent, shares)
    text = f"{exposure} of the new exposure and {claims} of the new claims were set aside"
    if shares.max() > review.max_rejected:
        raise CheckError(
            f"{text}, which is more than `max_rejected`. They cannot be read, or the claims have no policy. Run the "
            "review with `--select cells` for that year, and see rejected.parquet."
        )
    return [f"{text}."] if shares.any() else []


def _judge(look: Look, compared: dict[str, Comparison], settings: Monitor) -> None:
    looks = 12 // settings.months
    tests = sum(len(comparison.measures) for comparison in compared.values())
    flags = [
        Flag(peril, measure, departure)
        for peril, comparison in compared.items()
        for measure in comparison.measures
        for departure in comparison.departures(measure, FALSE_ALARMS / 2 / looks / tests)
    ]
    by_peril = {
        peril: {name: comparison.total(name) for name in comparison.measures} for peril, comparison in compared.items()
    }
    in_all = set.intersection(*(set(totals) for totals in by_peril.values()))
    whole_book = {name: summed([totals[name] for totals in by_peril.values()]) for name in sorted(in_all, reverse=True)}
    look.totals = {"": whole_book} | by_peril
    trusts_a_fall = all(comparison.trusts_a_fall for comparison in compared.values())
    look.verdict = decide(look.totals, flags, looks, trusts_a_fall=trusts_a_fall)
    look.tables |= {
        "totals": totals_table(look.totals),
        "periods": periods_table(compared),
        "levels": levels_table(compared, look.measure, flags),
    }
