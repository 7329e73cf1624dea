"""`select`: apply the rules in their order, and check the result."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from tariff_models import algebra
from tariff_models.arrays import Floats, ratio
from tariff_models.cells import Cells
from tariff_models.errors import ModelError
from tariff_models.factors import Factor
from tariff_models.fit import Fit
from tariff_models.selection.classes import collapse_to_classes
from tariff_models.selection.controls import based_on_controls
from tariff_models.selection.factor_rules import FactorSelection
from tariff_models.selection.guard import Breach, audit
from tariff_models.selection.overrides import refit_with_overrides
from tariff_models.selection.pair_rules import hold_back_ordered_factors, limit_pairs
from tariff_models.selection.rate_level import set_rate_level
from tariff_models.selection.rules import Rules
from tariff_models.tariff import Tariff


@dataclass(frozen=True, eq=False)
class Selection:
    """The tariff that `select` proposes, and how it came from the fit.

    The relativities and base rates in the tables are without the fixed expense.

    Attributes
    ----------
    tariff : Tariff
        The rates to charge, with their loadings and without the control factors.
    relativities : pandas.DataFrame
        A row for each `factor` and `level`: its `weight`; its `fitted`, `selected` and `previous` relativities;
        its `credibility` and the factor's `credibility_constant`; the rules that changed it (`reason`); its `class`.
    steps : pandas.DataFrame
        The `base_rate`, `average_rate` and `fixed_expense` after each `step`, from the fit to the charged rate.
    notes : tuple of str
        The messages of the breaches, and then other remarks.
    balance : float
        What the tariff collects before loadings, over the claims.
    breaches : tuple of Breach
        Where the tariff is out of balance or breaks a rule. Each has a `message`, and `stops` if the tariff must
        not be published.
    """

    tariff: Tariff
    relativities: pd.DataFrame
    steps: pd.DataFrame
    notes: tuple[str, ...]
    balance: float = 1.0
    breaches: tuple[Breach, ...] = ()


def select(fit: Fit, rules: Rules, previous: Tariff | None = None) -> Selection:
    """Apply the actuary's rules to a fitted tariff.

    The order is: overrides (with the rest refitted), classes, credibility, monotone order, the cap on changes,
    rounding of the relativities, rebalancing to the total, loadings, and rounding of the base rate.

    Parameters
    ----------
    fit : Fit
        A converged fit, by any method.
    rules : Rules
        What to apply: `overrides`, `classes`, `credibility`, `monotone`, `max_change` and `controls` for the
        relativities; `balance_to`, `fixed_expense`, `expenses` and `profit` for the rate level;
        `relativity_decimals` and `base_decimals` for rounding. `Rules` describes each.
    previous : Tariff, optional
        The tariff that `max_change` is measured from. Without it, nothing is capped.

    Returns
    -------
    Selection
        The `tariff` to charge, the fitted and selected `relativities` with reasons, and the `steps` of the rate
        level. Look at its `breaches`: a rule that the final tariff does not keep is reported there, not raised.

    Raises
    ------
    NotConvergedError
        If the fit, or the refit around the overrides, did not converge.
    ModelError
        If a rule names an unknown factor or level, if rules contradict each other, or if they make all rates zero.

    Examples
    --------
    Zone B costs twice as much as A, but is held to 1.5 times. The claims of 2,000 are still collected, so the base
    rate is 2000 / (10 + 1.5 * 10) = 80, and 100 with a fifth of the premium for expenses.

    >>> import pandas as pd
    >>> import tariff_models as tm
    >>> rows = pd.DataFrame({"zone": ["A", "B"], "exposure": [10, 10], "claim_amount": [2000 / 3, 4000 / 3]})
    >>> fit = tm.marginal_totals(tm.Cells.from_frame(rows, [tm.Factor("zone", base="A")]))
    >>> selection = tm.select(fit, tm.Rules(overrides={"zone": {"B": 1.5}}, expenses=0.2))
    >>> selection.tariff.predict(rows).round(2).tolist()
    [100.0, 150.0]
    >>> selection.relativities[["level", "fitted", "selected", "reason"]].round(2).iloc[1].to_dict()
    {'level': 'B', 'fitted': 2.0, 'selected': 1.5, 'reason': 'override'}
    >>> selection.breaches
    ()
    """
    fit.require_converged()
    cells = fit.cells
    for name in (*rules.overrides, *rules.credibility, *rules.monotone, *rules.controls, *rules.classes):
        cells.factor(name)  # Refuses an unknown name.
    refitted = refit_with_overrides(fit, rules.overrides) if rules.overrides else fit.tariff
    if not rules.expenses + rules.profit < 1:
        raise ModelError("`expenses` and `profit` are shares of the premium, and must sum to less than 1.")
    if previous is not None:
        previous, _ = algebra.split_fixed_expense(previous)
        previous = _with_base_levels_of(fit.tariff, previous)

    fitted = based_on_controls(fit.tariff, cells, rules.controls)
    selected = _select_relativities(
        fitted=fitted,
        refitted=based_on_controls(refitted, cells, rules.controls),
        cells=cells,
        rules=rules,
        previous=previous,
        has_indicators=any(part.has_indicators for part in (fit, *fit.parts)),
    )
    level = set_rate_level(fit, algebra.at_levels(fitted, rules.controls), selected.tariff, rules)
    tariff, fixed_expense = level.steps[-1].tariff, level.steps[-1].fixed_expense
    _record_changes(selected.factors, tariff, "rounding")
    if fixed_expense:
        tariff = algebra.plus(tariff, fixed_expense)

    checked = audit(tariff, cells, rules, previous, level.causes_of_imbalance)
    breach_messages = [breach.message for breach in checked.breaches]
    return Selection(
        tariff=tariff,
        relativities=pd.concat([factor.table(cells) for factor in selected.factors], ignore_index=True),
        steps=level.table(cells),
        notes=(*breach_messages, *_notes_on_rules(fit.tariff, rules, previous), *selected.notes),
        balance=checked.balance,
        breaches=tuple(checked.breaches),
    )


class _SelectedRelativities(NamedTuple):
    """The tariff without its controls, and how each factor came to its relativities."""

    tariff: Tariff
    factors: list[FactorSelection]
    notes: list[str]


def _select_relativities(
    *, fitted: Tariff, refitted: Tariff, cells: Cells, rules: Rules, previous: Tariff | None, has_indicators: bool
) -> _SelectedRelativities:
    """Apply the rules on relativities, from the classes to their rounding."""
    tariff, classes = collapse_to_classes(refitted, cells, rules, previous)
    selections, notes = [], []
    for factor in fitted.factors:
        if factor.name in rules.controls:
            continue
        selection = FactorSelection(factor, algebra.relativities(fitted, factor.name), rules, classes.get(factor.name))
        selection.apply_rules(refitted, tariff, cells, previous)
        tariff = _with_relativities(tariff, factor, selection.selected)
        selections.append(selection)
        notes += selection.notes
    tariff = algebra.at_levels(tariff, rules.controls)

    decimals = rules.relativity_decimals
    if decimals is not None:
        if tariff.of_kind("interaction"):
            raise ModelError("A tariff with interaction scores has no relativities to round. Remove that rounding.")
        for selection in selections:
            if selection.factor.fixed is None:
                selection.round(decimals)
                tariff = _with_relativities(tariff, selection.factor, selection.selected)

    # An indicator is the user's own term, and stays as fitted; the guard says if it breaks a rule.
    if not has_indicators and (algebra.pair_tables(tariff) or (previous and algebra.pair_tables(previous))):
        limits = {s.factor.name: s.limits_for_pairs(tariff, cells) for s in selections if s.selected.min() > 0}
        capped_from = None if rules.max_change is None else previous
        tariff, notes_on_pairs = limit_pairs(tariff, capped_from, limits)
        notes += notes_on_pairs
        if capped_from is not None and rules.monotone:
            tariff = hold_back_ordered_factors(tariff, capped_from, cells, rules)
            _record_changes(selections, tariff, "cap on change")

    if decimals is not None:
        # A fixed scale stays as given, and a factor in the base has a multiplier that makes its relativity round.
        fixed = {(factor.name,) for factor in tariff.factors if factor.fixed}
        in_base = {(name,) for table in tariff.of_kind("base") for name in table.factors}
        tariff = algebra.rounded(tariff, "multiplier", decimals, skip=fixed | in_base)
    return _SelectedRelativities(tariff, selections, notes)


def _record_changes(selections: list[FactorSelection], tariff: Tariff, reason: str) -> None:
    """Give a reason to each relativity that a step on the whole tariff has moved."""
    for selection in selections:
        selection.change(algebra.relativities(tariff, selection.factor.name), reason)


def _notes_on_rules(fitted: Tariff, rules: Rules, previous: Tariff | None) -> list[str]:
    """Notes on rules that do less than the user may expect."""
    notes = []
    if rules.max_change is not None and previous is None:
        notes.append("There is no previous tariff, so `max_change` caps nothing.")
    if any(set(table.factors) & set(rules.controls) for table in fitted.of_kind("interaction")):
        notes.append(
            "The controls are in the interaction term, so the tariff keeps the pattern of their chosen levels."
        )
    return notes


def _with_base_levels_of(tariff: Tariff, previous: Tariff) -> Tariff:
    """The previous rates, stated from the base levels of `tariff`, so that their relativities can be compared.

    Unless a tariff is a plain product, a relativity depends on the other factors' base levels.
    """
    pairs = algebra.pair_tables(previous)
    bases = {f.name: f.base for f in tariff.factors}
    factors = [replace(f, base=bases[f.name]) if bases.get(f.name) in f.levels else f for f in previous.factors]
    return algebra.anchored(replace(previous, factors=tuple(factors)), pairs)


def _with_relativities(tariff: Tariff, factor: Factor, wanted: Floats) -> Tariff:
    """The tariff with one factor's relativities moved to those wanted."""
    current = algebra.relativities(tariff, factor.name)
    if np.allclose(current, wanted, rtol=1e-12, atol=0, equal_nan=True):
        return tariff
    # No multiplier lifts a rate of zero, so such a level starts again from the base level.
    is_zero = current == 0
    tariff = algebra.relevelled(tariff, factor, np.where(is_zero, factor.base_code, np.arange(len(current))))
    return algebra.scaled_by_level(tariff, factor.name, ratio(wanted, np.where(is_zero, 1.0, current)))
