"""Dates, timestamps and times of day in text, as NumPy's dates and durations.

A date such as 01/02/2024 is read only if the whole column leaves one order of day, month and year possible.
"""

import contextlib
import datetime
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ftls_gpu._common.matrices import Array

_SECOND, _DAY = 10**9, 86_400 * 10**9
_EPOCH = datetime.date(1970, 1, 1).toordinal()
_MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
#: For each order, the places of the year, the month and the day among a date's three numbers.
_ORDERS = {"day first": (2, 1, 0), "month first": (2, 0, 1), "year first": (0, 1, 2)}

_CLOCK = (
    r"(?P<hour>\d{1,2}):(?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d)(?:[.,](?P<fraction>\d{1,9}))?)?"
    r" ?(?:(?P<half>[ap])\.?m\.?)?"
)
_ZONE = r"(?P<zone> ?(?:z|utc|gmt)?(?:(?P<sign>[-+])(?P<hours>[01]\d)(?::?(?P<minutes>[0-5]\d))?)?)"
_STAMP = re.compile(rf"(?P<date>[^:]{{6,40}}?)(?:(?:t|,? ){_CLOCK}{_ZONE})?")
_ELAPSED = re.compile(rf"(?:(?P<days>\d{{1,5}}) days?,? )?{_CLOCK}")
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_NUMBERS = re.compile(r"(\d{1,4})[-/.] ?(\d{1,2})[-/.] ?(\d{1,4})\.?")
#: The spellings whose order is plain.
_PLAIN = [
    re.compile(pattern)
    for pattern in (
        r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)",
        r"(?P<year>\d{4})[-/](?P<month>\d\d?)",
        r"(?P<year>\d{4})[-/ ](?P<month>[a-z]{3,9})[-/ ](?P<day>\d\d?)",
        r"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?[-/ ]?(?P<month>[a-z]{3,9})\.?,?[-/ ]?(?P<year>\d{4}|\d\d)",
        r"(?P<month>[a-z]{3,9})\.? (?P<day>\d\d?)(?:st|nd|rd|th)?,? (?P<year>\d{4})",
        r"(?P<month>[a-z]{3,9})\.?[- ](?P<year>\d{4})",
    )
]
_AS_ISO = "write the dates as YYYY-MM-DD"


class CellError(ValueError):
    """A cell that gives no time. ``place`` is its index, and the message goes on from the cell's text."""

    def __init__(self, place: int, problem: str) -> None:
        super().__init__(problem)
        self.place = place


class Parsed(NamedTuple):
    values: Array
    #: Whether the cells had time zones, so that ``values`` are in UTC.
    in_utc: bool = False


def parse(cells: Any) -> Parsed:
    """Read an Arrow array of text that has no nulls. Times of day with no date become durations since midnight."""
    import pyarrow

    for unit in "us", "ns":  # Arrow reads ISO 8601 far faster than Python does.
        for zone in None, "UTC":
            with contextlib.suppress(pyarrow.ArrowInvalid):
                cells[:1].cast(kind := pyarrow.timestamp(unit, zone))
                return Parsed(np.asarray(cells.cast(kind)), bool(zone))
    texts = [" ".join(cell.lower().split()) for cell in cells.to_pylist()]
    if _ELAPSED.fullmatch(texts[0]):
        found = _matches(_ELAPSED, texts, "is not a time of day, as the first is; spell them alike")
        return Parsed(_array([int(each["days"] or 0) * _DAY + _clock(each) for each in found], "m8"))
    found = _matches(_STAMP, texts, f"is not a date or a number; {_AS_ISO}")
    for place, each in enumerate(found):
        if bool(each["zone"]) != bool(found[0]["zone"]):
            has = "has a time zone, but the first has none" if each["zone"] else "has no time zone, but the first has"
            raise CellError(place, f"{has}; give all of them one, or none")
        if each["hour"] and _clock(each) > _DAY:
            raise CellError(place, "has no such hour; correct it")
    days = _days([each["date"] for each in found])
    times = [days[each["date"]] * _DAY + _clock(each) - _offset(each) for each in found]
    return Parsed(_array(times, "M8"), bool(found[0]["zone"]))


def _matches(pattern: re.Pattern[str], texts: Sequence[str], problem: str) -> list[re.Match[str]]:
    found = list(map(pattern.fullmatch, texts))
    if None in found:
        raise CellError(found.index(None), problem)
    return list(filter(None, found))


def _clock(found: re.Match[str]) -> int:
    """The nanoseconds since midnight."""
    hour, minute, second = (int(found[name] or 0) for name in ("hour", "minute", "second"))
    hour = hour % 12 + 12 * (found["half"] == "p") if found["half"] else hour
    return (3600 * hour + 60 * minute + second) * _SECOND + int((found["fraction"] or "").ljust(9, "0"))


def _offset(found: re.Match[str]) -> int:
    """The nanoseconds by which a timestamp's zone is ahead of UTC."""
    seconds = 3600 * int(found["hours"] or 0) + 60 * int(found["minutes"] or 0)
    return (-seconds if found["sign"] == "-" else seconds) * _SECOND


def _array(nanoseconds: Sequence[int], kind: str) -> Array:
    """Nanoseconds reach only the years 1678 to 2262, so times beyond those are held in microseconds."""
    if max(map(abs, nanoseconds)) < 2**63:
        return np.array(nanoseconds, np.int64).view(f"{kind}[ns]")
    return np.array([each // 1000 for each in nanoseconds], np.int64).view(f"{kind}[us]")


def _days(dates: list[str]) -> dict[str, int]:
    """Map each date to its days since 1970, in the only order of day, month and year that reads them all."""
    readings: dict[str, dict[str, int]] = {order: {} for order in _ORDERS}
    for date in dict.fromkeys(dates):
        possible = {order: day for order in _ORDERS if (day := _day(date, order)) is not None}
        if not possible:
            raise CellError(dates.index(date), f"is not a date or a number; {_AS_ISO}")
        if not possible.keys() & readings.keys():
            orders = f"has the {next(iter(possible))}, but an earlier date has the {next(iter(readings))}"
            raise CellError(dates.index(date), f"{orders}; {_AS_ISO}")
        readings = {order: days for order, days in readings.items() if order in possible}
        for order, days in readings.items():
            days[date] = possible[order]
    (order, days), *others = readings.items()
    for other, rival in others:
        if doubtful := next((date for date in days if days[date] != rival[date]), None):
            problem = f"may have the {order} or the {other}, and no other row settles which; {_AS_ISO}"
            raise CellError(dates.index(doubtful), problem)
    return days


def _day(date: str, order: str) -> int | None:
    """The days since 1970, or None if the text is no date. ``order`` applies only where the spelling leaves it open."""
    date = _WEEKDAY.sub("", date)
    if numbers := _NUMBERS.fullmatch(date):
        year, month, day = (numbers[place + 1] for place in _ORDERS["year first" if len(numbers[1]) == 4 else order])
    elif plain := next(filter(None, (pattern.fullmatch(date) for pattern in _PLAIN)), None):
        year, month, day = plain["year"], plain["month"], plain.groupdict().get("day", "1")
    else:
        return None
    if len(year) not in (2, 4):
        return None
    century = 0 if len(year) == 4 else 1900 if int(year) >= 69 else 2000  # as in POSIX
    month = next((str(number) for number, name in enumerate(_MONTHS, 1) if name.startswith(month)), month)
    try:
        return datetime.date(century + int(year), int(month), int(day)).toordinal() - _EPOCH
    except ValueError:
        return None
