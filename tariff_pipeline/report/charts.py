"""The report's charts of the whole book."""

import numpy as np
import pandas as pd

from tariff_pipeline.formatting import change, words
from tariff_pipeline.report.drawing import BLUE, GREEN, ORANGE, PALE, Panel, by_level, round_values, spanning, tick
from tariff_pipeline.report.svg import INK, Image

MOST_POINTS = 300
MUTED, PALE_ORANGE = "#aab4be", "#eeccbb"
WIDTH = 4.7


def double_lift(bands: pd.DataFrame, today: str) -> str:
    x, low, high = np.arange(len(bands)), bands["actual"] - bands["margin"], bands["actual"] + bands["margin"]
    panel = Panel(Image(WIDTH, 2.7), by_level(len(x)), spanning(low, high, bands["proposed"], [1]))
    panel.ranges(x, low, high, PALE)
    panel.dots(x, bands["actual"], INK, 6, "claims", hollow=True)
    panel.line(x, bands["proposed"], BLUE, "proposed")
    panel.dots(x, bands["proposed"], BLUE, 3.5, mark="square")
    panel.rule(1, GREEN, today, dash="5 2")
    panel.label_levels(
        [change(own - 1) for own in bands["proposed"]], title="policies, grouped by how their price would move"
    )
    return _in_percent(panel)


def changes(distribution: pd.DataFrame, net: bool) -> str:
    """With `net`, only the changes beside the overall one."""
    x, counts = np.arange(len(distribution)), distribution["policies_net" if net else "policies"]
    shares, middle = counts / counts.sum(), len(x) // 2
    panel = Panel(Image(WIDTH, 2.9), by_level(len(x)), spanning(shares, from_zero=True), bottom=0.85, top=0.1)
    for bands, colour in ((x < middle, BLUE), (x == middle, MUTED), (x > middle, ORANGE)):
        panel.bars(x[bands], shares[bands], colour)
    panel.label_levels(list(distribution["change"]))
    return _in_percent(panel, "share of policies")


def loss_ratios(years: pd.DataFrame, permissible: float) -> str:
    """`permissible` is what is left for claims after the fixed expenses."""
    x, up = np.arange(len(years)), spanning(years[["loss_ratio", "loss_ratio_reported"]], [permissible], from_zero=True)
    panel = Panel(Image(WIDTH, 2.3), by_level(len(x)), up, bottom=0.3)
    panel.bars(x, years["loss_ratio"], PALE, "adjusted", 0.6)
    panel.dots(x, years["loss_ratio_reported"], INK, 6, "as reported", hollow=True)
    if np.isfinite(permissible):
        panel.rule(permissible, ORANGE, "permissible")
    panel.label_levels([*map(str, years["year"])], every=False)
    return _in_percent(panel)


def trends(years: pd.DataFrame, rates: pd.DataFrame) -> str:
    first, last, by_measure = years["year"].min(), years["year"].max(), rates.set_index("measure")["trend"]
    up = spanning(years[["lower", "index", "upper"]])
    panel = Panel(Image(WIDTH, 2.3), by_level(last - first + 1), up, bottom=0.3)
    styles = (BLUE, PALE, -0.05), (ORANGE, PALE_ORANGE, 0.05)
    for (name, own), (colour, pale, shift) in zip(years.groupby("measure"), styles, strict=False):
        x = own["year"] - first + shift
        panel.ranges(x, own["lower"], own["upper"], pale, width=4)
        panel.line(x, own["index"], colour, f"{words(str(name))}, {change(by_measure[str(name)])} a year")
        panel.dots(x, own["index"], colour, 3.5)
    panel.label_levels([*map(str, range(first, last + 1))], every=False)
    return _in_percent(panel)


def lift(bands: pd.DataFrame) -> str:
    x, up = bands["band"] - 1, spanning(bands[["actual", "expected"]], from_zero=True)
    panel = Panel(Image(WIDTH, 2.7), by_level(10), up)
    panel.dots(x, bands["actual"], INK, 6, "actual", hollow=True)
    panel.line(x, bands["expected"], BLUE, "expected", 1.0)
    panel.dots(x, bands["expected"], BLUE, 4)
    panel.label_levels([*map(str, range(1, 11))], title="tenths of the held-out weight, by fitted rate")
    panel.label_up()
    panel.legend()
    return panel.image.url


def groupings(ranking: pd.DataFrame) -> str:
    every = len(ranking) // MOST_POINTS + 1
    shown = ranking[(ranking.index % every == 0) | ranking["recommended"] | (ranking.index < 100)]
    panel = Panel(Image(WIDTH, 2.7), spanning(shown["W"]), spanning(shown["T"]), left=0.8)
    for label, rows, colour, size in (
        ("other", shown[~shown["shortlisted"]], MUTED, 4),
        ("shortlisted", shown[shown["shortlisted"]], BLUE, 4),
        ("recommended", shown[shown["recommended"]], ORANGE, 8),
    ):
        panel.dots(rows["W"], rows["T"], colour, size, label)
    values = round_values(panel.across)
    panel.names_across(values, [*map(tick, values)], "difference for each class")
    panel.label_up(title="real difference captured")
    panel.legend()
    return panel.image.url


def _in_percent(panel: Panel, title: str = "") -> str:
    panel.label_up(lambda value: f"{100 * value:.8g}%", title)
    panel.legend()
    return panel.image.url
