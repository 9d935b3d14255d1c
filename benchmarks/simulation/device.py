"""A device: the real table of wants and its suppliers, driven by the simulated clock."""

import io
from collections.abc import Callable
from functools import partial
from itertools import islice

from benchmarks.simulation.content import Library
from benchmarks.simulation.disk import MemoryDisk, MemoryFile
from benchmarks.simulation.network import Clock, Hop
from cachedaemon.cells.geometry import BLOCK_BYTES, BLOCK_CELLS, bits, cells_of
from cachedaemon.device.contents.assembler import Assembler, Spool
from cachedaemon.device.contents.want import EVERY_CELL, Need
from cachedaemon.device.contents.wants import Wants
from cachedaemon.device.stats import Counters
from cachedaemon.device.suppliers.https_queue import HttpsQueue, Request
from cachedaemon.device.suppliers.rounds.listener import Listener
from cachedaemon.device.suppliers.rounds.receiver import Receiver
from cachedaemon.device.suppliers.rounds.supplier import Rounds
from cachedaemon.host.troubles import Troubles
from cachedaemon.protocol import messages
from cachedaemon.protocol.levels import Levels
from cachedaemon.protocol.messages import Link
from cachedaemon_origin.delivery.backlog import Peer

_TICK_SECONDS = 0.05
# So little that blocks are put together both in memory and in files.
_MEMORY_BYTES = 2 * BLOCK_BYTES


class _Unlogged(Troubles):
    def set(self, topic: str, text: str | None) -> None:
        pass


class Device:
    """Its HTTPS takes no time, and it never waits for a link that it has lost."""

    grace = 0.0

    def __init__(
        self, name: str, seed: int, level: int, hop: Hop, library: Library, clock: Clock
    ) -> None:
        levels = Levels.of(dict.fromkeys(library.contents, level))
        cache_size = library.catalog.manifest.total_bytes * level // 256
        self.peer = Peer(name, seed, cache_size, levels, level)
        self.hop, self.counters = hop, Counters()
        self.send: Callable[[messages.Message], None] | None = None
        """Its control channel, while it is on the shared link."""
        self.finished: dict[int, float] = {}
        """When each file became whole."""
        self.block_times: dict[tuple[int, int], float] = {}
        self.demotions: list[str] = []
        self._library, self._clock, self._disk = library, clock, MemoryDisk(library, seed, level)
        self._needs: dict[int, Need] = {}
        self._ticking = self._is_stirred = False
        self.reboot()

    @property
    def satisfied(self) -> bool:
        return not self._needs

    @property
    def wrong_blocks(self) -> int:
        return self.counters.blocks_rejected

    def output(self, number: int) -> bytes:
        return self._disk.files[number].bytes.getvalue()

    def reboot(self) -> None:
        """Only checked blocks outlive the process."""
        assembler = Assembler(self._disk, Spool(io.BytesIO()), _MEMORY_BYTES)
        self.wants = wants = Wants(self._disk, assembler, self.counters, self._stir, self._stir)
        self._rounds, self._https = Rounds(wants, self._tell), HttpsQueue(wants, lambda: None)
        wants.suppliers = [self._rounds, self._https]
        self._receiver = Receiver(wants, self._rounds, self._disk, self._tell, self.counters)
        self._listener = Listener(
            self._rounds, self._receiver, self._tell, self.grace, self.counters, _Unlogged()
        )
        self._request: Request | None = None
        for number in self._needs:
            self._need(number)

    def listen(self, send: Callable[[messages.Message], None] | None) -> None:
        self.send = send
        if send:
            self._listener.gain(Link.MULTICAST, self._clock.now)
        else:
            self._listener.disconnect()
        self._work()

    def get(self, number: int) -> None:
        if number not in self._needs and number not in self.finished:
            self._disk.files.setdefault(number, MemoryFile(self._library.data[number]))
            self._need(number)
            self._work()

    def cancel(self, number: int) -> None:
        if need := self._needs.pop(number, None):
            self.wants.remove(need)
            self._work()

    def hear(self, message: messages.Message) -> None:
        if isinstance(message, messages.Demote):
            self.demotions.append(message.reason)
            self._demoted(message.seconds)
        else:
            self._listener.hear(message, self._clock.now)
        self._work()

    def receive(self, burst: list[bytes]) -> None:
        self._receiver.receive(burst, self._clock.now)
        self._work()

    def flush(self) -> None:
        self._receiver.flush()
        self._work()

    def _demoted(self, seconds: float) -> None:
        self.send = None
        self._listener.lose("demoted", self._clock.now, seconds)

    def _tell(self, message: messages.Message) -> None:
        """The world itself puts a device on its link and takes it off."""
        if self.send and not isinstance(message, messages.Listen):
            self.send(message)

    def _need(self, number: int) -> None:
        content, file = self._library.contents[number], self._disk.files[number]
        unasked = ((content, block, EVERY_CELL) for block in sorted(file.lacking))
        self._needs[number] = Need(unasked, file, on_change=partial(self._note_blocks, number))
        self.wants.add(self._needs[number])

    def _note_blocks(self, number: int) -> None:
        lacking, now = self._disk.files[number].lacking, self._clock.now
        for block in range(-(-len(self._library.data[number]) // BLOCK_BYTES)):
            if block not in lacking:
                self.block_times.setdefault((number, block), now)
        if not lacking:
            self.finished[number] = now

    def _stir(self) -> None:
        self._is_stirred = True

    def _work(self) -> None:
        """What `Pipeline` does."""
        while self._is_stirred:
            self._is_stirred = False
            self.wants.advance(self._clock.now)
            self._use_https()
            for _ in self.wants.check():
                pass
        for number in self._needs.keys() & self.finished.keys():
            self.wants.remove(self._needs.pop(number))
        if self._receiver.busy and not self._ticking:
            self._ticking = True
            self._clock.after(_TICK_SECONDS, self._tick)

    def _tick(self) -> None:
        self._ticking = False
        self._receiver.tick(self._clock.now)
        self._work()

    def _use_https(self) -> None:
        while self.on_https:
            self._take_cells(BLOCK_CELLS)

    @property
    def on_https(self) -> bool:
        """Whether it has a request under way. It makes one if it can."""
        if not self._request and self._rounds.link:
            self._request = self._https.take(False, self._end_request)
        return self._request is not None

    def _take_cells(self, most: int) -> int:
        """The next cells of its request, from one block. Returns their bytes."""
        assert self._request
        (number, block, _), to_come = next(iter(self._request.to_come.items()))
        mask = sum(1 << cell for cell in islice(bits(to_come), most))
        data = cells_of(self._library.block(number, block), mask)
        self._https.receive(self._request, (self._library.contents[number], block, mask), data)
        if not self._request.to_come:
            self._end_request()
        return len(data)

    def _end_request(self) -> None:
        if self._request:
            self._https.end(self._request)
        self._request = None
