"""The report's charts of the whole book."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator

from tariff_pipeline.formatting import change, words
from tariff_pipeline.report.drawing import BLUE, GREEN, INK, ORANGE, PALE, drawn, label_levels, tick

MOST_POINTS = 300
MUTED = "#aab4be"


def double_lift(bands: pd.DataFrame, today: str) -> str:
    x = np.arange(len(bands))
    with drawn() as chart:
        axes = chart.panel()
        axes.errorbar(x, bands["actual"], bands["margin"], fmt="none", ecolor=PALE, elinewidth=5)
        axes.plot(x, bands["actual"], "o", color=INK, fillstyle="none", label="claims")
        axes.plot(x, bands["proposed"], "s-", color=BLUE, markersize=3.5, label="proposed")
        axes.axhline(1, color=GREEN, linestyle="--", label=today)
        axes.set_xticks(x, [change(own - 1) for own in bands["proposed"]])
        axes.set_xlabel("policies, grouped by how their price would move")
        _in_percent(axes)
    return chart.url


def changes(distribution: pd.DataFrame, net: bool) -> str:
    """With `net`, only the changes beside the overall one."""
    x, counts = np.arange(len(distribution)), distribution["policies_net" if net else "policies"]
    with drawn(height=2.9) as chart:
        axes = chart.panel(bottom=0.85, top=0.1)
        axes.bar(x, counts / counts.sum(), color=[BLUE] * (len(x) // 2) + [MUTED] + [ORANGE] * (len(x) // 2))
        axes.set_ylabel("share of policies")
        _in_percent(axes)
        label_levels(axes, list(distribution["change"]), 3.9)
    return chart.url


def loss_ratios(years: pd.DataFrame, permissible: float) -> str:
    """`permissible` is what is left for claims after the fixed expenses."""
    x = np.arange(len(years))
    with drawn(height=2.3) as chart:
        axes = chart.panel(bottom=0.3)
        axes.bar(x, years["loss_ratio"], 0.6, color=PALE, label="adjusted")
        axes.plot(x, years["loss_ratio_reported"], "o", color=INK, fillstyle="none", label="as reported")
        if np.isfinite(permissible):
            axes.axhline(permissible, color=ORANGE, label="permissible")
        _in_percent(axes)
        label_levels(axes, [*map(str, years["year"])], 3.9, every=False)
    return chart.url


def trends(years: pd.DataFrame, rates: pd.DataFrame) -> str:
    with drawn(height=2.3) as chart:
        axes, by_measure = chart.panel(bottom=0.3), rates.set_index("measure")["trend"]
        for (name, own), colour, shift in zip(years.groupby("measure"), (BLUE, ORANGE), (-0.05, 0.05), strict=False):
            label = f"{words(str(name))}, {change(by_measure[str(name)])} a year"
            axes.vlines(own["year"] + shift, own["lower"], own["upper"], color=colour, alpha=0.3, linewidth=4)
            axes.plot(own["year"] + shift, own["index"], "o-", color=colour, markersize=3.5, label=label)
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
        axes.xaxis.set_major_formatter("{x:.0f}")
        _in_percent(axes)
    return chart.url


def lift(bands: pd.DataFrame) -> str:
    with drawn() as chart:
        axes = chart.panel()
        axes.plot(bands["band"], bands["actual"], "o", color=INK, fillstyle="none", label="actual")
        axes.plot(bands["band"], bands["expected"], "o-", color=BLUE, markersize=4, linewidth=1, label="expected")
        axes.set(xticks=bands["band"], xlabel="tenths of the held-out weight, by fitted rate", ylim=(0, None))
    return chart.url


def groupings(ranking: pd.DataFrame) -> str:
    every = len(ranking) // MOST_POINTS + 1
    shown = ranking[(ranking.index % every == 0) | ranking["recommended"] | (ranking.index < 100)]
    with drawn() as chart:
        axes = chart.panel()
        for label, rows, colour, size in (
            ("other", shown[~shown["shortlisted"]], MUTED, 4),
            ("shortlisted", shown[shown["shortlisted"]], BLUE, 4),
            ("recommended", shown[shown["recommended"]], ORANGE, 8),
        ):
            axes.plot(rows["W"], rows["T"], "o", label=label, color=colour, markersize=size)
        axes.xaxis.set_major_locator(MaxNLocator(4))
        axes.xaxis.set_major_formatter(FuncFormatter(tick))
        axes.set(xlabel="difference for each class", ylabel="real difference captured")
    return chart.url


def _in_percent(axes: Axes) -> None:
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{100 * value:.4g}%"))
