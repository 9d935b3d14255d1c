"""Finding what a link carries, from what its devices say they received. No I/O.

The rate moves in steps, one each time most devices have reported on the current rate. At the start
it leaps up until the link is congested. After that, congestion lowers it to just under what got
through, and calm steps raise it, slowly at first.

The worst quarter of the devices is ignored. So is loss that slowing down does not cure, which is
the link's own. Any device may lie, so a rate lowered on one device's word holds only while that
device is alone in its rounds.
"""

import math
from dataclasses import dataclass
from statistics import median_high, median_low
from typing import NamedTuple

START_RATE = 1e6
MIN_RATE = 16e3
# Above this rate the link is not narrow, so the leaps at the start grow larger.
_FAST_RATE = 10e6
# Queueing that counts as congestion. It is above the jitter of a busy home device.
_QUEUE_SECONDS = 0.04
# With `--rate`, only this much queueing or loss lowers the rate.
_FIXED_QUEUE_SECONDS, _FIXED_LOSS = 1.0, 0.15
_MOST_RANDOM_LOSS = 0.3
# A device is too slow when it trails the others by this much for this long.
_SLOW_LOSS, _SLOW_QUEUE_SECONDS, _SLOW_FOR = 0.35, 3.0, 1.0
_ENOUGH_PACKETS = 16
# After a dip, each second without congestion makes the steps back up larger by this part of the
# rate. It goes by time because steps are seconds apart at a low rate.
_CLIMB_PER_SECOND = 0.25
# The first step up after congestion adds only this part, since each overshoot costs repairs.
_PROBE = 0.003
_MANY = 4


class Observation(NamedTuple):
    """One device's view of a stretch of packets."""

    first_sent: float
    delay: float
    """From sending the stretch's last packet to hearing about it."""
    expected: int
    received: int
    link_bytes: int
    """What the link was given during the stretch, for all devices."""
    seconds: float
    """How long the stretch took to arrive."""


@dataclass
class _Tally:
    expected: int = 0
    received: int = 0
    link_bytes: int = 0
    seconds: float = 0.0
    queue: float = 0.0

    @property
    def loss(self) -> float:
        return max(0.0, 1 - self.received / max(self.expected, 1))

    @property
    def offered(self) -> float:
        """The bytes a second that the link was given."""
        return self.link_bytes / max(self.seconds, 1e-4)


@dataclass
class _Path:
    base_delay: float = math.inf
    loss: float = 0.0
    queue: float = 0.0
    heard_at: float = 0.0
    slow_since: float | None = None


def _typical(values: list[float]) -> float:
    """Three in four are no worse than this."""
    return sorted(values)[(len(values) - 1) * 3 // 4]


def _link_queue(delays: list[float]) -> float:
    """How much of these delays is the link's queue. That delays all devices alike, whereas a busy
    device is late by an amount of its own. So the spread between devices is taken off."""
    if len(delays) < 4:  # Too few to show a scatter, or to outvote a liar.
        return _typical(delays)
    low = sorted(delays)[len(delays) // 4]
    return max(0.0, low - (_typical(delays) - low))


class RateControl:
    def __init__(self, ceiling: float | None) -> None:
        self.rate = ceiling or START_RATE
        """Bytes a second, headers included."""
        self._ceiling = ceiling
        self._paths: dict[str, _Path] = {}
        self._tallies: dict[str, _Tally] = {}
        self._changed_at = -math.inf
        self._random_loss = 0.0
        self._starting = ceiling is None
        self._start_again = False
        """The start ended on one device's word, and resumes when there are others to ask."""
        self._calm_steps = 0
        self._calm_seconds = 0.0
        self._usual = 0.0
        """The rate before a dip. It fades if the link stays slower."""
        self._slowed = self._slowed_enough = False
        """Whether the last step lowered the rate, and whether to no more than got through."""
        self._carried = 0.0
        """What got through when the link was last congested, until the rate is back there."""
        self._sole_witness: str | None = None
        """The device on whose word alone the last step was taken."""
        self._stepped_to = self._others_rate = self.rate
        """The rate after the last step, and the rate from before that device was sole witness."""

    @property
    def hoped_rate(self) -> float:
        """The rate to plan a round for. At the start, it will have risen before the round ends."""
        return max(self.rate, _FAST_RATE) if self._starting else self.rate

    def progress_seconds(self, reporters: int) -> float:
        if self._ceiling:
            return 0.3
        if self._starting and self.rate < _FAST_RATE:  # Each step up waits for two reports.
            return max(0.01, 0.0015 * reporters)
        return max(0.04, 0.005 * reporters)

    def expect(self, devices: list[str], now: float) -> None:
        """A round starts, and these will report their progress."""
        if self._start_again and len(devices) > 1:
            self._starting, self._start_again = True, False
        if self._sole_witness and devices != [self._sole_witness] and self.rate < self._others_rate:
            self.rate, self._changed_at, self._random_loss = self._others_rate, now, 0.0
            self._tallies.clear()

    def forget(self, device: str) -> None:
        self._paths.pop(device, None)
        self._tallies.pop(device, None)

    def observe_delay(self, device: str, delay: float) -> None:
        """For a round's first packet, which meets no queue and so shows the path's own delay."""
        path = self._paths.setdefault(device, _Path())
        path.base_delay = min(path.base_delay, delay)

    def observe(self, device: str, sample: Observation, now: float, has_company: bool) -> None:
        """`has_company` says that another device can be expected to give its view."""
        path = self._paths.setdefault(device, _Path())
        # Creeping upward lets the base follow a route that has become longer.
        path.base_delay = min(path.base_delay + 0.001 * sample.seconds, sample.delay)
        path.queue, path.heard_at = sample.delay - path.base_delay, now
        weight = min(1.0, sample.expected / (4 * _ENOUGH_PACKETS))
        path.loss += weight * (_Tally(sample.expected, sample.received).loss - path.loss)
        if sample.first_sent < self._changed_at:
            return  # These packets went out at the previous rate.
        tally = self._tallies.setdefault(device, _Tally())
        tally.expected += sample.expected
        tally.received += sample.received
        tally.link_bytes += sample.link_bytes
        tally.seconds += sample.seconds
        tally.queue = path.queue
        ready = [tally for tally in self._tallies.values() if tally.expected >= _ENOUGH_PACKETS]
        recent = len(self._recent(now))
        # With two reports the better one counts, so one false complaint cannot lower the rate.
        quorum = 2 if has_company or recent > 1 else 1
        if 4 * len(ready) >= 3 * recent - 2 and len(ready) >= quorum:
            sole_witness = device if len(ready) == 1 else None
            if sole_witness != self._sole_witness:
                self._sole_witness, self._others_rate = sole_witness, self._stepped_to
            self._step(ready)
            self._stepped_to = self.rate
            self._tallies.clear()
            self._changed_at = now

    def too_slow(self, device: str, now: float) -> str | None:
        """Why this device cannot keep up with the others, once that is certain."""
        path = self._paths[device]
        reason = None
        if path.loss > _SLOW_LOSS or path.queue > _SLOW_QUEUE_SECONDS:
            others = [other for other in self._recent(now) if other is not path] or [path]
            if path.loss > median_high(other.loss for other in others) + _SLOW_LOSS:
                reason = f"it lost {path.loss:.0%} of its packets while the others kept up"
            elif path.queue > median_high(other.queue for other in others) + _SLOW_QUEUE_SECONDS:
                reason = f"it fell {path.queue:.0f} s behind the others"
        if reason is None:
            path.slow_since = None
        elif path.slow_since is None:
            path.slow_since = now
        elif now - path.slow_since >= _SLOW_FOR:
            return reason
        return None

    def _recent(self, now: float) -> list[_Path]:
        return [path for path in self._paths.values() if now - path.heard_at < 1.0]

    def _step(self, tallies: list[_Tally]) -> None:
        loss = _typical([tally.loss for tally in tallies])
        queue = _link_queue([tally.queue for tally in tallies])
        offered = -_typical([-tally.offered for tally in tallies])
        packets = min(tally.expected for tally in tallies)

        # Loss that remains after slowing down, with no queue, is the link's own.
        if loss < self._random_loss:
            self._random_loss += 0.1 * (loss - self._random_loss)
        elif self._slowed_enough and queue < _QUEUE_SECONDS:
            self._random_loss = min(_MOST_RANDOM_LOSS, (self._random_loss + loss) / 2)
        chance = 2 * math.sqrt(max(self._random_loss, 0.005) / packets)
        excess = loss - self._random_loss - chance
        if self._ceiling:
            congested = excess > _FIXED_LOSS or queue > _FIXED_QUEUE_SECONDS
        else:
            congested = excess > (0.15 if self._starting else 0.01) or queue > _QUEUE_SECONDS

        self._slowed_enough = False
        if congested:
            self._slow_down(tallies, offered, loss, excess)
        # The rate rises only if most of it was used, and nearly all while a queue is forming.
        elif offered > (0.7 if queue < _QUEUE_SECONDS / 4 else 0.9) * self.rate:
            self._speed_up(min(tally.seconds for tally in tallies))
        self._slowed = congested

    def _slow_down(self, tallies: list[_Tally], offered: float, loss: float, excess: float) -> None:
        # After a leap past the link's limit, about half of the rate still arrives. If far less
        # does, the sender or the device has paused, which says nothing about the link.
        overshot = self._starting and offered > 0.4 * self.rate
        overloaded = overshot or excess > 0.01
        carried = offered * min(1.0, (1 - loss) / (1 - self._random_loss))
        if len(tallies) >= _MANY:
            # `offered` and `loss` are each from a poor device, so their product is too low.
            through = median_low(tally.offered * (1 - tally.loss) for tally in tallies)
            carried = max(carried, min(through / (1 - self._random_loss), 1.25 * carried))
        # Heavy overload leaves a full queue. It must drain, or it would pass for the path's delay.
        margin = 0.75 if excess > _MOST_RANDOM_LOSS else 0.93
        # Delay alone, seen once, may only mean that a device was busy, so the rate falls less.
        least = self.rate * (0.2 if overloaded else 0.5 if self._slowed else 0.75)
        self._carried = min(self.rate, carried)
        self._usual = 0.0 if self._starting else max(self.rate, 0.9 * self._usual)
        self.rate = max(MIN_RATE, least, margin * self._carried)
        self._slowed_enough = self.rate <= max(self._carried, MIN_RATE)
        self._calm_steps, self._calm_seconds = 0, 0.0
        if self._starting and (overloaded or self._slowed):
            self._starting, self._start_again = False, len(tallies) == 1

    def _speed_up(self, seconds: float) -> None:
        self._calm_steps += 1
        self._calm_seconds += seconds
        leap = 1.6 if self.rate < _FAST_RATE else 2.2
        climb = min(2.0, 1 + _CLIMB_PER_SECOND * self._calm_seconds)
        regained = min(climb * self.rate, 0.9 * self._usual)
        self.rate *= leap if self._starting else min(1.25, 1 + _PROBE * self._calm_steps**2)
        self.rate, self._carried = max(self.rate, regained, 0.98 * self._carried), 0.0
        self.rate = min(self.rate, self._ceiling or math.inf)
