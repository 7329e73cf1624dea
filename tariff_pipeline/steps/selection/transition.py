"""Take the committee's change of rate, the minimum rate and the limits on each policy, for all perils together.

The step comes before `selection`, which takes its tables as the last of its rules. So a peril's `selection` shows what
is charged, though that depends on the other perils.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from tariff_models import algebra
from tariff_models.arrays import Floats
from tariff_models.errors import ModelError
from tariff_models.impact import rate_impact
from tariff_models.pacing.model import Cover, Transition, transition
from tariff_models.pacing.pace import LimitsError
from tariff_models.selection import Selection
from tariff_models.selection.rules import net_share
from tariff_models.tariff import Tariff
from tariff_pipeline.errors import CheckError, InputError
from tariff_pipeline.formatting import of_peril
from tariff_pipeline.published.coding import coding_of, cover_of
from tariff_pipeline.published.portfolio import POLICY_KIND, TOTAL, Portfolio
from tariff_pipeline.steps.context import Context
from tariff_pipeline.steps.in_force import InForce, stored_in_force
from tariff_pipeline.steps.models.stored import store_refits
from tariff_pipeline.steps.results import ALL_EXPERIENCE, CURRENT_PREMIUM, PREVIOUS_TARIFF, TransitionResult
from tariff_pipeline.steps.selection.candidate import Candidate, candidate_of
from tariff_pipeline.steps.selection.perils import loaded_fixed_expense


class _Today(NamedTuple):
    """The prices that changes are measured from, for each cell."""

    against: str | None
    weight: Floats
    rates: Floats | None = None
    are_premiums: bool = False


class _Policies(NamedTuple):
    """Whole policies, with alike ones as one. Those whose covers have rows of their own span several cells."""

    portfolio: Portfolio
    cells: sparse.csr_array  # Each cell's weight for each year of a policy.
    years: Floats
    rates_today: Floats

    @classmethod
    def of(cls, portfolio: Portfolio, today: _Today) -> "_Policies":
        count = len(portfolio.cells)
        kind = portfolio.cells[POLICY_KIND].to_numpy() if POLICY_KIND in portfolio.cells else np.zeros(count, int)
        policy = pd.factorize(np.where(kind > 0, count + kind, np.arange(count)))[0]
        weights = sparse.csr_array((today.weight, (policy, np.arange(count))))
        weights.eliminate_zeros()
        years = weights @ portfolio.shares(TOTAL)
        cells = sparse.csr_array(sparse.diags_array(1 / years[years != 0]) @ weights[years != 0])
        rates = cells @ (np.full(count, np.nan) if today.rates is None else today.rates)
        return cls(portfolio, cells, years[years != 0], rates)


def make_transition(context: Context) -> None:
    context.record.content = context.graph.selected_from()
    spec, in_force = context.review.selection, stored_in_force(context)
    today = _todays_prices(context, in_force)
    policies = _Policies.of(in_force.portfolio, today)
    candidates = {name: _candidate(peril) for name, peril in context.by_peril.items()}
    context.record.notes = []  # Each `selection` gives them.
    selections = {name: candidate.selection for name, candidate in candidates.items()}
    try:
        moved = _transition(context, policies, selections, spec.rate_change)
    except LimitsError as error:
        raise CheckError(f"{context.review.place('selection', 'policy_change')}: {error}") from None

    refits = _refits(context, policies, candidates, moved.overall_change) if spec.policy_change else {}
    for (name, peril), tariff in zip(context.by_peril.items(), moved.tariffs, strict=True):
        store_refits(peril, {ALL_EXPERIENCE: tariff, **refits.get(name, {})})
    _store_summary(context, policies, today, moved)
    if spec.policy_change:
        context.write("transition/widths", moved.widths())
        rated_by = [name for name in context.review.factors if name not in context.review.controls]
        levels = policies.portfolio.cells[rated_by].iloc[policies.cells.indices[policies.cells.indptr[:-1]]]
        columns = {"old_rate": "indicated_rate", "new_rate": "charged_rate", "change": "excess"}
        subsidies = (
            rate_impact(levels, policies.years, moved.indicated_rates, moved.rates)
            .segments.drop(columns="net_change")
            .rename(columns=columns)
        )
        context.write("transition/subsidies", subsidies)


def _candidate(context: Context) -> Candidate:
    try:
        return candidate_of(context)
    except (CheckError, InputError, ModelError) as error:
        error.args = (of_peril(context.peril, str(error)),)
        raise


def _todays_prices(context: Context, in_force: InForce) -> _Today:
    """The previous tariff, if its rates are of the same kind as the new ones; or else the current premium."""
    review, weight = context.review, in_force.portfolio.weight
    spec, target = review.selection, review.published_target
    previous = context.previous_tariff
    if not previous:
        problem = "There is no previous tariff. Give the tariff in force as `manual`, or in `publish.previous`."
    elif previous.target != target:
        problem = f"The previous tariff is one of {previous.target}, and this is one of {target}."
    elif in_force.previous_rates is None:
        problem = " ".join(context.inputs["in_force"].notes)
    elif context.has_loadings and target == "pure_premium" and not previous.gives_premiums:
        problem = f"{previous.label} has no loadings, so its rates are no premiums. Give the `manual` in force."
    elif previous.gives_premiums and not context.has_loadings and spec.rate_change is None:
        problem = f"{previous.label} gives premiums, and the new rates only costs. Give `loadings` or `rate_change`."
    else:
        return _Today(PREVIOUS_TARIFF, weight, in_force.previous_rates, previous.gives_premiums)

    if target == "loss_ratio":  # Its rates multiply each policy's own premium.
        return _Today(CURRENT_PREMIUM, weight, np.ones(len(weight)), are_premiums=True)
    if spec.policy_change:
        raise InputError(f"{review.place('selection', 'policy_change')}: {problem}")
    if spec.rate_change is None:
        return _Today(None, weight)
    if target != "pure_premium" or in_force.paying_weight is None:
        remedy = "Or give `policies.premium`." if target == "pure_premium" else "Or remove this key."
        raise InputError(f"{review.place('selection', 'rate_change')}: {problem} {remedy}")
    return _Today(CURRENT_PREMIUM, in_force.paying_weight, in_force.premium_rates, are_premiums=True)


def _transition(
    context: Context, policies: _Policies, selections: Mapping[str, Selection], rate_change: float | None
) -> Transition:
    review, portfolio, covers = context.review, policies.portfolio, []
    for name, peril in context.by_peril.items():
        factors = [factor for factor in selections[name].tariff.names if factor != "year"]
        levels = portfolio.levels({factor: coding_of(peril.review_with_bands, factor) for factor in factors})
        held = portfolio.with_cover(portfolio.shares(name), cover_of(review, name) if name else None)
        levels = levels.assign(year=pd.Categorical([str(context.cells_result.years[-1])]).repeat(len(levels)))
        covers.append(Cover(selections[name], levels, (policies.cells * held).tocsr()))
    return transition(
        covers,
        policies.years,
        policies.rates_today,
        rate_change=rate_change,
        policy_change=review.selection.policy_change,
        minimum_rate=context.minimum_rate,
        fixed_expense=loaded_fixed_expense(review.selection) if review.perils else 0.0,
    )


def _refits(
    context: Context, policies: _Policies, candidates: Mapping[str, Candidate], overall_change: float
) -> dict[str, dict[str, Tariff | str]]:
    """By peril and sample: the refit within the same limits, at its own cost of claims, to be scored on the rest."""
    refits: dict[str, dict[str, Tariff | str]] = {name: {} for name in candidates}
    for sample in next(iter(candidates.values())).experience.held_out:
        try:
            selections = {name: candidate.without(sample) for name, candidate in candidates.items()}
            moved = _transition(context, policies, selections, overall_change)
        except ModelError as error:
            tariffs: list[Tariff | str] = [str(error)] * len(candidates)
        else:
            to_indicated = moved.selected_total / moved.total
            tariffs = [
                algebra.scaled(tariff, to_indicated * net_share(candidate.rules))
                for tariff, candidate in zip(moved.tariffs, candidates.values(), strict=True)
            ]
        for name, tariff in zip(candidates, tariffs, strict=True):
            refits[name][str(sample.rest)] = tariff
    return refits


def _store_summary(context: Context, policies: _Policies, today: _Today, moved: Transition) -> None:
    spec, added = context.review.selection, np.nan_to_num(moved.added_by_minimum)
    shares = policies.years / policies.years.sum()
    # Without loadings, a cost of claims indicates no change of premium.
    is_indicated = context.has_loadings or not today.are_premiums
    is_limited = np.isfinite(moved.rates) & (policies.rates_today > 0)
    result = TransitionResult(
        against=today.against,
        gives_premiums=today.are_premiums and (context.has_loadings or spec.rate_change is not None),
        indicated_change=moved.indicated_change if is_indicated else None,
        overall_change=moved.overall_change,
        change_left=(1 + moved.indicated_change) / (1 + moved.overall_change) - 1 if is_indicated else None,
        charged_over_selected=moved.total / moved.selected_total,
        lower_limit=spec.policy_change[0] if spec.policy_change else None,
        upper_limit=spec.policy_change[1] if spec.policy_change else None,
        unlimited_share=shares[~is_limited].sum() if spec.policy_change else None,
        share_at_minimum=shares[added > 0].sum(),
        added_by_minimum=shares @ added,
    )
    result.store(context.record)
    context.record.figures = {key: value for key, value in context.record.data.items() if value is not None}
    row = pd.DataFrame([result.model_dump()])
    context.preview = row.astype(dict.fromkeys(row, float) | {"against": "str", "gives_premiums": bool})
    context.write("transition/summary", context.preview)
