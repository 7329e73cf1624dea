"""The tables of development, trend and the rate level, laid out for the report and the workbook."""

from collections.abc import Iterator
from typing import NamedTuple

import pandas as pd

from tariff_pipeline.formatting import words
from tariff_pipeline.steps.context import Context
from tariff_pipeline.steps.projection.ladders import PART_YEARS

Tables = dict[str, pd.DataFrame]  # By title.


class TriangleView(NamedTuple):
    measure: str
    is_of_part_years: bool
    values: pd.DataFrame  # With the years down and the ages across.
    links: pd.DataFrame

    @property
    def name(self) -> str:
        return words(self.measure) + (", first part of each year" if self.is_of_part_years else "")


def triangle_views(context: Context) -> Iterator[TriangleView]:
    if not context.has("development/triangles"):
        return
    keys = ["measure", "basis"]
    links = context.read("development/links").groupby(keys)
    for (measure, basis), cells in context.read("development/triangles").groupby(keys, sort=False):
        values = cells.pivot(index="year", columns="age", values="value")
        own_links = links.get_group((measure, basis)).drop(columns=keys)
        yield TriangleView(str(measure), basis == PART_YEARS, values, own_links)


def projection_sheets(context: Context) -> dict[str, Tables]:
    """The workbook's sheets for the whole book or one peril, by name. A sheet without tables is left out."""

    def tables(names: dict[str, str]) -> Tables:
        return {title: context.read(name) for title, name in names.items() if context.has(name)}

    development = tables({"Factors to ultimate": "development/factors"})
    for view in triangle_views(context):
        wide = view.values.rename(columns="{} months".format).convert_dtypes()
        development[f"Triangle of the {view.name}"] = wide.reset_index()
        development[f"Link factors of the {view.name}"] = view.links.astype({"next_age": "Int64"})
    trend = tables(
        {
            "Factors to the cost date": "trend/factors",
            "Yearly trends, and the one selected": "trend/alternatives",
            "Yearly trends in the data": "rate_level/trends",
        }
    )
    if context.has("rate_level/trend_years"):
        for name, years in context.read("rate_level/trend_years").groupby("measure"):
            trend[f"Each year's {words(str(name))}, and its index for the same mix"] = years.drop(columns="measure")
    rate_level = {
        "From the reported loss ratio to the adjusted one": "rate_level/walk",
        "Indicated change": "rate_level/summary",
        "Each peril": "rate_level/perils",
        "Each year": "rate_level/years",
        "Premium on level": "on_level/factors",
    }
    sheets = {"Development": development, "Trend": trend, "Rate level": tables(rate_level)}
    return {f"{name} {context.peril}".strip(): sheet for name, sheet in sheets.items() if sheet}
