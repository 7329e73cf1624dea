"""Which model is published."""

import numpy as np

from tariff_pipeline.errors import CheckError, InputError
from tariff_pipeline.steps.context import Context

# A model that is ahead by fewer standard errors may be so by chance, one time in twenty.
CLEAR_LEAD = 1.645


def choose(context: Context) -> tuple[str, str]:
    """The model, and why."""
    review = context.review
    if (name := review.published_model) == "best":
        return _best(context)
    own = context.model(name)
    if own.status == "refused":
        raise InputError(f"The model to publish, {name}, cannot be fitted. {own.problem}")
    if not own.converged:
        raise CheckError(f"The model to publish, {name}, did not converge. {own.problem}")
    return name, "the review file names it" if review.publish.model else "it is the default"


def _best(context: Context) -> tuple[str, str]:
    """The simplest model that is not clearly behind. All are compared as they would be charged: in balance."""
    target, table = context.review.target, context.read("comparison").set_index("model")
    # Credibility or an override can lift a rate of zero, but nothing mends a negative one.
    rivals = table[(table["target"] == target) & np.isfinite(table["holdout_gain"]) & (table["lowest_rate"] >= 0)]
    if rivals.empty:
        raise CheckError(
            f"No model of {target} has positive rates and a held-out deviance, so `best` cannot choose. "
            "See the models' notes, and name one in `publish.model`."
        )
    differences = context.read("differences").set_index(["model", "against"])
    leader = max(rivals.index, key=lambda name: float(differences["balanced_difference"][name, rivals.index[0]]))
    lead = differences.loc[leader].loc[rivals.index]
    behind, error = lead["balanced_difference"], lead["balanced_std_error"]
    close = rivals[behind <= CLEAR_LEAD * error + 1e-9 * rivals["holdout_gain"].abs()]
    # Of two with as many parameters, the one that balances every level is the plainer.
    uneven = (close["highest_level_balance"] - close["lowest_level_balance"]).abs() > 1e-6
    best = str(min(close.index, key=lambda name: (round(close["parameters"][name]), uneven[name], behind[name])))
    where = rivals["validation"][best]
    if best != leader:
        return best, (
            f"it is the simplest, and on {where} it is behind {leader} by only {behind[best]:.3g}, with a standard "
            f"error of {error[best]:.2g}"
        )
    reason = f"it has the lowest deviance on {where}"
    if len(rivals) > 1:
        second = behind.drop(best).idxmin()
        reason += f", ahead of {second} by {behind[second]:.3g} with a standard error of {error[second]:.2g}"
    return best, reason
