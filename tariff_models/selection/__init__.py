"""From a fitted tariff to the one that is charged, with a reason for each difference.

The rules apply in this order:

    overrides.py      given relativities; the rest of the model is refitted around them
    controls.py       factors that are fitted but not charged
    classes.py        a few classes for a factor with many levels
    factor_rules.py   for each factor: credibility (credibility.py), monotone order, the cap on changes, rounding
    pair_rules.py     order and the cap again, in the tables over two factors
    rate_level.py     rebalancing, loadings, rounding of the base rate
    guard.py          an independent check that the result keeps the rules

A new rule is a field of `Rules` in rules.py, a step in one of these modules or in a new one that apply.py calls,
and a check in guard.py.
"""

from tariff_models.selection.apply import Selection, select
from tariff_models.selection.rules import Rules

__all__ = ["Rules", "Selection", "select"]
