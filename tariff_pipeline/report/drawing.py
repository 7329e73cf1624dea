"""What all charts share: a panel with two scales, its marks, and its legend."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from tariff_models.arrays import Floats
from tariff_pipeline.report.svg import INCH, Image, at_each, through

BLUE, PALE, ORANGE, GREEN, GREY, EDGE = "#1d5fa8", "#bcd3ec", "#c8551b", "#2f7d4f", "#dde2e7", "#9aa5b1"
LETTERS_IN_AN_INCH = 13
# Outlines about a point, for a radius r and a diameter d.
MARKS = {
    "circle": "m-{r} 0a{r} {r} 0 1 0 {d} 0a{r} {r} 0 1 0-{d} 0",
    "square": "m-{r}-{r}h{d}v{d}h-{d}z",
    "diamond": "m0-{r}l{r} {r}l-{r} {r}l-{r}-{r}z",
    "triangle": "m0-{r}l{r} {d}h-{d}z",
    "cross": "m-{r}-{r}l{d} {d}m0-{d}l-{d} {d}",
}

Span = tuple[float, float]


def tick(value: float) -> str:
    for size, unit, suffix in ((1e9, 1e9, "bn"), (1e6, 1e6, "m"), (1e4, 1e3, "k")):
        if abs(value) >= size:
            return f"{value / unit:.4g}{suffix}"
    return f"{value:,.4g}"


class Panel:
    """`across` and `up` are the ranges of its scales. Margins are in inches, and fixed, so no text is measured.

    Marks that are given a `label` make the legend.
    """

    def __init__(
        self,
        image: Image,
        across: Span,
        up: Span,
        left: float = 0.65,
        bottom: float = 0.45,
        width: float | None = None,
        top: float = 0.3,
    ) -> None:
        self.image, self.across, self.up = image, across, up
        self.left, self.top, self.bottom = left * INCH, top * INCH, image.height - bottom * INCH
        self.right = (left + width) * INCH if width else image.width - 0.15 * INCH
        self._keys: dict[str, Callable[[float, float], None]] = {}

    def x(self, values: ArrayLike) -> Floats:
        return np.asarray(np.interp(np.asarray(values, float), self.across, (self.left, self.right)))

    def y(self, values: ArrayLike) -> Floats:
        """What lies beyond the scale is drawn at its end."""
        return np.asarray(np.interp(np.asarray(values, float), self.up, (self.bottom, self.top)))

    def line(
        self, x: ArrayLike, y: ArrayLike, colour: str, label: str = "", width: float = 1.4, dash: str = "none"
    ) -> None:
        def draw(outline: str) -> None:
            self.image.path(outline, colour, width, stroke_dasharray=dash)

        draw(through(self.x(x), self.y(y)))
        self._keys[label] = lambda x, y: draw(through([x - 7, x + 7], [y, y]))

    def rule(self, y: float, colour: str, label: str = "", width: float = 1.4, dash: str = "none") -> None:
        self.line(self.across, [y, y], colour, label, width, dash)

    def dots(
        self,
        x: ArrayLike,
        y: ArrayLike,
        colour: str,
        size: float,
        label: str = "",
        mark: str = "circle",
        hollow: bool = False,
    ) -> None:
        def draw(x: ArrayLike, y: ArrayLike) -> None:
            outline = at_each(x, y, MARKS[mark].format(r=size / 2, d=size))
            self.image.path(outline, colour, fill="none" if hollow else colour)

        draw(self.x(x), self.y(y))
        self._keys[label] = lambda x, y: draw([x], [y])

    def bars(self, x: ArrayLike, y: ArrayLike, colour: str, label: str = "", width: float = 0.8) -> None:
        """`width` is a share of a step."""
        step = (self.right - self.left) / (self.across[1] - self.across[0])
        self.ranges(x, np.zeros(np.shape(y)), y, colour, label, width * step)

    def ranges(
        self, x: ArrayLike, low: ArrayLike, high: ArrayLike, colour: str, label: str = "", width: float = 5
    ) -> None:
        start, stop = self.y(low), self.y(high)
        outline = at_each(self.x(x), np.where(np.isnan(stop), np.nan, start), (f"V{own:.1f}" for own in stop))
        self.image.path(outline, colour, float(width))
        self._keys[label] = lambda x, y: self.image.path(through([x - 7, x + 7], [y, y]), colour, 6.0)

    def band(self, x: ArrayLike, low: ArrayLike, high: ArrayLike, colour: str) -> None:
        across, below, above = self.x(x), self.y(low), self.y(high)
        known = np.flatnonzero(np.isfinite(below + above))
        for run in np.split(known, np.flatnonzero(np.diff(known) > 1) + 1):
            outline = through(np.append(across[run], across[run[::-1]]), np.append(below[run], above[run[::-1]]))
            self.image.path(outline, fill=colour)

    def label_up(self, shown: Callable[[float], str] = tick, title: str = "") -> None:
        values = round_values(self.up)
        self.names_up(values, [*map(shown, values)], title)

    def names_up(self, places: Sequence[float], names: Sequence[str], title: str = "") -> None:
        ticks = at_each([self.left] * len(places), self.y(places), "h-3")
        self.image.path(through([self.left] * 2, [self.top, self.bottom]) + ticks, EDGE, 0.8)
        for y, name in zip(self.y(places), names, strict=True):
            self.image.text(short(name), self.left - 6, y, "end")
        self.image.text(title, 8, (self.top + self.bottom) / 2, turn=-90)

    def names_across(
        self, places: Sequence[float], names: Sequence[str], title: str = "", slanted: bool = False
    ) -> None:
        ticks = at_each(self.x(places), [self.bottom] * len(places), "v3")
        self.image.path(through([self.left, self.right], [self.bottom] * 2) + ticks, EDGE, 0.8)
        for x, name in zip(self.x(places), names, strict=True):
            self.image.text(
                short(name), x, self.bottom + (8 if slanted else 11), "end" if slanted else "middle", -45 * slanted
            )
        self.image.text(title, (self.left + self.right) / 2, self.image.height - 8)

    def label_levels(self, names: Sequence[str], every: bool = True, title: str = "") -> None:
        """Unless `every` level needs its name, as many as fit upright."""
        width = (self.right - self.left) / INCH
        most = int(6.5 * width) if every else int(width * LETTERS_IN_AN_INCH / (_longest(names) + 2))
        step = math.ceil(len(names) / max(most, 2))
        self.names_across(range(0, len(names), step), names[::step], title, every and _is_crowded(names, width))

    def legend(self) -> None:
        x = self.left + 7
        for label in filter(None, self._keys):
            self._keys[label](x, 11)
            self.image.text(label, x + 11, 11, "start")
            x += 26 + 4.7 * len(label)


def by_level(levels: int) -> Span:
    return -0.6, levels - 0.4


def spanning(*values: ArrayLike, from_zero: bool = False) -> Span:
    """A scale that holds the known values, with some room."""
    every = np.concatenate([np.asarray(own, float).ravel() for own in (*values, [0.0] * from_zero)])
    known = every[np.isfinite(every)].tolist()
    low, high = min(known, default=0.0), max(known, default=0.0)
    room = 0.06 * (high - low if high - low > 1e-9 * abs(high) else abs(high) or 1)
    return 0.0 if from_zero and low == 0 else low - room, high + room


def round_values(span: Span, most: int = 5) -> list[float]:
    """Evenly spaced, for the ticks of a scale."""
    least = (span[1] - span[0]) / most
    step = next(own for times in (1, 2, 2.5, 5, 10) if (own := times * 10.0 ** math.floor(math.log10(least))) >= least)
    return [n * step for n in range(math.ceil(span[0] / step), math.floor(span[1] / step) + 1)]


def label_room(names: Sequence[str], width: float) -> float:
    return 0.3 + 0.05 * _longest(names) * _is_crowded(names, width)


def short(name: str) -> str:
    return name if len(name) <= 16 else name[:15] + "…"


def _is_crowded(names: Sequence[str], width: float) -> bool:
    return len(names) * (_longest(names) + 1) > width * LETTERS_IN_AN_INCH


def _longest(names: Sequence[str]) -> int:
    return min(max(map(len, names)), 16)
