"""Bands as a manual writes them, and the bounds at which they meet."""

import math
import re
from datetime import date, time
from decimal import Decimal
from itertools import pairwise
from typing import NamedTuple

from tariff_pipeline.ingest.small_table import MONTHS
from tariff_pipeline.manual.cells import CURRENCY, DASHES, Cell
from tariff_pipeline.manual.words import mentions

UNITS = (
    r"(?<![a-z])(years? old|years?|yrs?|months?|days?|ans?|jahre?|kw|hp|bhp|ps|cv|cc|km|miles|kg|tonnes?|m2|m²|sqm"
    r"|claims?|drivers?|points?|seats?|rooms?|bedrooms?|aged?)(?![a-z])|%"
)
NUMBER = r"-?(?:\d[\d.,'\u2019]*(?: \d{3})*(?:[.,]\d+)?|\.\d+)k?"
LOW, HIGH = rf"(?P<low>{NUMBER})", rf"(?P<high>{NUMBER})"
BELOW = r"(?P<below><|under|below|less than|fewer than|younger than|unter|moins de)"
ABOVE = r"(?P<above>>|over|above|more than|greater than|older than|über|plus de)"
UP_TO = r"(?P<up_to><=|=<|\u2264|up to and including|up to|at most|bis)"
AT_LEAST = r"(?:>=|=>|\u2265|from|at least|ab)"
UNTIL = r"(?:-|to|\.\.+|and|through|bis|à|(?=<|up to))"
BANDS = [
    rf"(?:{AT_LEAST}|{ABOVE}|between)? ?{LOW} ?{UNTIL} ?(?:{UP_TO}|{BELOW})? ?{HIGH}",
    rf"(?:\[|(?P<above>[(\]])) ?{LOW} ?(?:;|, |,(?!\d{{3}}\b)) ?(?:{HIGH}|\+?inf) ?(?:(?P<up_to>\])|(?P<below>[)\[]))",
    rf"(?:{UP_TO}|{BELOW}) ?{HIGH}",
    rf"{HIGH} (?P<up_to>(?:or|and) (?:less|fewer|under|below|younger|lower))",
    rf"(?:{AT_LEAST}|{ABOVE}) ?{LOW}",
    rf"{LOW} ?(?:\+|-|plus|(?:or|and|&) (?:more|over|above|older|up|higher|greater))",
]
DATE_FROM_BAND = rf"\d\d?[-. ]+({MONTHS})|({MONTHS})-\d\d|\d{{4}}-\d\d-\d\d.*"
NO_BOUND = r"[-+*]|[-+]?(inf|infinity|\u221e)|(and|or) (over|above|more|up)|over|plus|max|min|no limit|none"
JUST_ABOVE = 1e-6  # A published band includes its lower bound, so one that is `over 25` begins this much later.


class Band(NamedTuple):
    """`has_high` says whether the upper bound is inside, and is None where the words leave it open, as in `18-25`."""

    cell: Cell
    text: str
    low: float
    high: float
    has_low: bool = True
    has_high: bool | None = None
    is_in_columns: bool = False
    unit: str = ""


def refuse_date(cell: Cell) -> None:
    if isinstance(cell.value, date | time) or re.fullmatch(DATE_FROM_BAND, cell.text.lower()):
        raise cell.error(
            f"{cell.text!r} is a date, as a spreadsheet makes of a band such as 1-5. Write the band as `1 to 5`."
        )


def band_in(cell: Cell) -> Band | None:
    """Read a label as a band. A single number is a band of that one value."""
    written = re.sub(r"(?<=\S) \(\D*\)$|\*+$", "", cell.text.lower().translate(DASHES))  # Without a remark.
    text = " ".join(re.sub(f"{CURRENCY}|{UNITS}", " ", written).split())
    unit = next((word[0] for word in ("year", "yr", "month", "day") if word in written), "")
    for pattern in (LOW + "(?P<single>)", *BANDS):
        if not (match := re.fullmatch(pattern, text)):
            continue
        parts = match.groupdict()
        low = _number(cell, parts["low"]) if parts.get("low") else -math.inf
        high = _number(cell, parts["high"]) if parts.get("high") else math.inf
        if low is None or high is None:
            return None
        if "single" in parts:
            return Band(cell, cell.text, low, low, has_high=True, unit=unit)
        has_high = False if parts.get("below") else True if parts.get("up_to") else None
        return Band(cell, cell.text, low, high, not parts.get("above"), has_high, unit=unit)
    return None


def band_between(low: Cell | None, high: Cell | None, low_heading: str, high_heading: str) -> Band:
    """Read a band from its cells in two columns. One that is empty leaves the band open at that end."""
    cell = low or high
    assert cell
    if low and not high and not low.is_number and (band := band_in(low)):
        return band
    bounds = [
        no_bound if not end or re.fullmatch(NO_BOUND, end.text.lower()) else end.number * (100 if end.is_percent else 1)
        for end, no_bound in ((low, -math.inf), (high, math.inf))
    ]
    has_high = None
    if mentions(high_heading, r"below|under|excl\w*"):
        has_high = False
    elif mentions(high_heading, r"up to|incl\w*"):
        has_high = True
    text = f"{low.text if low else 'up'} to {high.text if high else 'any'}"
    has_low = not mentions(low_heading, r"over|above|excl\w*")
    return Band(cell, text, bounds[0], bounds[1], has_low, has_high, is_in_columns=True)


def edges_of(bands: list[Band]) -> list[float]:
    """Return where each of a table's sorted bands begins, and where the last ends. Refuse gaps and overlaps."""
    for band in bands:
        if band.low > band.high:
            raise band.cell.error(f"The band {band.text!r} ends before it begins. Correct it.")
        if band.unit and (other := next((b for b in bands if b.unit and b.unit != band.unit), None)):
            raise band.cell.error(f"{band.text!r} and {other.text!r} are in different units. Write both in one.")
    joints = list(pairwise(bands))
    # Where one band ends at 24 and the next begins at 25, the factor counts in such steps.
    steps = [_step(below.high, above.low) for below, above in joints if _follows_by_a_step(below, above)]

    def after(bound: float) -> float:
        return round(bound + (min(*steps, _step(bound)) if steps else JUST_ABOVE), 9)

    def start(band: Band) -> float:
        return band.low if band.has_low or math.isinf(band.low) else after(band.low)

    is_open_ended = math.isinf(bands[0].low) or math.isinf(bands[-1].high)
    # `18-25` and `25-40` share 25. It goes to the upper band only if the whole table is written in that way.
    may_touch = not steps and (bands[0].is_in_columns or (is_open_ended and len(joints) > 1))
    may_touch &= not any(band.has_high or not band.has_low for band in bands if band.low < band.high)
    ends_before = False
    for below, above in joints:
        names = f"{below.text!r} ({below.cell.address}) and {above.text!r}"
        if below.high == above.low:
            is_in_both = above.has_low and below.has_high is not False and not (may_touch and below.has_high is None)
            if is_in_both:
                raise above.cell.error(
                    f"The bands {names} overlap at {above.low:,.15g}. Write them as in 18-24 and 25-29, or 18-<25."
                )
            if not above.has_low and below.has_high is False:
                raise above.cell.error(f"The bands {names} leave a gap at {above.low:,.15g}. Give it to one of them.")
            ends_before |= above.has_low and below.has_high is None
        elif not _follows_by_a_step(below, above):
            fault = "overlap" if below.high > above.low else "leave a gap"
            raise above.cell.error(f"The bands {names} {fault}. Give each value to exactly one band.")
    last = bands[-1]
    is_end_outside = math.isinf(last.high) or last.has_high is False or (last.has_high is None and ends_before)
    return [*map(start, bands), last.high if is_end_outside else after(last.high)]


def _follows_by_a_step(below: Band, above: Band) -> bool:
    """Whether two bands meet as `18-24` and `25-29` do, or as `<25` and `over 24`."""
    gap = (above.low - below.high) * (1 if above.has_low else -1)
    are_alike = above.has_low == (below.has_high is not False)
    return are_alike and math.isfinite(gap) and math.isclose(gap, _step(below.high, above.low), rel_tol=1e-6)


def _step(*numbers: float) -> float:
    """Return one unit of the last decimal that any of the numbers has."""
    return float(10 ** min(0, *(int(Decimal(f"{number:.15g}").as_tuple().exponent) for number in numbers)))


def _number(cell: Cell, digits: str) -> float | None:
    number = cell.read(digits.removesuffix("k"))
    return number if number is None or not digits.endswith("k") else round(1000 * number, 9)
