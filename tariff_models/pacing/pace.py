"""Round the nearest tables without leaving the limits, and say what other limits would do."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import kl_div

from tariff_models import algebra
from tariff_models.arrays import Floats
from tariff_models.errors import ModelError
from tariff_models.pacing.book import Book
from tariff_models.pacing.moves import Moves
from tariff_models.pacing.nearest import Search
from tariff_models.selection.apply import Course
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


class Charged(NamedTuple):
    tariffs: list[Tariff]
    rates: Floats  # Their sum for each policy, before the fixed expense and the minimum.


class Pace:
    """One book, with the total that it must pay and the limits that it must keep."""

    def __init__(
        self, book: Book, courses: list[Course], is_rated: np.ndarray, rate_change: float | None, limits: Limits | None
    ) -> None:
        self.book, self.courses, self.is_rated, self.limits = book, courses, is_rated, limits
        self._of_risks = book.risk_rates([course.indicated for course in courses])
        self.indicated = book.summed(self._of_risks)
        if rate_change is None:
            self.total = float(book.counted @ (self.indicated + book.expense))
        else:
            self.total = float(book.counted @ np.nan_to_num(book.previous) * (1 + rate_change))

    @cached_property
    def search(self) -> Search:
        return Search(self.book, [Moves(course) for course in self.courses], self._of_risks, self.total)

    def charged(self) -> Charged:
        charged = self._balanced([course.indicated for course in self.courses], self.indicated)
        if self.limits is None or _is_inside(self.book.changes(charged.rates), self.limits):
            return charged
        charged = self._rounded_inside(self.limits)
        if not _is_inside(self.book.changes(charged.rates), self.limits):
            raise self._cannot_meet(self.limits)
        return charged

    def change_of_total(self, rates: Floats) -> float:
        compared = self.book.previous > 0
        before = self.book.weight @ np.where(compared, self.book.previous, 0)
        return float(self.book.weight @ (rates * compared) / before - 1) if before else math.nan

    def indicated_for(self, charged: Floats) -> Floats:
        """The indicated rates, at the level at which they collect as much as these."""
        weight, rates, expense = self.book.weight, self.indicated, self.book.expense
        return np.asarray(rates * (weight @ (charged - expense)) / (weight @ rates) + expense)

    def widths(self, charged: Floats) -> pd.DataFrame:
        """See `Transition.widths`. `charged` are the rates inside the given limits."""
        overall = 1 + self.change_of_total(charged)
        if self.limits is None:
            raise ModelError("There are no limits to widen. Give `policy_change`.")
        rows = [self._worth(self.limits, charged) | {"is_chosen": True}]
        for width in OTHER_WIDTHS:
            low, high = (round(overall * ((1 + limit) / overall) ** width - 1, 2) for limit in self.limits)
            rates = self.book.rates(self.search.nearest(*_logs(low, high)))
            if low > -1 and _is_inside(self.book.changes(rates), (low, high)):
                rows.append(self._worth((low, high), self.book.charged(rates)) | {"is_chosen": False})
        table = pd.DataFrame(rows).drop_duplicates(["lower_limit", "upper_limit"])
        return table.sort_values("upper_limit", ignore_index=True)

    def _worth(self, limits: Limits, charged: Floats) -> dict[str, float]:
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

    def _balanced(self, tariffs: list[Tariff], rates: Floats) -> Charged:
        scale = self.book.scale_to(self.total, rates)
        tariffs = [c.with_base_rounded(algebra.scaled(t, scale)) for c, t in zip(self.courses, tariffs, strict=True)]
        is_rounded = any(course.rules.base_decimals is not None for course in self.courses)
        return Charged(tariffs, self.book.rates(tariffs) if is_rounded else scale * rates)

    def _rounded_inside(self, limits: Limits) -> Charged:
        """The first try that is inside the limits, or else the closest. Each leaves more room for the rounding."""
        outwards, wanted = np.array([-1, 1]), np.array(_logs(*limits))
        margins, tries = np.full(2, LIMIT_TOLERANCE), []
        for _ in range(ROUNDING_TRIES):
            exact = self.search.nearest(*_logs(*limits), margins)
            rounded = [course.rounded(tariff) for course, tariff in zip(self.courses, exact, strict=True)]
            charged = self._balanced(rounded, self.book.rates(rounded))
            changes = self.book.changes(charged.rates)
            if _is_inside(changes, limits):
                return charged
            misses = (outwards * (np.array(_logs(*changes)) - wanted)).clip(0)
            tries.append((misses.sum(), charged))
            if not _is_inside(self.book.changes(self.book.rates(exact)), limits):
                break
            margins += np.where(misses > 0, misses + margins / 10, 0)
        return min(tries, key=lambda tried: tried[0])[1]

    def _cannot_meet(self, limits: Limits) -> LimitsError:
        """Name the nearest limits, to a tenth of a percent, that have been tried and met."""
        book, exact = self.book, self.book.rates(self.search.nearest(*_logs(*limits)))
        overall = self.change_of_total(book.charged(exact))
        problem = (
            f"No tables keep every policy between {limits[0]:+.1%} and {limits[1]:+.1%}, with an overall change of "
            f"{overall:+.1%} and the other rules."
        )
        if (to_minimum := book.most_to_minimum - 1) > limits[1]:
            problem += f" The minimum rate alone raises some policies by {to_minimum:.1%}."
        reached = book.changes(exact)
        for _ in range(ROUNDING_TRIES):
            low, high = math.floor(1000 * reached[0] + 1e-4) / 1000, math.ceil(1000 * reached[1] - 1e-4) / 1000
            limits = (
                low if reached[0] < limits[0] - LIMIT_TOLERANCE else limits[0],
                high if reached[1] > limits[1] + LIMIT_TOLERANCE else limits[1],
            )
            del self.search  # So that the try is the very one that a run with these limits makes.
            if _is_inside(reached := book.changes(self._rounded_inside(limits).rates), limits):
                return LimitsError(f"{problem} The nearest that can be met are [{limits[0]:g}, {limits[1]:g}].", limits)
        return LimitsError(problem)


def _logs(lowest: float, highest: float) -> Limits:
    return math.log(max(1 + lowest, 1e-12)), math.log1p(highest)


def _is_inside(changes: Limits, limits: Limits) -> bool:
    return changes[0] >= limits[0] - LIMIT_TOLERANCE and changes[1] <= limits[1] + LIMIT_TOLERANCE
