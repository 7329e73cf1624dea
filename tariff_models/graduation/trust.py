"""How far the claims bear out each table of a prior tariff.

A table is *right* but for a steepness that the whole prior shares; or *partly* right, with a steepness of its own; or
*unrelated* to the claims. The truth departs from it in one of the factor's usual shapes, the more the less right it is.
How common each state is depends on the prior as a whole. Every such case is weighed by its marginal likelihood, on a
grid, and the fit starts from their mean. So there is no threshold, and no cliff.

A premium's table is shared between frequency and severity, in a proportion that is one more axis of the grid.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from tariff_models.arrays import Floats
from tariff_models.cells import Cells
from tariff_models.errors import listed
from tariff_models.fit import Fit
from tariff_models.graduation.effects import Start, Table, joint_codes
from tariff_models.graduation.evidence import LARGEST_VARIANCE, USUAL_SPREAD
from tariff_models.graduation.factors import FactorTables
from tariff_models.graduation.joint import LEAST_RANGE
from tariff_models.graduation.large_claims import claim_count
from tariff_models.graduation.likelihood import WorkingLikelihood
from tariff_models.graduation.prior import PriorTable, TableLikelihood, log_tables
from tariff_models.targets import VARIANCE_POWER, Target
from tariff_models.tariff import Tariff


def _bell(grid: Floats, centre: float | Floats, spread: float) -> Floats:
    """Return the chances of a normal distribution on a grid, along the last axis."""
    density = np.exp(-(((grid - centre) / spread) ** 2) / 2)
    return np.asarray(density / density.sum(axis=-1, keepdims=True))


RIGHT, PARTLY, UNRELATED = range(3)
# The multiple of the prior's log relativities that is true. That of the whole prior is as likely as not to be 1.
STEEPNESS = np.linspace(0, 2, 41)
STEEPNESS_CHANCES = (np.isclose(STEEPNESS, 1) + _bell(STEEPNESS, 1, 0.35)) / 2
# A table's, by its state and by the whole prior's steepness: the same, near that, or zero.
TABLE_STEEPNESS_CHANCES = np.array(
    np.broadcast_arrays(np.eye(len(STEEPNESS)), _bell(STEEPNESS, STEEPNESS[:, None], 0.3), STEEPNESS == 0)
)
# Whether the steps between the prior's bands are real. They stay until the claims show otherwise.
STEPS, STEPS_CHANCES = np.array([1.0, 0.0]), np.array([0.9, 0.1])
# The severity's share of a premium's table. Most factors act on the frequency alone.
SEVERITY_SHARES = np.linspace(-0.4, 1.4, 19)
SEVERITY_SHARE_CHANCES = (np.isclose(SEVERITY_SHARES, 0) + _bell(SEVERITY_SHARES, 0.4, 0.5)) / 2
# The chances that a table is right, partly right and unrelated: in a sound prior, a mixed one and a useless one.
STATE_CHANCES = np.array([[0.87, 0.1, 0.03], [0.3, 0.55, 0.15], [0.0, 0.0, 1.0]])
KIND_CHANCES = np.array([0.72, 0.2, 0.08])
# The usual departure in each state, as a share of `USUAL_SPREAD`. A right premium is not quite a right frequency.
DEPARTURES = {"frequency": (0.6, 0.8, 1), "severity": (0.15, 0.5, 0.5), "premium": (0.15, 0.5, 1)}
ROUNDS = 2  # Of rough fits.
# In a small book, a table of amounts can fit a few large claims, and so lower the dispersion that it is judged by.
# Beside a trusted prior, a departure's variance therefore grows with the claims, and is the usual one at so many.
# So does a pair's, for counts too: the best of many pairs is large by chance.
CLAIMS_FOR_USUAL_SPREAD = 1000
COLUMNS = ["factor", "with", "spread", "trust", "chance_right", "steps_kept"]


class Prior(NamedTuple):
    """A tariff and what it rates. `frequency` is the fit that a severity will be multiplied by."""

    tariff: Tariff
    target: Target = "pure_premium"
    frequency: Fit | None = None


@dataclass(frozen=True)
class Trust:
    """What a fit starts from, and a row for each of the prior's tables on how far it was trusted."""

    starts: list[Start]
    table: pd.DataFrame

    @property
    def overall(self) -> float:
        """The tables' mean trust, by how much of the prior's variance each holds."""
        variances = self.table["spread"] ** 2
        return float(variances @ self.table["trust"] / variances.sum()) if variances.any() else 0.0

    @property
    def note(self) -> str:
        if self.table.empty:
            return "The prior has no relativities for the factors that are estimated, so it had no effect."
        note = f"The prior's relativities are trusted at {self.overall:.0%} of their steepness."
        doubted = self.table.loc[self.table["trust"] < 0.5, ["factor", "with"]]
        names = [" x ".join(key.dropna()) for _, key in doubted.iterrows()]
        return f"{note} Under half is kept of {listed(names)}." if names else note


class Weighing:
    """Weighs a prior against some cells. Its grids have axes for the steepness, the steps and the severity's share."""

    def __init__(self, prior: Prior, factors: FactorTables, dispersion: float | None) -> None:
        self.factors, self.dispersion = factors, dispersion
        self.cells = cells = factors.cells
        names = [f.name for f in cells.free if f.name in prior.tariff.names and f.name not in factors.controls]
        tables = log_tables(prior.tariff, cells, names)
        self.tables = [PriorTable.of(cells, key, logs) for key, logs in tables.items() if np.ptp(logs) > 1e-9]
        is_part = prior.target == "pure_premium" and cells.target in ("frequency", "severity")
        self.part = cells.target if is_part else "premium"
        self.frequency = prior.frequency if self.part == "severity" else None
        in_frequency = log_tables(self.frequency.tariff, cells, names) if self.frequency else {}
        self.in_frequency = {table: in_frequency.get(table.key, np.zeros(table.classes)) for table in self.tables}

        shares, share_chances = (SEVERITY_SHARES, SEVERITY_SHARE_CHANCES) if is_part else (np.zeros(1), np.ones(1))
        self.chances = np.outer(STEPS_CHANCES, share_chances)
        steepness, steps, severity_share = np.meshgrid(STEEPNESS, STEPS, shares, indexing="ij")
        # The multiples of a table's two parts in the whole premium, in its frequency, and in what the cells measure.
        self.of_whole = np.stack([steepness, steepness * steps], axis=-1)
        self.of_frequency = self.of_whole * (1 - severity_share[..., None])
        self.of_cells = self.of_whole - self.of_frequency if self.part == "severity" else self.of_frequency
        if cells.target == "loss_ratio" and prior.target != "loss_ratio":  # The premiums already hold the prior.
            self.of_cells = self.of_cells - 1

    def trust(self) -> Trust:
        """Weigh each table beside a rough fit of the others, which in turn starts from the last weighing.

        It also sets the most variance that the factors' departures and the pairs may have.
        """
        if not self.tables:
            return Trust([], pd.DataFrame(columns=COLUMNS))
        from_counts = self._evidence_of_counts()
        trust = self._trust_by(from_counts, {})
        for _ in range(ROUNDS):
            likelihoods = self._likelihoods(trust.starts)
            evidence = {table: from_counts[table] + self._evidence(table, likelihoods[table]) for table in self.tables}
            trust = self._trust_by(evidence, likelihoods)
        return replace(trust, starts=[start for start in trust.starts if np.ptp(start.values) >= LEAST_RANGE])

    def _likelihoods(self, starts: list[Start]) -> dict[PriorTable, TableLikelihood]:
        """Fit the factors roughly from some starts, and return each table's likelihood beside the others."""
        likelihood = WorkingLikelihood(started(self.cells, starts), VARIANCE_POWER[self.cells.target], self.dispersion)
        joint = self.factors.fit(likelihood)
        likelihoods = {}
        for table, start in zip(self.tables, starts, strict=True):
            departure = joint.log_table(table.key)
            current = start.values if departure is None else start.values + departure
            likelihoods[table] = TableLikelihood(table, likelihood, current, self.factors)
        return likelihoods

    def _evidence(self, table: PriorTable, likelihood: TableLikelihood) -> Floats:
        # Where a premium's table is right, the severity departs from it against the frequency.
        if_right = -self._split_frequency(table)[1]
        return _evidence_by_state(likelihood, table.parts, self.of_cells, DEPARTURES[self.part], if_right)

    def _evidence_of_counts(self) -> dict[PriorTable, Floats]:
        """Return what the frequency's claims say of each table: nothing, unless this is the severity of a product."""
        evidence: dict[PriorTable, Floats] = dict.fromkeys(self.tables, np.zeros((3, *self.of_cells.shape[:-1])))
        if not self.frequency:
            return evidence
        counts = self.frequency.cells.with_all_levels()
        likelihood = WorkingLikelihood(counts, power=1)
        likelihood.move(np.log(np.maximum(self.frequency.fitted / likelihood.rates, 1e-6)))
        likelihood.estimate_dispersion(parameters=1)
        levels = {f.name: f.levels for f in counts.free}
        for table in self.tables:
            if all(levels.get(name) == self.cells.factor(name).levels for name in table.key):
                in_counts = Table(table.key, table.sizes, joint_codes(counts, table.key))
                of_table = TableLikelihood(in_counts, likelihood, self.in_frequency[table], self.factors)
                evidence[table] = _evidence_by_state(of_table, table.parts, self.of_frequency, DEPARTURES["frequency"])
        return evidence

    def _split_frequency(self, table: PriorTable) -> tuple[Floats, Floats]:
        """Return the multiples of a table's parts that the frequency has taken, and its departure from them."""
        logs, root = self.in_frequency[table], np.sqrt(table.sums(self.cells.weight) + 0.1)
        columns = np.column_stack([table.parts, np.ones(len(logs))])
        taken = np.linalg.lstsq(columns * root[:, None], logs * root, rcond=1e-6)[0]
        return taken[:2], logs - columns @ taken

    def _trust_by(self, evidence: Mapping[PriorTable, Floats], likelihoods: dict[PriorTable, TableLikelihood]) -> Trust:
        starts, rows = [], []
        for table, chances in zip(self.tables, _chances_given(list(evidence.values()), self.chances), strict=True):
            starts.append(self._start(table, chances, likelihoods.get(table)))
            spread = float(np.sqrt(np.cov(table.logs, aweights=table.sums(self.cells.weight), ddof=0)))
            trust, of_steps = np.tensordot(chances.sum(axis=0), self.of_whole, 3)
            steps_kept = of_steps / trust if np.ptp(table.parts[:, 1]) > 1e-6 else np.nan
            rows.append((*(*table.key, None)[:2], spread, trust, chances[RIGHT].sum(), steps_kept))
        result = Trust(starts, pd.DataFrame(rows, columns=COLUMNS).astype({"factor": "str", "with": "str"}))
        most = USUAL_SPREAD**2 * claim_count(self.cells) / CLAIMS_FOR_USUAL_SPREAD / max(result.overall, 1e-3)
        self.factors.most_pair_variance = min(most, LARGEST_VARIANCE)
        if self.cells.target != "frequency":
            self.factors.most_variance = self.factors.most_pair_variance
        return result

    def _start(self, table: PriorTable, chances: Floats, likelihood: TableLikelihood | None) -> Start:
        """Return a table's mean over the cases, which have `chances`."""
        on_grid, chance_right = chances.sum(axis=0), float(chances[RIGHT].sum())
        multiples = np.tensordot(on_grid, self.of_cells, 3)
        values = table.parts @ multiples
        if self.frequency:  # The product is to have the premium's table, whatever the frequency took of it.
            taken, departure = self._split_frequency(table)
            values += table.parts @ np.tensordot(chances[RIGHT] + chances[PARTLY], self.of_frequency - taken, 3)
            values -= chance_right * departure
        evidence = float(likelihood.information_along(values[:, None]).item()) / 2 if likelihood else 0.0
        covariance = np.cov(self.of_cells.reshape(-1, 2).T, aweights=on_grid.ravel(), ddof=0)
        if likelihood:  # What the claims cannot tell from a departure is already in the departure's own variance.
            covariance = np.linalg.solve(np.eye(2) + covariance @ likelihood.information_along(table.parts), covariance)
        variances, directions = np.linalg.eigh(covariance)
        errors = table.parts @ directions * np.sqrt(np.maximum(variances, 0))
        chance_exact = 0.0 if self.part == "frequency" else chance_right  # A frequency departs from a right premium.
        return Start(table.key, table.sizes, table.codes, values, errors, evidence, chance_exact)


def started(cells: Cells, starts: Sequence[Start]) -> Cells:
    """Return the cells with some log tables in their offset."""
    if not starts:
        return cells
    offset = np.exp(sum(start.values.take(start.codes) for start in starts))
    return replace(cells, offset=offset if cells.offset is None else offset * cells.offset)


def _evidence_by_state(
    likelihood: TableLikelihood,
    parts: Floats,
    multiples: Floats,
    departures: Sequence[float],
    if_right: Floats | None = None,
) -> Floats:
    """Return the evidence of each state, on the grid. `if_right` is a departure that only a right table has."""
    right, partly, unrelated = (USUAL_SPREAD * share for share in departures)
    with_departure = np.column_stack([parts, np.zeros(len(parts)) if if_right is None else if_right])
    by_state = np.broadcast_arrays(
        likelihood.evidence(with_departure, np.insert(multiples, 2, 1, axis=-1), right),
        likelihood.evidence(parts, multiples, partly),
        likelihood.evidence(parts, multiples[0, 0, :1], unrelated),
    )
    return np.array(by_state)


def _chances_given(evidence: list[Floats], steps_and_share_chances: Floats) -> list[Floats]:
    """Return each table's chances of each state and point of the grid, given the evidence of all the tables.

    The subscripts are the prior's kind k and steepness w, and a table's state s and steepness t.
    """
    likelihoods = [np.exp(np.maximum(logs - logs.max(), -300)) * steps_and_share_chances for logs in evidence]
    given_prior = [
        np.einsum("ks,swt,st->kw", STATE_CHANCES, TABLE_STEEPNESS_CHANCES, likelihood.sum(axis=(2, 3)))
        for likelihood in likelihoods
    ]
    logs = np.log(np.outer(KIND_CHANCES, STEEPNESS_CHANCES)) + np.log(given_prior).sum(axis=0)
    of_prior = np.exp(logs - logs.max())
    of_prior /= of_prior.sum()
    return [
        np.einsum("kw,ks,swt->st", of_prior / own, STATE_CHANCES, TABLE_STEEPNESS_CHANCES)[..., None, None] * likelihood
        for own, likelihood in zip(given_prior, likelihoods, strict=True)
    ]
