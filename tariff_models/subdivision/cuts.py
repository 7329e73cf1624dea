"""The best cuts of a row of levels into neighbouring classes, by dynamic programming.

For a fixed number of classes N, T = sum of (between - (N - 1)/N within) over the classes.
"""

import numpy as np

from tariff_models.arrays import Codes, Floats
from tariff_models.subdivision.criteria import Experience

PRICES = 4.0 ** np.arange(-3, 4)
MOST_STEPS = 20_000


class Cuts:
    """For the first factor of `experience`. The other factors' levels stay apart, as they are given."""

    def __init__(self, experience: Experience, volume: Floats, losses: Floats) -> None:
        self.levels = levels = len(volume)
        self.others = int(np.count_nonzero(volume.sum(axis=(0, -1))))
        # Entry [i, j] is for the class of levels i to j - 1.
        self.between = np.full((levels + 1, levels + 1), -np.inf)
        self.within = np.zeros((levels + 1, levels + 1))
        for i in range(levels):
            sums = experience.sums(volume[i:].cumsum(axis=0), losses[i:].cumsum(axis=0))
            between, within, _, too_small = (part.reshape(levels - i, -1).sum(axis=1) for part in sums)
            self.between[i, i + 1 :] = np.where(too_small > 0, -np.inf, between)
            self.within[i, i + 1 :] = within

    def best(self, most_classes: int) -> tuple[list[Codes], Floats]:
        """The partition with the highest T for each number of classes that is admissible, and those T."""
        partitions, values = [np.zeros(self.levels, dtype=np.intp)], [0.0]
        for classes in range(2, min(most_classes, self.levels) + 1):
            gain = self._gain(classes)
            rest = _best_rest(gain, classes)
            if np.isfinite(rest[classes, 0]):
                cuts = [0]
                for left in range(classes - 1, 0, -1):
                    cuts.append(int(np.argmax(gain[cuts[-1]] + rest[left])))
                partitions.append(self._partition(cuts))
                values.append(float(rest[classes, 0]))
        return partitions, np.array(values)

    def highest_w(self, class_counts: list[int], least_t: float) -> tuple[list[Codes], bool]:
        """The partition with the highest W among all that reach `least_t`, and whether the search was complete.

        Branch and bound: a start is dropped once its best completion cannot reach the T or beat the W.
        """
        found: list[Codes] = []
        best_w, steps = -np.inf, 0
        most_between = _best_rest(self.between, max(class_counts))
        for classes in class_counts:
            if most_between[classes, 0] / (classes - 1) <= best_w:
                continue
            gain = self._gain(classes)
            most_gain = _best_rest(gain, classes)
            # W and T pull apart, so a bound on W alone drops too little. Each price on T gives a Lagrangian bound.
            priced = np.array([_best_rest(self.between + price * gain, classes) for price in PRICES])
            stack = [([0], 0.0, 0.0, np.inf)]
            while stack:
                cuts, between, t, bound = stack.pop()
                if bound <= best_w:
                    continue
                if (steps := steps + 1) > MOST_STEPS:
                    return found, False
                at, left = cuts[-1], classes - len(cuts)
                ends = np.flatnonzero(t + gain[at] + most_gain[left] >= least_t)
                rest = (priced[:, left, ends] + PRICES[:, None] * (t + gain[at, ends] - least_t)).min(axis=0)
                w = (between + self.between[at, ends] + np.minimum(rest, most_between[left, ends])) / (classes - 1)
                for i in (i for i in np.argsort(w) if w[i] > best_w + 1e-12 * abs(w[i])):
                    end = ends[i]
                    if left:
                        stack.append(([*cuts, end], between + self.between[at, end], t + gain[at, end], w[i]))
                    else:
                        best_w, found = w[i], [self._partition(cuts)]
        return found, True

    def _gain(self, classes: int) -> Floats:
        return np.asarray(self.between - (1 - 1 / (classes * self.others)) * self.within)

    def _partition(self, starts: list[int]) -> Codes:
        return np.searchsorted(starts, np.arange(self.levels), side="right") - 1


def _best_rest(gain: Floats, classes: int) -> Floats:
    """Entry [k, i] is the highest total gain of k classes that cover the levels from i on."""
    rest = np.full((classes + 1, len(gain)), -np.inf)
    rest[0, -1] = 0.0
    for k in range(1, classes + 1):
        reach = len(gain) - k + 1  # Later starts leave too few levels for k classes.
        rest[k, :reach] = (gain[:reach, :reach] + rest[k - 1, :reach]).max(axis=1)
    return rest
