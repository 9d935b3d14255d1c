"""When to stop counting on a supplier, and when to try it again. No I/O.

A supplier's own code only reports that it works, fails or lies. Its `Record` turns those reports
into a `Standing`, by the `Terms` for its kind. Waits grow with the measured time of an answer, so
the same terms serve a local network and a satellite link.
"""

import math
import statistics
from collections import deque
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple


class Standing(Enum):
    UNTRIED = auto()
    """It has never worked, so there is nothing to wait for."""
    GOOD = auto()
    AWAITED = auto()
    """It has stopped, but the next supplier costs more. So what is not urgent waits."""
    GIVEN_UP = auto()
    """Its wants go to the next supplier, and it is tried again from time to time."""
    BARRED = auto()
    """It has given wrong bytes."""


class _Event(Enum):
    WORKS = auto()
    FAILS = auto()
    GRACE_ENDS = auto()
    LIES = auto()


_MOVES = {
    (Standing.UNTRIED, _Event.WORKS): Standing.GOOD,
    (Standing.GOOD, _Event.FAILS): Standing.AWAITED,
    (Standing.AWAITED, _Event.WORKS): Standing.GOOD,
    (Standing.AWAITED, _Event.GRACE_ENDS): Standing.GIVEN_UP,
    (Standing.GIVEN_UP, _Event.WORKS): Standing.GOOD,
    **{(standing, _Event.LIES): Standing.BARRED for standing in Standing},
}


@dataclass(frozen=True)
class Terms:
    grace: float
    """How long it is awaited."""
    retry_part: float
    """The pause before the next try, as a part of the time for which it has been out."""
    shortest_retry: float
    longest_retry: float
    relapse: float = 0.0
    """If it fails again this soon and has brought nothing, the same outage goes on."""


class Wait(NamedTuple):
    """How long an answer may take."""

    least: float
    answers: float
    """Or this many times what an answer usually takes, if that is longer."""

    def seconds(self, usual: float) -> float:
        return max(self.least, self.answers * usual)


def link_terms(grace: float) -> Terms:
    """Devices usually lose their link together, and over HTTPS each then costs as much as all did.
    Noticing that the link is back adds at most a tenth to an outage."""
    return Terms(grace, retry_part=0.1, shortest_retry=0.2, longest_retry=5, relapse=grace)


# Another holder or the origin can take over at once. One that keeps relapsing stays out longer.
NEIGHBOUR = Terms(grace=0, retry_part=1, shortest_retry=0, longest_retry=300, relapse=300)
# Requests to an origin whose control channel stands.
REQUESTS = Terms(grace=5, retry_part=0, shortest_retry=0.5, longest_retry=0.5)

PROBE_ANSWER = Wait(0.2, 1.5)
ROUND_SILENCE = Wait(0.4, 2)
# Until then, only the origin is asked for a content's block hashes.
ORIGIN_HASHES = Wait(0.3, 3)
# Of an origin that a user waits for, when the site lacks part of a file.
ORIGIN_SILENCE = Wait(4.0, 6)
# When all neighbours are slow, the fault is ours or the network's, and asking others does not help.
NEIGHBOUR_ANSWER = Wait(0.6, 4)
# When several neighbours owe their first answer, this device is probably the busy one.
FIRST_ANSWERS_SECONDS, LONGEST_ANSWER_SECONDS = 2.0, 5.0
# A neighbour that is silent for this long is called a second time at the same address. If its
# machine does not accept that call in time, the address is dead.
DOUBT_SECONDS, ACCEPT_SECONDS = 1.0, 2.5
# A block that a neighbour is fetching is not waited for once its transfers have stood still.
STANDSTILL_SECONDS = 10.0
# Devices that are further behind go first in a joint fill, so a long silence is usual.
FILL_SILENCE_SECONDS = 600.0
# A neighbour's disk may be at fault for wrong bytes, and have been mended by then.
BARRED_SECONDS = 3600.0


class Record:
    def __init__(self, terms: Terms, standing: Standing = Standing.GOOD) -> None:
        self.standing = standing
        self.grace_ends_at = -math.inf
        self._terms = terms
        self._back_at = -math.inf
        self._out_since: float | None = None
        self._out_before = 0.0
        """For how long it was out before its last relapse."""
        self._brought: int | None = None

    def works(self, now: float, brought: int = 0) -> None:
        """`brought` counts all the bytes that it has ever brought."""
        if self.standing in (Standing.AWAITED, Standing.GIVEN_UP):
            self._out_before, self._back_at, self._brought = self._out(now), now, brought
        self._out_since = None
        self._move(_Event.WORKS)

    def fails(self, now: float, brought: int = 0, shut_for: float = 0, late: float = 0) -> None:
        """It is sure to stay out for `shut_for`, and has been silent for `late` already."""
        if self._out_since is None:
            self._out_since = now - late
        if self.standing is Standing.GOOD:
            is_relapse = brought == self._brought and now - self._back_at < self._terms.relapse
            if not is_relapse:
                self._out_before, self.grace_ends_at = 0.0, now + self._terms.grace
        self._move(_Event.FAILS)
        self.tick(now + shut_for)

    def lies(self) -> None:
        self._move(_Event.LIES)

    def tick(self, now: float) -> None:
        if now >= self.grace_ends_at:
            self._move(_Event.GRACE_ENDS)

    def retry_seconds(self, now: float) -> float:
        terms = self._terms
        pause = terms.retry_part * self._out(now)
        return min(max(pause, terms.shortest_retry), terms.longest_retry)

    def _out(self, now: float) -> float:
        return self._out_before + (0 if self._out_since is None else now - self._out_since)

    def _move(self, event: _Event) -> None:
        self.standing = _MOVES.get((self.standing, event), self.standing)


class LinkSpeed:
    """How fast the origin has lately brought bytes, while it had some to bring."""

    _SAMPLE_SECONDS = 0.25
    # A shorter look would measure the wait for the first byte.
    _FEWEST_SAMPLES = 8
    # While a slow neighbour brings everything, the link is idle, and may have become faster.
    _KEPT_SECONDS = 300.0

    def __init__(self) -> None:
        self.rate: float | None = None
        """In bytes a second, if it is known."""
        self._samples: deque[tuple[float, int, float]] = deque(maxlen=40)
        self._looked_at, self._brought, self._was_owing = -math.inf, 0, False

    def is_due(self, now: float) -> bool:
        return now >= self._looked_at + self._SAMPLE_SECONDS

    def note(self, now: float, brought: int, is_owing: bool) -> None:
        """`brought` counts all the bytes that it has ever brought."""
        samples, seconds = self._samples, now - self._looked_at
        # After a longer gap, nobody knows whether it was owing all the time.
        if is_owing and self._was_owing and seconds < 4 * self._SAMPLE_SECONDS:
            samples.append((now, brought - self._brought, seconds))
        self._looked_at, self._brought, self._was_owing = now, brought, is_owing
        while samples and now > samples[0][0] + self._KEPT_SECONDS:
            samples.popleft()
        self.rate = None
        if len(samples) >= self._FEWEST_SAMPLES:
            self.rate = sum(size for _, size, _ in samples) / sum(took for *_, took in samples)


class NeighbourSpeed:
    """How fast one neighbour's last answers came."""

    def __init__(self) -> None:
        self._answers: deque[tuple[int, float]] = deque(maxlen=3)

    def note(self, size: int, seconds: float) -> None:
        if size:
            self._answers.append((size, seconds))

    def beats(self, link: LinkSpeed, late: float, request_bytes: int) -> bool:
        """Whether to wait for it rather than for the link, when its next answer is `late`.

        One that has fallen far behind its own pace may be frozen, however slow the link is.
        """
        if link.rate is None or not self._answers:
            return False
        size, seconds = map(sum, zip(*self._answers, strict=True))
        is_overdue = late > NEIGHBOUR_ANSWER.seconds(request_bytes * seconds / size)
        return size >= link.rate * seconds and not is_overdue


class NeighbourTimes:
    """How long neighbours have lately taken to answer."""

    def __init__(self) -> None:
        self._answers: deque[tuple[float, float]] = deque(maxlen=32)

    def note(self, now: float, seconds: float) -> None:
        self._answers.append((now, seconds))

    def patience(self, now: float, owing: int) -> float:
        """How long one may take, while `owing` of them have an answer to give."""
        recent = [seconds for at, seconds in self._answers if now - at < LONGEST_ANSWER_SECONDS]
        if recent:
            return min(NEIGHBOUR_ANSWER.seconds(statistics.median(recent)), LONGEST_ANSWER_SECONDS)
        return FIRST_ANSWERS_SECONDS if owing > 2 else NEIGHBOUR_ANSWER.least
