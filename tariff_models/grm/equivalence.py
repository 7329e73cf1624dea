"""Which structures give the same rates (the theorem in section 2.4 of the paper)."""

from collections.abc import Sequence

import numpy as np

from tariff_models.arrays import Codes, combinations
from tariff_models.cells import Cells
from tariff_models.estimation.design import columns
from tariff_models.terms import Term, Value


class Equivalence:
    """Reduces a base to the terms that cannot become multipliers. Equal results mean equal models."""

    def __init__(self, cells: Cells, terms: Sequence[Term]) -> None:
        self._rows = len(cells)
        self._parts = [columns(cells, term) for term in terms]

    def essential(self, base: frozenset[int]) -> frozenset[int]:
        """`base` holds positions in the list of terms."""
        # (a) A base with a parameter for each of its premiums is a multiplicative tariff.
        if len(self._classes(base)[1]) <= 1 + sum(self._parts[i].width for i in base):
            return frozenset()
        for i in sorted(base):
            if self._can_move(i, base):
                return self.essential(base - {i})
        return base

    def _can_move(self, i: int, base: frozenset[int]) -> bool:
        """(b) The rest of the base is constant within all of the term's classes but one."""
        part = self._parts[i]
        if isinstance(part.term, Value) and len(np.unique(part.codes)) > 2:
            return False
        premiums_in_class = np.bincount(part.codes[self._classes(base)[1]])
        return int(np.count_nonzero(premiums_in_class > 1)) <= 1

    def _classes(self, base: frozenset[int]) -> tuple[Codes, Codes]:
        parts = [self._parts[i] for i in sorted(base)]
        return combinations([p.codes for p in parts], [p.classes for p in parts], self._rows)
