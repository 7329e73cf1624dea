"""What a totals row is: one that shows two of three signs, which are its label, its sums and its place."""

import re
from dataclasses import dataclass

# These patterns are read by both Python and DuckDB.
UNMISTAKABLE_WORDS = r"s(?:ub|ous)[- ]?tota+l\w*|grand[- ]?total|zwischensumme|gesamtergebnis|total général"
TOTAL_WORDS = (
    rf"{UNMISTAKABLE_WORDS}|total[est]?|totaux|\w*totaal|sum|\w*summe|summa|suma|somme|gesamt\w*|insgesamt|ergebnis"
)
TOTAL = re.compile(rf"\b(?:{TOTAL_WORDS})\b", re.IGNORECASE)
# Also words such as `All`, which are as often levels, and so count only on a row that adds up.
ANY_WORD = rf"(?i)\b(?:{TOTAL_WORDS}|overall|all|alle|razem|celkem)\b|合計|小計|総計|合计|小计|总计|итого"

TOLERANCE = 1e-3  # By how much a figure may differ from the sum, since totals are often rounded.

LABEL_WITHOUT_SUM = (
    "it is labelled as a total, but is not the sum of other rows: remove it, or give `totals_rows: false`"
)
SUM_WITHOUT_LABEL = "it equals the sum of the rows above: remove it if it holds totals, else give `totals_rows: false`"


@dataclass(frozen=True)
class Signs:
    """The signs that one row shows. A row with only one is set aside, for the user to decide."""

    line: int
    labelled: bool = False  # It has a word such as `Total`, or blanks where other rows have levels.
    adds_up: bool = False  # Its figures are the sums of other rows.
    ends_file: bool = False  # It is the last row, and has such a word in place of all its levels.

    @property
    def holds_totals(self) -> bool:
        return sum([self.labelled, self.adds_up, self.ends_file]) >= 2

    @property
    def reason_to_set_aside(self) -> str | None:
        if self.holds_totals:
            return None
        if self.labelled:
            return LABEL_WITHOUT_SUM
        return SUM_WITHOUT_LABEL if self.adds_up else None
