"""`transition`: take the chosen change of rate, and keep each policy's change inside its limits."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from tariff_models.arrays import Floats
from tariff_models.errors import ModelError
from tariff_models.frames import Frame
from tariff_models.pacing.book import Book
from tariff_models.pacing.pace import Limits, Pace
from tariff_models.selection.apply import Selection
from tariff_models.tariff import Tariff


class Cover(NamedTuple):
    """One peril, or the whole of a tariff without perils, as `transition` takes it.

    Attributes
    ----------
    selection : Selection
        What `select` gave for it.
    levels : pandas.DataFrame, Polars DataFrame or Arrow table
        A row for each policy, and a column of levels for each factor of its tariff.
    held : array_like, default 1
        For each policy, 1 if it has the cover and 0 if not. Where a policy has several rows of `levels`, a
        `csr_array` of how much of each row's rate (its columns) each policy (its rows) pays.
    """

    selection: Selection
    levels: Frame
    held: ArrayLike | sparse.csr_array = 1.0


@dataclass(frozen=True, eq=False)
class Transition:
    """The tariff that `transition` proposes. Changes are shares of the previous rates, on the policies given.

    Attributes
    ----------
    tariffs : tuple of Tariff
        Each cover's tables as they are charged, before the fixed expense and the minimum. Its selection's `charging`
        adds the expense, and gives the relativities with their reasons.
    rates : numpy.ndarray
        What each policy is charged, with the fixed expense and the minimum; NaN where a level is unknown.
    indicated_rates : numpy.ndarray
        What it would be charged without limits or a minimum, for the same total.
    indicated_change, overall_change : float
        The change of the total that the selections ask for, and the one that is taken.
    total, selected_total : float
        What the policies are charged in all, and what the selections would have charged them.
    added_by_minimum : numpy.ndarray
        How much of each policy's rate is due to the minimum.
    lowest_change, highest_change : float
        The extreme changes of any policy.
    """

    tariffs: tuple[Tariff, ...]
    rates: Floats
    indicated_rates: Floats
    indicated_change: float
    overall_change: float
    total: float
    selected_total: float
    added_by_minimum: Floats
    lowest_change: float
    highest_change: float
    _pace: Pace = field(repr=False)

    def widths(self) -> pd.DataFrame:
        """Show what the limits cost, beside a few narrower and wider ones.

        Returns
        -------
        pandas.DataFrame
            A row for the limits that were given (`is_chosen`), and for each other pair of a `lower_limit` and an
            `upper_limit` that can be met. `gain_kept` is the share of the deviance between the previous and the
            indicated rates that it closes. `subsidy` is the share of the total that some policies still pay for others.
        """
        return self._pace.widths(self.rates[self._pace.is_rated])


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
        The tables that are charged, and each policy's rate.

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
    >>> moved.tariffs[0].predict(rows).round(2).tolist()
    [90.0, 130.0]
    >>> round(moved.indicated_change, 2)
    0.2
    """
    covers = [covers] if isinstance(covers, Cover) else covers
    courses = [cover.selection._course for cover in covers]
    weight = np.asarray(weight, float)
    previous, minimum, expense = (
        np.broadcast_to(np.asarray(values, float), weight.shape)
        for values in (np.nan if previous_rates is None else previous_rates, minimum_rate, fixed_expense)
    )
    held = [_as_matrix(cover.held, len(weight)) for cover in covers]
    codes = [course.indicated.codes_of(cover.levels) for course, cover in zip(courses, covers, strict=True)]
    is_rated = np.ones(len(weight), bool)
    for of_peril, shares in zip(codes, held, strict=True):
        is_unknown = np.zeros(shares.shape[1], bool)
        for of_factor in of_peril.values():
            is_unknown |= (lacking := of_factor < 0)
            of_factor[lacking] = 0  # Any level serves for a risk that no rated policy has.
        is_rated &= abs(shares) @ is_unknown == 0
    has_previous = (previous > 0) & is_rated
    if (rate_change is not None or policy_change) and not (weight[has_previous] > 0).any():
        raise ModelError("No policy has a previous rate, so no change can be measured.")
    book = Book(
        weight=weight[is_rated],
        previous=previous[is_rated],
        codes=codes,
        covers=held if is_rated.all() else [shares[is_rated] for shares in held],
        expense=expense[is_rated] + sum(course.fixed_expense for course in courses),
        minimum=minimum[is_rated],
        counted=(weight if rate_change is None else weight * has_previous)[is_rated],
    )
    pace = Pace(book, courses, is_rated, rate_change, policy_change)
    tariffs, of_perils = pace.charged()
    rates, selected_rates = book.charged(of_perils), pace.indicated + book.expense

    def of_all_policies(rates: Floats) -> Floats:
        filled = np.full(len(weight), np.nan)
        filled[is_rated] = rates
        return filled

    lowest, highest = book.changes(of_perils)
    return Transition(
        tariffs=tuple(tariffs),
        rates=of_all_policies(rates),
        indicated_rates=of_all_policies(pace.indicated_for(rates)),
        indicated_change=pace.change_of_total(selected_rates),
        overall_change=pace.change_of_total(rates),
        total=float(book.weight @ rates),
        selected_total=float(book.weight @ selected_rates),
        added_by_minimum=of_all_policies(rates - (of_perils + book.expense)),
        lowest_change=lowest,
        highest_change=highest,
        _pace=pace,
    )


def _as_matrix(held: ArrayLike | sparse.csr_array, policies: int) -> sparse.csr_array:
    if isinstance(held, sparse.csr_array):
        return held
    return sparse.diags_array(np.ones(policies) * np.asarray(held, float), format="csr")
