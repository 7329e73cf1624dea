"""Set the level of the rates: rebalance to the total, add the loadings, and round the base rate."""

from typing import NamedTuple

import pandas as pd

from tariff_models import algebra
from tariff_models.cells import Cells
from tariff_models.errors import ModelError
from tariff_models.fit import Fit
from tariff_models.selection.controls import held_controls
from tariff_models.selection.guard import BALANCE_TOLERANCE
from tariff_models.selection.rules import Rules, net_share
from tariff_models.tariff import Tariff

# What moves the total by more than this is named, if the guard finds the tariff out of balance.
NOTABLE_IMBALANCE = BALANCE_TOLERANCE / 2


class Step(NamedTuple):
    """The tariff after one step, with its fixed expense kept apart."""

    name: str
    tariff: Tariff
    fixed_expense: float = 0.0


class RateLevel(NamedTuple):
    """The steps from the fit to the charged rates, and why these may not collect the claims."""

    steps: list[Step]
    causes_of_imbalance: list[str]

    def table(self, cells: Cells) -> pd.DataFrame:
        """The base rate, average rate and fixed expense after each step."""
        return pd.DataFrame(
            {
                "step": step.name,
                "base_rate": algebra.base_rate(step.tariff),
                "average_rate": _average_rate(step.tariff, cells) + step.fixed_expense,
                "fixed_expense": step.fixed_expense,
            }
            for step in self.steps
        )


def set_rate_level(fit: Fit, indicated: Tariff, selected: Tariff, rules: Rules) -> RateLevel:
    """Rebalance and load `selected`, the tariff with the selected relativities.

    `indicated` is the fitted tariff without its controls, which is shown as the first step.
    """
    cells = fit.cells
    # An averaged control keeps the total; one that is held at a level moves it.
    held_levels = held_controls(fit.tariff, rules.controls)
    causes = [f"{name!r} is held at {level!r}" for name, level in held_levels.items()]
    required_average = _average_rate(algebra.at_levels(fit.tariff, held_levels), cells)
    selected_average = _average_rate(selected, cells)
    if not min(required_average, selected_average) > 0:
        raise ModelError(
            "The rates are zero at the controls' levels, or after rounding. Choose levels that have claims."
        )

    fitted_balance = _average_rate(fit.tariff, cells) * cells.weight.sum() / cells.claims.sum()
    if rules.balance_to == "observed":
        required_average /= fitted_balance
    elif abs(fitted_balance - 1) > NOTABLE_IMBALANCE:
        causes.append(f"the model fits {fitted_balance:.1%} of them, which `balance_to: observed` would mend")

    steps = [Step("fitted", indicated), Step("selected relativities", selected)]
    off_balance = required_average / selected_average
    if abs(off_balance - 1) > 1e-13:
        steps.append(Step("rebalanced", algebra.scaled(selected, off_balance)))
    steps += _loading_steps(steps[-1].tariff, rules)

    charged_average = _average_rate(steps[-1].tariff, cells)
    if not charged_average > 0:
        raise ModelError(f"Rounding the base to {rules.base_decimals} decimals makes it zero. Keep more of them.")
    if abs(charged_average * net_share(rules) / required_average - 1) > NOTABLE_IMBALANCE:
        causes.append("the base rate is rounded")
    return RateLevel(steps, causes)


def _loading_steps(tariff: Tariff, rules: Rules) -> list[Step]:
    """The steps that add the loadings and round the base rate, as far as the rules ask for them."""
    steps = []
    expense = rules.fixed_expense
    if expense:
        steps.append(Step("fixed expense", tariff, expense))
    if rules.expenses or rules.profit:
        tariff = algebra.scaled(tariff, 1 / net_share(rules))
        expense = expense / net_share(rules)
        steps.append(Step("expenses and profit", tariff, expense))
    if rules.base_decimals is not None:
        if not tariff.of_kind("interaction"):
            expense = round(expense, rules.base_decimals)
        steps.append(Step("base rounded", algebra.rounded(tariff, "base", rules.base_decimals), expense))
    return steps


def _average_rate(tariff: Tariff, cells: Cells) -> float:
    return float(cells.weight @ tariff.rates_of(cells) / cells.weight.sum())
