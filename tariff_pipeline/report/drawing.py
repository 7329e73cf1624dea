"""What all charts share: a panel with two scales, its marks, and its legend."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from tariff_models.arrays import Floats
from tariff_pipeline.report.svg import INCH, Image, line_through, shapes_at

BLUE = "#1d5fa8"
PALE_BLUE = "#bcd3ec"
ORANGE = "#c8551b"
PALE_ORANGE = "#eeccbb"
GREEN = "#2f7d4f"
PALE_GREY = "#dde2e7"
GREY = "#aab4be"
AXIS_GREY = "#9aa5b1"
SOLID, DASHED = "none", "5 2"

LETTERS_PER_INCH = 13
SLANTED_LABELS_PER_INCH = 6.5
LONGEST_LABEL = 16
# Outlines about a point, for a radius r and a diameter d.
MARKS = {
    "circle": "m-{r} 0a{r} {r} 0 1 0 {d} 0a{r} {r} 0 1 0-{d} 0",
    "square": "m-{r}-{r}h{d}v{d}h-{d}z",
    "diamond": "m0-{r}l{r} {r}l-{r} {r}l-{r}-{r}z",
    "triangle": "m0-{r}l{r} {d}h-{d}z",
    "cross": "m-{r}-{r}l{d} {d}m0-{d}l-{d} {d}",
}

Span = tuple[float, float]  # The lowest and the highest value of a scale.


def tick_label(value: float) -> str:
    """Write a number briefly, as in 25k or 1.5m."""
    for least, unit, suffix in ((1e9, 1e9, "bn"), (1e6, 1e6, "m"), (1e4, 1e3, "k")):
        if abs(value) >= least:
            return f"{value / unit:.4g}{suffix}"
    return f"{value:,.4g}"


class Panel:
    """A part of an image with two scales, on which marks are placed by their values.

    The margins and the width are given in inches. They are fixed, so no text is measured. Marks that are given a
    `label` make the legend.
    """

    def __init__(
        self,
        image: Image,
        x_span: Span,
        y_span: Span,
        *,
        left: float = 0.65,
        bottom: float = 0.45,
        top: float = 0.3,
        width: float | None = None,
    ) -> None:
        self.image = image
        self.x_span, self.y_span = x_span, y_span
        self.left = left * INCH
        self.right = (left + width) * INCH if width else image.width - 0.15 * INCH
        self.top = top * INCH
        self.bottom = image.height - bottom * INCH
        self._legend: dict[str, Callable[[float, float], None]] = {}  # For each label, what draws its sample.

    def x(self, values: ArrayLike) -> Floats:
        """Turn values into points from the left. What lies beyond the scale is drawn at its end."""
        return np.asarray(np.interp(np.asarray(values, float), self.x_span, (self.left, self.right)))

    def y(self, values: ArrayLike) -> Floats:
        """Turn values into points from the top. What lies beyond the scale is drawn at its end."""
        return np.asarray(np.interp(np.asarray(values, float), self.y_span, (self.bottom, self.top)))

    def line(
        self, x: ArrayLike, y: ArrayLike, colour: str, *, label: str = "", width: float = 1.4, dash: str = SOLID
    ) -> None:
        def draw(outline: str) -> None:
            self.image.path(outline, colour, width, stroke_dasharray=dash)

        draw(line_through(self.x(x), self.y(y)))
        self._legend[label] = lambda x, y: draw(_sample_line(x, y))

    def horizontal_line(self, y: float, colour: str, *, label: str = "", width: float = 1.4, dash: str = SOLID) -> None:
        self.line(self.x_span, [y, y], colour, label=label, width=width, dash=dash)

    def dots(
        self,
        x: ArrayLike,
        y: ArrayLike,
        colour: str,
        *,
        size: float,
        label: str = "",
        mark: str = "circle",
        hollow: bool = False,
    ) -> None:
        def draw(x: ArrayLike, y: ArrayLike) -> None:
            outline = shapes_at(x, y, MARKS[mark].format(r=size / 2, d=size))
            self.image.path(outline, colour, fill="none" if hollow else colour)

        draw(self.x(x), self.y(y))
        self._legend[label] = lambda x, y: draw([x], [y])

    def bars(self, x: ArrayLike, y: ArrayLike, colour: str, *, label: str = "", width: float = 0.8) -> None:
        """Draw bars from zero, whose `width` is in units of the horizontal scale."""
        points_per_unit = (self.right - self.left) / (self.x_span[1] - self.x_span[0])
        self.ranges(x, np.zeros(np.shape(y)), y, colour, label=label, width=width * points_per_unit)

    def ranges(
        self, x: ArrayLike, low: ArrayLike, high: ArrayLike, colour: str, *, label: str = "", width: float = 5
    ) -> None:
        """Draw a vertical stroke from each low to its high, whose `width` is in points."""
        starts, stops = self.y(low), self.y(high)
        strokes = [f"V{stop:.1f}" for stop in stops]
        outline = shapes_at(self.x(x), np.where(np.isnan(stops), np.nan, starts), strokes)
        self.image.path(outline, colour, float(width))
        self._legend[label] = lambda x, y: self.image.path(_sample_line(x, y), colour, width=6.0)

    def area_between(self, x: ArrayLike, low: ArrayLike, high: ArrayLike, colour: str) -> None:
        """Fill the area between two curves, with a gap wherever one is not known."""
        across, below, above = self.x(x), self.y(low), self.y(high)
        known = np.flatnonzero(np.isfinite(below + above))
        gaps = np.flatnonzero(np.diff(known) > 1) + 1
        for forth in np.split(known, gaps):
            back = np.flip(forth)
            outline = line_through(np.append(across[forth], across[back]), np.append(below[forth], above[back]))
            self.image.path(outline, fill=colour)

    def y_axis(self, places: Sequence[float], labels: Sequence[str], title: str = "") -> None:
        ticks = shapes_at([self.left] * len(places), self.y(places), "h-3")
        self.image.path(line_through([self.left, self.left], [self.top, self.bottom]) + ticks, AXIS_GREY, width=0.8)
        for y, label in zip(self.y(places), labels, strict=True):
            self.image.text(_shortened(label), self.left - 6, y, anchor="end")
        self.image.text(title, 8, (self.top + self.bottom) / 2, degrees=-90)

    def y_axis_of_numbers(self, label_of: Callable[[float], str] = tick_label, title: str = "") -> None:
        values = round_values(self.y_span)
        self.y_axis(values, [label_of(value) for value in values], title)

    def x_axis(self, places: Sequence[float], labels: Sequence[str], title: str = "", slanted: bool = False) -> None:
        ticks = shapes_at(self.x(places), [self.bottom] * len(places), "v3")
        self.image.path(line_through([self.left, self.right], [self.bottom, self.bottom]) + ticks, AXIS_GREY, width=0.8)
        for x, label in zip(self.x(places), labels, strict=True):
            if slanted:
                self.image.text(_shortened(label), x, self.bottom + 8, anchor="end", degrees=-45)
            else:
                self.image.text(_shortened(label), x, self.bottom + 11)
        self.image.text(title, (self.left + self.right) / 2, self.image.height - 8)

    def x_axis_of_levels(self, names: Sequence[str], *, is_scale: bool = False, title: str = "") -> None:
        """Name the levels: on a scale as many as fit upright, and otherwise as many as fit slanted."""
        width = (self.right - self.left) / INCH
        if is_scale:
            most = int(width * LETTERS_PER_INCH / (longest_label(names) + 2))
        else:
            most = int(SLANTED_LABELS_PER_INCH * width)
        places = range(0, len(names), math.ceil(len(names) / max(most, 2)))
        slanted = not is_scale and _is_crowded(names, width)
        self.x_axis(places, [names[place] for place in places], title, slanted=slanted)

    def legend(self) -> None:
        """Draw the labelled marks in a row along the top."""
        x, y = self.left + 7, 11
        for label, draw_sample in self._legend.items():
            if label:
                draw_sample(x, y)
                self.image.text(label, x + 11, y, anchor="start")
                x += 26 + 4.7 * len(label)


def span_of_levels(count: int) -> Span:
    """Return a scale for levels at 0, 1, 2 and so on."""
    return -0.6, count - 0.4


def spanning(*values: ArrayLike, from_zero: bool = False) -> Span:
    """Return a scale that holds the known values, with some room."""
    flat = np.concatenate([np.asarray(array, float).ravel() for array in values])
    known = flat[np.isfinite(flat)].tolist()
    if from_zero:
        known.append(0.0)
    low, high = min(known, default=0.0), max(known, default=0.0)
    extent = high - low
    if extent <= 1e-9 * abs(high):  # All values are the same.
        extent = abs(high) or 1
    room = 0.06 * extent
    start = 0.0 if from_zero and low == 0 else low - room
    return start, high + room


def round_values(span: Span, most: int = 5) -> list[float]:
    """Return round, evenly spaced values for the ticks of a scale, with at most `most` steps."""
    low, high = span
    least_step = (high - low) / most
    magnitude = 10.0 ** math.floor(math.log10(least_step))
    step = next(multiple * magnitude for multiple in (1, 2, 2.5, 5, 10) if multiple * magnitude >= least_step)
    return [n * step for n in range(math.ceil(low / step), math.floor(high / step) + 1)]


def room_for_labels(names: Sequence[str], width: float) -> float:
    """Return the inches that the levels' names need under a panel of that width."""
    return 0.3 + 0.05 * longest_label(names) if _is_crowded(names, width) else 0.3


def longest_label(names: Sequence[str]) -> int:
    return min(max(map(len, names)), LONGEST_LABEL)


def _shortened(name: str) -> str:
    return name if len(name) <= LONGEST_LABEL else name[: LONGEST_LABEL - 1] + "…"


def _is_crowded(names: Sequence[str], width: float) -> bool:
    """Say whether the names are too many or too long to stand upright in that many inches."""
    return len(names) * (longest_label(names) + 1) > width * LETTERS_PER_INCH


def _sample_line(x: float, y: float) -> str:
    return line_through([x - 7, x + 7], [y, y])
