"""What became of a row."""

from enum import IntEnum


class Status(IntEnum):
    """A claim that fits several policy rows goes to those whose status is lowest."""

    KEPT = 0
    OUTSIDE = 1
    SET_ASIDE = 2
    UNEARNED = 3
    FILTERED = 4
    NIL_CLAIM = 5
    TOTALS_ROW = 6
    SAME_CLAIM = 20
    REPEATED = 21
