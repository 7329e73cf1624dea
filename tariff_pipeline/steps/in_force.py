"""The policies of the latest year, with what they pay today, and the previous tariff on this review's levels."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from tariff_models import algebra, restating
from tariff_models.arrays import Floats
from tariff_models.targets import MEASURES
from tariff_models.tariff import Tariff
from tariff_pipeline.database import connect
from tariff_pipeline.errors import InputError
from tariff_pipeline.published.layout import is_in_premium
from tariff_pipeline.published.portfolio import TOTAL, Portfolio
from tariff_pipeline.published.tariff import Published, PublishedTariff
from tariff_pipeline.steps.context import Context
from tariff_pipeline.steps.data.loading import unchanged_sources
from tariff_pipeline.steps.decision.latest_policies import LatestYear
from tariff_pipeline.steps.level_overlaps import level_overlaps
from tariff_pipeline.steps.results import InForceResult

PREVIOUS_RATE, PREMIUM_RATE, PAYING_WEIGHT = "(previous rate)", "(premium rate)", "(weight with a premium)"
RATED_LINES = "in_force.duckdb"  # So that a new selection need not rate the source files again.


class InForce(NamedTuple):
    """The latest year's cells. Each array has a value for each, and is None where nothing is known."""

    portfolio: Portfolio
    previous_rates: Floats | None
    premium_rates: Floats | None
    paying_weight: Floats | None


def rate_policies_in_force(context: Context) -> None:
    context.record.content = context.graph.previous_identity()
    previous = context.previous_tariff
    _, weight = MEASURES[context.review.published_target]
    with connect(context.workspace) as database:
        latest = LatestYear(database, context.review, context.stored_rows(), weight)
        rates = sum_and_rate_by_previous(context, latest, previous)
        if latest.has_rated_lines:
            latest.store_rated_lines(context.output_path(RATED_LINES))
        cells = latest.portfolio.cells.copy()
        if paying := latest.premium_by_cell(TOTAL):
            cells[PAYING_WEIGHT], cells[PREMIUM_RATE] = paying
    if previous and rates:
        cells[PREVIOUS_RATE] = latest.portfolio.charged(rates, previous.added_to_parts, previous.minimum_rate)[TOTAL]
    overlaps = []
    if previous and rates and not is_in_premium(previous.manifest, context.graph.year):
        for name, peril in context.by_peril.items():
            if part := _part_for(name, previous):
                codes = latest.previous_levels(previous, name if name in previous.parts else "")
                overlaps.append(
                    level_overlaps(peril.review_with_bands, latest.portfolio, part, codes).assign(peril=name)
                )
    if overlaps:
        context.preview = pd.concat(overlaps, ignore_index=True)
        context.write("in_force/levels", context.preview)
    context.write("in_force/cells", cells)
    context.record.figures = {"previous": previous.label if previous else "none", "cells": len(cells)}
    InForceResult(portfolio_columns=latest.portfolio.columns).store(context.record)


def sum_and_rate_by_previous(context: Context, latest: LatestYear, previous: Published | None) -> dict[str, Floats]:
    """Sum the latest policies to cells, and return the previous tariff's rates for these, by peril and in total."""
    already_in_premium = previous and is_in_premium(previous.manifest, context.graph.year)
    if previous and context.has_file(RATED_LINES):
        latest.use_rated_lines(previous, context.folder / RATED_LINES)
    elif previous and not already_in_premium and latest.portfolio.missing_columns(previous):
        try:
            with unchanged_sources(context, "policies") as paths:
                latest.rate_source_rows(previous, paths)
        except InputError as error:
            context.record.notes.append(f"This year's policies cannot be rated by the previous tariff. {error}")
            previous = None
    year = context.cells_result.years[-1]
    scopes = {TOTAL: context, **context.by_peril}
    on_level = {name: scope.cells_result.on_level.get(year, 1.0) for name, scope in scopes.items()}
    latest.sum_to_cells(context.graph.year, year, on_level)
    if already_in_premium:
        return {TOTAL: np.ones(len(latest.portfolio.cells))}
    return latest.previous_rates(previous) if previous else {}


def stored_in_force(context: Context) -> InForce:
    columns = InForceResult.of(context.inputs["in_force"]).portfolio_columns
    with_levels = tuple(name for name, definition in columns.items() if "column" in definition)
    cells = context.whole_book.read("in_force/cells", categorical=with_levels)
    prices = [
        cells.pop(name).to_numpy() if name in cells else None for name in (PREVIOUS_RATE, PREMIUM_RATE, PAYING_WEIGHT)
    ]
    return InForce(Portfolio(columns, cells), *prices)


def previous_part(context: Context) -> PublishedTariff | None:
    """The previous tariff of this peril, or else the whole one if that has no perils."""
    previous = context.previous_tariff
    return _part_for(context.peril, previous) if previous else None


def _part_for(peril: str, previous: Published) -> PublishedTariff | None:
    return previous.parts.get(peril) or previous.parts.get("")


def previous_on_levels(context: Context) -> Tariff | None:
    """`previous_part` on this review's levels, without its fixed expense. A level that it cannot rate is left out."""
    if not (context.whole_book.has("in_force/levels") and (part := previous_part(context))):
        return None
    tariff = part.before_expense
    if not part.manifest["experience_years"]:  # A manual's grids need not be 1 at the base levels.
        tariff = algebra.anchored(tariff, algebra.two_way_multipliers(tariff))
    return restated(context, tariff)


def restated(context: Context, tariff: Tariff) -> Tariff:
    """A tariff that has the factors and levels of `previous_part`, on this review's levels."""
    overlaps = context.whole_book.read("in_force/levels")
    return restating.restated(tariff, overlaps[overlaps["peril"] == context.peril], algebra.pair_tables(tariff))
