"""The tables nearest the indicated ones that keep every policy inside its limits, and collect a total.

The distance is the mean squared change of the log rate, weighted by premium, for each peril. Without perils, an
expense or a minimum, each policy's limits are linear in the moves, and only the total is not. Each round solves the
problem with all of them linearised, for the few policies that have been found outside so far.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from tariff_models.arrays import Codes, Floats
from tariff_models.pacing.book import Book
from tariff_models.pacing.moves import Moves
from tariff_models.pacing.quadratic import Programme, solve
from tariff_models.tariff import Tariff

MOST_ROUNDS = 60
SETTLED = 1e-4  # The largest change of a move in the last round.
MISS = 1e-9  # Of a log rate, beyond its limit.
# Each limit may give way, at a cost far above any distance. So where they cannot be met, they give way the least.
COST_OF_WIDENING = 300.0
# Each round takes in the worst policy of each level, and this many of the worst overall.
WORST_OVERALL = 200
LONGEST_STEP = 0.5


class Search:
    """Finds the nearest tables for one pair of limits after another, and remembers which policies were in the way."""

    def __init__(self, book: Book, moves: Sequence[Moves], total: float) -> None:
        self.book, self.moves, self.total = book, moves, total
        self._indicated = book.risk_rates([of_peril.tariff for of_peril in moves])
        self._designs = [m.design(codes) for m, codes in zip(moves, book.codes, strict=True)]
        self._starts = np.cumsum([0, *(of_peril.count for of_peril in moves)])
        # The distance is measured from the indicated rates at the level of the total.
        self._target: Floats = np.zeros(self._starts[-1])
        self._target[self._starts[:-1]] = np.log(book.scale_to(total, book.summed(self._indicated)))
        shares = book.weight / (book.weight @ book.summed(self._indicated))
        premiums = [(shares @ cover).clip(0) * rates for cover, rates in zip(book.covers, self._indicated, strict=True)]
        blocks = [
            design.T @ (design * premium[:, None]).tocsr() + (premium.sum() + 1e-6) * of_peril.roughness()
            for design, premium, of_peril in zip(self._designs, premiums, moves, strict=True)
        ]
        self._curvature = sparse.block_diag([*blocks, 1e-6 * sparse.eye_array(2)], format="csr")
        rows, bounds = zip(*(of_peril.constraints() for of_peril in moves), strict=True)
        self._rule_rows = sparse.block_diag([*rows, -sparse.eye_array(2)], format="csr")
        self._rule_bounds = np.concatenate(bounds)
        self._too_low = self._too_high = np.zeros(0, np.intp)

    def nearest(self, lowest: float, highest: float) -> list[Tariff]:
        """Each peril's tariff, for these limits on the log of each policy's change or else the nearest possible."""
        book, sizes, price = self.book, self._target, 0.0
        with np.errstate(divide="ignore", invalid="ignore"):
            previous = np.log(np.where(book.is_limited, book.previous, np.nan))
            at_minimum = np.log(book.minimum) - previous
        # The minimum holds some policies up, and may push others too far whatever the tables are.
        floors, ceilings = np.where(at_minimum < lowest, previous + lowest, np.nan), previous + highest
        least_widening = np.array([0, max(np.nanmax(at_minimum) - highest, 0)])
        widening, step = least_widening, np.zeros_like(sizes)
        for round_number in range(MOST_ROUNDS):
            risk_rates = self._risk_rates(sizes)
            with np.errstate(divide="ignore"):
                logs = np.log(book.summed(risk_rates) + book.expense)
            below, above = floors - logs, logs - ceilings
            miss = np.nanmax([np.fmax.reduce(below) - widening[0], np.fmax.reduce(above) - widening[1]])
            if miss < MISS and np.abs(step).max() < SETTLED:
                break
            self._too_low = np.union1d(self._too_low, self._worst(below - widening[0]))
            self._too_high = np.union1d(self._too_high, self._worst(above - widening[1]))
            # The total curves as the distance does. Late rounds take ever shorter steps, in case they swing.
            stiffness = (1 + max(price, 0)) * 1.5 ** max(round_number - MOST_ROUNDS // 3, 0)
            x, price = solve(self._programme(sizes, risk_rates, below, above, least_widening, stiffness))
            step, widening = x[:-2], x[-2:]
            sizes = sizes + step / max(np.abs(step).max() / LONGEST_STEP, 1)
        return [m.moved(of_peril) for m, of_peril in zip(self.moves, np.split(sizes, self._starts[1:-1]), strict=True)]

    def _risk_rates(self, sizes: Floats) -> list[Floats]:
        perils = zip(self._indicated, self._designs, np.split(sizes, self._starts[1:-1]), strict=True)
        return [rates * np.exp(design @ of_peril) for rates, design, of_peril in perils]

    def _worst(self, miss: Floats) -> Codes:
        """Some of the policies that miss a limit: the worst, and the worst at each level of each factor."""
        outside = np.flatnonzero(miss > MISS)
        miss = miss[outside]
        chosen = np.zeros(len(outside), bool)
        chosen[np.argpartition(-miss, WORST_OVERALL)[:WORST_OVERALL] if len(miss) > WORST_OVERALL else ...] = True
        for of_peril, cover in zip(self.book.codes, self.book.covers, strict=True):
            # Any one risk of a policy will do, since this only spreads the choice.
            risks = np.append(cover.indices, 0)[cover.indptr[outside]]
            for all_codes in of_peril.values():
                codes = all_codes[risks]
                worst = np.zeros(codes.max(initial=0) + 1)
                np.maximum.at(worst, codes, miss)
                is_worst = np.flatnonzero(miss == worst[codes])
                chosen[is_worst[np.unique(codes[is_worst], return_index=True)[1]]] = True
        return outside[chosen]

    def _programme(
        self,
        sizes: Floats,
        risk_rates: list[Floats],
        below: Floats,
        above: Floats,
        least_widening: Floats,
        stiffness: float,
    ) -> Programme:
        """The problem of one round. Its unknowns are the step in each move, and how far each limit gives way."""
        book, rates = self.book, self.book.summed(risk_rates)
        unbounded, perils = rates + book.expense, list(zip(book.covers, risk_rates, self._designs, strict=True))
        here = np.append(sizes, [0, 0])
        rows = [self._rule_rows]
        bounds = [np.append(self._rule_bounds, -least_widening) - self._rule_rows @ here]
        for side, (policies, miss, sign) in enumerate([(self._too_low, below, -1), (self._too_high, above, 1)]):
            policies = policies[np.isfinite(miss[policies])]
            to_logs = sparse.diags_array(sign / unbounded[policies])
            slopes = [to_logs @ (cover[policies] * of_risks).tocsr() @ design for cover, of_risks, design in perils]
            giving_way = sparse.csr_array(np.tile(-np.eye(2)[side], (len(policies), 1)))
            rows.append(sparse.hstack([*slopes, giving_way], format="csr"))
            bounds.append(-miss[policies])
        counted = book.counted * (unbounded >= book.minimum) / self.total
        of_total = [(counted @ cover * of_risks) @ design for cover, of_risks, design in perils]
        slope = self._curvature @ (here - np.append(self._target, [0, 0]))
        slope[-2:] = COST_OF_WIDENING
        return Programme(
            curvature=stiffness * self._curvature,
            slope=slope,
            rows=sparse.vstack(rows, format="csr"),
            bounds=np.concatenate(bounds),
            equation=np.concatenate([*of_total, [0, 0]]),
            value=1 - float(book.counted @ book.charged(rates)) / self.total,
        )
