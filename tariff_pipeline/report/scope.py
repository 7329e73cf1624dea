"""What the report's templates may ask about the whole book, or about one peril."""

from collections.abc import Iterator
from datetime import date
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from tariff_models.dates import as_time
from tariff_models.targets import MEASURES
from tariff_pipeline.engine.context import Row
from tariff_pipeline.engine.findings import Finding
from tariff_pipeline.engine.records import Record
from tariff_pipeline.formatting import is_blank, words
from tariff_pipeline.published.layout import read_manifest
from tariff_pipeline.report import charts, factor_charts
from tariff_pipeline.report.factors import FactorView, PairView, factor_views, pair_views
from tariff_pipeline.report.projection import TriangleView, triangle_views
from tariff_pipeline.steps.context import Context
from tariff_pipeline.steps.decision.today import distinct_comparisons, name_of_prices
from tariff_pipeline.steps.outline import subdivision_step
from tariff_pipeline.steps.results import CURRENT_PREMIUM, PREVIOUS_TARIFF, Decision, TrendResult

MOST_PRICE_STEPS = 10
MOST_LEVELS_OF_A_CUSTOMER = 6
MOST_GROUPINGS = 5
LEAST_SUBSIDY = 0.005
MOST_MOVERS = 7
LEAST_SHARE_OF_A_MOVER = 0.01


class PriceLine(NamedTuple):
    """A line of the example customers' prices, with each customer's row of `impact/examples`."""

    kind: Literal["level", "multiplier", "subtotal", "total"]
    title: str
    customers: list[Row]


class SubdivisionView(NamedTuple):
    name: str
    record: Record
    top: list[Row]  # The best groupings, and the recommended one.
    can_be_drawn: bool


class Scope:
    """The whole book or one peril. Any step's output may be absent, since a stopped review has a report too."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self.name = context.peril
        self.review = context.review
        self.records = context.inputs
        self.rows = context.rows_of

    # The models.

    @cached_property
    def models(self) -> dict[str, Record]:
        return {name: self.records[f"models/{name}"] for name in self.review.models if f"models/{name}" in self.records}

    @cached_property
    def shown_model(self) -> str | None:
        """The chosen model or, where the review stopped before the choice, the first that has a fit."""
        chosen = self._context.proposal.model if "selection" in self.records else self.review.published_model
        return next((name for name in (chosen, *self.models) if self._context.has(f"models/{name}/marginals")), None)

    @property
    def weight_name(self) -> str:
        target = self._context.model(self.shown_model).target if self.shown_model else self.review.target
        _, weight = MEASURES[target]
        return words(weight)

    @cached_property
    def factors(self) -> list[FactorView]:
        return factor_views(self._context, self.shown_model) if self.shown_model else []

    @cached_property
    def pairs(self) -> list[PairView]:
        return pair_views(self._context, self.shown_model) if self.shown_model else []

    @cached_property
    def importance(self) -> dict[str, Row]:
        """The row of each single factor in `selection/importance`."""
        return {row["factor"]: row for row in self.rows("selection/importance") if is_blank(row["with"])}

    @cached_property
    def has_folds(self) -> bool:
        return self._context.has("folds")

    @cached_property
    def fitted_factors(self) -> set[str]:
        """The factors that the model gives an effect, whatever the selection makes of it."""
        spread = self._context.read("selection/relativities").groupby("factor")["fitted_effect"].std()
        return set(spread.index[spread > 1e-9])

    @cached_property
    def subdivisions(self) -> list[SubdivisionView]:
        views = []
        for name in self.review.subdivisions:
            step = subdivision_step(name)
            if step in self.records:
                ranking = self._context.read(step)
                top = ranking[(ranking.index < MOST_GROUPINGS) | ranking["recommended"]]
                top = top.assign(grouping=top["grouping"].str.removeprefix(f"{name}: "))
                can_be_drawn = bool(ranking["T"].notna().sum() > 2)
                views.append(SubdivisionView(name, self.records[step], top.to_dict("records"), can_be_drawn))
        return views

    # From past claims to those of the period ahead.

    @property
    def cost_date(self) -> date | None:
        """The date whose costs the claims are trended to, if any."""
        if "trend" in self.records:
            return TrendResult.of(self.records["trend"]).projection.cost_date
        return self._context.cells_result.projection.cost_date if "cells" in self.records else None

    @cached_property
    def triangles(self) -> list[TriangleView]:
        return list(triangle_views(self._context))

    @property
    def projection_checks(self) -> list[Finding]:
        steps = [step for step in ("development", "on_level", "trend") if step in self.records]
        return [finding for step in steps for finding in self.records[step].findings]

    # Against today's prices.

    @property
    def refit_has_previous_years(self) -> bool:
        """Whether the refit without the latest year has just the years that the previous tariff had."""
        previous, years = self._context.graph.previous(), self._context.cells_result.years
        return bool(previous and read_manifest(previous)["experience_years"] == years[:-1])

    @cached_property
    def impacts(self) -> list[Row]:
        """The `distinct_comparisons`. Where `net` is true, each change is shown net of the overall one.

        Without loadings a rate is a cost, and only its net change can be set against premium.
        """
        rates_are_costs = not self._context.whole_book.rates_are_premiums
        return [
            row | {"net": rates_are_costs and row["against"] == CURRENT_PREMIUM and self._total_is_compared}
            for row in distinct_comparisons(self._context)
        ]

    @property
    def _total_is_compared(self) -> bool:
        return any(row["against"] == CURRENT_PREMIUM for row in self._context.whole_book.rows_of("impact/summary"))

    def movers(self, impact: Row) -> list[Row]:
        """The levels that move most, of those that are large enough to matter, and no more than two of a factor."""
        return _first_large(self._impact_table("segments", impact))

    def subsidies(self) -> list[list[Row]]:
        """Likewise the levels that pay most above their indicated rates, and those that pay most below them."""
        levels = self._context.read("transition/subsidies")
        return [_first_large(levels, sign * levels["excess"] >= LEAST_SUBSIDY) for sign in (1, -1)]

    def _impact_table(self, name: str, impact: Row) -> pd.DataFrame:
        return self._context.read(f"impact/{name}").groupby("against").get_group(impact["against"])

    def price_lines(self) -> Iterator[PriceLine]:
        """The example customers' prices, built up line by line."""
        table = self._context.whole_book.read("impact/examples").fillna({"peril": "", "factor": ""})
        lines = [rows.to_dict("records") for _, rows in table.groupby(["peril", "step", "factor"], sort=False)]
        if self.review.perils:
            yield from self._peril_lines(lines)
        lines = [customers for customers in lines if customers[0]["peril"] == self.name]
        yield from (
            PriceLine("subtotal", "Base rate", customers) for customers in lines if customers[0]["step"] == "base rate"
        )
        yield from _multiplier_lines([customers for customers in lines if customers[0]["step"] in ("factor", "pair")])
        shown_for_both = next((impact for impact in self.impacts if impact["stands_for_both"]), {})
        for customers in lines:
            step = customers[0]["step"]
            if step in (CURRENT_PREMIUM, PREVIOUS_TARIFF) and step != shown_for_both.get("against", step):
                continue
            if step == PREVIOUS_TARIFF:
                step = name_of_prices(self._context, step).removeprefix("the ")
            if step not in ("base rate", "factor", "pair"):
                yield PriceLine("total" if step == "proposed" else "subtotal", step.capitalize(), customers)

    def _peril_lines(self, lines: list[list[Row]]) -> Iterator[PriceLine]:
        """The customers' levels of the strongest factors, and then each peril's final rate."""
        first_by_factor = {
            customers[0]["factor"]: customers for customers in reversed(lines) if customers[0]["step"] == "factor"
        }
        strongest = [name for name in Decision.of(self.records["impact"]).drivers if name in first_by_factor]
        for name in strongest[:MOST_LEVELS_OF_A_CUSTOMER]:
            yield PriceLine("level", name, first_by_factor[name])
        last_by_peril = {customers[0]["peril"]: customers for customers in lines}
        yield from (PriceLine("subtotal", name, customers) for name, customers in last_by_peril.items() if name)

    # Charts, each as a data URL.

    def double_lift_chart(self, impact: Row) -> str:
        return charts.double_lift(self._impact_table("double_lift", impact), impact["name"].removeprefix("the "))

    def changes_chart(self, impact: Row) -> str:
        return charts.changes(self._impact_table("distribution", impact), impact["net"])

    def loss_ratio_chart(self) -> str:
        summary = self.rows("rate_level/summary")[0]
        permissible = summary["permissible_loss_ratio"] - summary["fixed_expense_ratio"]
        return charts.loss_ratios(self._context.read("rate_level/years"), permissible)

    def trend_chart(self) -> str:
        years = self._context.read("rate_level/trend_years")
        times = {row["year"]: as_time(row["average_date"]) for row in self.rows("trend/factors")}
        years = years.assign(time=[times.get(year, year + 0.5) for year in years["year"]])
        return charts.trends(years, self._context.read("rate_level/trends"), self.cost_date)

    def walk_chart(self) -> str | None:
        """None where there is no loss ratio, or nothing to set the reported one against."""
        steps, summary = self.rows("rate_level/walk"), self.rows("rate_level/summary")
        if not steps or any(is_blank(step["loss_ratio"]) for step in steps):
            return None
        if len(steps) == 1 and is_blank(summary[0]["indicated_change"]):
            return None
        return charts.walk(self._context.read("rate_level/walk"), summary[0])

    def lift_chart(self) -> str:
        return charts.lift(self._context.read(f"models/{self.shown_model}/lift"))

    def groupings_chart(self, subdivision: str) -> str:
        return charts.groupings(self._context.read(subdivision_step(subdivision)))

    def residuals_chart(self, model: str) -> str | None:
        """The additive fit's standardised residuals, over the pair of factors with the strongest interaction."""
        context, step = self._context, f"models/{model}"
        variance = self.records[step].figures.get("residual_variance")
        if not variance:
            return None
        strongest = context.read(f"{step}/pairs").iloc[0]
        first, second = strongest["first_factor"], strongest["second_factor"]
        cells = context.read(f"{step}/pair_residuals").query("first_factor == @first and second_factor == @second")
        cells = cells.assign(z=cells["residual"] * np.sqrt(cells["weight"] / variance))
        grid = cells.pivot(index="first_level", columns="second_level", values="z")
        order = dict(context.cells_result.levels)
        if context.has(f"{step}/classes"):
            for factor, classes in context.read(f"{step}/classes").groupby("factor")["class"]:
                order[str(factor)] = list(classes.unique())
        rows = [level for level in order.get(first, grid.index) if level in grid.index]
        columns = [level for level in order.get(second, grid.columns) if level in grid.columns]
        return factor_charts.residuals(grid.loc[rows, columns].rename_axis(index=first, columns=second))


def _multiplier_lines(lines: list[list[Row]]) -> Iterator[PriceLine]:
    """A line for each of the first tables, and one for all the others together."""
    shown, others = lines[:MOST_PRICE_STEPS], lines[MOST_PRICE_STEPS:]
    yield from (PriceLine("multiplier", customers[0]["factor"], customers) for customers in shown)
    if others:
        together = [
            after | {"level": None, "multiplier": after["rate"] / (before["rate"] or np.nan)}
            for before, after in zip(shown[-1], others[-1], strict=True)
        ]
        yield PriceLine("multiplier", f"{len(others)} other tables", together)


def _first_large(levels: pd.DataFrame, where: "pd.Series[bool] | bool" = True) -> list[Row]:
    is_large = levels["weight"] >= LEAST_SHARE_OF_A_MOVER * levels.groupby("factor")["weight"].transform("sum")
    return levels[is_large & where].groupby("factor").head(2).head(MOST_MOVERS).to_dict("records")
