"""What became of a row."""

from enum import IntEnum


class Status(IntEnum):
    """The numbers are stored. Their order matters too: a claim that fits several policy rows goes to the lowest."""

    KEPT = 0
    OUTSIDE = 1  # The review's years.
    SET_ASIDE = 2  # It cannot be used, and its `reason` says why.
    UNEARNED = 3  # After the valuation date.
    UNCOVERED = 4  # The policy lacks this peril's cover.
    FILTERED = 5
    NIL_CLAIM = 6
    TOTALS_ROW = 7  # Or a remark, such as a footer.
    SAME_CLAIM = 20  # A further row of a claim, whose first row has the whole amount.
    REPEATED = 21  # An earlier file has the same row.
    OTHER_PERIL = 22
    BOOKED_LATER = 23  # A claim's row that was booked or reported after the valuation date.
    SUPERSEDED = 24  # A later row restates the claim.
    SAME_POLICY = 25  # It repeats a policy's row for a further claim.
