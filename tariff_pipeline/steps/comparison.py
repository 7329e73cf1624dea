"""The models side by side."""

import pandas as pd

from tariff_pipeline.steps.context import Context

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
]


def comparison(context: Context) -> None:
    summaries = pd.concat([context.read(f"models/{name}/summary") for name in context.review.models], ignore_index=True)
    table = summaries.reindex(columns=[*TEXTS[:4], "converged", *NUMBERS, *TEXTS[4:]])
    table = table.astype(dict.fromkeys(TEXTS, "str") | dict.fromkeys(NUMBERS, "float64"))
    context.write("comparison", table)
    context.preview = table[
        ["model", "status", "chi_square", "balance", "variance_reduction", "holdout_gain", "holdout_gini"]
    ]
    context.record.figures = {"models": len(table), "converged": int(table["converged"].sum())}
    context.graph.folder.keep_only(set(context.graph.steps))
