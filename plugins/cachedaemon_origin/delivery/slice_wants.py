"""Holding back the wants for a slice until all who follow its body have asked. No I/O.

The devices that read an arriving body ask for each slice at nearly the same time, but the link is
idle and would serve the first before it heard the last. So a slice waits for every device that
wanted the one before it, which has the number before. Nothing else on the link waits.
"""

from collections.abc import Container
from dataclasses import dataclass, field

from cachetools import FIFOCache
from msgspec.structs import replace

from cachedaemon.protocol.messages import Want

LONGEST_WAIT = 0.6
_REMEMBERED_SLICES = 4096
_MOST_HELD = 10_000


@dataclass
class _Held:
    until: float
    wants: list[tuple[str, Want]] = field(default_factory=list)


class SliceWants:
    def __init__(self) -> None:
        self._wanters: FIFOCache[int, set[str]] = FIFOCache(_REMEMBERED_SLICES)
        self._held: dict[int, _Held] = {}
        self._count = 0

    def __bool__(self) -> bool:
        return bool(self._held)

    def hold(self, device: str, want: Want, slices: Container[int], now: float) -> Want:
        """Returns what is left of it."""
        taken = set()
        for span in (span for span in want.spans if span.number in slices):
            if (number := span.number) not in self._wanters and number not in self._held:
                self._wanters[number], self._held[number] = set(), _Held(now + LONGEST_WAIT)
            self._wanters.get(number, set()).add(device)
            if number in self._held and self._count < _MOST_HELD:
                taken.add(number)
        if not taken:
            return want
        parts = {number: Want([], want.urgent, [], want.gather, deadlines=[]) for number in taken}
        rest = replace(want, spans=[], deadlines=[])
        for span in want.spans:
            parts.get(span.number, rest).spans.append(span)
        for deadline in want.deadlines:
            parts.get(deadline.number, rest).deadlines.append(deadline)
        for number, part in parts.items():
            self._held[number].wants.append((device, part))
        self._count += len(parts)
        return rest

    def cancel(self, device: str, number: int | None = None) -> None:
        """Of one slice, or of all."""
        for each in self._held.keys() if number is None else self._held.keys() & {number}:
            held = self._held[each]
            kept = [want for want in held.wants if want[0] != device]
            self._count, held.wants = self._count - len(held.wants) + len(kept), kept

    def release(self, now: float) -> list[tuple[str, Want]]:
        released = []
        for number in sorted(self._held):
            expected, come = (self._wanters.get(n, set()) for n in (number - 1, number))
            is_complete = expected <= come and number - 1 not in self._held
            if is_complete or now >= self._held[number].until:
                released += self._held.pop(number).wants
        self._count -= len(released)
        return released
