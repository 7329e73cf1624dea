"""The report's charts of the whole book. Each function returns the data URL of an image."""

from datetime import date

import numpy as np
import pandas as pd

from tariff_models.arrays import Floats
from tariff_models.dates import as_time
from tariff_pipeline.engine.context import Row
from tariff_pipeline.formatting import change, is_blank, percent, words
from tariff_pipeline.report.drawing import (
    BLUE,
    DASHED,
    GREEN,
    GREY,
    ORANGE,
    PALE_BLUE,
    PALE_ORANGE,
    Panel,
    room_for_labels,
    round_values,
    span_of_levels,
    spanning,
    tick_label,
)
from tariff_pipeline.report.svg import INK, Image

WIDTH = 4.7  # In inches.
BEST_GROUPINGS = 100  # These are all drawn,
SAMPLED_GROUPINGS = 300  # and about so many of the whole ranking.
STEP_NAMES = {"large claims capped": "cap", "excess spread": "excess", "on-level": "current rates"}


def double_lift(bands: pd.DataFrame, today: str) -> str:
    """Draw the claims and the proposed price as multiples of today's price, whose name is `today`."""
    x = np.arange(len(bands))
    low, high = bands["actual"] - bands["margin"], bands["actual"] + bands["margin"]
    panel = Panel(Image(WIDTH, 2.7), span_of_levels(len(x)), spanning(low, high, bands["proposed"], [1]))
    panel.ranges(x, low, high, PALE_BLUE)
    panel.dots(x, bands["actual"], INK, size=6, label="actual claims", hollow=True)
    panel.line(x, bands["proposed"], BLUE, label="proposed")
    panel.dots(x, bands["proposed"], BLUE, size=3.5, mark="square")
    panel.horizontal_line(1, GREEN, label=today, dash=DASHED)
    price_changes = [change(multiple - 1) for multiple in bands["proposed"]]
    panel.x_axis_of_levels(price_changes, title="policies, grouped by their proposed change")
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


def walk(steps: pd.DataFrame, summary: Row) -> str:
    """Draw the way from the reported loss ratio to the adjusted one, and the change that the `summary` indicates."""
    ratios, moves = steps["loss_ratio"].to_numpy(), steps["change"].to_numpy()
    permissible, end = summary["permissible_loss_ratio"], len(steps)
    has_change = not is_blank(summary["indicated_change"])
    if has_change:
        changes = np.array([summary["indicated_change_lower"], summary["indicated_change_upper"]], float)
        low, high = (1 + changes) * permissible
    else:
        low, high = np.array([summary["loss_ratio_lower"], summary["loss_ratio_upper"]], float)
    names = [*(STEP_NAMES.get(step, step) for step in steps["step"]), "adjusted"]
    y_span = spanning(1.05 * ratios, np.array([1.05 * high, permissible], float), from_zero=True)
    panel = Panel(Image(2 * WIDTH, 2.9), span_of_levels(end + 1), y_span, bottom=0.3, width=6.9)

    x, width = np.arange(end), min(0.6 * float(panel.x(1) - panel.x(0)), 60)
    panel.ranges([0, end], [0, 0], ratios[[0, -1]], PALE_BLUE, width=width)
    for place, ratio in enumerate(ratios):
        panel.line([place, place + 1], [ratio, ratio], GREY, width=0.6)
    for chosen, colour, label in ((moves > 0, ORANGE, "raises it"), (moves < 0, BLUE, "lowers it")):
        if chosen.any():
            panel.ranges(x[chosen], (ratios - moves)[chosen], ratios[chosen], colour, label=label, width=width)
    if np.isfinite(high):
        panel.ranges([end], [low], [high], INK, width=1.5)
    if has_change:
        panel.horizontal_line(permissible, GREEN, label=f"permissible, {percent(permissible)}", dash=DASHED)
    labels = [percent(ratios[0]), *(change(move).removesuffix("%") for move in moves[1:]), percent(ratios[-1])]
    tops = [*np.fmax(ratios, ratios - moves), np.fmax(ratios[-1], high)]
    for place, (label, top) in enumerate(zip(labels, tops, strict=True)):
        is_on_the_line = has_change and 0 < panel.y(top) - panel.y(permissible) < 13
        y = float(panel.y(permissible if is_on_the_line else top)) - 7
        panel.image.text(label, float(panel.x(place)), y, font_weight="bold")
    panel.x_axis(range(end + 1), names)
    if has_change:
        _state_change(panel, summary, ratios[-1])
    return _finish_in_percent(panel)


def _state_change(panel: Panel, summary: Row, loss_ratio: float) -> None:
    """Write the indicated change to the right of the panel."""
    x, y = (panel.right + panel.image.width) / 2, panel.top + 40
    panel.image.text("Indicated change", x, y)
    panel.image.text(change(summary["indicated_change"]), x, y + 24, font_size=20, font_weight="bold")
    lower, upper = summary["indicated_change_lower"], summary["indicated_change_upper"]
    if not is_blank(lower):
        panel.image.text(f"95%: {change(lower)} to {change(upper)}", x, y + 42)
    panel.image.text(f"{percent(loss_ratio)} / {percent(summary['permissible_loss_ratio'])} - 1", x, y + 56)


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


def trends(years: pd.DataFrame, rates: pd.DataFrame, cost_date: date | None = None) -> str:
    """Draw the index of each of two measures by year, with its interval.

    `years` has the `time` of each index, and `rates` the yearly trends. With a `cost_date`, the selected lines are
    carried on to it.
    """
    first, last = years["year"].min(), max(years["year"].max(), cost_date.year if cost_date else 0)
    origin, by_measure = first + 0.5, rates.set_index("measure")  # A year's name stands at its middle.
    times = np.linspace(years["time"].min(), as_time(cost_date) if cost_date else last)
    measures = {str(measure): rows for measure, rows in years.groupby("measure")}
    lines = {name: _selected_line(rows, by_measure["assumed"][name], times) for name, rows in measures.items()}
    y_span = spanning(years[["lower", "index", "upper"]], *(lines.values() if cost_date else ()))
    panel = Panel(Image(WIDTH, 2.3), span_of_levels(last - first + 1), y_span, bottom=0.3)
    styles = (BLUE, PALE_BLUE, -0.05), (ORANGE, PALE_ORANGE, 0.05)  # The shifts keep the intervals apart.
    for (name, rows), (colour, pale_colour, shift) in zip(measures.items(), styles, strict=False):
        x = rows["time"] - origin + shift
        panel.ranges(x, rows["lower"], rows["upper"], pale_colour, width=4)
        label = f"{words(name)}, {change(by_measure['assumed' if cost_date else 'trend'][name])} a year"
        if cost_date:
            panel.line(times - origin, lines[name], colour, label=label)
        else:
            panel.line(x, rows["index"], colour, label=label)
        panel.dots(x, rows["index"], colour, size=3.5)
    if cost_date:
        panel.line([times[-1] - origin] * 2, y_span, GREY, width=1.0, dash=DASHED)
        panel.image.text(str(cost_date), float(panel.x(times[-1] - origin)) - 3, panel.bottom - 7, anchor="end")
    panel.x_axis_of_levels([str(year) for year in range(first, last + 1)], is_scale=True)
    return _finish_in_percent(panel)


def _selected_line(years: pd.DataFrame, rate: float, times: Floats) -> Floats:
    """The index at some `times` of a yearly `rate` that passes through the years, the surer ones counting more."""
    weights = 1 / (np.log(years["upper"] / years["index"]) ** 2 + 1e-12)
    levels = np.log(years["index"]) - np.log1p(rate) * (years["time"] - times[0])
    return np.asarray(np.exp((weights * levels).sum() / weights.sum() + np.log1p(rate) * (times - times[0])))


def lift(bands: pd.DataFrame) -> str:
    """Draw the actual and the expected rate in each tenth of the held-out data."""
    x = bands["band"] - 1
    panel = Panel(Image(WIDTH, 2.7), span_of_levels(10), spanning(bands[["actual", "expected"]], from_zero=True))
    panel.dots(x, bands["actual"], INK, size=6, label="actual", hollow=True)
    panel.line(x, bands["expected"], BLUE, label="expected", width=1.0)
    panel.dots(x, bands["expected"], BLUE, size=4)
    tenths = [str(tenth) for tenth in range(1, 11)]
    panel.x_axis_of_levels(tenths, title="tenths of the test data, from lowest rate to highest")
    panel.y_axis_of_numbers()
    panel.legend()
    return panel.image.url


def actual_to_expected(rows: pd.DataFrame, names: list[str], suffix: str = "") -> str:
    """Draw each row's `actual_to_expected` between its `lower` and `upper`, whose names end in `suffix`."""
    x = np.arange(len(rows))
    ratio, lower, upper = (rows[name + suffix].clip(upper=3) for name in ("actual_to_expected", "lower", "upper"))
    bottom = room_for_labels(names, WIDTH - 1)
    panel = Panel(Image(WIDTH, 2 + bottom), span_of_levels(len(x)), spanning([0.9, 1.1], lower, upper), bottom=bottom)
    panel.horizontal_line(1, GREY, width=1.0, dash=DASHED)
    panel.ranges(x, lower, upper, PALE_BLUE, label="95% interval", width=6)
    flagged = rows["flagged"].to_numpy() if "flagged" in rows else np.zeros(len(x), dtype=bool)
    panel.dots(x[~flagged], ratio[~flagged], BLUE, size=5)
    if flagged.any():
        panel.dots(x[flagged], ratio[flagged], ORANGE, size=7, label="flagged")
    panel.x_axis_of_levels(names)
    return _finish_in_percent(panel)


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
