"""`select`: apply the rules in their order, and check the result."""

from copy import deepcopy
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import pandas as pd

from tariff_models import algebra
from tariff_models.arrays import Codes
from tariff_models.average_effects import centred, level_shares
from tariff_models.errors import ModelError
from tariff_models.fit import Fit
from tariff_models.selection.bounds import Bounds
from tariff_models.selection.classes import collapse_to_classes
from tariff_models.selection.controls import without_controls
from tariff_models.selection.credibility import Credibility, with_credibility
from tariff_models.selection.guard import Breach, audit
from tariff_models.selection.notes import notes_on_cap, notes_on_rounding, notes_on_rules
from tariff_models.selection.order import pool_neighbours, put_pairs_in_order
from tariff_models.selection.overrides import with_overrides
from tariff_models.selection.rate_level import RateLevel, Step, set_rate_level
from tariff_models.selection.reasons import Reasons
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
        `fitted_effect`, `selected_effect` and `previous_effect` are its effects against the portfolio's average.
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
    _course: "Course" = field(default=None, repr=False)  # type: ignore[assignment]

    def charging(self, tariff: Tariff) -> "Selection":
        """Show and check another tariff as this selection's last step.

        Parameters
        ----------
        tariff : Tariff
            What `transition` has made of this one, without the fixed expense.

        Returns
        -------
        Selection
            With that tariff's relativities and breaches. Its `balance` is still that of the indicated tariff.
        """
        return self._course.selection(tariff)


def select(fit: Fit, rules: Rules, previous: Tariff | None = None) -> Selection:
    """Apply the actuary's rules to a fitted tariff.

    The order is: overrides, classes, credibility, monotone order, the cap on changes, rounding of the relativities,
    rebalancing to the total, loadings, and rounding of the base rate. Only overrides and rounding make the rates
    depend on the base levels.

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
    if not rules.expenses + rules.profit < 1:
        raise ModelError("`expenses` and `profit` are shares of the premium, and must sum to less than 1.")
    if previous is not None:
        previous, _ = algebra.split_fixed_expense(previous)

    selected = _select_relativities(fit, rules, previous)
    level = set_rate_level(fit, selected.fitted, selected.tariff, rules)
    selected.reasons.record(level.steps[-1].tariff, "rounding")
    return Course(fit, rules, previous, selected, level).selection()


@dataclass(frozen=True, eq=False)
class Course:
    """How a selection came about, so that `transition` can take its tariff further under the same rules."""

    fit: Fit
    rules: Rules
    previous: Tariff | None
    selected: "_SelectedRelativities"
    level: RateLevel

    @property
    def indicated(self) -> Tariff:
        """The selected tariff with its loadings, but without the fixed expense."""
        return self.level.steps[-1].tariff

    @property
    def fixed_expense(self) -> float:
        return self.level.steps[-1].fixed_expense

    @property
    def has_indicators(self) -> bool:
        return _has_indicators(self.fit)

    def rounded(self, tariff: Tariff) -> Tariff:
        """Round the relativities of a tariff that keeps the rules, so that it still does."""
        if self.rules.relativity_decimals is None:
            return tariff
        return _bounded(tariff, self.selected.bounds, self.has_indicators, is_inside=True)[1]

    def with_base_rounded(self, tariff: Tariff) -> Tariff:
        return tariff if self.rules.base_decimals is None else algebra.rounded(tariff, "base", self.rules.base_decimals)

    def selection(self, charged: Tariff | None = None) -> Selection:
        """The result; with `charged`, that of the tariff that `transition` has made of `indicated`."""
        cells, selected, level, reasons = self.fit.cells, self.selected, self.level, self.selected.reasons
        if charged:
            level = level._replace(steps=[*level.steps, Step("transition", charged, self.fixed_expense)])
            reasons = deepcopy(reasons)
            reasons.record(charged, "limit on policies' changes")
        tariff = level.steps[-1].tariff
        relativities = reasons.table(tariff, self.previous, cells, selected.credibility, selected.classes)
        indicated, tariff = (
            algebra.plus(t, self.fixed_expense) if self.fixed_expense else t for t in (self.indicated, tariff)
        )
        checked = audit(indicated, cells, self.rules, self.previous, level.causes_of_imbalance, charged and tariff)
        return Selection(
            tariff=tariff,
            relativities=relativities,
            steps=level.table(cells),
            notes=(*(breach.message for breach in checked.breaches), *selected.notes),
            balance=checked.balance,
            breaches=tuple(checked.breaches),
            _course=self,
        )


class _SelectedRelativities(NamedTuple):
    """The tariff before and after the rules on relativities, both without controls, and how it got there."""

    fitted: Tariff
    tariff: Tariff
    reasons: Reasons
    credibility: dict[str, Credibility]
    classes: dict[str, Codes]
    bounds: Bounds
    notes: list[str]


def _select_relativities(fit: Fit, rules: Rules, previous: Tariff | None) -> _SelectedRelativities:
    """Apply the rules on relativities, from the overrides to the rounding.

    Up to the order, they act on pairs that are centred over the portfolio, where no base level matters.
    """
    cells = fit.cells
    shares = level_shares(fit.tariff, cells)
    has_indicators = _has_indicators(fit)
    pairs = [] if has_indicators else list(algebra.two_way_multipliers(fit.tariff))

    def printed(tariff: Tariff) -> Tariff:
        controls = {name: level for name, level in rules.controls.items() if name in tariff.names}
        return algebra.with_base_levels_at_one(algebra.anchored(without_controls(tariff, cells, controls), pairs))

    fitted = printed(centred(fit.tariff, shares, pairs))
    reasons = Reasons(fitted, rules.overrides)
    tariff = centred(replace(with_overrides(fit, rules.overrides), factors=fit.tariff.factors), shares, pairs)
    reasons.record(printed(tariff), "refitted")
    tariff, classes = collapse_to_classes(tariff, cells, rules, previous)
    reasons.record(printed(tariff), "classes")
    credibility: dict[str, Credibility] = {}
    if not fit.is_shrunk:
        tariff, credibility = with_credibility(tariff, cells, rules, classes)
        reasons.record(printed(tariff), "credibility")
    tariff = without_controls(tariff, cells, rules.controls)
    if rules.monotone:
        tariff = pool_neighbours(tariff, cells, rules)
        tariff = put_pairs_in_order(tariff, cells, rules, classes) if pairs else tariff
    tariff = printed(tariff)
    reasons.record(tariff, "monotone order")

    capped_from = None if rules.max_change is None else previous
    if has_indicators:
        capped_from = capped_from and algebra.without_joint_multipliers(capped_from)
    bounds = Bounds(cells, rules, classes, capped_from)
    limited, tariff = _bounded(tariff, bounds, has_indicators)
    reasons.record(limited, "cap on change" if capped_from else "monotone order")
    notes = [] if rules.relativity_decimals is None else list(notes_on_rounding(limited, tariff, cells))
    notes += [*notes_on_rules(fit, rules, credibility), *notes_on_cap(tariff, cells, rules, previous)]
    return _SelectedRelativities(fitted, tariff, reasons, credibility, classes, bounds, notes)


def _has_indicators(fit: Fit) -> bool:
    return any(part.has_indicators for part in (fit, *fit.parts))


def _bounded(tariff: Tariff, bounds: Bounds, has_indicators: bool, is_inside: bool = False) -> tuple[Tariff, Tariff]:
    """The tariff within its bounds, before and after rounding. With `is_inside`, it only needs rounding.

    An indicator is the user's own term, and stays as fitted; the guard says if it breaks a rule.
    """
    indicators = rounded_indicators = algebra.joint_multipliers(tariff) if has_indicators else []
    if has_indicators:
        tariff = algebra.without_joint_multipliers(tariff)
    limited = rounded = tariff if is_inside else bounds.applied(tariff)
    if (decimals := bounds.rules.relativity_decimals) is not None:
        rounded = bounds.rounded(limited, tariff, decimals)
        rounded_indicators = [replace(table, values=table.values.round(decimals)) for table in indicators]
    return (
        replace(limited, tables=(*limited.tables, *indicators)),
        replace(rounded, tables=(*rounded.tables, *rounded_indicators)).merged(),
    )
