"""A device: the real receiver and assembler, with memory for a disk."""

import io
from collections import defaultdict
from collections.abc import Callable

from benchmarks.simulation.content import Library
from benchmarks.simulation.network import Clock, Hop
from cachedaemon.cells.geometry import (
    BLOCK_BYTES,
    CELL_BYTES,
    all_cells,
    bits,
    block_count,
    block_size,
)
from cachedaemon.coding.placement import block_ranks, held_mask
from cachedaemon.device.receiving.assembler import Assembler, Cancel, Key, Spool
from cachedaemon.device.receiving.round_receiver import Receiver
from cachedaemon.device.stats import Counters
from cachedaemon.protocol import messages
from cachedaemon.protocol.levels import Levels
from cachedaemon.protocol.portions import Portions
from cachedaemon_origin.delivery.backlog import Peer

_TICK_SECONDS = 0.05
# So little that blocks are put together both in memory and in files.
_MEMORY_BYTES = 2 * BLOCK_BYTES


class Device:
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
        self.block_times: dict[Key, float] = {}
        self.wrong_blocks = 0
        self.demotions: list[str] = []
        self._level, self._library, self._clock = level, library, clock
        self._files: defaultdict[int, io.BytesIO] = defaultdict(io.BytesIO)
        self._lacking: dict[int, set[int]] = {}
        self._ticking = False
        self.reboot()

    @property
    def satisfied(self) -> bool:
        return not self._lacking

    @property
    def in_round(self) -> bool:
        return self._receiver.busy

    def output(self, number: int) -> bytes:
        return self._files[number].getvalue()

    def reboot(self) -> None:
        """Only checked blocks outlive the process."""
        self._assembler = Assembler(self, Spool(io.BytesIO()), _MEMORY_BYTES)
        self._receiver = Receiver(self._assembler, self.counters)
        for number in self._lacking:
            self._expect(number)

    def listen(self, send: Callable[[messages.Message], None] | None) -> None:
        self.send = send
        self._receiver.reset()
        self._pass_on()
        self._want(list(self._assembler.partials), gather=False)

    def get(self, number: int) -> None:
        if number not in self._lacking and number not in self.finished:
            self._lacking[number] = set(range(block_count(self._library.contents[number].size)))
            self._want(self._expect(number), gather=True)
            self._pass_on()

    def cancel(self, number: int) -> None:
        blocks = self._lacking.pop(number, set())
        for block in blocks:
            self._assembler.forget((number, block))
        if self.send:
            self.send(messages.Cancel([messages.Span(number, block, 1) for block in blocks]))

    def hear(self, message: messages.Message) -> None:
        match message:
            case messages.Round():
                self._receiver.announce(message, self._clock.now)
            case messages.End():
                self._receiver.end(message.round)
            case messages.Direct():
                self.fetch_directly(
                    [key for key in self._assembler.partials if key[0] in message.numbers]
                )
            case messages.Demote():
                self.demotions.append(message.reason)
                self.listen(None)
                self.fetch_directly(list(self._assembler.partials))
        self._pass_on()

    def receive(self, burst: list[bytes]) -> None:
        self._receiver.receive(burst, self._clock.now)
        self._pass_on()

    def flush(self) -> None:
        self._receiver.flush()
        self._pass_on()

    def _expect(self, number: int) -> list[Key]:
        content = self._library.contents[number]
        keys = [(number, block) for block in sorted(self._lacking[number])]
        for key in keys:
            length = block_size(content.size, key[1])
            held = held_mask(self.peer.seed, content.id, key[1], self._level)
            self._assembler.expect(key, length, held & all_cells(length))
        return keys

    def _want(self, keys: list[Key], gather: bool) -> None:
        spans = [
            messages.Span(*key, 1, self._level, messages.join_masks([needs]))
            for key in keys
            if (needs := self._assembler.needs(key))
        ]
        if self.send and spans:
            self.send(messages.Want(spans, gather=gather))
        elif self.demotions:
            self.fetch_directly(keys)

    def fetch_directly(self, keys: list[Key]) -> None:
        """HTTPS, which loses nothing. It takes no time here."""
        for key in keys:
            self._fetch(key, self._assembler.needs(key))

    def _fetch(self, key: Key, cells: int) -> None:
        data = b"".join(self._cell(*key, cell) for cell in bits(cells))
        self.counters.bytes_from_https += len(data)
        self._assembler.add_cells(key, cells, data)

    def _pass_on(self) -> None:
        outbox, self._receiver.outbox = self._receiver.outbox, []
        for message in outbox if self.send else ():
            self.send(message)
        whole, self._assembler.whole = self._assembler.whole, []
        for key in whole:
            if key in self._assembler.partials:
                self._accept(key)
        if self._receiver.busy and not self._ticking:
            self._ticking = True
            self._clock.after(_TICK_SECONDS, self._tick)

    def _tick(self) -> None:
        self._ticking = False
        self._receiver.tick(self._clock.now)
        self._pass_on()

    def _accept(self, key: Key) -> None:
        """A real device would fetch a wrong block again, which would hide a fault in coding."""
        number, block = key
        start, data = block * BLOCK_BYTES, self._assembler.block(key) or b""
        self.wrong_blocks += data != self._library.data[number][start : start + BLOCK_BYTES]
        self.write(number, start, data)
        self._assembler.forget(key)
        self._lacking[number].remove(block)
        self.block_times[key] = self._clock.now
        if not self._lacking[number]:
            del self._lacking[number]
            self.finished[number] = self._clock.now

    def _cell(self, number: int, block: int, cell: int) -> bytes:
        start = block * BLOCK_BYTES + cell * CELL_BYTES
        return self._library.data[number][start : start + CELL_BYTES]

    # The assembler's store.

    def cached_cell(self, number: int, block: int, cell: int) -> bytes | None:
        ranks = block_ranks(self.peer.seed, self._library.contents[number].id, block)
        return self._cell(number, block, cell) if ranks[cell] < self._level else None

    def cached_cells(self, number: int, block: int, mask: int) -> tuple[int, bytes]:
        found = {c: data for c in bits(mask) if (data := self.cached_cell(number, block, c))}
        return sum(1 << cell for cell in found), b"".join(found.values())

    def prefetch(self, portions: Portions) -> None:
        pass

    def canceller(self, portions: Portions) -> Cancel:
        """With no cache files, every cell is looked for singly."""
        return lambda payloads, *members: [b""] * len(payloads)

    def read(self, number: int, offset: int, length: int) -> bytes | None:
        """A finished file has left the staging folder."""
        if number not in self._lacking:
            return None
        self._files[number].seek(offset)
        return self._files[number].read(length)

    def write(self, number: int, offset: int, data: bytes | bytearray) -> None:
        self._files[number].seek(offset)
        self._files[number].write(data)

    def note_arrival(self, number: int, block: int, length: int) -> None:
        pass
