"""Sum the claims' rows to what development triangles are made of."""

import calendar
from datetime import date
from typing import NamedTuple

import pandas as pd

from tariff_pipeline.ingest.entries import Entries
from tariff_pipeline.review.data import Claims

AMOUNT_TYPE = "DECIMAL(24, 6)"  # Sums of decimals do not depend on the order of the rows.
THIN_PERIL = 200  # With fewer claims, a peril's development leans on that of all perils.


class ClaimHistory(NamedTuple):
    """An *evaluation* is an anniversary of the valuation date, known by its year."""

    movements: pd.DataFrame
    """What each evaluation added to the counts and the amounts of each year of loss."""
    pooled_movements: pd.DataFrame
    """The same for all perils together. It has rows only for a thin peril."""
    bookings: pd.DataFrame
    """The number of rows that each evaluation has, and the day of the last."""


def sum_claim_history(
    entries: Entries, claims: Claims, valuation: date, *, is_peril: bool, part_months: int = 0
) -> ClaimHistory:
    """The claims must have been joined to their policies. Dates of report alone give only counts."""
    has_amounts = bool(claims.booked and claims.amounts)
    is_month_end = valuation.day == calendar.monthrange(valuation.year, valuation.month)[1]
    settings = {
        "anniversary": valuation.month * 100 + (31 if is_month_end else valuation.day),  # As in 1231.
        "known_on": "booked_day" if claims.booked else "reported_day",
        "has_amounts": has_amounts,
        "part_months": part_months,
        "amount": f"coalesce(movement, 0)::{AMOUNT_TYPE}" if has_amounts else "0",
        "has_positions": bool(claims.booked) and claims.rows == "positions",
        "cap": f"{claims.cap!r}::{AMOUNT_TYPE}" if claims.cap and claims.cap < 1e17 else None,
    }
    movements = entries.run("cells/triangles.movements", rows="claims.rows", only_insured=True, **settings).df()
    pooled = movements.head(0)
    if is_peril and movements["claim_count"].sum() < THIN_PERIL:
        pooled = entries.run(
            "cells/triangles.movements", rows="stored_claims.rows", only_insured=False, **settings
        ).df()
    return ClaimHistory(movements, pooled, entries.run("cells/triangles.bookings", **settings).df())
