"""The models side by side."""

from itertools import combinations

import numpy as np
import pandas as pd

from tariff_models.validation import deviance_saved
from tariff_pipeline.steps.context import Context
from tariff_pipeline.steps.models.experience import Experience
from tariff_pipeline.steps.models.holdout import held_out_cells
from tariff_pipeline.steps.models.stored import stored_held_out_rates

TEXTS = ["model", "method", "target", "status", "family", "likelihood", "validation"]
NUMBERS = [
    "chi_square",
    "chi_square_relative",
    "balance",
    "variance_reduction",
    "average_error",
    "squared_error",
    "lowest_level_balance",
    "highest_level_balance",
    "lowest_level_variance_reduction",
    "levels_below_size_requirement",
    "base_rate",
    "lowest_rate",
    "log_likelihood",
    "bic",
    "holdout_deviance",
    "holdout_gini",
    "holdout_lift",
    "holdout_actual_to_expected",
    "holdout_level_error",
    "holdout_unscored_share",
    "relativity_drift",
    "holdout_gain",
    "parameters",
]


def comparison(context: Context) -> None:
    summaries = pd.concat([context.read(f"models/{name}/summary") for name in context.review.models], ignore_index=True)
    table = summaries.reindex(columns=[*TEXTS[:4], "converged", *NUMBERS, *TEXTS[4:]])
    table = table.astype(dict.fromkeys(TEXTS, "str") | dict.fromkeys(NUMBERS, "float64"))
    differences = _differences(context)
    leaders = (
        table.sort_values("holdout_gain", ascending=False, kind="stable").groupby("target")["model"].transform("first")
    )
    behind = differences.set_index(["model", "against"]).reindex(
        pd.MultiIndex.from_arrays([leaders.sort_index(), table["model"]])
    )
    table["holdout_gain_behind"], table["holdout_gain_std_error"] = behind[["difference", "std_error"]].to_numpy().T
    context.write("comparison", table)
    context.write("differences", differences)
    context.preview = table[
        ["model", "status", "chi_square", "balance", "variance_reduction", "holdout_gain", "holdout_gini"]
    ]
    context.record.figures = {"models": len(table), "converged": int(table["converged"].sum())}
    context.graph.folder.keep_only(set(context.graph.steps))


def _differences(context: Context) -> pd.DataFrame:
    """The held-out gain of each model over each other of its target, on the same cells; also once both are balanced."""
    experience, rows = Experience(context), []
    rates = {
        name: own
        for name in context.review.models
        if (own := stored_held_out_rates(context, f"models/{name}")) is not None
    }
    targets = {name: context.model(name).target for name in rates}
    for target in dict.fromkeys(targets.values()):
        pairs = list(combinations([name for name in rates if targets[name] == target], 2))
        sums, weight, start = np.zeros((len(pairs), 2, 2)), 0.0, 0
        for sample in experience.held_out if pairs else []:
            cells = held_out_cells(experience, target, sample)
            part, start, weight = slice(start, start + len(cells)), start + len(cells), weight + cells.weight.sum()
            sums += [[deviance_saved(cells, rates[a][i, part], rates[b][i, part]) for i in (0, 1)] for a, b in pairs]
        for (a, b), own in zip(pairs, sums, strict=True):
            (plain, balanced), (error, balanced_error) = own[:, 0] / weight, np.sqrt(own[:, 1]) / weight
            rows += [(a, b, plain, error, balanced, balanced_error), (b, a, -plain, error, -balanced, balanced_error)]
    rows += [(name, name, 0.0, 0.0, 0.0, 0.0) for name in rates]
    numbers = dict.fromkeys(["difference", "std_error", "balanced_difference", "balanced_std_error"], "float64")
    table = pd.DataFrame(rows, columns=["model", "against", *numbers])
    return table.astype({"model": "str", "against": "str"} | numbers)
