"""Dates in the review file, which may follow the review year."""

import re
from datetime import date
from typing import Annotated, Any
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from pydantic import AfterValidator, BeforeValidator

DATE_OF_A_YEAR = re.compile(r"\{year(?P<offset>[+-]\d)?\}-(?P<month>\d\d)-(?P<day>\d\d)")
COMMON_YEAR = 2023  # Not a leap year, so that a day of it is there in every year.


def date_in(written: date | str, year: int) -> date:
    """Fill the review year into a date such as `{year+1}-07-01`. A fixed date stays as it is."""
    if isinstance(written, date):
        return written
    match = DATE_OF_A_YEAR.fullmatch(written)
    assert match, "The review file was checked when it was read."
    return date(year + int(match["offset"] or 0), int(match["month"]), int(match["day"]))


def fixed_or_following(written: Any) -> date | str:
    """Read a fixed date, or check one that follows the review year."""
    text = str(written).replace(" ", "") if "{" in str(written) else str(written)
    try:
        if match := DATE_OF_A_YEAR.fullmatch(text):
            date(COMMON_YEAR, int(match["month"]), int(match["day"]))
            return text
        fixed = date.fromisoformat(re.sub(r"[T ]00:00(:00)?Z?$", "", text))
    except ValueError:
        raise ValueError(
            "Give a date such as 2025-12-31, or one that follows the review year: '{year}-12-31'."
        ) from None
    if not 1900 <= fixed.year < 2200:
        raise ValueError("Give a date between 1900 and 2199.")
    return fixed


def _known_zone(name: str) -> str:
    try:
        ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise ValueError(f"There is no time zone {name!r}. Use a name such as Europe/Zurich or UTC.") from None
    return name


TimeZone = Annotated[str, AfterValidator(_known_zone)]
ReviewDate = Annotated[date | str, BeforeValidator(fixed_or_following)]
