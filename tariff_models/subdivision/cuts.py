"""The best cuts of a row of levels into neighbouring classes, by dynamic programming.

For a fixed number of classes N, T = sum of (between - (N - 1)/N within) over the classes.
"""

from typing import NamedTuple

import numpy as np

from tariff_models.arrays import Codes, Floats
from tariff_models.subdivision.criteria import Experience

PRICES_OF_T = 4.0 ** np.arange(-3, 4)
MOST_BRANCHES = 20_000


class _Branch(NamedTuple):
    """The first classes of a partition: where each starts, and where the next one would."""

    starts: list[int]
    between: float
    t: float
    most_w: float  # No completion has a higher W.


class Cuts:
    """Cuts the first factor of `volume` and `losses`. The other factors' levels stay apart, as they are given.

    `experience` gives the overall rate, the pooled spread and the least volume of a class.
    """

    def __init__(self, experience: Experience, volume: Floats, losses: Floats) -> None:
        self.levels = levels = len(volume)
        self.classes_of_others = int(np.count_nonzero(volume.sum(axis=(0, -1))))
        # Entry [i, j] is for the class of levels i to j - 1.
        self.between = np.full((levels + 1, levels + 1), -np.inf)
        self.within = np.zeros((levels + 1, levels + 1))
        for i in range(levels):
            sums = experience.class_sums(volume[i:].cumsum(axis=0), losses[i:].cumsum(axis=0))
            between, within, _, too_small = (part.reshape(levels - i, -1).sum(axis=1) for part in sums)
            self.between[i, i + 1 :] = np.where(too_small > 0, -np.inf, between)
            self.within[i, i + 1 :] = within

    def highest_t(self, most_classes: int) -> tuple[list[Codes], Floats]:
        """Return the partition with the highest T for each number of classes that is admissible, and those T."""
        partitions = [np.zeros(self.levels, dtype=np.intp)]
        t_values = [0.0]
        for classes in range(2, min(most_classes, self.levels) + 1):
            class_t = self._class_t(classes)
            most_t = _best_completions(class_t, classes)
            if np.isfinite(most_t[classes, 0]):
                starts = [0]
                for classes_left in range(classes - 1, 0, -1):
                    starts.append(int(np.argmax(class_t[starts[-1]] + most_t[classes_left])))
                partitions.append(self._partition(starts))
                t_values.append(float(most_t[classes, 0]))
        return partitions, np.array(t_values)

    def highest_w(self, class_counts: list[int], least_t: float) -> tuple[Codes | None, bool]:
        """Return the partition with the highest W among all that reach `least_t`, and whether the search was complete.

        Branch and bound: a branch is dropped once its best completion cannot reach the T or beat the W.
        """
        best = None
        best_w = -np.inf
        branches_tried = 0
        most_between = _best_completions(self.between, max(class_counts))
        for classes in class_counts:
            if most_between[classes, 0] / (classes - 1) <= best_w:
                continue
            class_t = self._class_t(classes)
            most_t = _best_completions(class_t, classes)
            # W and T pull apart, so a bound on W alone drops too little. Each price on T gives a Lagrangian bound.
            most_priced = np.array([_best_completions(self.between + p * class_t, classes) for p in PRICES_OF_T])
            stack = [_Branch(starts=[0], between=0.0, t=0.0, most_w=np.inf)]
            while stack:
                branch = stack.pop()
                if branch.most_w <= best_w:
                    continue
                branches_tried += 1
                if branches_tried > MOST_BRANCHES:
                    return best, False
                # Add one class, to each end from which the least T can still be reached.
                start = branch.starts[-1]
                classes_left = classes - len(branch.starts)
                ends = np.flatnonzero(branch.t + class_t[start] + most_t[classes_left] >= least_t)
                t = branch.t + class_t[start, ends]
                between = branch.between + self.between[start, ends]
                priced_bound = (most_priced[:, classes_left, ends] + PRICES_OF_T[:, None] * (t - least_t)).min(axis=0)
                most_w = (between + np.minimum(priced_bound, most_between[classes_left, ends])) / (classes - 1)
                for i in np.argsort(most_w):  # The most promising is stacked last, and so tried first.
                    if not most_w[i] > best_w + 1e-12 * abs(most_w[i]):
                        continue
                    if classes_left:
                        stack.append(_Branch([*branch.starts, ends[i]], between[i], t[i], most_w[i]))
                    else:
                        best, best_w = self._partition(branch.starts), most_w[i]
        return best, True

    def _class_t(self, classes: int) -> Floats:
        """Return what each possible class adds to T, in a partition into so many classes."""
        return np.asarray(self.between - (1 - 1 / (classes * self.classes_of_others)) * self.within)

    def _partition(self, starts: list[int]) -> Codes:
        return np.searchsorted(starts, np.arange(self.levels), side="right") - 1


def _best_completions(gain: Floats, classes: int) -> Floats:
    """Return a table whose entry [k, i] is the highest total gain of k classes that cover the levels from i on."""
    best = np.full((classes + 1, len(gain)), -np.inf)
    best[0, -1] = 0.0
    for k in range(1, classes + 1):
        stop = len(gain) - k + 1  # Later starts leave too few levels for k classes.
        best[k, :stop] = (gain[:stop, :stop] + best[k - 1, :stop]).max(axis=1)
    return best
