"""Pictures of a factor, a pair and a location."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from tariff_models.arrays import Floats, ratio, totals
from tariff_models.factors import MISSING
from tariff_pipeline.report.drawing import BLUE, EDGE, GREEN, GREY, ORANGE, PALE, Panel, by_level, label_room
from tariff_pipeline.report.svg import INCH, INK, Image, at_each

MOST_DOTS = 40
MAIN, SIDE = 4.7, 1.7
CURVES = ("previous", "fitted", "selected")
# From cheap to dear, as red, green and blue. The middle is grey, so that it shows on white.
SHADES = np.array([(5, 48, 97), (67, 147, 195), (232, 232, 232), (214, 96, 77), (103, 0, 31)])


def factor(levels: pd.DataFrame, parts: Mapping[str, pd.DataFrame], volume: str, ordered: bool) -> str:
    """Each table has `weight` and `observed`, and may have `fitted`, `lower`, `upper`, `selected` and `previous`."""
    names = [_bound(name) for name in levels["level"]] if ordered and len(levels) > 7 else list(levels["level"])
    width, named_beside = MAIN if parts else 8.7, ordered or len(names) < 12
    bottom = 0.3 if ordered else max(label_room(names, width), label_room(names, SIDE) * bool(parts and named_beside))
    image = Image(9.4, 1.95 + bottom)
    main = _panel(image, (0.45, bottom, width), levels, volume, ordered)
    main.label_levels(names, every=not ordered)
    main.legend()
    for number, (title, own) in enumerate(parts.items()):
        side = _panel(image, (MAIN + 0.9 + number * (SIDE + 0.38), bottom, SIDE), own, "", ordered)
        image.text(title, side.left, side.top - 7, "start", font_weight="bold")
        if named_beside:
            side.label_levels(names, every=not ordered)
        else:
            side.names_across([(len(names) - 1) / 2], ["the same levels"])
    return image.url


def _panel(image: Image, place: tuple[float, float, float], levels: pd.DataFrame, volume: str, ordered: bool) -> Panel:
    """The main one names its `volume`, and has larger marks."""
    columns = {name: levels[name].to_numpy(float) for name in (*CURVES, "lower", "upper") if name in levels}
    known = {name: values for name, values in columns.items() if not np.isnan(values).all()}
    x, size = np.arange(len(levels)), 4.0 if volume else 2.5
    weight, observed = np.nan_to_num(levels["weight"].to_numpy(float)), levels["observed"].to_numpy(float)
    on_curve = (levels["level"] != MISSING).to_numpy() & ordered  # An empty value is no point on the scale.
    dots, observed = _pooled(weight, observed, on_curve) if ordered and len(x) > MOST_DOTS else (x, observed)
    lines = np.concatenate([[0, 1], *([known[name] for name in CURVES if name in known] or [observed])])
    lines = lines[np.isfinite(lines)]
    top = 1.06 * min(np.nanmax([*lines, *observed, *known.get("upper", [])]), 1.5 * lines.max())
    panel = Panel(image, by_level(len(x)), (lines.min(), top), *place, 0.5)
    panel.bars(x, weight / (weight.max() or 1) * top * 0.3, GREY, volume, 1.05 if len(x) > MOST_DOTS else 0.8)
    panel.rule(1, EDGE, width=0.5)
    if "upper" in known:
        panel.band(x, np.where(on_curve, known["lower"], np.nan), known["upper"], PALE)
        panel.ranges(x, np.where(on_curve, np.nan, known["lower"]), known["upper"], PALE, "95% interval", size + 2)
    shown = np.clip(observed, lines.min(), top * 0.985)
    beyond = shown != observed
    panel.dots(dots[~beyond], shown[~beyond], INK, size + 1, "observed", hollow=True)
    panel.dots(dots[beyond], shown[beyond], INK, size + 1, mark="triangle", hollow=True)
    same = "selected" in known and np.allclose(columns["selected"], columns["fitted"], equal_nan=True)
    for name, label, colour, dash, mark in (
        ("previous", "previous", GREEN, "5 2", "cross"),
        ("fitted", "fitted = selected" if same else "fitted", BLUE, "none", "square"),
        ("selected", "selected", ORANGE, "none", "diamond"),
    ):
        if name in known and not (same and name == "selected"):
            drawn = np.pad(on_curve & np.isfinite(known[name]), 1)
            alone = ~(on_curve & (drawn[:-2] | drawn[2:]))  # A line needs two points.
            panel.dots(x[alone], known[name][alone], colour, size * (1.4 if mark == "diamond" else 1), label, mark)
            if ordered:
                panel.line(x, np.where(on_curve, known[name], np.nan), colour, label, dash=dash)
    panel.label_up()
    return panel


def _pooled(weight: Floats, observed: Floats, on_curve: np.ndarray) -> tuple[Floats, Floats]:
    """Neighbouring bands as one dot, since a fine band shows mostly noise."""
    group = np.where(on_curve, 1 + ((weight.cumsum() - weight / 2) / (weight.sum() or 1) * MOST_DOTS).astype(int), 0)
    weight = weight * np.isfinite(observed)
    figures = np.ones(len(weight)), np.arange(len(weight)), np.nan_to_num(observed)
    volume, places, values = (totals(group, weight * own, MOST_DOTS + 2) for own in figures)
    return ratio(places, volume), ratio(values, volume)


def _bound(band: str) -> str:
    return band.partition("-<")[0]


def residuals(table: pd.DataFrame) -> str:
    """In standard deviations, with a row and a column for each level."""
    limit = max(3.0, float(np.nanquantile(table.abs(), 0.98)))
    return _grid(table / limit, np.linspace(-limit, limit, 5), (False, False))


def pair(table: pd.DataFrame, ordered: Sequence[bool]) -> str:
    """A pair's multipliers."""
    shades, key = _about_one(table.to_numpy())
    return _grid(pd.DataFrame(shades, table.index, table.columns), key, ordered)


def location(places: pd.DataFrame) -> str:
    """A dot for each level, at its `longitude` and `latitude`."""
    relative = places["relativity"] / np.exp(np.average(np.log(places["relativity"]), weights=places["weight"]))
    image, (shades, key) = Image(4.7, 3.6), _about_one(relative.to_numpy())
    east = places["longitude"].to_numpy() * max(np.cos(np.radians(places["latitude"].mean())), 0.1)
    north = places["latitude"].to_numpy()
    scale = 3.3 * INCH / (max(np.ptp(east) / 1.1, np.ptp(north)) or 1)
    x, y = (scale * (own - (own.min() + own.max()) / 2) for own in (east, -north))
    # Of the levels that share a place on the page, only the last would be seen.
    dots = pd.DataFrame({"x": x + 1.95 * INCH, "y": y + 1.8 * INCH, "shade": shades.clip(-1, 1).round(1)})
    dots = dots[~(dots[["x", "y"]] // 2).duplicated(keep="last")]
    size = float(np.clip(16_000 / len(places), 6, 120) ** 0.5)
    for shade in sorted(set(dots["shade"]), key=abs):
        own, colour = dots[dots["shade"] == shade], "#{:02x}{:02x}{:02x}".format(*_colours(np.array(shade)))
        image.path(at_each(own["x"], own["y"], "h0"), colour, size, stroke_linecap="round")
    _key(image, key, 0.5)
    return image.url


def _about_one(values: Floats) -> tuple[Floats, Floats]:
    """Multipliers as shades from -1 to 1, and what five even shades stand for."""
    limit = max(np.log(1.05), float(np.quantile(np.abs(np.log(values)), 0.99)))
    return np.log(values) / limit, np.exp(np.linspace(-limit, limit, 5))


def _colours(shades: Floats) -> np.ndarray:
    """White where there is no value."""
    channels = [np.interp(shades, np.linspace(-1, 1, len(SHADES)), own) for own in SHADES.T]
    return np.asarray(np.nan_to_num(np.stack(channels, axis=-1), nan=255).round().astype(int))


def _grid(shades: pd.DataFrame, key: Floats, ordered: Sequence[bool]) -> str:
    down, across = ([_bound(n) if own else n for n in axis] for axis, own in zip(shades.axes, ordered, strict=True))
    left = 0.4 + 0.07 * min(max(map(len, down)), 16)
    bottom = 0.5 if ordered[1] else label_room(across, 3.9 - left) + 0.2
    image = Image(4.7, 2.1 + bottom)
    panel = Panel(image, (-0.5, len(across) - 0.5), (0.5 - len(down), 0.5), left, bottom, 3.9 - left, 0.1)
    image.pixels(
        _colours(shades.to_numpy(float)), panel.left, panel.top, panel.right - panel.left, panel.bottom - panel.top
    )
    panel.label_levels(across, every=not ordered[1], title=str(shades.columns.name))
    step = math.ceil(len(down) / (8 if ordered[0] else 14))
    panel.names_up(range(0, -len(down), -step), down[::step], str(shades.index.name))
    _key(image, key, bottom)
    return image.url


def _key(image: Image, values: Floats, bottom: float) -> None:
    left, top, height = 4.05 * INCH, 0.1 * INCH, image.height - (bottom + 0.1) * INCH
    image.pixels(_colours(np.linspace(1, -1, 100)[:, None]), left, top, 9.0, height)
    for y, value in zip(np.linspace(top + height, top, len(values)), values, strict=True):
        image.text(f"{value:.3g}", left + 13, y, "start")
