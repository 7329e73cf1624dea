"""Numbers as people read them."""

import math
from collections.abc import Iterable
from typing import Any


def is_blank(value: Any) -> bool:
    return value is None or (isinstance(value, float) and math.isnan(value)) or str(value) == "<NA>"


def number(value: Any, digits: int = 4) -> str:
    """At least `digits` significant digits, with thousands separated and no exponent unless tiny."""
    if is_blank(value):
        return ""
    if math.isinf(value):
        return "infinite"
    if value == 0 or abs(value) < 1e-6:
        return f"{value + 0.0:.{digits - 1}g}"
    return f"{value:,.{max(digits - 1 - math.floor(math.log10(abs(value))), 0)}f}"


def fixed(value: Any, decimals: int = 3) -> str:
    """With so many decimals. Adding zero keeps a small negative number from showing as -0.000."""
    if is_blank(value) or math.isinf(value):
        return number(value)
    return f"{round(value, decimals) + 0.0:,.{decimals}f}"


def percent(value: Any, decimals: int = 1) -> str:
    return "" if is_blank(value) else f"{fixed(value * 100, decimals)}%"


def change(value: Any) -> str:
    """A percentage with its sign, unless it rounds to zero."""
    sign = "+" if not is_blank(value) and value >= 0.0005 else ""
    return sign + percent(value)


def p_value(value: Any) -> str:
    return "<0.001" if not is_blank(value) and value < 0.0005 else fixed(value)


def words(name: str) -> str:
    """A key such as `pure_premium`, as it is written in a sentence."""
    return name.replace("_", " ")


def counted(count: int, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def joined(items: Iterable[object]) -> str:
    """Years or ages, without the quotes that names get."""
    return ", ".join(map(str, items))


def rough(value: Any) -> str:
    """Two significant digits, for an amount that only ranks."""
    return "" if is_blank(value) else number(float(f"{value:.2g}"), 2)


def of_peril(peril: str, message: str) -> str:
    """Begin a message with the name of its peril, if it has one."""
    return f"{peril}: {message}" if peril and not message.startswith(f"{peril}: ") else message
