"""The times and sizes in a log, as servers and spreadsheets write them."""

import re
from datetime import date
from enum import StrEnum
from functools import lru_cache
from typing import NamedTuple

from cachedaemon.errors import UserError
from cachedaemon.host.units import parse_size
from cachedaemon.protocol.limits import MAX_FILE_BYTES

DAY = 86_400
_EPOCH = date(1970, 1, 1).toordinal()
_SPREADSHEET_EPOCH = date(1899, 12, 30).toordinal()
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MOMENT = re.compile(
    r"\[?(?P<date>.{6,40}?)(?:,? |[T:_])(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d{1,9})?))?"
    r" ?(?:([ap])\.?m\.?)? ?(?:Z|UTC|GMT)? ?(?:([+-])(\d\d):?(\d\d)?)?(?: UTC)?\]?",
    re.IGNORECASE | re.ASCII,
)
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*")
_DECIMAL = re.compile(r"\d{1,19}(?:[.,]\d{1,20})?", re.ASCII)
_GROUPED = re.compile(
    r"([1-9]\d{0,2}([,.'\u2019 _])\d{3}(?:\2\d{3}){0,5})(?:(?!\2)[.,]0+)?", re.ASCII
)
# With fewer digits, a spreadsheet has rounded the seconds away.
_SCIENTIFIC_TIME = re.compile(r"\d\.\d{9,20}e\+?\d\d?", re.IGNORECASE | re.ASCII)
_SCIENTIFIC = re.compile(r"\d(?:[.,]\d{1,20})?e\+?\d\d?", re.IGNORECASE | re.ASCII)


class DateOrder(StrEnum):
    DAY_FIRST = "day-first"
    MONTH_FIRST = "month-first"


class Moment(NamedTuple):
    """Seconds since 1970, under each reading of the date. An impossible reading is None."""

    day_first: float | None
    month_first: float | None
    has_seconds: bool = True


@lru_cache(maxsize=1024)
def parse_moment(text: str) -> Moment | None:
    text = " ".join(text.split())
    if found := _MOMENT.fullmatch(text):
        day, hour, minute, second, half, sign, zone_hours, zone_minutes = found.groups()
        hours, seconds = int(hour), float((second or "0").replace(",", "."))
        if hours > (12 if half else 24) or int(minute) > 59 or seconds >= 61:
            return None
        if half:
            hours = hours % 12 + (12 if half in "pP" else 0)
        seconds += 3600 * hours + 60 * int(minute)
        if sign:
            seconds -= int(sign + "1") * (3600 * int(zone_hours) + 60 * int(zone_minutes or 0))
        first, other = (None if d is None else d * DAY + seconds for d in _parse_date(day))
        return None if first is None and other is None else Moment(first, other, bool(second))
    plain = _ungrouped(text) if len(text) > 12 else text
    if not _DECIMAL.fullmatch(plain) and not _SCIENTIFIC_TIME.fullmatch(plain):
        return None
    number = float(plain.replace(",", "."))
    if 20_000 < number < 80_000 and not plain.isdigit():
        seconds = round((number + _SPREADSHEET_EPOCH - _EPOCH) * DAY, 2)
        return Moment(seconds, seconds)
    # From 1973 to 2096, the counts of seconds and of their thousandths cannot be confused.
    for ticks in (1, 1e3, 1e6, 1e9):
        if 1e8 <= (seconds := number / ticks) < 4e9:
            return Moment(seconds, seconds)
    return None


@lru_cache(maxsize=1024)
def _parse_date(text: str) -> tuple[int | None, int | None]:
    """Days since 1970, with the day read first and with the month read first."""
    words = re.findall(r"[0-9]+|[a-z]+", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text.lower()))
    words = [word for word in words if not _WEEKDAY.match(word)]
    numbers = [int(word) for word in words if word.isdigit()]
    months = [_MONTHS.index(word[:3]) + 1 for word in words if word[:3] in _MONTHS]
    if len(words) != 3 or len(numbers) + len(months) != 3 or len(months) > 1:
        return None, None
    if numbers[0] > 999:
        day = _day_number(numbers[0], (months or numbers[1:])[0], numbers[-1])
        return day, day
    year = numbers[-1] + (2000 if numbers[-1] < 100 else 0)
    if months:
        day = _day_number(year, months[0], numbers[0])
        return day, day
    return _day_number(year, numbers[1], numbers[0]), _day_number(year, numbers[0], numbers[1])


def _day_number(year: int, month: int, day: int) -> int | None:
    try:
        return date(year, month, day).toordinal() - _EPOCH
    except (ValueError, OverflowError):
        return None


def parse_bytes(text: str) -> int | None:
    """Both 1,234 and 1.234 have a thousands separator. Any other fraction is rounded."""
    text = " ".join(text.split())
    if text == "-":
        return 0
    plain = _ungrouped(text.removeprefix("+"))
    if _DECIMAL.fullmatch(plain) or _SCIENTIFIC.fullmatch(plain):
        number = float(plain.replace(",", "."))
        return round(number) if number <= MAX_FILE_BYTES else None
    try:
        size = parse_size(text)
    except UserError:
        return None
    return size if size <= MAX_FILE_BYTES else None


def _ungrouped(text: str) -> str:
    grouped = _GROUPED.fullmatch(text)
    return grouped[1].replace(grouped[2], "") if grouped else text
