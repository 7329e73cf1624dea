"""Pictures of a factor, a pair and a location."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize

from tariff_models.factors import MISSING
from tariff_pipeline.report.drawing import (
    BLUE,
    GREEN,
    GREY,
    INK,
    ORANGE,
    PALE,
    Chart,
    drawn,
    label_levels,
    label_room,
    short,
)

MOST_DOTS = 40
MAIN, SIDE = 4.7, 1.7


def factor(levels: pd.DataFrame, parts: Mapping[str, pd.DataFrame], volume: str, ordered: bool) -> str:
    """Each table has `weight` and `observed`, and may have `fitted`, `lower`, `upper`, `selected` and `previous`."""
    names = [_bound(name) for name in levels["level"]] if ordered and len(levels) > 7 else list(levels["level"])
    width = MAIN if parts else 8.7
    bottom = (
        0.3 if ordered else max(label_room(names, width), label_room(names, SIDE) * bool(parts and len(names) < 12))
    )
    with drawn(9.4, 1.95 + bottom) as chart:
        chart.legend_height = 1.14 if parts else 1.02
        _panel(main := chart.panel(0.45, bottom, width, 0.5), levels, volume, ordered, 4.0)
        label_levels(main, names, width, every=not ordered)
        for number, (title, own) in enumerate(parts.items()):
            _panel(side := chart.panel(MAIN + 0.9 + number * (SIDE + 0.38), bottom, SIDE, 0.5), own, "", ordered, 2.5)
            side.text(0, 1.03, title, transform=side.transAxes, weight="bold", color=INK)
            if ordered or len(names) < 12:
                label_levels(side, names, SIDE, every=not ordered)
            else:
                side.set(xticks=[], xlim=main.get_xlim(), xlabel="the same levels")
    return chart.url


def _panel(axes: Axes, levels: pd.DataFrame, volume: str, ordered: bool, size: float) -> None:
    x, has = np.arange(len(levels)), {str(name) for name in levels.dropna(axis=1, how="all")}
    dots = _pooled(levels.assign(x=x)) if ordered and len(levels) > MOST_DOTS else levels.assign(x=x)
    lines: list[str] = [name for name in ("fitted", "selected", "previous") if name in has] or ["observed"]
    highest = np.nanmax([1, *levels[lines].to_numpy().ravel()])
    reach = np.nanmax([highest, *dots["observed"], *levels.get("upper", [])])
    axes.set_ylim(min(0, np.nanmin([0, *levels[lines[0]]])), top := 1.06 * min(reach, 1.5 * highest))
    heights = np.nan_to_num(levels["weight"] / levels["weight"].max() * top * 0.3)
    gap = 0.5 if len(levels) > MOST_DOTS else 0.4
    edges = np.column_stack([x - gap, x + gap]).ravel()
    axes.stairs(np.column_stack([heights, 0 * heights]).ravel()[:-1], edges, fill=True, color=GREY, label=volume)
    axes.axhline(1, color="#9aa5b1", linewidth=0.5)
    # An empty value is no point on the scale.
    on_curve = (levels["level"] != MISSING).to_numpy() & ordered
    if "upper" in has:
        if ordered:
            axes.fill_between(x, levels["lower"], levels["upper"], on_curve.tolist(), color=PALE, linewidth=0)
        apart = levels[~on_curve]
        axes.vlines(x[~on_curve], apart["lower"], apart["upper"], color=PALE, linewidth=size + 2, label="95% interval")
    inside = dots["observed"].clip(upper=top * 0.985)
    for marker, rows in (("o", inside == dots["observed"]), ("^", inside < dots["observed"])):
        label = "observed" if marker == "o" else ""
        axes.plot(dots["x"][rows], inside[rows], marker, color=INK, markersize=size + 1, fillstyle="none", label=label)
    same = "selected" in has and np.allclose(levels["selected"], levels["fitted"], equal_nan=True)
    for name, label, colour, line, marker in (
        ("previous", "previous", GREEN, "--", "x"),
        ("fitted", "fitted = selected" if same else "fitted", BLUE, "-", "s"),
        ("selected", "selected", ORANGE, "-", "D"),
    ):
        if name in has and not (same and name == "selected"):
            if ordered:
                axes.plot(x, levels[name].where(on_curve), line, color=colour, linewidth=1.4, label=label)
            own = "" if ordered else label
            axes.plot(x[~on_curve], levels[name][~on_curve], marker, color=colour, markersize=size, label=own)


def _pooled(levels: pd.DataFrame) -> pd.DataFrame:
    """Neighbouring bands as one dot, since a fine band shows mostly noise."""
    weight = levels["weight"].fillna(0)
    group = ((weight.cumsum() - weight / 2) / weight.sum() * MOST_DOTS).astype(int).mask(levels["level"] == MISSING, -1)
    return levels[["x", "observed"]].mul(weight, axis=0).groupby(group).sum().div(weight.groupby(group).sum(), axis=0)


def _bound(band: str) -> str:
    return band.partition("-<")[0]


def residuals(table: pd.DataFrame) -> str:
    """In standard deviations, with a row and a column for each level."""
    limit = max(3.0, float(np.nanquantile(table.abs(), 0.98)))
    return _grid(table, Normalize(-limit, limit), (False, False))


def pair(table: pd.DataFrame, ordered: Sequence[bool]) -> str:
    """A pair's multipliers."""
    return _grid(table, _about_one(table.to_numpy()), ordered)


def location(places: pd.DataFrame) -> str:
    """A dot for each level, at its `longitude` and `latitude`."""
    with drawn(4.7, 3.6) as chart:
        axes, size = chart.panel(0.1, 0.1, 3.7, 0.1), float(np.clip(16_000 / len(places), 2, 120))
        relative = places["relativity"] / np.exp(np.average(np.log(places["relativity"]), weights=places["weight"]))
        style: dict[str, Any] = {"cmap": "coolwarm", "norm": _about_one(relative.to_numpy()), "linewidths": 0}
        dots = axes.scatter(places["longitude"], places["latitude"], size, relative, rasterized=True, **style)
        axes.set_aspect(1 / max(np.cos(np.radians(places["latitude"].mean())), 0.1))
        axes.set_axis_off()
        _scale(chart, dots, 0.5)
    return chart.url


def _about_one(values: np.ndarray) -> LogNorm:
    limit = max(1.05, float(np.exp(np.quantile(np.abs(np.log(values)), 0.99))))
    return LogNorm(1 / limit, limit)


def _grid(table: pd.DataFrame, norm: Normalize, ordered: Sequence[bool]) -> str:
    down, across = ([_bound(n) if own else n for n in axis] for axis, own in zip(table.axes, ordered, strict=True))
    left = 0.4 + 0.07 * min(max(map(len, down)), 16)
    width = 3.9 - left
    bottom = 0.5 if ordered[1] else label_room(across, width) + 0.2
    with drawn(4.7, 2.1 + bottom) as chart:
        axes = chart.panel(left, bottom, width, 0.1)
        _scale(chart, axes.imshow(table, cmap="RdBu_r", norm=norm, aspect="auto", interpolation="none"), bottom)
        label_levels(axes, across, width, every=not ordered[1])
        step = -(-len(down) // (8 if ordered[0] else 14))
        axes.set_yticks(range(0, len(down), step), [short(name) for name in down[::step]])
        axes.set(xlabel=table.columns.name, ylabel=table.index.name)
    return chart.url


def _scale(chart: Chart, colours: Any, bottom: float) -> None:
    ticks = colours.norm.inverse(np.linspace(0.02, 0.98, 5)).round(2)
    chart.figure.colorbar(colours, chart.panel(4.05, bottom, 0.12, 0.1), ticks=ticks, format="%.3g").minorticks_off()
