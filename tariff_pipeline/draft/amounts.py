"""The ways in which some columns of money may add up to the amount of the claims."""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np

from tariff_models.arrays import Floats
from tariff_pipeline.database import name as quoted
from tariff_pipeline.draft import names
from tariff_pipeline.draft.outline import Section
from tariff_pipeline.draft.sample import SampleColumn, row_sums


@dataclass(frozen=True, eq=False)
class Amount:
    """The sum of some columns, less what was `recovered`. An average is taken `times` the count."""

    added: list[SampleColumn]
    recovered: SampleColumn | None = None
    times: SampleColumn | None = None

    @property
    def columns(self) -> list[SampleColumn]:
        return [*self.added, *filter(None, [self.recovered])]

    @cached_property
    def total(self) -> Floats:
        """Each row's whole amount."""
        net = row_sums(self.added) - (self.recovered.filled if self.recovered else 0)
        return net * (self.times.filled if self.times else 1)

    def written(self, term: str = "{}") -> str:
        """Write it as a formula, with each column's quoted name put into `term`."""
        formula = " + ".join(term.format(quoted(column.name)) for column in self.added)
        formula += f" - {term.format(quoted(self.recovered.name))}" if self.recovered else ""
        if not self.times:
            return formula
        return f"{formula if len(self.columns) == 1 else f'({formula})'} * {quoted(self.times.name)}"

    def column_in(self, section: Section, name: str) -> str:
        """Return the name of its one column, or else derive a column of this `name`."""
        if len(self.columns) == 1 and not self.times:
            return self.added[0].name
        return section.add_derived(name, self.written("coalesce({}, 0)"), "")


def is_called_money(column: SampleColumn) -> bool:
    """Whether a column is named for the money of claims."""
    is_of_cover = column.is_called(names.INSURED) and not column.is_called(names.CLAIM)
    is_money = column.is_called(names.AMOUNT, names.RESERVE, names.RECOVERY, "^(total|severity)$")
    is_time = column.holds_periods or column.holds_only_dates
    return is_money and not (is_of_cover or is_time or column.is_called(names.COUNT, names.PREMIUM))


def rival_amounts(columns: list[SampleColumn]) -> list[Amount]:
    """List the different amounts that the columns may mean, the likeliest first. A part is no rival to its whole."""
    parts = {column: _parts_of(column, columns) for column in columns}
    wholes = [
        column
        for column in columns
        if parts[column]
        or (column.is_called(names.INCURRED, "total") and not column.is_called(names.PAID, names.RESERVE))
    ]
    recoveries = [column for column in columns if column.is_called(names.RECOVERY) and column not in wholes]
    reserves = [column for column in columns if column.is_called(names.RESERVE) and column not in wholes + recoveries]
    others = [column for column in columns if column not in reserves + recoveries] or reserves
    for whole in wholes:
        paid = [
            column for column in others if column.is_called(names.PAID) and column.filled.sum() < whole.filled.sum()
        ]
        others = [column for column in others if column not in parts[whole] + paid]
        reserves = [column for column in reserves if column not in parts[whole]]
    # Beside its change, the outstanding reserve says the same again.
    reserves = [column for column in reserves if column.is_called(names.MOVEMENT)] or reserves
    others.sort(key=lambda column: (not is_called_money(column), column not in wholes, -column.filled.sum()))
    sums = [
        [column] if column in wholes and not column.is_called(names.PAID) else list(dict.fromkeys([column, *reserves]))
        for column in others
    ]
    if len(named := [column for column in others if is_called_money(column)] or others) > 1 and not wholes:
        sums.append(list(dict.fromkeys(named + reserves)))
    amounts = [Amount(added) for added in sums]
    for recovery in recoveries if sums and not wholes else []:
        amounts.append(Amount(sums[0], recovery) if recovery.filled.sum() > 0 else Amount([*sums[0], recovery]))
    return [
        amount
        for place, amount in enumerate(amounts)
        if not any(np.allclose(amount.total, earlier.total, atol=0.05) for earlier in amounts[:place])
    ]


def _parts_of(whole: SampleColumn, columns: list[SampleColumn]) -> list[SampleColumn]:
    """Find the two, three or all other columns that add up to one, if any do."""
    sums = {column: column.filled.sum() for column in columns if column is not whole and column.filled.any()}
    total = whole.filled.sum()
    for size in (2, 3, max(len(sums), 4)):
        for parts in combinations(sums, size):
            if np.isclose(sum(sums[part] for part in parts), total, rtol=1e-3) and np.allclose(
                row_sums(parts), whole.filled, atol=0.05
            ):
                return list(parts)
    return []
