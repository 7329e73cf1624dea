"""Pictures of a factor, a pair and a location. Each public function returns the data URL of an image."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from tariff_models.arrays import Floats, ratio, totals
from tariff_models.factors import MISSING
from tariff_pipeline.report.drawing import (
    AXIS_GREY,
    BLUE,
    DASHED,
    GREEN,
    ORANGE,
    PALE_BLUE,
    PALE_GREY,
    SOLID,
    Panel,
    Span,
    longest_label,
    room_for_labels,
    span_of_levels,
)
from tariff_pipeline.report.svg import INCH, INK, Image, shapes_at

MOST_DOTS = 40  # More levels of a scale are pooled.
MOST_FULL_BAND_NAMES = 7  # More bands are named by their lower bounds.
MOST_NAMES_IN_SIDE_PANEL = 11
# In inches.
FULL_WIDTH, MAIN_WIDTH, SIDE_WIDTH = 8.7, 4.7, 1.7
GRID_RIGHT = 3.9
# From cheap to dear, as red, green and blue. The middle is grey, so that it shows on white.
SHADES = np.array([(5, 48, 97), (67, 147, 195), (232, 232, 232), (214, 96, 77), (103, 0, 31)])


class CurveStyle(NamedTuple):
    colour: str
    dash: str
    mark: str
    mark_scale: float = 1


CURVES = {
    "previous": CurveStyle(GREEN, DASHED, "cross"),
    "fitted": CurveStyle(BLUE, SOLID, "square"),
    "selected": CurveStyle(ORANGE, SOLID, "diamond", mark_scale=1.4),
}


def factor(levels: pd.DataFrame, parts: Mapping[str, pd.DataFrame], volume: str, ordered: bool) -> str:
    """Draw a factor's effects over bars of its `volume`, and beside them a small panel for each of `parts`.

    Each table has `level`, `weight` and `observed`, and may have `fitted`, `lower`, `upper`, `selected` and `previous`.
    """
    names = list(levels["level"])
    if ordered and len(names) > MOST_FULL_BAND_NAMES:
        names = _lower_bounds(names)
    width = MAIN_WIDTH if parts else FULL_WIDTH
    sides_have_names = ordered or len(names) <= MOST_NAMES_IN_SIDE_PANEL
    bottom = 0.3 if ordered else room_for_labels(names, SIDE_WIDTH if parts and sides_have_names else width)
    image = Image(9.4, 1.95 + bottom)
    main = _draw_relativities(image, levels, ordered, left=0.45, bottom=bottom, width=width, volume=volume)
    main.x_axis_of_levels(names, is_scale=ordered)
    main.legend()
    for number, (title, part) in enumerate(parts.items()):
        left = MAIN_WIDTH + 0.9 + number * (SIDE_WIDTH + 0.38)
        side = _draw_relativities(image, part, ordered, left=left, bottom=bottom, width=SIDE_WIDTH)
        image.text(title, side.left, side.top - 7, anchor="start", font_weight="bold")
        if sides_have_names:
            side.x_axis_of_levels(names, is_scale=ordered)
        else:
            side.x_axis([(len(names) - 1) / 2], ["the same levels"])
    return image.url


def _draw_relativities(
    image: Image, levels: pd.DataFrame, ordered: bool, *, left: float, bottom: float, width: float, volume: str = ""
) -> Panel:
    """Draw one panel of a factor. The main one names its `volume`, and has larger marks."""
    size = 4.0 if volume else 2.5
    x = np.arange(len(levels))
    columns = {
        name: levels[name].to_numpy(float)
        for name in (*CURVES, "lower", "upper")
        if name in levels and levels[name].notna().any()
    }
    weight = np.nan_to_num(levels["weight"].to_numpy(float))
    on_scale = (levels["level"] != MISSING).to_numpy() & ordered  # An empty value is no point on the scale.
    observed_x, observed = x.astype(float), levels["observed"].to_numpy(float)
    if ordered and len(x) > MOST_DOTS:
        observed_x, observed = _pooled(weight, observed, on_scale)
    lowest, highest = _span_of_relativities(columns, observed)
    panel = Panel(image, span_of_levels(len(x)), (lowest, highest), left=left, bottom=bottom, width=width, top=0.5)

    bar_heights = weight / (weight.max() or 1) * highest * 0.3
    panel.bars(x, bar_heights, PALE_GREY, label=volume, width=1.05 if len(x) > MOST_DOTS else 0.8)
    panel.horizontal_line(1, AXIS_GREY, width=0.5)
    if "upper" in columns:
        lower, upper = columns["lower"], columns["upper"]
        panel.area_between(x, np.where(on_scale, lower, np.nan), upper, PALE_BLUE)
        panel.ranges(x, np.where(on_scale, np.nan, lower), upper, PALE_BLUE, label="95% interval", width=size + 2)
    shown = np.clip(observed, lowest, highest * 0.985)
    beyond = shown != observed
    panel.dots(observed_x[~beyond], shown[~beyond], INK, size=size + 1, label="observed", hollow=True)
    panel.dots(observed_x[beyond], shown[beyond], INK, size=size + 1, mark="triangle", hollow=True)

    labels = {name: name for name in CURVES if name in columns}
    if "selected" in columns and np.allclose(columns["selected"], levels["fitted"].to_numpy(float), equal_nan=True):
        del labels["selected"]
        labels["fitted"] = "fitted = selected"
    for name, label in labels.items():
        values, style = columns[name], CURVES[name]
        dotted = ~_is_on_line(values, on_scale)
        panel.dots(x[dotted], values[dotted], style.colour, size=size * style.mark_scale, label=label, mark=style.mark)
        if ordered:
            panel.line(x, np.where(on_scale, values, np.nan), style.colour, label=label, dash=style.dash)
    panel.y_axis_of_numbers()
    return panel


def _span_of_relativities(columns: Mapping[str, Floats], observed: Floats) -> Span:
    """Return a scale that holds 0, 1 and the curves. Observations and intervals may widen it by a half at most."""
    curves = [columns[name] for name in CURVES if name in columns] or [observed]
    essential = np.concatenate([[0, 1], *curves])
    essential = essential[np.isfinite(essential)]
    highest = np.nanmax([*essential, *observed, *columns.get("upper", [])])
    return essential.min(), 1.06 * min(highest, 1.5 * essential.max())


def _is_on_line(values: Floats, on_scale: np.ndarray) -> np.ndarray:
    """Say which levels a line will show. It needs two points, so a neighbour must have a value."""
    has_point = np.pad(on_scale & np.isfinite(values), 1)
    to_the_left, to_the_right = has_point[:-2], has_point[2:]
    return np.asarray(on_scale & (to_the_left | to_the_right))


def _pooled(weight: Floats, observed: Floats, on_scale: np.ndarray) -> tuple[Floats, Floats]:
    """Pool neighbouring bands into dots of about equal weight, since a fine band shows mostly noise.

    Returns each dot's mean position and mean value. The first dot is that of the level that is not on the scale.
    """
    quantile = (weight.cumsum() - weight / 2) / (weight.sum() or 1)
    dot = np.where(on_scale, 1 + (quantile * MOST_DOTS).astype(int), 0)
    observed_weight = weight * np.isfinite(observed)

    def mean_by_dot(values: np.ndarray) -> Floats:
        return ratio(totals(dot, observed_weight * values, MOST_DOTS + 2), totals(dot, observed_weight, MOST_DOTS + 2))

    return mean_by_dot(np.arange(len(weight))), mean_by_dot(np.nan_to_num(observed))


def _lower_bounds(bands: Sequence[str]) -> list[str]:
    """Shorten names such as `25-<60` to `25`."""
    return [band.partition("-<")[0] for band in bands]


def residuals(table: pd.DataFrame) -> str:
    """Draw a pair's residuals, in standard deviations, with a row and a column for each level."""
    limit = max(3.0, float(np.nanquantile(table.abs(), 0.98)))
    return _heat_map(table / limit, key=np.linspace(-limit, limit, 5), rows_ordered=False, columns_ordered=False)


def pair(table: pd.DataFrame, ordered: Sequence[bool]) -> str:
    """Draw a pair's multipliers. `ordered` says for the rows and the columns whether they are a scale."""
    shades, key = _shades_of_multipliers(table.to_numpy())
    rows_ordered, columns_ordered = ordered
    return _heat_map(pd.DataFrame(shades, table.index, table.columns), key, rows_ordered, columns_ordered)


def location(places: pd.DataFrame) -> str:
    """Draw a map with a dot for each level, at its `longitude` and `latitude`, shaded by its `relativity`."""
    geometric_mean = np.exp(np.average(np.log(places["relativity"]), weights=places["weight"]))
    shades, key = _shades_of_multipliers((places["relativity"] / geometric_mean).to_numpy())
    # A degree of longitude is shorter away from the equator.
    east = places["longitude"].to_numpy() * max(np.cos(np.radians(places["latitude"].mean())), 0.1)
    south = -places["latitude"].to_numpy()
    points_per_degree = 3.3 * INCH / (max(np.ptp(east) / 1.1, np.ptp(south)) or 1)

    def centred(degrees: Floats, centre: float) -> Floats:
        return np.asarray(points_per_degree * (degrees - (degrees.min() + degrees.max()) / 2) + centre * INCH)

    dots = pd.DataFrame({"x": centred(east, 1.95), "y": centred(south, 1.8), "shade": shades.clip(-1, 1).round(1)})
    # Of the levels that share a place on the page, only the last would be seen.
    dots = dots[~(dots[["x", "y"]] // 2).duplicated(keep="last")]
    size = float(np.clip(16_000 / len(places), 6, 120) ** 0.5)
    image = Image(4.7, 3.6)
    for shade in sorted(set(dots["shade"]), key=abs):  # The strongest lie on top.
        alike = dots[dots["shade"] == shade]
        colour = "#{:02x}{:02x}{:02x}".format(*_colours(np.array(shade)))
        image.path(shapes_at(alike["x"], alike["y"], "h0"), colour, size, stroke_linecap="round")
    _draw_key(image, key, bottom=0.5)
    return image.url


def _shades_of_multipliers(values: Floats) -> tuple[Floats, Floats]:
    """Return multipliers as shades from -1 to 1, and the multipliers that five even shades stand for."""
    limit = max(np.log(1.05), float(np.quantile(np.abs(np.log(values)), 0.99)))
    return np.log(values) / limit, np.exp(np.linspace(-limit, limit, 5))


def _colours(shades: Floats) -> np.ndarray:
    """Return the red, green and blue of each shade; white where there is no value."""
    channels = [np.interp(shades, np.linspace(-1, 1, len(SHADES)), channel) for channel in SHADES.T]
    return np.asarray(np.nan_to_num(np.stack(channels, axis=-1), nan=255).round().astype(int))


def _heat_map(shades: pd.DataFrame, key: Floats, rows_ordered: bool, columns_ordered: bool) -> str:
    rows = _lower_bounds(list(shades.index)) if rows_ordered else list(shades.index)
    columns = _lower_bounds(list(shades.columns)) if columns_ordered else list(shades.columns)
    left = 0.4 + 0.07 * longest_label(rows)
    width = GRID_RIGHT - left
    bottom = 0.5 if columns_ordered else room_for_labels(columns, width) + 0.2
    image = Image(4.7, 2.1 + bottom)
    # The rows lie at 0, -1, -2 and so on, so that the first is on top.
    x_span, y_span = (-0.5, len(columns) - 0.5), (0.5 - len(rows), 0.5)
    panel = Panel(image, x_span, y_span, left=left, bottom=bottom, width=width, top=0.1)
    colours = _colours(shades.to_numpy(float))
    image.pixels(colours, panel.left, panel.top, width=panel.right - panel.left, height=panel.bottom - panel.top)
    panel.x_axis_of_levels(columns, is_scale=columns_ordered, title=str(shades.columns.name))
    most_labels = 8 if rows_ordered else 14
    labelled = range(0, len(rows), math.ceil(len(rows) / most_labels))
    panel.y_axis([-row for row in labelled], [rows[row] for row in labelled], title=str(shades.index.name))
    _draw_key(image, key, bottom)
    return image.url


def _draw_key(image: Image, values: Floats, bottom: float) -> None:
    """Draw the bar of all shades on the right, with the values that they stand for."""
    left, top = 4.05 * INCH, 0.1 * INCH
    height = image.height - (bottom + 0.1) * INCH
    image.pixels(_colours(np.linspace(1, -1, 100)[:, None]), left, top, width=9.0, height=height)
    for y, value in zip(np.linspace(top + height, top, len(values)), values, strict=True):
        image.text(f"{value:.3g}", left + 13, y, anchor="start")
