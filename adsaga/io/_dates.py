"""Dates and times as people write them, read as days since 1970."""

import re
from datetime import UTC, datetime, timedelta

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from adsaga.io._numbers import matches

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_MONTH = rf"((?:{'|'.join(_MONTHS)})[a-z]*)\.?"
_YEAR = r"(\d{4}|\d\d)"
_TIME = r"(?:,?[ T](\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([ap]m)? ?(Z|UTC|[-+]\d\d(?::?\d\d)?)?)?"
# Each spelling with the order of its fields; None where that depends on the country.
_SPELLINGS = [
    (re.compile(rf"(?i)^{date}{_TIME}$"), order)
    for date, order in [
        (r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)", "ymd"),
        (rf"(\d\d?)[-/](\d\d?)[-/]{_YEAR}", None),
        (r"(\d\d?)\.(\d\d?)\.(\d{4})", "dmy"),
        (r"(\d\d)\.(\d\d)\.(\d\d)", "dmy"),
        (rf"(\d\d?)[- ]{_MONTH}[- ]{_YEAR}", "dmy"),
        (rf"{_MONTH} (\d\d?),? (\d{{4}})", "mdy"),
    ]
]


def resemble_dates(words: pa.Array) -> np.ndarray:
    return matches(words, "|".join(f"({pattern.pattern})" for pattern, _ in _SPELLINGS))


def parse_dates(words: pa.Array) -> dict[str, np.ndarray]:
    """For the day first and for the month first, the value of each word, or NaN."""
    found = resemble_dates(words)
    days = np.full((len(words), 2), np.nan)
    if found.any():
        days[found] = [_both_readings(word) for word in pc.filter(words, found).to_pylist()]
    return {"dmy": days[:, 0], "mdy": days[:, 1]}


def _both_readings(word: str) -> tuple[float, float]:
    for pattern, order in _SPELLINGS:
        if match := pattern.match(word):
            days = _days(match, order or "dmy")
            return days, days if order else _days(match, "mdy")
    return np.nan, np.nan


def _days(match: re.Match[str], order: str) -> float:
    *date, hours, minutes, seconds, half_day, zone = match.groups("")
    year, month, day = (date[order.index(field)] for field in "ymd")
    if len(year) == 2:
        year = ("19" if year >= "69" else "20") + year  # POSIX's rule
    hour = int(hours or 0)
    if half_day:
        hour = hour % 12 + 12 * (half_day.lower() == "pm")
    try:
        moment = datetime(
            int(year),
            int(month) if month.isdigit() else _MONTHS.index(month[:3].lower()) + 1,
            int(day),
            hour,
            int(minutes or 0),
            tzinfo=datetime.strptime(zone.replace(":", "").ljust(5, "0"), "%z").tzinfo
            if zone.startswith(("+", "-"))
            else UTC,
        )
    except ValueError:
        return np.nan
    return (moment - _EPOCH + timedelta(seconds=float(seconds or 0))) / timedelta(days=1)
