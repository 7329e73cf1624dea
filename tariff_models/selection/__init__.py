"""From a fitted tariff to the one that is charged, with a reason for each difference.

The rules apply in this order:

    overrides.py      given relativities
    classes.py        a few classes for a factor with many levels
    credibility.py    thin levels move towards the mean
    controls.py       factors that are fitted but not charged
    order.py          monotone order
    bounds.py         the cap on changes, and rounding, within the rules above
    rate_level.py     rebalancing, loadings, rounding of the base rate
    guard.py          an independent check that the result keeps the rules

pair_rules.py carries the rules into the tables over two factors, and reasons.py notes which rule moved which level.

A new rule is a field of `Rules` in rules.py, a step in one of these modules or in a new one that apply.py calls,
and a check in guard.py.
"""

from tariff_models.selection.apply import Selection, select
from tariff_models.selection.rules import Rules

__all__ = ["Rules", "Selection", "select"]
