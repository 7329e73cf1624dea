"""`transition`: take the chosen change of rate, and keep each policy's change inside its limits."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import kl_div

from tariff_models import algebra
from tariff_models.arrays import Floats
from tariff_models.errors import ModelError
from tariff_models.frames import Frame
from tariff_models.pacing.book import Book
from tariff_models.pacing.moves import Moves
from tariff_models.pacing.nearest import Search
from tariff_models.selection.apply import Course, Selection
from tariff_models.tariff import Tariff

# A change that passes its limit by less than this keeps it, but for the error of the search.
LIMIT_TOLERANCE = 1e-7
ROUNDING_TRIES = 10
# The limits that `Transition.widths` tries, as multiples of the room that the given ones leave around the total.
OTHER_WIDTHS = (0.5, 1.5, 2.0)

Limits = tuple[float, float]


class LimitsError(ModelError):
    """The limits on each policy's change cannot be met. `nearest` are the closest that can, if any were found."""

    def __init__(self, message: str, nearest: Limits | None = None) -> None:
        super().__init__(message)
        self.nearest = nearest


class Cover(NamedTuple):
    """One peril, or the whole of a tariff without perils, as `transition` takes it.

    Attributes
    ----------
    selection : Selection
        What `select` gave for it.
    levels : pandas.DataFrame, Polars DataFrame or Arrow table
        A row for each policy, and a column of levels for each factor of its tariff.
    held : array_like, default 1
        For each policy, 1 if it has the cover and 0 if not.
    """

    selection: Selection
    levels: Frame
    held: ArrayLike = 1.0


@dataclass(frozen=True, eq=False)
class Transition:
    """The tariff that `transition` proposes. Changes are shares of the previous rates, on the policies given.

    Attributes
    ----------
    selections : tuple of Selection
        For each cover, its selection with the tariff that is charged. The minimum rate is not in it.
    rates : numpy.ndarray
        What each policy is charged, with the fixed expense and the minimum; NaN where a level is unknown.
    indicated_rates : numpy.ndarray
        What it would be charged without limits or a minimum, for the same total.
    indicated_change, overall_change : float
        The change of the total that the selections ask for, and the one that is taken.
    lowest_change, highest_change : float
        The extreme changes of any policy.
    """

    selections: tuple[Selection, ...]
    rates: Floats
    indicated_rates: Floats
    indicated_change: float
    overall_change: float
    lowest_change: float
    highest_change: float
    _pace: "_Pace" = field(repr=False)

    def widths(self) -> pd.DataFrame:
        """Show what the limits cost, beside a few narrower and wider ones.

        Returns
        -------
        pandas.DataFrame
            A row for the limits that were given (`is_chosen`), and for each other pair of a `lower_limit` and an
            `upper_limit` that can be met. `gain_kept` is the share of the deviance between the previous and the
            indicated rates that it closes. `subsidy` is the share of the total that some policies still pay for others.
        """
        pace, overall = self._pace, 1 + self.overall_change
        if pace.limits is None:
            raise ModelError("There are no limits to widen. Give `policy_change`.")
        rows = [pace.worth(pace.limits, self.rates[pace.is_rated]) | {"is_chosen": True}]
        for width in OTHER_WIDTHS:
            low, high = (round(overall * ((1 + limit) / overall) ** width - 1, 2) for limit in pace.limits)
            by_peril = pace.book.by_peril(pace.search.nearest(*_logs(low, high)))
            if low > -1 and _is_inside(pace.book.changes(by_peril), (low, high)):
                rows.append(pace.worth((low, high), pace.book.charged(by_peril)) | {"is_chosen": False})
        table = pd.DataFrame(rows).drop_duplicates(["lower_limit", "upper_limit"])
        return table.sort_values("upper_limit", ignore_index=True)


def transition(
    covers: Cover | Sequence[Cover],
    weight: ArrayLike,
    previous_rates: ArrayLike | None = None,
    *,
    rate_change: float | None = None,
    policy_change: Limits | None = None,
    minimum_rate: ArrayLike = 0.0,
    fixed_expense: ArrayLike = 0.0,
) -> Transition:
    """Find the tables nearest the selected ones that take a change of rate and keep each policy inside its limits.

    The rules of each selection still hold, rounding included. With perils, the limits are on their sum.

    Parameters
    ----------
    covers : Cover or sequence of Cover
        The selected tariff with the policies' levels, or one for each peril.
    weight : array_like
        Each policy's exposure.
    previous_rates : array_like, optional
        What each pays today for a unit of exposure. One with NaN has no limits.
    rate_change : float, optional
        The change of the total from the previous rates. By default, the total of the selections is kept.
    policy_change : (float, float), optional
        The least and the most that a policy may change, the overall change included.
    minimum_rate : array_like, default 0
        No policy is charged less, and the others pay so much less.
    fixed_expense : array_like, default 0
        What is added to the sum of the covers, beside any fixed expense of their own selections.

    Returns
    -------
    Transition
        The selections as they are charged, and each policy's rate.

    Raises
    ------
    LimitsError
        If the limits cannot be met. It is a `ModelError`, and has the `nearest` that can.
    ModelError
        If a change is asked for and no policy has a previous rate, or if the minimum alone collects the total.

    Examples
    --------
    Both zones pay 100 today, and B costs twice as much as A. With 10% more in all, B may rise by 30%.

    >>> import pandas as pd
    >>> import tariff_models as tm
    >>> rows = pd.DataFrame({"zone": ["A", "B"], "exposure": [10, 10], "claim_amount": [800, 1600]})
    >>> selection = tm.select(tm.marginal_totals(tm.Cells.from_frame(rows, ["zone"])), tm.Rules())
    >>> cover = tm.Cover(selection, rows)
    >>> moved = tm.transition(cover, rows["exposure"], [100, 100], rate_change=0.1, policy_change=(-0.2, 0.3))
    >>> moved.selections[0].tariff.predict(rows).round(2).tolist()
    [90.0, 130.0]
    >>> round(moved.indicated_change, 2)
    0.2
    """
    covers = [covers] if isinstance(covers, Cover) else covers
    courses = [cover.selection._course for cover in covers]
    weight = np.asarray(weight, float)
    previous, minimum, expense, *held = (
        np.broadcast_to(np.asarray(values, float), weight.shape)
        for values in (
            np.nan if previous_rates is None else previous_rates,
            minimum_rate,
            fixed_expense,
            *(c.held for c in covers),
        )
    )
    codes = [course.indicated.codes_of(cover.levels) for course, cover in zip(courses, covers, strict=True)]
    is_rated = np.ones(len(weight), bool)
    for of_peril, share in zip(codes, held, strict=True):
        is_rated &= (share == 0) | (np.isfinite(share) & (np.min(list(of_peril.values()), axis=0) >= 0))
    has_previous = (previous > 0) & is_rated
    if (rate_change is not None or policy_change) and not (weight[has_previous] > 0).any():
        raise ModelError("No policy has a previous rate, so no change can be measured.")
    book = Book(
        weight=weight[is_rated],
        previous=previous[is_rated],
        codes=[{name: of_factor[is_rated].clip(0) for name, of_factor in of_peril.items()} for of_peril in codes],
        covers=[share[is_rated] for share in held],
        expense=expense[is_rated] + sum(course.fixed_expense for course in courses),
        minimum=minimum[is_rated],
        counted=(weight if rate_change is None else weight * has_previous)[is_rated],
    )
    pace = _Pace(book, courses, is_rated, rate_change, policy_change)
    tariffs = pace.charged_tariffs()
    by_peril = book.by_peril(tariffs)

    def of_all_policies(rates: Floats) -> Floats:
        filled = np.full(len(weight), np.nan)
        filled[is_rated] = rates
        return filled

    lowest, highest = book.changes(by_peril) if book.is_limited.any() else (math.nan, math.nan)
    return Transition(
        selections=tuple(course.selection(tariff) for course, tariff in zip(courses, tariffs, strict=True)),
        rates=of_all_policies(book.charged(by_peril)),
        indicated_rates=of_all_policies(pace.indicated_for(book.charged(by_peril))),
        indicated_change=pace.change_of_total(pace.indicated.sum(axis=0) + book.expense),
        overall_change=pace.change_of_total(book.charged(by_peril)),
        lowest_change=lowest,
        highest_change=highest,
        _pace=pace,
    )


class _Pace:
    """One book, with the total that it must pay and the limits that it must keep."""

    def __init__(
        self, book: Book, courses: list[Course], is_rated: np.ndarray, rate_change: float | None, limits: Limits | None
    ) -> None:
        self.book, self.courses, self.is_rated, self.limits = book, courses, is_rated, limits
        self.indicated = book.by_peril([course.indicated for course in courses])
        if rate_change is None:
            self.total = float(book.counted @ (self.indicated.sum(axis=0) + book.expense))
        else:
            self.total = float(book.counted @ np.nan_to_num(book.previous) * (1 + rate_change))

    @cached_property
    def search(self) -> Search:
        return Search(self.book, [Moves(course) for course in self.courses], self.total)

    def charged_tariffs(self) -> list[Tariff]:
        tariffs = self._balanced([course.indicated for course in self.courses])
        if self.limits is None or _is_inside(self._changes(tariffs), self.limits):
            return tariffs
        tariffs = self._rounded_inside(self.limits)
        if not _is_inside(self._changes(tariffs), self.limits):
            raise self._cannot_meet(self.limits)
        return tariffs

    def change_of_total(self, rates: Floats) -> float:
        compared = self.book.previous > 0
        before = self.book.weight[compared] @ self.book.previous[compared]
        return float(self.book.weight[compared] @ rates[compared] / before - 1) if before else math.nan

    def indicated_for(self, charged: Floats) -> Floats:
        """The indicated rates, at the level at which they collect as much as these."""
        weight, rates, expense = self.book.weight, self.indicated.sum(axis=0), self.book.expense
        return np.asarray(rates * (weight @ (charged - expense)) / (weight @ rates) + expense)

    def worth(self, limits: Limits, charged: Floats) -> dict[str, float]:
        """A row of `Transition.widths`."""
        book = self.book
        weight, indicated = book.weight[book.is_limited], self.indicated_for(charged)[book.is_limited]

        def deviance(rates: Floats) -> float:
            return float(weight @ kl_div(indicated, rates * (weight @ indicated) / (weight @ rates)))

        charged, gap = charged[book.is_limited], deviance(book.previous[book.is_limited])
        return {
            "lower_limit": limits[0],
            "upper_limit": limits[1],
            "gain_kept": 1 - deviance(charged) / gap if gap > 1e-12 * self.total else math.nan,
            "subsidy": float(weight @ (charged - indicated).clip(0) / (weight @ charged)),
        }

    def _changes(self, tariffs: list[Tariff]) -> Limits:
        return self.book.changes(self.book.by_peril(tariffs))

    def _balanced(self, tariffs: list[Tariff]) -> list[Tariff]:
        scale = self.book.scale_to(self.total, self.book.by_peril(tariffs))
        return [c.with_base_rounded(algebra.scaled(t, scale)) for c, t in zip(self.courses, tariffs, strict=True)]

    def _rounded_inside(self, limits: Limits) -> list[Tariff]:
        """The first try that is inside the limits, or else the one that misses them least."""
        closest, least_miss = [], math.inf
        for tariffs, miss in self._tries(limits):
            if miss <= LIMIT_TOLERANCE:
                return tariffs
            if miss < least_miss:
                closest, least_miss = tariffs, miss
        return closest

    def _tries(self, limits: Limits) -> Iterator[tuple[list[Tariff], float]]:
        """Rounded tariffs, and how far each misses the limits. Each try leaves more room for the rounding."""
        outwards, wanted = np.array([-1, 1]), np.array(_logs(*limits))
        margins = np.full(2, LIMIT_TOLERANCE / 10)
        for _ in range(ROUNDING_TRIES):
            exact = self.search.nearest(*(wanted - outwards * margins))
            tariffs = self._balanced([course.rounded(t) for course, t in zip(self.courses, exact, strict=True)])
            misses = (outwards * (np.array(_logs(*self._changes(tariffs))) - wanted)).clip(0)
            yield tariffs, float(misses.sum())
            if not _is_inside(self._changes(exact), limits):
                return
            margins += np.where(misses > 0, misses + margins / 10, 0)

    def _cannot_meet(self, limits: Limits) -> LimitsError:
        """Name the nearest limits, to a tenth of a percent, that have been tried and met."""
        book, exact = self.book, self.search.nearest(*_logs(*limits))
        overall = self.change_of_total(book.charged(book.by_peril(exact)))
        problem = (
            f"No tables keep every policy between {limits[0]:+.1%} and {limits[1]:+.1%}, with an overall change of "
            f"{overall:+.1%} and the other rules."
        )
        if (to_minimum := (book.minimum[book.is_limited] / book.previous[book.is_limited]).max() - 1) > limits[1]:
            problem += f" The minimum rate alone raises some policies by {to_minimum:.1%}."
        reached = self._changes(exact)
        for _ in range(ROUNDING_TRIES):
            low, high = math.floor(1000 * reached[0] + 1e-4) / 1000, math.ceil(1000 * reached[1] - 1e-4) / 1000
            limits = (
                low if reached[0] < limits[0] - LIMIT_TOLERANCE else limits[0],
                high if reached[1] > limits[1] + LIMIT_TOLERANCE else limits[1],
            )
            if _is_inside(reached := self._changes(self._rounded_inside(limits)), limits):
                return LimitsError(f"{problem} The nearest that can be met are [{limits[0]:g}, {limits[1]:g}].", limits)
        return LimitsError(problem)


def _logs(lowest: float, highest: float) -> Limits:
    return math.log(max(1 + lowest, 1e-12)), math.log1p(highest)


def _is_inside(changes: Limits, limits: Limits) -> bool:
    return changes[0] >= limits[0] - LIMIT_TOLERANCE and changes[1] <= limits[1] + LIMIT_TOLERANCE
