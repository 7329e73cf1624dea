"""The report's charts, each as an SVG image in a data URL."""

import base64
import io
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

INK, BLUE, ORANGE, GREY = "#1f2933", "#1d5fa8", "#c8551b", "#d5dbe1"
STYLE: dict[Any, Any] = {
    "font.size": 8.5,
    "font.sans-serif": ["DejaVu Sans", "Verdana", "Arial"],
    "svg.fonttype": "none",
    "svg.hashsalt": "tariff",
    "text.parse_math": False,  # A level may hold dollar signs.
    "axes.edgecolor": "#9aa5b1",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "legend.columnspacing": 1.2,
    "legend.handletextpad": 0.4,
}
MOST_LABELS = 30
MOST_POINTS = 600
LETTERS_ACROSS = 54


class Chart:
    url = ""


@contextmanager
def _chart(
    width: float = 4.7, height: float = 2.7, bottom: float = 0.45, left: float = 0.65
) -> Iterator[tuple[Chart, Axes]]:
    """Margins are in inches, and fixed: measuring the text would take longer than drawing."""
    with matplotlib.rc_context(STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # The browser draws the text, with its own fonts.
        chart, figure = Chart(), Figure((width, height))
        axes = figure.add_axes((left / width, bottom / height, 1 - (left + 0.15) / width, 1 - (bottom + 0.3) / height))
        axes.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 2.5, 5, 10]))
        axes.yaxis.set_major_formatter(FuncFormatter(_tick))
        yield chart, axes
        for own in figure.axes:
            if labels := own.get_legend_handles_labels()[1]:
                own.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=len(labels), borderaxespad=0.2)
        svg = io.BytesIO()
        figure.savefig(svg, format="svg", metadata={"Date": None, "Creator": None, "Type": None, "Format": None})
        chart.url = "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()


def one_way(levels: pd.DataFrame, weight_name: str, ordered: bool) -> str:
    """Observed and fitted rates over bars of weight, and beside them the relativities with their intervals."""
    if len(levels) > MOST_LABELS and not ordered:
        levels = levels.sort_values("relativity")
    x, names, many = np.arange(len(levels)), list(levels["level"]), len(levels) > MOST_LABELS
    size = 2 if many else 5
    with _chart(9.4, 2.2 + _label_room(names), _label_room(names)) as (chart, rates):
        box = rates.get_position()
        rates.set_position((box.x0, box.y0, 0.41, box.height))
        top = 1.08 * np.nanmax(np.append(levels["fitted"], levels["observed"].clip(upper=4 * levels["fitted"].max())))
        heights = levels["weight"] / levels["weight"].max() * top * 0.4
        if many:
            rates.fill_between(x, heights, step="mid", color=GREY, linewidth=0, label=weight_name)
        else:
            rates.bar(x, heights, color=GREY, label=weight_name)
        rates.plot(
            x,
            levels["observed"],
            "o",
            color=INK,
            markersize=size + 1.5,
            markerfacecolor="none",
            label="observed",
        )
        rates.plot(
            x,
            levels["fitted"],
            "o-" if ordered else "o",
            color=BLUE,
            markersize=size - 1,
            linewidth=1,
            label="fitted",
        )
        rates.set_ylim(min(0, levels["observed"].min()), top)

        own = rates.figure.add_axes((0.565, box.y0, 0.42, box.height))
        own.axhline(1, color=GREY, zorder=0)
        if levels["upper"].notna().any():
            own.vlines(
                x,
                levels["lower"],
                levels["upper"],
                color="#7fa8d6",
                linewidth=0.6 if many else 2.5,
                label="95% interval",
            )
        own.plot(x, levels["relativity"], "s", color=BLUE, markersize=size - 0.5, label="fitted relativity")
        if (
            not np.allclose(levels["selected"], levels["relativity"], equal_nan=True)
            and levels["selected"].notna().any()
        ):
            own.plot(x, levels["selected"], "D", color=ORANGE, markersize=size - 1, label="selected")
        highest = np.nanmax([1, *levels["relativity"], *levels["selected"]])
        own.set_ylim(
            min(0, levels["relativity"].min()),
            1.08 * min(np.nanmax([highest, *levels["upper"]]), 2 * highest),
        )
        own.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 2.5, 5, 10]))
        for axes in (rates, own):
            _label_levels(axes, names)
    return chart.url


def t_against_w(ranking: pd.DataFrame) -> str:
    shown = ranking[
        (ranking.index % (len(ranking) // MOST_POINTS + 1) == 0) | ranking["recommended"] | (ranking.index < 100)
    ]
    with _chart() as (chart, axes):
        for label, rows, style in (
            ("other", shown[~shown["shortlisted"]], {"color": "#aab4be", "markersize": 4}),
            ("shortlisted", shown[shown["shortlisted"]], {"color": BLUE, "markersize": 4}),
            ("recommended", shown[shown["recommended"]], {"color": ORANGE, "markersize": 8}),
        ):
            axes.plot(rows["W"], rows["T"], "o", label=label, **style)  # type: ignore[arg-type]
        axes.xaxis.set_major_locator(MaxNLocator(4))
        axes.xaxis.set_major_formatter(FuncFormatter(_tick))
        axes.set_xlabel("W")
        axes.set_ylabel("T")
    return chart.url


def heat_map(table: pd.DataFrame) -> str:
    """Residuals in standard deviations, with a row and a column for each level."""
    limit = max(3.0, float(np.nanquantile(table.abs(), 0.98)))
    return _grid(table, Normalize(-limit, limit))


def pair(table: pd.DataFrame) -> str:
    """A pair's multipliers."""
    limit = max(1.05, float(np.exp(np.quantile(np.abs(np.log(table)), 0.99))))
    return _grid(table, LogNorm(1 / limit, limit), np.geomspace(1 / limit, limit, 5).round(2).clip(1 / limit, limit))


def _grid(table: pd.DataFrame, norm: Normalize, ticks: Any = None) -> str:
    columns = list(table.columns)
    height = min(0.28 * len(table), 4) + 0.7 + _label_room(columns, 34)
    left = 0.45 + 0.07 * min(max(map(len, table.index)), 16)
    with _chart(4.7, height, _label_room(columns, 34) + 0.2, left) as (chart, axes):
        image = axes.imshow(table, cmap="RdBu_r", norm=norm, aspect="auto", interpolation="none")
        axes.figure.colorbar(image, ax=axes, ticks=ticks, format="%.3g").minorticks_off()
        _label_levels(axes, columns, 34)
        step = len(table) // 20 + 1
        axes.set_yticks(range(0, len(table), step), [_short(name) for name in table.index[::step]])
        axes.set(xlabel=table.columns.name, ylabel=table.index.name)
    return chart.url


def lift(bands: pd.DataFrame) -> str:
    with _chart() as (chart, axes):
        axes.plot(bands["band"], bands["actual"], "o", color=INK, markerfacecolor="none", label="actual")
        axes.plot(bands["band"], bands["expected"], "o-", color=BLUE, markersize=4, linewidth=1, label="expected")
        axes.set(xticks=bands["band"], xlabel="tenths of the held-out weight, by fitted rate", ylim=(0, None))
    return chart.url


def changes(distribution: pd.DataFrame) -> str:
    x = np.arange(len(distribution))
    with _chart(height=3.1, bottom=0.85) as (chart, axes):
        axes.bar(x - 0.2, distribution["share"], 0.4, color=BLUE, label="change")
        axes.bar(x + 0.2, distribution["share_net"], 0.4, color="#aab4be", label="net of the overall change")
        axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.0%}"))
        _label_levels(axes, list(distribution["change"]))
    return chart.url


def _label_levels(axes: Axes, names: Sequence[str], room: int = LETTERS_ACROSS) -> None:
    step = 1 if len(names) <= MOST_LABELS else len(names) // 12 + 1
    slant: dict[str, Any] = (
        {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if _is_crowded(names, room) else {}
    )
    axes.set_xticks(range(0, len(names), step), [_short(name) for name in names[::step]], **slant)
    axes.set_xlim(-0.6, len(names) - 0.4)


def _is_crowded(names: Sequence[str], room: int) -> bool:
    return min(len(names), MOST_LABELS) * (max(map(len, names)) + 1) > room


def _label_room(names: Sequence[str], room: int = LETTERS_ACROSS) -> float:
    return 0.3 + 0.05 * min(max(map(len, names)), 16) * _is_crowded(names, room)


def _short(name: str) -> str:
    name = "".join(char for char in name if char.isprintable())
    return name if len(name) <= 16 else name[:15] + "…"


def _tick(value: float, _position: int) -> str:
    for size, suffix in ((1e9, "bn"), (1e6, "m"), (1e4, "k")):
        if abs(value) >= size:
            return f"{value / (1e3 if suffix == 'k' else size):.4g}{suffix}"
    return f"{value:,.4g}"
