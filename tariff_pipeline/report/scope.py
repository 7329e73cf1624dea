"""What the report's templates may ask about the whole book, or about one peril."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from tariff_models.targets import MEASURES
from tariff_pipeline.engine.records import Record
from tariff_pipeline.formatting import is_blank, words
from tariff_pipeline.published.layout import read_manifest
from tariff_pipeline.report import charts, factor_charts
from tariff_pipeline.report.factors import FactorView, factor_views, pair_views
from tariff_pipeline.steps.context import Context
from tariff_pipeline.workflow.outline import subdivision_step

Row = dict[Any, Any]
MOST_STEPS = 10


class Scope:
    """Any step's output may be absent, since the report of a stopped review shows what there is."""

    def __init__(self, context: Context) -> None:
        self._context, self.name, self.review, self.records = context, context.peril, context.review, context.inputs
        self.rows = context.rows_of

    @cached_property
    def models(self) -> dict[str, Record]:
        return {name: self.records[f"models/{name}"] for name in self.review.models if f"models/{name}" in self.records}

    @cached_property
    def shown(self) -> str | None:
        """The chosen model or, where the review stopped before the choice, the likeliest one that has a fit."""
        chosen = self._context.proposal.model if "selection" in self.records else self.review.published_model
        return next((name for name in (chosen, *self.models) if self._context.has(f"models/{name}/marginals")), None)

    @property
    def weight(self) -> str:
        return words(MEASURES[self._context.model(self.shown).target if self.shown else self.review.target][1])

    @cached_property
    def factors(self) -> list[FactorView]:
        return factor_views(self._context, self.shown) if self.shown else []

    @cached_property
    def pairs(self) -> list[dict[str, str]]:
        return pair_views(self._context, self.shown) if self.shown else []

    @cached_property
    def spreads(self) -> dict[str, float]:
        return {own["factor"]: own["spread"] for own in self.rows("selection/importance") if is_blank(own["with"])}

    @cached_property
    def has_folds(self) -> bool:
        return self._context.has("folds")

    @cached_property
    def fitted_factors(self) -> set[str]:
        """Those that the model gives an effect, whatever the selection makes of it."""
        spread = self._context.read("selection/relativities").groupby("factor")["fitted"].std()
        return set(spread.index[spread > 1e-9])

    @property
    def refit_has_previous_years(self) -> bool:
        previous, years = self._context.graph.previous(), self._context.summed.years
        return bool(previous and read_manifest(previous)["experience_years"] == years[:-1])

    @cached_property
    def impacts(self) -> list[Row]:
        """Without loadings, a rate is a cost, and only its change beside the overall one can be set against premium."""
        figures = self._context.of_peril("").inputs["impact"].figures if self._context.has("impact/summary") else {}
        return [
            own | {"net": "expected_loss_ratio" in figures and own["against"] == "current premium"}
            for own in self.rows("impact/summary")
        ]

    def of_impact(self, table: str, impact: Row) -> pd.DataFrame:
        return self._context.read(f"impact/{table}").groupby("against").get_group(impact["against"])

    def movers(self, impact: Row) -> list[Row]:
        """Levels that are large enough to matter, and no more than two of a factor."""
        levels = self.of_impact("segments", impact)
        large = levels[levels["weight"] >= 0.01 * levels.groupby("factor")["weight"].transform("sum")]
        return large.groupby("factor").head(2).head(7).to_dict("records")

    def double_lift(self, impact: Row) -> str:
        return charts.double_lift(self.of_impact("double_lift", impact), impact["against"])

    def changes(self, impact: Row) -> str:
        return charts.changes(self.of_impact("distribution", impact), impact["net"])

    def loss_ratios(self) -> str:
        own = self.rows("rate_level/summary")[0]
        permissible = own["permissible_loss_ratio"] - own["fixed_expense_ratio"]
        return charts.loss_ratios(self._context.read("rate_level/years"), permissible)

    def trends(self) -> str:
        return charts.trends(*(self._context.read(f"rate_level/{name}") for name in ("trend_years", "trends")))

    def lift(self) -> str:
        return charts.lift(self._context.read(f"models/{self.shown}/lift"))

    def groupings(self, name: str) -> str:
        return charts.groupings(self._context.read(subdivision_step(name)))

    @cached_property
    def subdivisions(self) -> list[Row]:
        found = []
        for name in self.review.subdivisions:
            if (step := subdivision_step(name)) in self.records:
                ranking = self._context.read(step)
                top = ranking[(ranking.index < 5) | ranking["recommended"]]
                top = top.assign(grouping=top["grouping"].str.removeprefix(f"{name}: "))
                own = {"name": name, "record": self.records[step], "top": top.to_dict("records")}
                found.append(own | {"can_be_drawn": ranking["T"].notna().sum() > 2})
        return found

    def residuals(self, model: str) -> str | None:
        """Of the pair of factors with the strongest interaction."""
        context, step = self._context, f"models/{model}"
        pair, seen = context.read(f"{step}/pairs").iloc[0], context.read(f"{step}/pair_residuals")
        first, second = pair["first_factor"], pair["second_factor"]
        seen = seen[(seen["first_factor"] == first) & (seen["second_factor"] == second)]
        if not (variance := self.records[step].figures.get("residual_variance")):
            return None
        seen = seen.assign(z=seen["residual"] * np.sqrt(seen["weight"] / variance))
        table, order = seen.pivot(index="first_level", columns="second_level", values="z"), context.summed.levels
        if context.has(name := f"{step}/classes"):
            order = order | {str(f): list(own.unique()) for f, own in context.read(name).groupby("factor")["class"]}
        rows, columns = (
            [level for level in order.get(name, axis) if level in axis]
            for name, axis in ((first, table.index), (second, table.columns))
        )
        return factor_charts.residuals(table.loc[rows, columns].rename_axis(index=first, columns=second))

    def build_up(self) -> Iterator[tuple[str, str, list[Row]]]:
        """The example customers' prices, as lines of a kind, a title and a cell for each customer."""
        table = self._context.of_peril("").read("impact/examples").fillna({"peril": "", "factor": ""})
        lines = [own.to_dict("records") for _, own in table.groupby(["peril", "step", "factor"], sort=False)]
        own = [line for line in lines if line[0]["peril"] == self.name]
        if self.review.perils:
            levels = {line[0]["factor"]: line for line in reversed(lines) if line[0]["step"] == "factor"}
            for name in [name for name in self.records["impact"].data["drivers"] if name in levels][:6]:
                yield "level", name, levels[name]
            yield from (("sum", name, line) for name, line in {n[0]["peril"]: n for n in lines}.items() if name)
        steps = [line for line in own if line[0]["step"] in ("factor", "pair")]
        yield from (("sum", "Base rate", line) for line in own if line[0]["step"] == "base rate")
        yield from (("step", line[0]["factor"], line) for line in steps[:MOST_STEPS])
        if steps[MOST_STEPS:]:
            rest = [
                last | {"level": None, "multiplier": last["rate"] / (before["rate"] or np.nan)}
                for before, last in zip(steps[MOST_STEPS - 1], steps[-1], strict=True)
            ]
            yield "step", f"{len(steps) - MOST_STEPS} other tables", rest
        for line in (line for line in own if line[0]["step"] not in ("base rate", "factor", "pair")):
            yield "total" if line[0]["step"] == "proposed" else "sum", line[0]["step"].capitalize(), line
