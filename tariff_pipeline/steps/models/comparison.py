"""The models side by side."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np
import pandas as pd

from tariff_models.arrays import Floats
from tariff_models.targets import Target
from tariff_models.validation import deviance_saved
from tariff_pipeline.steps.context import Context
from tariff_pipeline.steps.data.experience import Experience
from tariff_pipeline.steps.models.holdout import held_out_cells
from tariff_pipeline.steps.models.stored import stored_held_out_rates

FIRST_TEXT_COLUMNS = ["model", "method", "target", "status"]
LAST_TEXT_COLUMNS = ["family", "likelihood", "validation"]
DIFFERENCE_COLUMNS = ["difference", "std_error", "balanced_difference", "balanced_std_error"]
NUMBER_COLUMNS = [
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


def compare_models(context: Context) -> None:
    summaries = [context.read(f"models/{name}/summary") for name in context.review.models]
    columns = [*FIRST_TEXT_COLUMNS, "converged", *NUMBER_COLUMNS, *LAST_TEXT_COLUMNS]
    types = dict.fromkeys(FIRST_TEXT_COLUMNS + LAST_TEXT_COLUMNS, "str") | dict.fromkeys(NUMBER_COLUMNS, "float64")
    table = pd.concat(summaries, ignore_index=True).reindex(columns=columns).astype(types)

    differences = _differences(context)
    best_first = table.sort_values("holdout_gain", ascending=False, kind="stable")
    leaders = best_first.groupby("target")["model"].transform("first").sort_index()
    leads = differences.set_index(["model", "against"]).reindex(pd.MultiIndex.from_arrays([leaders, table["model"]]))
    table["holdout_gain_behind"] = leads["difference"].to_numpy()
    table["holdout_gain_std_error"] = leads["std_error"].to_numpy()

    context.write("comparison", table)
    context.write("differences", differences)
    context.preview = table[
        ["model", "status", "chi_square", "balance", "variance_reduction", "holdout_gain", "holdout_gini"]
    ]
    context.record.figures = {"models": len(table), "converged": int(table["converged"].sum())}
    context.graph.folder.keep_only(set(context.graph.steps))


def _differences(context: Context) -> pd.DataFrame:
    """The held-out gain of each model over each other model of its target: as fitted, and once both are balanced."""
    experience = Experience(context)
    rates_by_target: dict[Target, dict[str, Floats]] = {}
    scored = []
    for name in context.review.models:
        if (rates := stored_held_out_rates(context, f"models/{name}")) is not None:
            rates_by_target.setdefault(context.model(name).target, {})[name] = rates
            scored.append(name)
    rows = [row for target, rates in rates_by_target.items() for row in _pairwise(experience, target, rates)]
    rows += [(name, name, 0.0, 0.0, 0.0, 0.0) for name in scored]
    table = pd.DataFrame(rows, columns=["model", "against", *DIFFERENCE_COLUMNS])
    return table.astype({"model": "str", "against": "str"} | dict.fromkeys(DIFFERENCE_COLUMNS, "float64"))


def _pairwise(experience: Experience, target: Target, rates: dict[str, Floats]) -> Iterator[tuple[str | float, ...]]:
    """The rows of the differences among the models of one target, each pair both ways round."""
    pairs = list(combinations(rates, 2))
    if not pairs:
        return
    # For each pair, as fitted and balanced: the deviance saved, and its variance.
    sums = {pair: np.zeros((2, 2)) for pair in pairs}
    weight, start = 0.0, 0
    for sample in experience.held_out:
        cells = held_out_cells(experience, target, sample)
        in_sample = {name: all_rates[:, start : start + len(cells)] for name, all_rates in rates.items()}
        for first, second in pairs:
            both = zip(in_sample[first], in_sample[second], strict=True)
            sums[first, second] += [deviance_saved(cells, of_first, of_second) for of_first, of_second in both]
        start += len(cells)
        weight += cells.weight.sum()
    for (first, second), pair_sums in sums.items():
        saved, variance = pair_sums.T
        gain, balanced_gain = saved / weight
        error, balanced_error = np.sqrt(variance) / weight
        yield first, second, gain, error, balanced_gain, balanced_error
        yield second, first, -gain, error, -balanced_gain, balanced_error
