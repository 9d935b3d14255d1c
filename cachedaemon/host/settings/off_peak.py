"""Off-peak windows.

A window is open whenever the local wall clock reads a time inside it. So an hour that daylight
saving repeats is open twice, and one that it skips is not open at all. A window that crosses
midnight belongs to the weekday on which it starts.
"""

import time
from dataclasses import dataclass

from cachedaemon.host.settings.window_text import DAY, EVERY_DAY, Window, parse_windows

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
