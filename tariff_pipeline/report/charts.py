"""The report's charts of the whole book. Each function returns the data URL of an image."""

import numpy as np
import pandas as pd

from tariff_pipeline.formatting import change, words
from tariff_pipeline.report.drawing import (
    BLUE,
    DASHED,
    GREEN,
    GREY,
    ORANGE,
    PALE_BLUE,
    PALE_ORANGE,
    Panel,
    round_values,
    span_of_levels,
    spanning,
    tick_label,
)
from tariff_pipeline.report.svg import INK, Image

WIDTH = 4.7  # In inches.
BEST_GROUPINGS = 100  # These are all drawn,
SAMPLED_GROUPINGS = 300  # and about so many of the whole ranking.


def double_lift(bands: pd.DataFrame, today: str) -> str:
    """Draw the claims and the proposed price as multiples of today's price, whose name is `today`."""
    x = np.arange(len(bands))
    low, high = bands["actual"] - bands["margin"], bands["actual"] + bands["margin"]
    panel = Panel(Image(WIDTH, 2.7), span_of_levels(len(x)), spanning(low, high, bands["proposed"], [1]))
    panel.ranges(x, low, high, PALE_BLUE)
    panel.dots(x, bands["actual"], INK, size=6, label="claims", hollow=True)
    panel.line(x, bands["proposed"], BLUE, label="proposed")
    panel.dots(x, bands["proposed"], BLUE, size=3.5, mark="square")
    panel.horizontal_line(1, GREEN, label=today, dash=DASHED)
    price_changes = [change(multiple - 1) for multiple in bands["proposed"]]
    panel.x_axis_of_levels(price_changes, title="policies, grouped by how their price would move")
    return _finish_in_percent(panel)


def changes(distribution: pd.DataFrame, net: bool) -> str:
    """Draw the share of policies by the size of their change; with `net`, of their change beside the overall one."""
    counts = distribution["policies_net" if net else "policies"]
    shares = counts / counts.sum()
    x = np.arange(len(distribution))
    unchanged = len(x) // 2
    panel = Panel(Image(WIDTH, 2.9), span_of_levels(len(x)), spanning(shares, from_zero=True), bottom=0.85, top=0.1)
    for bands, colour in ((x < unchanged, BLUE), (x == unchanged, GREY), (x > unchanged, ORANGE)):
        panel.bars(x[bands], shares[bands], colour)
    panel.x_axis_of_levels(list(distribution["change"]))
    return _finish_in_percent(panel, title="share of policies")


def loss_ratios(years: pd.DataFrame, permissible: float) -> str:
    """Draw each year's loss ratio against the `permissible` one: what is left for claims after the fixed expenses."""
    x = np.arange(len(years))
    y_span = spanning(years[["loss_ratio", "loss_ratio_reported"]], [permissible], from_zero=True)
    panel = Panel(Image(WIDTH, 2.3), span_of_levels(len(x)), y_span, bottom=0.3)
    panel.bars(x, years["loss_ratio"], PALE_BLUE, label="adjusted", width=0.6)
    panel.dots(x, years["loss_ratio_reported"], INK, size=6, label="as reported", hollow=True)
    if np.isfinite(permissible):
        panel.horizontal_line(permissible, ORANGE, label="permissible")
    panel.x_axis_of_levels([str(year) for year in years["year"]], is_scale=True)
    return _finish_in_percent(panel)


def trends(years: pd.DataFrame, rates: pd.DataFrame) -> str:
    """Draw the index of each of two measures by year, with its interval. `rates` has their yearly trends."""
    first, last = years["year"].min(), years["year"].max()
    trend_of = rates.set_index("measure")["trend"]
    y_span = spanning(years[["lower", "index", "upper"]])
    panel = Panel(Image(WIDTH, 2.3), span_of_levels(last - first + 1), y_span, bottom=0.3)
    styles = (BLUE, PALE_BLUE, -0.05), (ORANGE, PALE_ORANGE, 0.05)  # The shifts keep the intervals apart.
    for (measure, rows), (colour, pale_colour, shift) in zip(years.groupby("measure"), styles, strict=False):
        x = rows["year"] - first + shift
        panel.ranges(x, rows["lower"], rows["upper"], pale_colour, width=4)
        panel.line(x, rows["index"], colour, label=f"{words(str(measure))}, {change(trend_of[str(measure)])} a year")
        panel.dots(x, rows["index"], colour, size=3.5)
    panel.x_axis_of_levels([str(year) for year in range(first, last + 1)], is_scale=True)
    return _finish_in_percent(panel)


def lift(bands: pd.DataFrame) -> str:
    """Draw the actual and the expected rate in each tenth of the held-out data."""
    x = bands["band"] - 1
    panel = Panel(Image(WIDTH, 2.7), span_of_levels(10), spanning(bands[["actual", "expected"]], from_zero=True))
    panel.dots(x, bands["actual"], INK, size=6, label="actual", hollow=True)
    panel.line(x, bands["expected"], BLUE, label="expected", width=1.0)
    panel.dots(x, bands["expected"], BLUE, size=4)
    tenths = [str(tenth) for tenth in range(1, 11)]
    panel.x_axis_of_levels(tenths, title="tenths of the held-out weight, by fitted rate")
    panel.y_axis_of_numbers()
    panel.legend()
    return panel.image.url


def groupings(ranking: pd.DataFrame) -> str:
    """Draw a subdivision's candidates by their statistics W and T."""
    is_sampled = ranking.index % (len(ranking) // SAMPLED_GROUPINGS + 1) == 0
    shown = ranking[is_sampled | ranking["recommended"] | (ranking.index < BEST_GROUPINGS)]
    panel = Panel(Image(WIDTH, 2.7), spanning(shown["W"]), spanning(shown["T"]), left=0.8)

    def draw(rows: pd.DataFrame, colour: str, size: int, label: str) -> None:
        panel.dots(rows["W"], rows["T"], colour, size=size, label=label)

    draw(shown[~shown["shortlisted"]], GREY, size=4, label="other")
    draw(shown[shown["shortlisted"]], BLUE, size=4, label="shortlisted")
    draw(shown[shown["recommended"]], ORANGE, size=8, label="recommended")
    ticks = round_values(panel.x_span)
    panel.x_axis(ticks, [tick_label(tick) for tick in ticks], title="difference for each class")
    panel.y_axis_of_numbers(title="real difference captured")
    panel.legend()
    return panel.image.url


def _finish_in_percent(panel: Panel, title: str = "") -> str:
    """Add a vertical axis of percentages and the legend, and return the image's URL."""
    panel.y_axis_of_numbers(lambda value: f"{100 * value:.8g}%", title)
    panel.legend()
    return panel.image.url
