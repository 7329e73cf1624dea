"""The chain ladder, with a tail, selected links, and steadier estimates for green years and thin triangles."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Literal

import numpy as np
import pandas as pd

from tariff_models.arrays import Floats, ratio
from tariff_models.development.cape_cod import expected_ultimates, steadied
from tariff_models.development.links import Links, alternatives, completed, estimate_links, pulled_towards
from tariff_models.development.tail import Tail, estimate_tail
from tariff_models.development.triangle import as_numbers, cells_of
from tariff_models.development.uncertainty import log_covariance, mack_covariance
from tariff_models.errors import ModelError, listed
from tariff_models.estimation.results import Z_95


@dataclass(frozen=True, eq=False)
class Development:
    """What each origin's claims will come to: the result of `chain_ladder`.

    Attributes
    ----------
    table : pandas.DataFrame
        By origin: the `latest` value, the `ultimate`, its 95% interval from `lower` to `upper`, and Mack's
        `std_error`. `factor` is ultimate over latest, or the pattern where the latest is not positive. `pattern` is
        the product of the links to come and the tail. `chain_ladder` is the latest times the pattern. `cape_cod` is
        the latest plus the share to come of what the exposure leads one to expect; NaN without exposure.
    links : pandas.DataFrame
        For each `age`, the factor to the `next_age`: `volume_weighted`, the `simple` mean, volume-weighted over the
        `last_three` origins, the `benchmark`'s, and the one `selected`; and the factor `to_ultimate`. The last age has
        no next one, and its `selected` is the tail.
    tail : float
        The factor beyond the last age.
    reserve : float
        The sum of the ultimates, less that of the latest values.
    std_error : float
        Mack's standard error of the reserve.
    covariance : numpy.ndarray
        Of the errors of the log ultimates, origins by origins, scaled so that 1.96 standard deviations give the
        intervals. These are wider than Mack's, which are too narrow on real triangles.
    """

    table: pd.DataFrame
    links: pd.DataFrame
    tail: float
    reserve: float
    std_error: float
    covariance: Floats

    def __repr__(self) -> str:
        table = self.table[["latest", "factor", "ultimate", "lower", "upper"]].round(3).to_string()
        return f"{table}\nreserve: {self.reserve:,.2f}\nstd_error: {self.std_error:,.2f}\ntail: {self.tail:.4f}"


def chain_ladder(
    triangle: pd.DataFrame,
    *,
    exposure: pd.Series | None = None,
    tail: float | Literal["auto"] = 1.0,
    selected: Mapping[Any, float] | None = None,
    benchmark: pd.DataFrame | None = None,
) -> Development:
    """Develop each origin's claims to their ultimate. By default this is the volume-weighted chain ladder.

    Parameters
    ----------
    triangle : pandas.DataFrame
        Cumulative amounts or counts, with rising origins down and rising, evenly spaced ages across. NaN is a cell
        that is unknown or in the future; a link uses the origins that have both of its cells. A zero is a true zero.
    exposure : pandas.Series, optional
        Exposure or premium by origin, for the whole of each, even if the latest has not ended. The earliest origins
        may be left out. Green origins are then steadied: each moves from the chain ladder towards Cape Cod, the
        further the noisier its links are. Cape Cod's cost per unit of exposure follows a trend across the origins.
    tail : float or "auto", default 1.0
        The factor beyond the last age. "auto" carries on the decay of the last links, and gives 1 where they are only
        noise.
    selected : mapping, optional
        From an age to the factor between it and the next age, in place of the estimate.
    benchmark : pandas.DataFrame, optional
        A thicker triangle with the same ages, such as that of all perils. Each link is pulled towards the benchmark's
        by as much as its own noise would explain, and one that cannot be estimated is taken from it.

    Returns
    -------
    Development
        The ultimates with their intervals, and the links.

    Raises
    ------
    ModelError
        If the triangle is malformed, if a link can be neither estimated nor taken from elsewhere, or if `tail` is
        "auto" and the history does not show development dying out.

    Examples
    --------
    The links are (150 + 300) / (100 + 200) = 1.5 and 165 / 150 = 1.1.

    >>> import pandas as pd
    >>> import tariff_models as tm
    >>> rows = [[100, 150, 165], [200, 300, None], [120, None, None]]
    >>> triangle = pd.DataFrame(rows, index=[2023, 2024, 2025], columns=[12, 24, 36])
    >>> tm.chain_ladder(triangle).table["ultimate"].round().tolist()
    [165.0, 330.0, 198.0]
    """
    cells = cells_of(triangle)
    thick = None if benchmark is None else _benchmark_links(benchmark, triangle.columns)
    links = _links(cells, triangle.columns, selected or {}, thick)
    ages = as_numbers(triangle.columns)
    beyond = (
        estimate_tail(links, ages, thick) if tail == "auto" else Tail(_factor(tail, "`tail`, unless it is 'auto',"))
    )
    factors = np.append(links.factor, beyond.factor)
    to_ultimate = factors[::-1].cumprod()[::-1]

    age = cells.shape[1] - 1 - np.isnan(cells[:, ::-1]).argmin(axis=1)
    latest, pattern = cells[np.arange(len(cells)), age], to_ultimate[age]
    developed = latest * pattern
    expected = np.full(len(cells), np.nan)
    if exposure is not None:
        expected = expected_ultimates(exposure, triangle.index, latest, pattern)
    to_come = 1 - 1 / pattern
    cape_cod = latest + to_come * expected
    ultimate = steadied(developed, expected, to_come, mack_covariance(links, beyond, age, expected).diagonal())

    mack = mack_covariance(links, beyond, age, developed)
    # An origin with nothing so far may yet have claims, and is as uncertain as a usual one.
    size = np.where(ultimate > 0, ultimate, np.abs(ultimate).mean())
    covariance = log_covariance(links, beyond, age, size)
    spread = np.exp(Z_95 * np.sqrt(covariance.diagonal()))
    table = {
        "latest": latest,
        "factor": np.where(latest > 0, ratio(ultimate, latest), pattern),
        "ultimate": ultimate,
        "lower": np.where(ultimate > 0, ultimate / spread, ultimate * spread),
        "upper": ultimate + size * (spread - 1),
        "std_error": np.sqrt(mack.diagonal()),
        "pattern": pattern,
        "chain_ladder": developed,
        "cape_cod": cape_cod,
    }
    next_ages = pd.Series(triangle.columns[1:]).convert_dtypes()
    by_link = {"next_age": next_ages, **alternatives(cells), "benchmark": thick.factor if thick else np.nan}
    by_age = pd.DataFrame(by_link).reindex(range(len(factors))).assign(selected=factors, to_ultimate=to_ultimate)
    by_age.insert(0, "age", triangle.columns)
    reserve = float((ultimate - latest).sum())
    std_error = math.sqrt(max(mack.sum(), 0))
    return Development(pd.DataFrame(table, triangle.index), by_age, beyond.factor, reserve, std_error, covariance)


def _benchmark_links(benchmark: pd.DataFrame, ages: pd.Index) -> Links:
    cells = cells_of(benchmark, "benchmark")
    if list(benchmark.columns) != list(ages):
        raise ModelError(f"The benchmark's ages are {listed(benchmark.columns)}. Give it those of the triangle.")
    return completed(estimate_links(cells), cells)


def _links(cells: Floats, ages: pd.Index, selected: Mapping[Any, float], benchmark: Links | None) -> Links:
    """Return the links to use."""
    links = estimate_links(cells)
    if benchmark:
        links = pulled_towards(benchmark, links, cells)
    factors = links.factor.copy()
    for age, factor in selected.items():
        if age not in list(ages[:-1]):
            raise ModelError(
                f"`selected` has the age {age!r}, from which no link starts. Choose from {listed(ages[:-1], 20)}; "
                "the factor beyond the last age is the `tail`."
            )
        factors[list(ages).index(age)] = _factor(factor, f"The link selected for age {age}")
    for link in np.flatnonzero(np.isnan(factors))[:1]:
        cause = "its sums are not both positive" if links.origins[link] else "no origin has a value at both"
        raise ModelError(
            f"The link from age {ages[link]} to {ages[link + 1]} cannot be estimated: {cause}. "
            f"Give a factor for age {ages[link]} in `selected`, or a longer history."
        )
    return completed(replace(links, factor=factors), cells)


def _factor(value: object, name: str) -> float:
    if not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise ModelError(f"{name} must be a positive factor such as 1.05, and is {value!r}.")
    return float(value)
