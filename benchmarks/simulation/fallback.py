"""A device that notices outages, and whose HTTPS takes time and room on the link."""

from collections.abc import Callable
from typing import TYPE_CHECKING

from benchmarks.simulation.device import Device
from benchmarks.simulation.network import Hop
from cachedaemon.cells.geometry import CELL_BYTES
from cachedaemon.device.settings import DeviceSettings
from cachedaemon.protocol import messages

if TYPE_CHECKING:
    from benchmarks.simulation.world import World

_WATCH_SECONDS = 0.1
# The silence and the unanswered probes after which `LinkWatch` leaves the link.
_LEAVE_SECONDS = 1.4


class WatchfulDevice(Device):
    """It stands in for the sockets of `LinkWatch` and `Https`."""

    grace = DeviceSettings.link_wait

    def __init__(self, world: "World", name: str, seed: int, level: int, hop: Hop) -> None:
        super().__init__(name, seed, level, hop, world.library, world.clock)
        self._world, self._probe_at = world, 0.0
        self.listen(None)
        world.clock.after(world.chance.uniform(0, _WATCH_SECONDS), self._watch)

    def take_piece(self, size: int) -> int:
        """Returns the bytes that came."""
        came = self._take_cells(max(1, size // CELL_BYTES))
        self._work()
        return came

    def listen(self, send: Callable[[messages.Message], None] | None) -> None:
        if send:
            super().listen(send)
        else:
            self.send, now = None, self._clock.now
            self._listener.lose("silence", now, max(0, self._probe_at - now))
            self._work()

    def leave(self, seconds: float) -> None:
        """It stays off its link for at least this long."""
        self._probe_at = self._clock.now + seconds
        self._world.disconnect(self)

    def _demoted(self, seconds: float) -> None:
        self.leave(seconds)

    def _use_https(self) -> None:
        """The world gives it turns."""

    def _watch(self) -> None:
        now = self._clock.now
        self._clock.after(_WATCH_SECONDS, self._watch)
        self._listener.tick(now)
        self._work()
        if self.send:
            if self._receiver.silent_for(now) > _LEAVE_SECONDS and not self._probe():
                self.leave(0)
        elif now >= self._probe_at:
            self._probe_at = now + self._listener.record.retry_seconds(now)
            if self._probe():
                self._world.connect(self)

    def _probe(self) -> bool:
        return self._world.chance.random() < (1 - self._world.link.loss) * (1 - self.hop.loss)
