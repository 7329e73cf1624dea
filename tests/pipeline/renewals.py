"""Reviews of the simulated insurer, and the truth that they should find."""

from datetime import date

import pandas as pd

from tariff_pipeline.demo.insurer import simulate
from tests.pipeline.helpers import write_review

LOADINGS = {"expenses": 0.2, "profit": 0.05}
COST_DATE = date(2027, 7, 1)  # The average date of loss of annual policies that are written for a year from July 2026.
LEDGER = {"id": "claim", "date": "loss_date", "booked": "booked", "amount": ["paid", "reserve_change"]}


def renewal(folder, insurer=None, claims=(), policies=(), **keys):
    """Write the insurer's extracts, and a review that projects them."""
    insurer = insurer or simulate(policies=3000, first_year=2020)
    insurer.write(folder)
    dates = {"start": "start", "end": "end", "valuation_date": insurer.valuation}
    defaults = {
        "policies": {"path": "policies.csv", **dates, "premium": "premium", **dict(policies)},
        "claims": {"path": "claims.csv", "key": "policy", **LEDGER, **dict(claims)},
        "factors": {"region": {}, "driver_age": {"bands": [25, 30, 40, 60]}},
        "effective": {"from": "2026-07-01"},
        "adjustments": {"development": "auto", "trend": "auto", "on_level": {"changes": insurer.rate_changes}},
        "selection": {"loadings": LOADINGS},
    }
    return write_review(folder, **defaults | keys)


def in_force(insurer):
    day = pd.Timestamp(insurer.valuation)
    return insurer.policies[(insurer.policies["start"] <= day) & (insurer.policies["end"] >= day)]


def true_change(insurer, cost_date=COST_DATE):
    book = in_force(insurer)
    permissible = 1 - sum(LOADINGS.values())
    return insurer.true_cost(book, cost_date).sum() / permissible / insurer.premium_today(book).sum() - 1
