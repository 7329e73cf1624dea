"""What became of a row."""

from enum import IntEnum


class Status(IntEnum):
    """A claim that fits several policy rows goes to those whose status is lowest."""

    KEPT = 0
    OUTSIDE = 1
    SET_ASIDE = 2
    UNEARNED = 3
    UNCOVERED = 4
    FILTERED = 5
    NIL_CLAIM = 6
    TOTALS_ROW = 7
    SAME_CLAIM = 20
    REPEATED = 21
    OTHER_PERIL = 22
