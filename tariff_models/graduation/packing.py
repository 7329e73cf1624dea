"""Sum over the cells for many tables at once."""

import math
from collections.abc import Sequence

import numpy as np

from tariff_models.arrays import Floats
from tariff_models.cells import Cells
from tariff_models.graduation.effects import Table, joint_codes

MOST_PACKED_CLASSES = 20_000


class Packing:
    """Lets tables share their passes over the cells, which are most of a fit's cost.

    A *pack* is a table over a pair, or over several small factors. One pass sums the cells to its classes, and each
    table within it is then a margin of those sums.
    """

    def __init__(self, cells: Cells, tables: Sequence[Table]) -> None:
        self.tables = tables
        self.packs = [table for table in tables if len(table.key) == 2]
        paired = {name for pack in self.packs for name in pack.key}
        unpaired = {table.key: table for table in tables if len(table.key) == 1 and table.key[0] not in paired}
        for group in _groups(list(unpaired.values()), most_classes=min(len(cells) // 20, MOST_PACKED_CLASSES)):
            key = tuple(name for table in group for name in table.key)
            sizes = tuple(size for table in group for size in table.sizes)
            self.packs.append(Table(key, sizes, joint_codes(cells, key)))
        if not self.packs:
            self.packs.append(tables[0])  # There is only the intercept.
        self._pack_numbers = [self._pack_number(table) for table in tables]

    def sums(self, values: Floats) -> list[Floats]:
        """Sum a value of the cells to the classes of each table."""
        packed = [pack.sums(values).reshape(pack.sizes) for pack in self.packs]
        return [
            np.ravel(packed[number].sum(self._other_axes(table, number)))
            for table, number in zip(self.tables, self._pack_numbers, strict=True)
        ]

    def in_cells(self, table_values: Sequence[Floats]) -> Floats:
        """Return, for each cell, the sum of its values in all the tables."""
        packed = [np.zeros(pack.sizes) for pack in self.packs]
        for table, number, values in zip(self.tables, self._pack_numbers, table_values, strict=True):
            packed[number] += np.expand_dims(values.reshape(table.sizes), self._other_axes(table, number))
        total = np.zeros(len(self.packs[0].codes))
        for pack, values in zip(self.packs, packed, strict=True):
            total += values.take(pack.codes, mode="clip")  # Clipping is faster than checking.
        return total

    def _pack_number(self, table: Table) -> int:
        if len(table.key) == 2:
            return self.packs.index(table)
        return next(number for number, pack in enumerate(self.packs) if set(table.key) <= set(pack.key))

    def _other_axes(self, table: Table, pack_number: int) -> tuple[int, ...]:
        return tuple(axis for axis, name in enumerate(self.packs[pack_number].key) if name not in table.key)


def _groups(tables: list[Table], most_classes: int) -> list[list[Table]]:
    """Put each table, the largest first, in the first group that still has room for its classes."""
    groups: list[list[Table]] = []
    for table in sorted(tables, key=lambda table: -table.classes):
        for group in groups:
            if math.prod(member.classes for member in group) * table.classes <= most_classes:
                group.append(table)
                break
        else:
            groups.append([table])
    return groups
