"""How the proposed tariff changes the price of each policy of the latest year."""

import json
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from tariff_models.arrays import Floats
from tariff_models.errors import ModelError
from tariff_models.impact import rate_impact
from tariff_models.minimum import at_least
from tariff_models.targets import MEASURES
from tariff_pipeline.database import connect
from tariff_pipeline.formatting import number, of_peril
from tariff_pipeline.published.coding import coding_of, cover_of
from tariff_pipeline.published.portfolio import TOTAL, Portfolio, netted, with_total
from tariff_pipeline.published.tariff import Published
from tariff_pipeline.steps.context import Context
from tariff_pipeline.steps.data.experience import Experience
from tariff_pipeline.steps.decision.double_lift import double_lift_against_today, previous_saw_held_out
from tariff_pipeline.steps.decision.examples import write_examples
from tariff_pipeline.steps.decision.latest_policies import LatestYear
from tariff_pipeline.steps.decision.pace import check_policy_limits
from tariff_pipeline.steps.decision.summary import write_decision
from tariff_pipeline.steps.in_force import sum_and_rate_by_previous
from tariff_pipeline.steps.models.stored import stored_tariff
from tariff_pipeline.steps.results import CURRENT_PREMIUM, PREVIOUS_TARIFF
from tariff_pipeline.versions import FORMAT_VERSION


class _OldPrices(NamedTuple):
    """Current premium or the previous tariff, for each cell of the latest year."""

    weight: Floats
    rates: Floats


@dataclass
class _Comparison:
    """The proposal against one kind of old price."""

    summary: dict[str, object]
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)


def measure_impact(context: Context) -> None:
    """Compare the proposal with today's prices, and put the decision into words."""
    review, proposal = context.review, context.proposal
    previous = context.previous_tariff if proposal.previous else None
    if previous or review.perils or (_rates_are_prices(context) and "premium" in review.measures):
        with connect(context.workspace) as database:
            _, weight = MEASURES[proposal.target]
            latest = LatestYear(database, review, context.stored_rows(), weight)
            _write_changes(context, latest, previous)
        portfolio = latest.portfolio
    else:
        # With nothing to compare, the cells serve for the examples, and no policy is read.
        portfolio = _portfolio_from_cells(context)
        rates = stored_tariff(context, "selection").predict(portfolio.cells, unseen="null").to_numpy()
        write_examples(context, portfolio, at_least(rates, context.minimum_rate), old_rates={})
    if previous and previous.minimum_rate and not context.minimum_rate:
        context.record.notes.append(
            f"The previous tariff has a minimum premium of {number(previous.minimum_rate)}, and the new one has none. "
            "To keep it, give `selection.minimum_rate`."
        )
    change = context.record.figures.get("change_from_current_premium")
    if change is not None and not context.rates_are_premiums:
        context.record.figures["expected_loss_ratio"] = 1 + change
    if review.selection.policy_change:
        context.record.findings.append(check_policy_limits(context))
    write_decision(context, portfolio)


def _rates_are_prices(context: Context) -> bool:
    """Whether the rates can be set against premiums, as those of frequency or severity cannot."""
    return context.proposal.target in ("pure_premium", "loss_ratio")


def _portfolio_from_cells(context: Context) -> Portfolio:
    names, latest = stored_tariff(context, "selection").names, Experience(context).latest
    _, weight = MEASURES[context.proposal.target]
    codings = {name: coding_of(context.review_with_bands, name) for name in names}
    return Portfolio({**codings}, latest[[*names]].assign(weight=latest[weight]))


def _write_changes(context: Context, latest: LatestYear, previous: Published | None) -> None:
    """Compare the total and each peril with today's prices, and write the example customers."""
    previous_rates = sum_and_rate_by_previous(context, latest, previous)
    portfolio = latest.portfolio
    if previous:
        previous_rates = portfolio.charged(previous_rates, previous.added_to_parts, previous.minimum_rate)
    levels, new_rates = _proposed_rates(context, portfolio)
    for scope, rates in portfolio.charged(new_rates, context.added_to_parts, context.minimum_rate).items():
        old_prices = {}
        if _rates_are_prices(context) and (paying := latest.premium_by_cell(scope)):
            old_prices[CURRENT_PREMIUM] = _OldPrices(*paying)
        if scope in previous_rates:
            old_prices[PREVIOUS_TARIFF] = _OldPrices(portfolio.weight, previous_rates[scope])
        if old_prices:
            _write_comparisons(context.of_peril(scope), latest, levels[scope], old_prices, rates)
        if scope == TOTAL:
            if previous and previous_rates:
                context.record.notes += portfolio.notes_on_previous(previous, previous_rates[TOTAL], rates)
            write_examples(context, portfolio, rates, {against: old.rates for against, old in old_prices.items()})
    if context.review.perils:
        keys = [*portfolio.cells.columns.drop("weight")]
        cells = portfolio.cells[portfolio.weight != 0].groupby(keys, observed=True, dropna=False)
        context.write("impact/portfolio", cells["weight"].sum().reset_index())


def _proposed_rates(context: Context, portfolio: Portfolio) -> tuple[dict[str, pd.DataFrame], dict[str, Floats]]:
    """The levels of the portfolio's cells, and their proposed rates: both by peril and in total."""
    review = context.review
    levels = {TOTAL: portfolio.cells[[*review.factors]]}
    peril_rates = {}
    for name, peril in context.by_peril.items():
        tariff = stored_tariff(peril, "selection")
        levels[name] = portfolio.levels({factor: coding_of(peril.review_with_bands, factor) for factor in tariff.names})
        rates = tariff.predict(levels[name], unseen="null").to_numpy()
        peril_rates[name] = portfolio.with_cover(rates, cover_of(review, name) if name else None)
    return levels, with_total(peril_rates, context.added_to_parts, context.minimum_rate)


def _write_comparisons(
    context: Context, latest: LatestYear, levels: pd.DataFrame, old_prices: dict[str, _OldPrices], new_rates: Floats
) -> None:
    """Compare the total, or one peril over the policies that have it, with each kind of old price."""
    in_scope = new_rates != 0 if context.peril else np.ones(len(new_rates), bool)
    previous_rates = old_prices[PREVIOUS_TARIFF].rates if PREVIOUS_TARIFF in old_prices else None
    latest.price_policies(context.peril, in_scope, previous_rates, new_rates)
    comparisons = {}
    for against, old in old_prices.items():
        comparison = _compare(context, latest, against, levels=levels, in_scope=in_scope, old=old, new_rates=new_rates)
        if comparison:
            comparisons[against] = comparison
    if not comparisons:
        return
    context.write("impact/summary", pd.DataFrame([comparison.summary for comparison in comparisons.values()]))
    for name in ("distribution", "segments", "double_lift"):
        tables = {against: result.tables[name] for against, result in comparisons.items() if name in result.tables}
        if tables:
            context.write(f"impact/{name}", pd.concat(tables, names=["against"]).reset_index(level="against"))
    if not context.peril:
        context.preview = context.read("impact/segments")
        latest.database.run(
            "impact/store_policies",
            path=context.output_path("impact/policies.parquet"),
            files=latest.files,
            format=FORMAT_VERSION,
            origin=json.dumps(context.origin),
        )


def _compare(
    context: Context,
    latest: LatestYear,
    against: str,
    *,
    levels: pd.DataFrame,
    in_scope: np.ndarray,
    old: _OldPrices,
    new_rates: Floats,
) -> _Comparison | None:
    """None, with a note, where the two prices cannot be compared."""
    shares = latest.portfolio.shares(context.peril)
    # A peril's old rate of zero means that the policy did not have the cover.
    old_rates = np.where(old.rates != 0, old.rates, np.nan) if context.peril else old.rates
    try:
        risks, weight, old_rates, new_rates = netted(
            levels[in_scope], shares[in_scope], old.weight[in_scope], old_rates[in_scope], new_rates[in_scope]
        )
        impact = rate_impact(risks, weight, old_rates, new_rates)
    except ModelError as error:
        name = f"the {against}" if against == PREVIOUS_TARIFF else against
        context.record.notes.append(of_peril(context.peril, f"The tariff cannot be compared with {name}. {error}"))
        return None
    column = against.replace(" ", "_")
    distribution, figures = latest.distribution(column, impact.overall_change)
    compared_share = (1 - impact.uncompared_share) * weight.sum() / (latest.portfolio.weight * shares)[in_scope].sum()
    is_fair = against != PREVIOUS_TARIFF or not previous_saw_held_out(context)
    lift = double_lift_against_today(context, latest.database, column) if is_fair else None
    summary = {
        "against": against,
        "overall_change": impact.overall_change,
        "uncompared_share": round(1 - compared_share, 12),
        **figures,
        "holdout_gain": lift.gain if lift else np.nan,
        "holdout_std_error": lift.std_error if lift else np.nan,
        "holdout_verdict": lift.verdict if lift else "unknown",
    }
    tables = {"distribution": distribution, "segments": impact.segments}
    if lift:
        tables["double_lift"] = lift.bands
    if not context.peril:
        context.record.figures[f"change_from_{column}"] = impact.overall_change
    return _Comparison(summary, tables)
