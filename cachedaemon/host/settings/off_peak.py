"""Off-peak windows: how they are written, and when they are open.

A window is open whenever the local wall clock reads a time inside it. So an hour that daylight
saving repeats is open twice, and one that it skips is not open at all. A window that crosses
midnight belongs to the weekday on which it starts.

As written, weekdays apply to the times that follow them, up to the next weekdays or a semicolon.
Times with no weekdays apply to every day, and weekdays with no times to the whole day.
"""

import re
import time
from dataclasses import dataclass
from typing import NamedTuple

from cachedaemon.errors import UserError

DAY = 24 * 60
EVERY_DAY = frozenset(range(7))

_NAMES = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_GROUPS = {"daily": "mon-sun", "weekday": "mon-fri", "weekend": "sat-sun"}
_DASH = re.compile(r"\s*(?:[-\u2010-\u2015\u2212]|\.\.|\bto\b|\buntil\b)\s*")
_CLOCK = r"([0-9]{1,2})(?:[:.h]([0-9]{2})(?::00)?)?(?: ?([ap])\.?m\.?)?"
_TIMES = re.compile(rf"{_CLOCK}-{_CLOCK}")
_TOKEN = re.compile(rf"{_TIMES.pattern}(?![^\s,])|[^\s,]+")
_MEND = "write it like 01:00-06:00, Mon-Fri 23:00-06:00, always or never"


class Window(NamedTuple):
    days: frozenset[int]
    """The weekdays on which it starts. Monday is 0."""
    start: int
    """Minutes after midnight."""
    length: int

    def __str__(self) -> str:
        end = (self.start + self.length - 1) % DAY + 1
        times = f"{self.start // 60:02}:{self.start % 60:02}-{end // 60:02}:{end % 60:02}"
        if self.days == EVERY_DAY:
            return times
        return ",".join(_NAMES[day][:3].title() for day in sorted(self.days)) + " " + times


def parse_windows(text: str) -> tuple[Window, ...]:
    plain = _DASH.sub("-", " ".join(text.lower().replace("\n", ";").split()))
    plain = re.sub(r"\band\b|&", ",", plain).replace("midnight", "12am").replace("noon", "12pm")
    windows = tuple(window for rule in plain.split(";") for window in _parse_rule(rule))
    if not windows:
        raise UserError(f"no window is given; {_MEND}")
    return windows


def _parse_rule(rule: str) -> list[Window]:
    windows: list[Window] = []
    days = EVERY_DAY
    days_lack_times = False
    for token in (match[0] for match in _TOKEN.finditer(rule)):
        if times := _TIMES.fullmatch(token):
            windows.append(Window(days, *_parse_times(times)))
            days_lack_times = False
        else:
            days = _parse_days(token) | (days if days_lack_times else frozenset())
            days_lack_times = True
    if days_lack_times:
        if windows:
            raise UserError(
                f"{rule.strip()!r} is ambiguous; put weekdays before their times, "
                "or after a semicolon to mean whole days"
            )
        windows.append(Window(days, 0, DAY))
    return windows


def _parse_days(token: str) -> frozenset[int]:
    word = token.rstrip(":.")
    ends = [_weekday(name) for name in _GROUPS.get(word.removesuffix("s"), word).split("-")]
    first, last = ends[0], ends[-1]
    if first is None or last is None or len(ends) > 2:
        raise UserError(f"{token!r} is neither a weekday nor a span of time; {_MEND}")
    return frozenset((first + step) % 7 for step in range((last - first) % 7 + 1))


def _weekday(word: str) -> int | None:
    days = [day for day, name in enumerate(_NAMES) if f"{name}s".startswith(word)]
    return days[0] if len(word) >= 2 and days else None


def _parse_times(times: re.Match[str]) -> tuple[int, int]:
    """The start and the length of a span, in minutes."""
    first_hour, first_minute, first_half, last_hour, last_minute, last_half = times.groups()
    # In `1-6am` the start shares the end's half of the day. In `11-6am` or `10-6` it may not.
    unclear_start = not first_half and _could_be_either_half(first_hour)
    unclear_end = not last_half and _could_be_either_half(last_hour)
    borrows = (unclear_start and last_half) or (unclear_end and first_half)
    bare = unclear_start and unclear_end and not first_minute and not last_minute
    if borrows:
        first_half = last_half = first_half or last_half
    start = _minute_of_day(times[0], first_hour, first_minute, first_half)
    end = _minute_of_day(times[0], last_hour, last_minute, last_half)
    if (borrows or bare) and end < start:
        raise UserError(f"{times[0]!r} is ambiguous; use 24-hour times, like 22:00-06:00")
    start %= DAY
    if start == end:
        raise UserError(f"{times[0]!r} ends when it starts; write always, never or 00:00-24:00")
    return start, (end - start - 1) % DAY + 1


def _could_be_either_half(hour: str) -> bool:
    return not hour.startswith("0") and int(hour) <= 12


def _minute_of_day(span: str, hour: str, minute: str | None, half: str | None) -> int:
    hours, minutes = int(hour), int(minute or 0)
    if minutes > 59 or hours * 60 + minutes > DAY or (half and not 1 <= hours <= 12):
        raise UserError(f"{span!r} has a time that no clock shows; {_MEND}")
    if half:
        hours = hours % 12 + (12 if half == "p" else 0)
    return hours * 60 + minutes


_WEEK = 7 * DAY
# Time zones change their offset only on a quarter of an hour.
_QUARTER_HOUR = 900
# A weekly window that daylight saving skips opens in the week after.
_HORIZON = 15 * DAY * 60


@dataclass(frozen=True)
class Schedule:
    windows: tuple[Window, ...]

    @property
    def always(self) -> bool:
        """Whether the windows leave no gap in the week."""
        ends = [start + length for start, length in self._spans()]
        return bool(ends) and all(self._minutes_to_wait(end) == 0 for end in ends)

    def is_open(self, now: float) -> bool:
        return bool(self.windows) and self._minutes_to_wait(_minute_of_week(now)) == 0

    def next_open(self, now: float) -> float | None:
        """The first Unix time from `now` on at which a window is open; None if there is none."""
        moment = now
        while self.windows and moment < now + _HORIZON:
            wait = self._minutes_to_wait(_minute_of_week(moment))
            if wait == 0:
                return moment
            next_quarter = (moment // _QUARTER_HOUR + 1) * _QUARTER_HOUR
            moment = min((moment // 60 + wait) * 60, next_quarter)
        return None

    def __str__(self) -> str:
        return "always" if self.always else "; ".join(map(str, self.windows)) or "never"

    def _spans(self) -> list[tuple[int, int]]:
        """Each opening in a week: its first minute, counted from Monday, and its length."""
        return [(day * DAY + w.start, w.length) for w in self.windows for day in w.days]

    def _minutes_to_wait(self, minute: int) -> int:
        return min(
            0 if (minute - start) % _WEEK < length else (start - minute) % _WEEK
            for start, length in self._spans()
        )


ALWAYS = Schedule((Window(EVERY_DAY, 0, DAY),))
NEVER = Schedule(())
NIGHT = Schedule((Window(EVERY_DAY, 60, 300),))


def parse_schedule(text: str) -> Schedule:
    """Read `always`, `never`, or windows such as `Mon-Fri 01:00-06:00, Sat,Sun 23:00-08:00`."""
    named = {"always": ALWAYS, "never": NEVER}.get(text.strip().lower())
    return named or Schedule(parse_windows(text))


def _minute_of_week(now: float) -> int:
    wall = time.localtime(now)
    return wall.tm_wday * DAY + wall.tm_hour * 60 + wall.tm_min
