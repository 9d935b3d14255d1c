"""A device that notices outages, and whose HTTPS takes time and room on the link."""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import TYPE_CHECKING

from benchmarks.simulation.device import Device
from benchmarks.simulation.network import Hop
from cachedaemon.cells.geometry import CELL_BYTES, bits
from cachedaemon.device.receiving.assembler import Key
from cachedaemon.device.receiving.outage import Outage
from cachedaemon.device.settings import DeviceSettings
from cachedaemon.protocol import messages

if TYPE_CHECKING:
    from benchmarks.simulation.world import World

_WATCH_SECONDS = 0.1
# The silence and the unanswered probes after which `LinkWatch` leaves the link.
_LEAVE_SECONDS = 1.4


class WatchfulDevice(Device):
    """Does what `LinkWatch` and `HttpsFetcher` do, by the same `Outage`."""

    def __init__(self, world: "World", name: str, seed: int, level: int, hop: Hop) -> None:
        super().__init__(name, seed, level, hop, world.library, world.clock)
        self._world = world
        self._outage = Outage(DeviceSettings.link_wait, world.clock.now)
        self._direct: set[Key] = set()
        self._probe_at = self._shut_until = 0.0
        world.clock.after(world.chance.uniform(0, _WATCH_SECONDS), self._watch)

    @property
    def on_https(self) -> bool:
        return next(self._for_https(), None) is not None

    def take_piece(self, size: int) -> int:
        """Returns the bytes that came."""
        key, before = next(self._for_https()), self.counters.bytes_from_https
        cells = islice(bits(self._assembler.needs(key)), max(1, size // CELL_BYTES))
        self._fetch(key, sum(1 << cell for cell in cells))
        self._pass_on()
        return self.counters.bytes_from_https - before

    def listen(self, send: Callable[[messages.Message], None] | None) -> None:
        if send:
            self._outage.end(self._clock.now, self.counters.bytes_from_packets)
        super().listen(send)

    def hear(self, message: messages.Message) -> None:
        if isinstance(message, messages.Demote):
            self.demotions.append(message.reason)
            self._leave(message.seconds)
        else:
            super().hear(message)

    def fetch_directly(self, keys: list[Key]) -> None:
        if self.send:
            self._direct.update(keys)

    def _for_https(self) -> Iterator[Key]:
        now, wait_until = self._clock.now, self._outage.wait_until
        waiting = max(now, self._shut_until) < wait_until
        keys = sorted(self._direct) if self.send or waiting else self._assembler.partials
        return filter(self._assembler.needs, keys)

    def _leave(self, away: float) -> None:
        self.flush()
        self._outage.begin(self._clock.now, self.counters.bytes_from_packets)
        self._world.disconnect(self)
        self._probe_at = self._shut_until = self._clock.now + away

    def _watch(self) -> None:
        now = self._clock.now
        self._clock.after(_WATCH_SECONDS, self._watch)
        if self.send:
            if self._receiver.silent_for(now) > _LEAVE_SECONDS and not self._probe():
                self._leave(0)
        elif now >= self._probe_at:
            self._probe_at = now + self._outage.retry_seconds(now)
            if self._probe():
                self._world.connect(self)

    def _probe(self) -> bool:
        return self._world.chance.random() < (1 - self._world.link.loss) * (1 - self.hop.loss)
