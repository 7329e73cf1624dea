"""Dates as years with a fraction. Every month is a twelfth, so that 1 July is the middle of the year."""

import calendar
from datetime import date, timedelta


def as_time(day: date) -> float:
    """The start of a day, in years."""
    return day.year + (day.month - 1 + (day.day - 1) / calendar.monthrange(day.year, day.month)[1]) / 12


def as_day(time: float) -> date:
    """The day whose start is nearest to a time."""
    months, fraction = divmod(12 * time, 1)
    year, month = int(months // 12), int(months % 12) + 1
    return date(year, month, 1) + timedelta(days=round(fraction * calendar.monthrange(year, month)[1]))
