"""What one device's deliveries would have cost with an ordinary cache, and with none.

The origin counts the blocks that it is asked for, at once. It never hears of those that came from
neighbours or from the device's own disk, so a device also says later what it has delivered in
all. Either count may be ahead, and the greater one holds. A device of an earlier release says
nothing. What unpacking gains is known only to the device, and comes on top.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

from cachedaemon.protocol.messages import UNPACKED, Source
from cachedaemon_origin.stats import Counters

OTHER = "other"
"""Stands for the sources that only a later release knows."""
_KNOWN = {source.value for source in Source}
# A device with an ordinary cache has these too.
_OWN = (Source.CACHE, Source.FILES)


@dataclass
class _Total:
    seen: int = 0
    told: int = 0

    def add(self, seen: int = 0, told: int = 0) -> int:
        """Returns how much the greater count has grown."""
        before = max(self.seen, self.told)
        self.seen, self.told = self.seen + seen, self.told + told
        return max(self.seen, self.told) - before


@dataclass
class Baselines:
    """For one connection."""

    _no_cache: _Total = field(default_factory=_Total)
    _ordinary: _Total = field(default_factory=_Total)
    _device_tells: bool = False

    def see(self, counters: Counters, requested: int, uncached: int) -> None:
        counters.no_cache_bytes += self._no_cache.add(seen=requested)
        counters.ordinary_cache_bytes += self._ordinary.add(seen=uncached)

    def see_https(self, counters: Counters, blocks: int, sent: int) -> None:
        """A block may be fetched in several pieces, so the size of the `blocks` is only a guess."""
        self.see(counters, sent if self._device_tells else blocks, sent)

    def hear(self, counters: Counters, sources: Mapping[str, int]) -> None:
        self._device_tells = True
        for source, size in sources.items():
            name = source if source in _KNOWN else OTHER
            counters.delivered_bytes[name] = counters.delivered_bytes.get(name, 0) + size
            if source in UNPACKED:
                counters.no_cache_bytes += size
                counters.ordinary_cache_bytes += size
                continue
            counters.no_cache_bytes += self._no_cache.add(told=size)
            if source not in _OWN:
                counters.ordinary_cache_bytes += self._ordinary.add(told=size)
