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
        self._cell_count = len(cells)
        self._parts = [columns(cells, term) for term in terms]

    def essential(self, base: frozenset[int]) -> frozenset[int]:
        """Return the terms of a base that must stay in it. Both are sets of positions in the list of terms."""
        # (a) A base with a parameter for each of its premiums is a multiplicative tariff.
        if len(self._cell_of_each_premium(base)) <= 1 + sum(self._parts[i].width for i in base):
            return frozenset()
        for i in sorted(base):
            if self._can_move(i, base):
                return self.essential(base - {i})
        return base

    def _can_move(self, i: int, base: frozenset[int]) -> bool:
        """(b) A term can become a multiplier if the rest of the base is constant within all its classes but one."""
        part = self._parts[i]
        if isinstance(part.term, Value) and len(np.unique(part.codes)) > 2:
            return False
        premiums_in_class = np.bincount(part.codes[self._cell_of_each_premium(base)])
        return int(np.count_nonzero(premiums_in_class > 1)) <= 1

    def _cell_of_each_premium(self, base: frozenset[int]) -> Codes:
        """Return one cell for each combination of the base terms' classes that occurs."""
        parts = [self._parts[i] for i in sorted(base)]
        _, example_cells = combinations([p.codes for p in parts], [p.classes for p in parts], self._cell_count)
        return example_cells
