"""The tables nearest the indicated ones that keep every policy inside its limits, and collect a total.

The distance is the mean squared change of the log rate, weighted by premium, for each peril. Without perils, an
expense or a minimum, each policy's limits are linear in the moves, and only the total is not. Each round solves the
problem with all of them linearised, for the few policies that have been found outside so far.
"""

from collections.abc import Iterable, Sequence

import numpy as np
from scipy import sparse

from tariff_models.arrays import Codes, Floats
from tariff_models.pacing.book import Book
from tariff_models.pacing.effects import Effects
from tariff_models.pacing.moves import Moves
from tariff_models.pacing.quadratic import Programme, solve
from tariff_models.tariff import Tariff

MOST_ROUNDS = 60
SETTLED = 1e-3  # The largest change of a move in the last round.
IMBALANCE = 1e-8  # The share by which the total may be missed, before it is rebalanced.
MISS = 1e-9  # Of a log rate, beyond its limit.
# Each limit may give way, at a cost far above any distance. So where they cannot be met, they give way the least.
COST_OF_WIDENING = 300.0
# Each round takes in the worst policy of each level, and this many of the worst overall.
WORST_OVERALL = 200
LONGEST_STEP = 1.0


class Search:
    """Finds the nearest tables for one pair of limits after another, each from where the last one ended.

    The unknowns of a round are the step in each move, and then how far each of the two limits gives way.
    """

    def __init__(self, book: Book, moves: Sequence[Moves], indicated: list[Floats], total: float) -> None:
        """`indicated` has the rates of each peril's risks before any move."""
        self.book, self.moves, self.total = book, moves, total
        self._indicated = indicated
        self._effects = [Effects(m, codes) for m, codes in zip(moves, book.codes, strict=True)]
        self._starts = np.cumsum([0, *(of_peril.count for of_peril in moves)])
        # The distance is measured from the indicated rates at the level of the total.
        self._target: Floats = np.zeros(self._starts[-1])
        summed = book.summed(indicated)
        self._target[self._starts[:-1]] = np.log(book.scale_to(total, summed))
        shares = book.weight / (book.weight @ summed)
        premiums = [(shares @ cover).clip(0) * rates for cover, rates in zip(book.covers, self._indicated, strict=True)]
        blocks = [
            effects.cross(premium) + (premium.sum() + 1e-6) * of_peril.roughness()
            for effects, premium, of_peril in zip(self._effects, premiums, moves, strict=True)
        ]
        self._curvature = sparse.block_diag([*blocks, 1e-6 * sparse.eye_array(2)], format="csr")
        rows, bounds = zip(*(of_peril.constraints() for of_peril in moves), strict=True)
        self._rule_rows = sparse.block_diag([*rows, -sparse.eye_array(2)], format="csr")
        self._rule_bounds = np.concatenate(bounds)
        self._log_previous = np.log(book.limited_previous)
        self._at_limits: list[Codes] = [np.zeros(0, np.intp)] * 2  # The policies that were too low, and too high.
        self._sizes = self._target

    def nearest(self, lowest: float, highest: float, margins: Iterable[float] = (0, 0)) -> list[Tariff]:
        """Each peril's tariff, for these limits on the log of each policy's change or else the nearest possible.

        The tables stay inside each limit by its margin. The minimum needs none, since it is not rounded.
        """
        book, sizes, price = self.book, self._sizes, 0.0
        # The minimum holds some policies up, and may push others too far whatever the tables are.
        low_margin, high_margin = margins
        needs_floor = book.minimum < book.previous * np.exp(lowest - MISS)
        floors = np.where(needs_floor, self._log_previous + lowest + low_margin, np.nan)
        ceilings = self._log_previous + highest - high_margin
        least_widening = np.array([0, max(np.log(max(book.most_to_minimum, 1e-12)) - highest, 0)])
        widening, step = least_widening, np.ones_like(sizes)
        for round_number in range(MOST_ROUNDS):
            risk_rates = self._risk_rates(sizes)
            rates = book.summed(risk_rates)
            with np.errstate(divide="ignore", invalid="ignore"):
                logs = np.log(rates + book.expense)
            misses = floors - logs, logs - ceilings
            outside = [np.flatnonzero(miss > room + MISS) for miss, room in zip(misses, widening, strict=True)]
            shortfall = 1 - float(book.counted @ book.charged(rates)) / self.total
            if not any(map(len, outside)) and np.abs(step).max() < SETTLED and abs(shortfall) < IMBALANCE:
                break
            for side, (policies, miss) in enumerate(zip(outside, misses, strict=True)):
                self._at_limits[side] = np.union1d(self._at_limits[side], self._worst(policies, miss[policies]))
            # The total curves as the distance does. Late rounds take ever shorter steps, in case they swing.
            stiffness = (1 + max(price, 0)) * 1.5 ** max(round_number - MOST_ROUNDS // 3, 0)
            here = np.append(sizes, [0, 0])
            rows, bounds = self._limit_rows(risk_rates, rates, misses)
            slope = self._curvature @ (here - np.append(self._target, [0, 0]))
            slope[-2:] = COST_OF_WIDENING
            programme = Programme(
                curvature=stiffness * self._curvature,
                slope=slope,
                rows=sparse.vstack([self._rule_rows, rows], format="csr"),
                bounds=np.append(np.append(self._rule_bounds, -least_widening) - self._rule_rows @ here, bounds),
                equation=self._slope_of_total(risk_rates, rates),
                value=shortfall,
            )
            x, price = solve(programme)
            step, widening = x[:-2], x[-2:]
            sizes = sizes + step / max(np.abs(step).max() / LONGEST_STEP, 1)
        self._sizes = sizes
        return [m.moved(of_peril) for m, of_peril in zip(self.moves, np.split(sizes, self._starts[1:-1]), strict=True)]

    def _risk_rates(self, sizes: Floats) -> list[Floats]:
        perils = zip(self._indicated, self._effects, np.split(sizes, self._starts[1:-1]), strict=True)
        return [rates * np.exp(effects.times(of_peril)) for rates, effects, of_peril in perils]

    def _worst(self, outside: Codes, miss: Floats) -> Codes:
        """Some of the policies that miss a limit: the worst, and the worst at each level of each factor."""
        chosen = np.zeros(len(outside), bool)
        chosen[np.argpartition(-miss, WORST_OVERALL)[:WORST_OVERALL] if len(miss) > WORST_OVERALL else ...] = True
        for of_peril, cover in zip(self.book.codes, self.book.covers, strict=True):
            # Any one risk of a policy will do, since this only spreads the choice.
            risks = np.append(cover.indices, 0)[cover.indptr[outside]]
            for all_codes in of_peril.values():
                codes = all_codes[risks]
                worst = np.full(codes.max(initial=0) + 1, -np.inf)
                np.maximum.at(worst, codes, miss)
                is_worst = np.flatnonzero(miss == worst[codes])
                chosen[is_worst[np.unique(codes[is_worst], return_index=True)[1]]] = True
        return outside[chosen]

    def _limit_rows(
        self, risk_rates: list[Floats], rates: Floats, misses: Sequence[Floats]
    ) -> tuple[sparse.csr_array, Floats]:
        """The linearised limits of the policies that have been outside them, as rows and bounds."""
        rows, bounds = [], []
        for side, (policies, miss) in enumerate(zip(self._at_limits, misses, strict=True)):
            policies = policies[np.isfinite(miss[policies])]
            to_logs = sparse.diags_array((2 * side - 1) / (rates[policies] + self.book.expense[policies]))
            slopes = []
            for cover, of_risks, effects in zip(self.book.covers, risk_rates, self._effects, strict=True):
                held = cover[policies]
                paid = held.data * of_risks[held.indices], np.arange(held.nnz), held.indptr
                slopes.append(
                    to_logs
                    @ sparse.csr_array(paid, shape=(len(policies), held.nnz))
                    @ effects.rows(held.indices.astype(np.intp))
                )
            giving_way = sparse.csr_array(np.tile(-np.eye(2)[side], (len(policies), 1)))
            rows.append(sparse.hstack([*slopes, giving_way], format="csr"))
            bounds.append(-miss[policies])
        return sparse.vstack(rows, format="csr"), np.concatenate(bounds)

    def _slope_of_total(self, risk_rates: list[Floats], rates: Floats) -> Floats:
        book = self.book
        counted = book.counted * (rates + book.expense >= book.minimum) / self.total
        perils = zip(book.covers, risk_rates, self._effects, strict=True)
        return np.concatenate(
            [*(effects.sums(counted @ cover * of_risks) for cover, of_risks, effects in perils), [0, 0]]
        )
