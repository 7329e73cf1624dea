"""What a published tariff expects: its cost of claims and its frequency, and how well it knows them."""

import math
from dataclasses import dataclass, replace
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd

from tariff_models import algebra
from tariff_models.cells import Cells
from tariff_models.dates import as_time
from tariff_models.estimation.results import Z_95
from tariff_models.factors import Factor
from tariff_models.graduation.model import gam
from tariff_models.selection.controls import held_controls, without_controls
from tariff_models.targets import MEASURES
from tariff_models.tariff import Tariff
from tariff_pipeline.published.layout import formula_file
from tariff_pipeline.published.manifest import Manifest
from tariff_pipeline.published.portfolio import TOTAL, Portfolio
from tariff_pipeline.published.tariff import Published, PublishedTariff
from tariff_pipeline.steps.projection.ladders import WHOLE_YEARS
from tariff_pipeline.steps.projection.trend_selection import USUAL_GAP
from tariff_pipeline.storage.parquet import read_table

COUNT, AMOUNT = "claim_count", "claim_amount"
TREND_OF = {COUNT: "frequency", AMOUNT: "pure_premium"}
# The standard error of a yearly trend, before any data is seen.
USUAL_TREND_ERROR = {COUNT: USUAL_GAP["frequency"], AMOUNT: math.hypot(*USUAL_GAP.values())}
# Without the review's tables, a tariff is taken to rest on claims of this many years of the new exposure's kind.
ASSUMED_YEARS = 3


@dataclass(frozen=True)
class Basis:
    """One tariff, or one peril's. Its dicts are by measure, and amounts are capped."""

    rates: dict[str, Tariff]  # For a year of cover, at the tariff's cost level.
    experience: pd.DataFrame | None  # The cells that it was fitted to.
    trend_errors: dict[str, float]
    tails: dict[str, float]  # The development beyond the triangles' last age that the rates hold.
    dispersion: float
    manifest: Manifest
    assumptions: list[str]

    def cost_level(self, measure: str, time: float) -> float:
        """The level of the claims at a time, against that which the rates are for."""
        level = self.manifest.get("cost_level")
        if not level or not level["date"]:
            return 1.0
        growth = (1 + level["frequency_trend"]) * (1 + level["severity_trend"] * (measure == AMOUNT))
        return float(growth ** (time - as_time(date.fromisoformat(level["date"]))))

    def variance_of_trend(self, measure: str, time: float) -> float:
        """The relative variance that the trend gains between the middle of the experience and a time."""
        middle = float(np.mean(self.manifest["experience_years"])) + 0.5
        return (self.trend_errors.get(measure, 0.0) * (time - middle)) ** 2


def end_of_experience(manifest: Manifest) -> date:
    """The last day whose claims the tariff has seen."""
    level = manifest.get("cost_level")
    valued = level["valuation_date"] if level else manifest["review"]["policies"].get("valuation_date")
    return min(date.fromisoformat(valued) if valued else date.max, date(manifest["year"], 12, 31))


def basis_of(published: PublishedTariff, tables: Path, whole: Published) -> Basis:
    """Read the basis from the review's `tables`, if they are still those of the published version `whole`."""
    manifest, measure = published.manifest, MEASURES[published.manifest["target"]][0]
    assumptions = []
    if "cost_level" not in manifest:
        assumptions.append("The tariff records no cost level, so its rates are taken to hold at every date.")

    def read(name: str) -> pd.DataFrame:
        return read_table(tables / f"{name}.parquet")[0]

    try:
        published_terms = read_table(published.folder / formula_file(manifest, "terms.parquet"))[0]
        is_current = read("selection/terms").equals(published_terms)
        terms, steps, experience = read(f"models/{manifest['model']}/terms"), read("selection/steps"), read("cells")
    except FileNotFoundError:
        is_current = False
    if not is_current:
        loadings = manifest["review"]["selection"]["loadings"]
        net_share = 1 - loadings["expenses"] - loadings["profit"]
        unloaded = algebra.scaled(published.before_expense, net_share * _to_selected_level(whole))
        assumptions.append(
            f"The review's tables are not those of {published.label}. So its published rates without their loadings "
            "are taken as the cost of claims, with the actuary's selections in them, and as if they were fitted to "
            f"{ASSUMED_YEARS} years of such a book."
        )
        return Basis(
            {measure: unloaded},
            experience=None,
            trend_errors={},
            tails={},
            dispersion=1.0,
            manifest=manifest,
            assumptions=assumptions,
        )

    controls = manifest.get("controls", {})
    factors = [*published.tariff.factors]
    for name in controls:
        levels = tuple(dict.fromkeys([*terms[name].dropna(), *experience[name].astype(str)]))
        factors.append(Factor(name, levels, ordered=name == "year", base=levels[0]))
    year_control = {name: level for name, level in controls.items() if name == "year"}
    cells = Cells.from_frame(experience, [replace(factor, base=None) for factor in factors], manifest["target"])
    model = Tariff.from_terms(terms, factors)
    fitted = without_controls(model, cells, year_control)
    at_held_levels = algebra.at_levels(model, held_controls(model, controls))
    as_fitted = np.average(at_held_levels.rates_of(cells), weights=cells.weight)
    averages = steps.set_index("step")["average_rate"]
    to_total = averages.get("rebalanced", averages["selected relativities"]) / as_fitted

    totals = read("reconciliation").groupby("step")[measure].sum()
    capped_share = 1 - totals.get("excess spread", 0.0) / totals["in cells"]
    experience[measure] *= capped_share
    rates, dispersion = {measure: algebra.scaled(fitted, to_total * capped_share)}, 1.0
    if COUNT in experience:
        counts = Cells.from_frame(experience, cells.factors, "frequency")
        frequency = gam(counts, pairs=[], controls=list(controls)).require_converged()
        dispersion = frequency.statistics["dispersion"]
        rates.setdefault(COUNT, without_controls(frequency.tariff, frequency.cells, year_control))
    is_trended = bool(manifest.get("cost_level", {}).get("date"))
    trend_errors = _trend_errors(tables / "rate_level/trends.parquet") if is_trended else {}
    tails = {}
    if manifest.get("cost_level", {}).get("developed") and (tables / "development/links.parquet").exists():
        links = read("development/links")
        links = links[links["basis"] == WHOLE_YEARS].sort_values("age")
        tails = dict(links.groupby("measure")["to_ultimate"].last())
    return Basis(rates, experience, trend_errors, tails, dispersion, manifest, assumptions)


def _to_selected_level(published: Published) -> float:
    """What takes a tariff's tables back to their level before the chosen rate and the minimum moved them."""
    if "transition" not in published.manifest:
        return 1.0
    portfolio = Portfolio.of(published)
    of_tables = np.zeros(len(portfolio.cells))
    for name, part in published.parts.items():
        rates = part.before_expense.predict(portfolio.levels(part.codings), unseen="null").to_numpy()
        of_tables += portfolio.with_cover(rates, published.cover(name)) * portfolio.shares(name)
    selected = portfolio.charged_by(published) / published.manifest["transition"]["charged_over_selected"]
    selected -= published.fixed_expense * portfolio.shares(TOTAL)
    is_rated = np.isfinite(selected)
    return float(portfolio.weight[is_rated] @ selected[is_rated] / (portfolio.weight[is_rated] @ of_tables[is_rated]))


def _trend_errors(path: Path) -> dict[str, float]:
    """The standard error of each measure's yearly trend: what the data showed, and no more than is usual."""
    errors = dict(USUAL_TREND_ERROR)
    trends = read_table(path)[0].set_index("measure") if path.exists() else pd.DataFrame()
    for measure, usual in USUAL_TREND_ERROR.items():
        if TREND_OF[measure] in trends.index:
            lower, upper = (float(trends[end][TREND_OF[measure]]) for end in ("lower", "upper"))
            errors[measure] = float(np.fmin(np.log((1 + upper) / (1 + lower)) / (2 * Z_95), usual))
    return errors
