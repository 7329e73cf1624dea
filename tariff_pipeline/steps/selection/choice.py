"""Which model is published."""

from typing import NamedTuple

import numpy as np

from tariff_pipeline.errors import CheckError, InputError
from tariff_pipeline.steps.context import Context

# A model that is ahead by fewer standard errors may be so by chance, one time in twenty.
CLEAR_LEAD = 1.645


class Choice(NamedTuple):
    model: str
    reason: str


def choose_model(context: Context) -> Choice:
    name = context.review.published_model
    if name == "best":
        return _best_model(context)
    model = context.model(name)
    if model.status == "refused":
        raise InputError(f"The model to publish, {name}, cannot be fitted. {model.problem}")
    if not model.converged:
        raise CheckError(f"The model to publish, {name}, did not converge. {model.problem}")
    return Choice(name, "the review file selects it" if context.review.publish.model else "that is the default")


def _best_model(context: Context) -> Choice:
    """The simplest model that is not clearly behind. All are compared as they would be charged: in balance."""
    target = context.review.target
    table = context.read("comparison").set_index("model")
    # Credibility or an override can lift a rate of zero, but nothing mends a negative one.
    rivals = table[(table["target"] == target) & np.isfinite(table["holdout_gain"]) & (table["lowest_rate"] >= 0)]
    if rivals.empty:
        raise CheckError(
            f"No model of {target} has positive rates and a held-out deviance, so `best` cannot choose. "
            "See the models' notes, and name one in `publish.model`."
        )
    differences = context.read("differences").set_index(["model", "against"])
    # Any one model serves as the yardstick.
    leader = max(rivals.index, key=lambda name: float(differences["balanced_difference"][name, rivals.index[0]]))
    leads = differences.loc[leader].loc[rivals.index]
    behind, error = leads["balanced_difference"], leads["balanced_std_error"]
    close = rivals[behind <= CLEAR_LEAD * error + 1e-9 * rivals["holdout_gain"].abs()]
    # Of two with as many parameters, the one that balances every level is the plainer.
    is_uneven = (close["highest_level_balance"] - close["lowest_level_balance"]).abs() > 1e-6
    best = str(min(close.index, key=lambda name: (round(close["parameters"][name]), is_uneven[name], behind[name])))

    scored_on = rivals["validation"][best]
    if best != leader:
        reason = (
            f"it is the simplest of the best models: out of sample ({scored_on}), its deviance is behind {leader} by "
            f"only {behind[best]:.3g}, with a standard error of {error[best]:.2g}"
        )
        return Choice(best, reason)
    reason = f"it has the lowest deviance out of sample ({scored_on})"
    if len(rivals) > 1:
        second = behind.drop(best).idxmin()
        reason += f", ahead of {second} by {behind[second]:.3g} with a standard error of {error[second]:.2g}"
    return Choice(best, reason)
