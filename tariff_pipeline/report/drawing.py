"""What all charts share. Each becomes an SVG image in a data URL."""

import base64
import io
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

INK, BLUE, PALE, ORANGE, GREEN, GREY = "#1f2933", "#1d5fa8", "#bcd3ec", "#c8551b", "#2f7d4f", "#dde2e7"
STYLE: dict[Any, Any] = {
    "font.size": 8.5,
    "font.sans-serif": ["DejaVu Sans", "Verdana", "Arial"],
    "svg.fonttype": "none",
    "svg.hashsalt": "tariff",
    "text.parse_math": False,  # A level may hold dollar signs.
    "axes.edgecolor": "#9aa5b1",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 8.5,
    "axes.titlelocation": "left",
    "axes.titley": 1.0,
    "legend.frameon": False,
    "legend.columnspacing": 1.2,
    "legend.handletextpad": 0.4,
}
MOST_LABELS = 30
LETTERS_IN_AN_INCH = 13


class Chart:
    """Sizes are in inches, and fixed: measuring the text would take longer than drawing."""

    url = ""
    legend_height = 1.0

    def __init__(self, width: float, height: float) -> None:
        self.width, self.height, self.figure = width, height, Figure((width, height))

    def panel(self, left: float = 0.65, bottom: float = 0.45, width: float | None = None, top: float = 0.3) -> Axes:
        width = width or self.width - left - 0.15
        place = left / self.width, bottom / self.height, width / self.width, 1 - (bottom + top) / self.height
        axes = self.figure.add_axes(place)
        axes.yaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 2.5, 5, 10]))
        axes.yaxis.set_major_formatter(FuncFormatter(tick))
        return axes


@contextmanager
def drawn(width: float = 4.7, height: float = 2.7) -> Iterator[Chart]:
    """The first panel's labels make the legend."""
    with matplotlib.rc_context(STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # The browser draws the text, with its own fonts.
        yield (chart := Chart(width, height))
        if labels := (first := chart.figure.axes[0]).get_legend_handles_labels()[1]:
            first.legend(
                loc="lower left",
                bbox_to_anchor=(0, chart.legend_height),
                ncols=len(labels),
                borderaxespad=0.2,
                borderpad=0,
            )
        svg, blank = io.BytesIO(), dict.fromkeys(["Date", "Creator", "Type", "Format"])
        chart.figure.savefig(svg, format="svg", metadata=blank, dpi=130)
        chart.url = "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()


def label_levels(axes: Axes, names: Sequence[str], width: float, every: bool = True) -> None:
    """Unless `every` level needs its name, as many as fit upright."""
    slanted = every and _is_crowded(names, width)
    most = int(6.5 * width) if every else int(width * LETTERS_IN_AN_INCH / (_longest(names) + 2))
    step = -(-len(names) // max(most, 2))
    slant: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if slanted else {}
    axes.set_xticks(range(0, len(names), step), [short(name) for name in names[::step]], **slant)
    axes.set_xlim(-0.6, len(names) - 0.4)


def label_room(names: Sequence[str], width: float) -> float:
    return 0.3 + 0.05 * _longest(names) * _is_crowded(names, width)


def _is_crowded(names: Sequence[str], width: float) -> bool:
    return len(names) * (_longest(names) + 1) > width * LETTERS_IN_AN_INCH


def _longest(names: Sequence[str]) -> int:
    return min(max(map(len, names)), 16)


def short(name: str) -> str:
    name = "".join(char for char in name if char.isprintable())
    return name if len(name) <= 16 else name[:15] + "…"


def tick(value: float, _position: int) -> str:
    for size, suffix in ((1e9, "bn"), (1e6, "m"), (1e4, "k")):
        if abs(value) >= size:
            return f"{value / (1e3 if suffix == 'k' else size):.4g}{suffix}"
    return f"{value:,.4g}"
