"""Devices that share, by the real `Asking`, on a local network."""

import math
from dataclasses import dataclass
from functools import partial

from benchmarks.simulation.device import Device
from benchmarks.simulation.network import Hop
from benchmarks.simulation.world import World
from cachedaemon.cells.geometry import (
    BLOCK_CELLS,
    FULL_LEVEL,
    MASK_BYTES,
    all_cells,
    block_count,
    cells_of,
)
from cachedaemon.cells.seeds import scheme_of, word_of
from cachedaemon.coding.placement import held_mask
from cachedaemon.device.contents.want import EVERY_CELL, Need
from cachedaemon.device.suppliers.neighbours.asking import Asking
from cachedaemon.device.suppliers.neighbours.neighbour import Neighbour
from cachedaemon.protocol import messages, sharing
from cachedaemon.protocol.levels import Levels
from cachedaemon.protocol.sharing import Stage, label_of

_TICK_SECONDS, _BEAT_SECONDS, _DELAY = 0.04, 0.2, 0.001
_HTTPS_BLOCK_SECONDS = 0.1


@dataclass
class Conduct:
    """How a device serves. Its fields may change during a run."""

    rate: float = 2e7
    """Bytes a second. At 0 it is frozen, and says nothing."""
    lies: bool = False
    emptied: bool = False
    """It has lost its cache, and still claims it."""


@dataclass(eq=False)
class _Connection:
    client: "SharingDevice"
    server: "SharingDevice"
    requests: list[sharing.AskCells]
    neighbour: Neighbour
    answering: bool = False
    told: list[sharing.Progress] | None = None
    told_at: float = -math.inf


class SharingDevice(Device):
    """With `rounds` false, it has HTTPS alone."""

    def __init__(self, world: World, level: int, hop: Hop | None = None, rounds: bool = True):
        name, seed = str(len(world.devices)), world.chance.getrandbits(64)
        super().__init__(name, seed, level, hop or Hop(), world.library, world.clock)
        self.conduct = Conduct()
        self.asking = Asking(name, self.wants, lambda: self._rounds.link, lambda: None)
        self.wants.suppliers.insert(0, self.asking)
        self.blamed: list[str] = []
        self.calls: dict[SharingDevice, _Connection] = {}
        self._world, self._level, self._has_rounds = world, level, rounds
        self._clients: list[_Connection] = []
        self._downloading = False
        world.devices[name] = self
        self.set_online(True)
        world.clock.after(world.chance.uniform(0, _TICK_SECONDS), self._beat)

    def set_online(self, online: bool) -> None:
        if self._has_rounds:
            (self._world.connect if online else self._world.disconnect)(self)
        elif online:
            self._listener.lose(None, self._clock.now)
        else:
            self._listener.disconnect()
        if not online:
            self._end_request()

    # As a client.

    def call(self, server: "SharingDevice") -> None:
        if server is self or server in self.calls or server.peer.id in self.blamed:
            return
        neighbour = Neighbour(
            server.peer.id, server.peer.id, partial(self._ask, server), self._blame
        )
        self.calls[server] = connection = _Connection(self, server, [], neighbour)
        server._clients.append(connection)
        self.asking.hear(neighbour, server._holdings(), self._clock.now)
        self.asking.join(neighbour)

    def hang_up(self, server: "SharingDevice") -> None:
        if connection := self.calls.pop(server, None):
            server._clients.remove(connection)
            self.asking.leave(connection.neighbour)

    def urge(self, number: int, block: int) -> None:
        asked = iter([(self._library.contents[number], block, EVERY_CELL)])
        self.wants.add(Need(asked, self._disk.files[number], urgent=True))

    def has(self, number: int, block: int) -> bool:
        return (number, block) in self.block_times

    def _blame(self, culprit: Neighbour) -> None:
        self.asking.bar(culprit)
        self.blamed.append(culprit.id)
        for server in [server for server in self.calls if server.peer.id == culprit.id]:
            self.hang_up(server)

    def _ask(self, server: "SharingDevice", message: messages.Message) -> None:
        assert isinstance(message, sharing.AskCells)
        self.calls[server].requests.append(message)
        self._clock.after(_DELAY, server._serve, self.calls[server])

    def _hear_neighbour(self, connection: _Connection, message: messages.Message) -> None:
        if self.calls.get(connection.server) is connection:
            self.asking.hear(connection.neighbour, message, self._clock.now)
            self._work()

    def _work(self) -> None:
        super()._work()
        self.asking.tick(self._clock.now)
        super()._work()

    def _use_https(self) -> None:
        if not self._downloading and self.on_https:
            self._downloading = True
            self._clock.after(_HTTPS_BLOCK_SECONDS, self._downloaded)

    def _downloaded(self) -> None:
        self._downloading = False
        if self._request:
            self._take_cells(BLOCK_CELLS)
        self._stir()
        self._work()

    # As a server.

    def _holdings(self) -> sharing.Holdings:
        levels = {
            label_of(content.id): FULL_LEVEL if number in self.finished else self._level
            for number, content in self._library.contents.items()
        }
        seed = self.peer.seed
        word = messages.to_word(word_of(seed))
        return sharing.Holdings(scheme_of(seed), word, Levels.of(levels).pack())

    def _stage(self, number: int, block: int) -> Stage:
        if self.has(number, block):
            return Stage.VERIFIED
        want = self.wants.find((number, block, False))
        return self.asking.stage(want) if want else Stage.UNWANTED

    def _progress(self, number: int) -> sharing.Progress:
        content = self._library.contents[number]
        stages = bytes(self._stage(number, b) for b in range(block_count(content.size)))
        packed = sharing.pack_stages(stages) if any(stages) else b""
        return sharing.Progress(label_of(content.id), 0, packed)

    def _beat(self) -> None:
        self._clock.after(_TICK_SECONDS, self._beat)
        self._work()
        current, now = list(map(self._progress, self._library.contents)), self._clock.now
        for each in self._clients if self.conduct.rate else ():
            if current != each.told or (self._needs and now > each.told_at + _BEAT_SECONDS):
                news = sharing.Receiving([p for p in current if p not in (each.told or ())])
                each.told, each.told_at = current, now
                self._clock.after(_DELAY, each.client._hear_neighbour, each, news)
            self._serve(each)

    def _serve(self, connection: _Connection) -> None:
        if connection.requests and self.conduct.rate and not connection.answering:
            request, connection.answering = connection.requests.pop(0), True
            answer = sharing.Cells(request.serial, list(map(self._cells, request.parts)))
            size = sum(len(data) for _, data in answer.parts)
            self.counters.bytes_to_neighbours += size
            self._clock.after(size / self.conduct.rate + _DELAY, self._answer, connection, answer)

    def _answer(self, connection: _Connection, answer: sharing.Cells) -> None:
        connection.answering = False
        connection.client._hear_neighbour(connection, answer)
        self._serve(connection)

    def _cells(self, part: sharing.Part) -> tuple[bytes, bytes]:
        number = next(n for n, c in self._library.contents.items() if c.id == part.content)
        block = self._library.block(number, part.block)
        mask = messages.from_mask(part.mask) & all_cells(len(block))
        if self._stage(number, part.block) != Stage.VERIFIED:
            level = 0 if self.conduct.emptied else self._level
            mask &= held_mask(self.peer.seed, part.content, part.block, level)
        data = cells_of(block, mask)
        if self.conduct.lies:  # Each in its own way, so that two lies do not cancel.
            data = data.translate(bytes((n + 1 + int(self.peer.id)) % 256 for n in range(256)))
        return mask.to_bytes(MASK_BYTES, "little"), data


def introduce(devices: list[SharingDevice]) -> None:
    for client in devices:
        for server in devices:
            client.call(server)
