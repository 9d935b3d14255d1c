"""What a request is worth, given how often the same device has made it. No I/O.

Otherwise one device could decide what the whole site caches, by mistake or on purpose.
"""

import math

# The nth request is worth 1 / sqrt(n), and those after this one nothing: under 7 in all.
_MOST_REPEATS = 16
# Past this many pairs of device and content, each device keeps to an equal part of them.
MOST_PAIRS = 500_000


class Repeats:
    def __init__(self, half_life: float) -> None:
        self._half_life = half_life
        self._halved_at: float | None = None
        self._seen: dict[str, dict[int, int]] = {}
        self._pairs = 0

    def worth(self, device: str, number: int, now: float) -> float:
        self._forget(now)
        seen = self._seen.setdefault(device, {})
        before = seen.get(number, 0)
        crowded = self._pairs >= MOST_PAIRS and len(seen) * len(self._seen) >= MOST_PAIRS
        if before >= _MOST_REPEATS or (crowded and not before):
            return 0.0
        seen[number] = before + 1
        if not before:
            self._pairs += 1
        return 1 / math.sqrt(before + 1)

    def _forget(self, now: float) -> None:
        if self._halved_at is None:
            self._halved_at = now
        if (halvings := int((now - self._halved_at) / self._half_life)) > 0:
            self._halved_at = now
            self._seen = {
                device: {number: n >> halvings for number, n in seen.items() if n >> halvings}
                for device, seen in self._seen.items()
            }
            self._pairs = sum(map(len, self._seen.values()))
