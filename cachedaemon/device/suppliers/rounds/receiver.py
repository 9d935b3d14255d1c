"""A device's part in rounds. It takes messages, datagrams and the time, and does no I/O.

Only a packet that opens under the key of a round that the origin announced is ever used. Each
round gets exactly one report, of what is still missing, however much was lost.
"""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Protocol

import numpy as np

from cachedaemon import kernels
from cachedaemon.cells.geometry import BLOCK_CELLS, CELL_BYTES
from cachedaemon.cells.masks import Numbers
from cachedaemon.cells.packet_kind import Kind
from cachedaemon.device.contents.assembler import received_cell
from cachedaemon.device.contents.want import Key, Via
from cachedaemon.device.contents.wants import Wants
from cachedaemon.device.stats import Counters
from cachedaemon.device.suppliers.rounds.supplier import Rounds
from cachedaemon.errors import PeerError
from cachedaemon.protocol import messages, packets
from cachedaemon.protocol.packets import Opened, Seal
from cachedaemon.protocol.portions import Portions

# Packets can arrive before the message that announces their round. This many are kept until then.
_EARLY_PACKETS = 6000
_REORDER_SECONDS = 0.02
# Told of a round's end by the control channel, we still wait for packets that are queued.
_QUIET_SECONDS = 0.3
_MOST_ROUNDS = 256
# Decoding a batch has a cost for each block that it touches, and XORs touch all blocks of a file.
# Large batches spread that cost, so this many packets are held, for at most this long.
_HELD_PACKETS, _HOLD_SECONDS = 1536, 2.0

Cancel = Callable[[list[bytes], Numbers, Numbers, Numbers], list[bytes]]
"""See `Canceller`."""


class KnownCells(Protocol):
    """The cells that a device has, which it XORs out of packets."""

    def prefetch(self, portions: Portions) -> None:
        """A hint that cached cells of this round's blocks will soon be read."""

    def canceller(self, portions: Portions) -> Cancel: ...

    def cached(self, number: int, block: int, cell: int) -> bytes | None: ...

    def downloaded(self, number: int, block: int, cell: int) -> bytes | None:
        """Of a block that is no longer wanted."""


@dataclass(eq=False)
class _Round:
    number: int
    is_fill: bool
    seal: Seal
    portions: Portions
    seats: int
    blocks: list[Key]
    unfinished: list[Key]
    progress_seconds: float
    heard_at: float
    expected: int
    """The cells of its blocks that were missing when it was announced."""
    first_at: float = 0.0
    cancel: Cancel | None = None
    packets: int = 0
    sequence: int = -1
    told_sequence: int = -1
    told_at: float = -math.inf
    linger: float = math.inf
    """Once it has been quiet for this long, the round is over."""
    held: list[Opened] = field(default_factory=list)
    decoded: int = 0
    """How many of `packets` are no longer held."""
    decode_at: float = math.inf


class Receiver:
    def __init__(
        self,
        wants: Wants,
        rounds: Rounds,
        known: KnownCells,
        send: Callable[[messages.Message], None],
        counters: Counters,
    ) -> None:
        self.probe_token = b""
        self.probe_bytes = 0
        """The size of the largest probe heard from our origin."""
        self._wants, self._supplier, self._known = wants, rounds, known
        self._send, self._counters = send, counters
        self._rounds: dict[int, _Round] = {}
        self._closed: deque[int] = deque(maxlen=8)
        self._early: deque[bytes] = deque(maxlen=_EARLY_PACKETS)
        self._heard_at = -math.inf

    @property
    def busy(self) -> bool:
        """While this holds, call `tick` a few times a second, and more often if `is_ending`."""
        return bool(self._rounds)

    @property
    def progress_seconds(self) -> float:
        """How often the origin wants to hear what has arrived."""
        return min((round_.progress_seconds for round_ in self._rounds.values()), default=math.inf)

    @property
    def is_ending(self) -> bool:
        return any(round_.linger < math.inf for round_ in self._rounds.values())

    @property
    def seats(self) -> dict[int, int]:
        """This device's seats in each round that it shares with others. The kernel can drop the
        packets of such a round that name none of these seats."""
        rounds = self._rounds.values()
        return {r.number: r.seats for r in rounds if r.portions.seats > r.seats.bit_count()}

    def seconds_left(self, now: float) -> float:
        """About how long the nearest round has to go, at the pace of our packets so far."""
        return min(
            (
                (now - r.first_at) * max(0, r.expected - r.packets) / r.packets
                for r in self._rounds.values()
                if r.packets
            ),
            default=0.0,
        )

    def silent_for(self, now: float) -> float:
        """For how long a round has been under way with no packet arriving."""
        due = any(round_.linger > _REORDER_SECONDS for round_ in self._rounds.values())
        return now - self._heard_at if due else 0.0

    def flush(self) -> None:
        """Decodes the packets that are held, which brings blocks and counters up to date."""
        for round_ in self._rounds.values():
            self._decode(round_)

    def reset(self) -> None:
        """The link or the origin has changed, and every round is void."""
        self.flush()
        self._rounds.clear()
        self._closed.clear()
        self._early.clear()

    def announce(self, message: messages.Round, now: float) -> None:
        portions, seats = Portions.unpack(message.portions), messages.from_mask(message.seats)
        if len(self._rounds) >= _MOST_ROUNDS:
            raise PeerError("it starts rounds and never ends them")
        self.flush()
        blocks = [(*portions.key(place), message.fill) for place in portions.places(seats)]
        if not self._rounds:
            self._heard_at = now
        seal = Seal(message.key, message.number, portions.seats)
        seconds = message.progress_ms / 1000 or math.inf
        expected = sum(want.missing.bit_count() for want in map(self._wants.find, blocks) if want)
        self._rounds[message.number] = _Round(
            message.number,
            message.fill,
            seal,
            portions,
            seats,
            blocks,
            list(blocks),
            seconds,
            now,
            expected,
        )
        if not message.fill:
            self._known.prefetch(portions)
        early = list(self._early)
        self._early.clear()
        self.receive(early, now)

    def end(self, number: int) -> None:
        if round_ := self._rounds.get(number):
            round_.linger = min(round_.linger, _QUIET_SECONDS)

    def receive(self, datagrams: list[bytes], now: float) -> None:
        for round_ in self._rounds.values():
            opened, strangers = round_.seal.open_all(datagrams, round_.seats)
            if len(strangers) < len(datagrams):
                self._heard_at = now
            if opened:
                self._take(round_, opened, now)
            datagrams = strangers
        for datagram in datagrams:
            self._meet(datagram, now)
        self.tick(now)

    def tick(self, now: float) -> None:
        find, at_once = self._wants.find, self._wants.is_paced
        for round_ in list(self._rounds.values()):
            if at_once or now >= round_.decode_at or round_.linger < math.inf:
                self._decode(round_)
            while round_.unfinished and not self._supplier.lacking(find(round_.unfinished[-1])):
                round_.unfinished.pop()
            if not round_.unfinished or now - round_.heard_at >= round_.linger:
                missing = [self._supplier.needs(find(key)) for key in round_.blocks]
                self._send(messages.Report(round_.number, messages.pack_missing(missing)))
                self._closed.append(self._rounds.pop(round_.number).number)
            elif (
                round_.sequence > round_.told_sequence
                and round_.progress_seconds < math.inf
                and now - round_.told_at >= round_.progress_seconds
                # The origin times this message to measure the link's queue, so it must leave
                # just as a packet has come.
                and round_.heard_at == now
                and round_.linger == math.inf
            ):
                round_.told_sequence, round_.told_at = round_.sequence, now
                self._send(messages.Progress(round_.number, round_.sequence, round_.packets))

    def _meet(self, datagram: bytes, now: float) -> None:
        """Anything but the cells and combinations of a known round."""
        header = packets.read_header(datagram)
        if header is None:
            self._counters.packets_dropped += 1
        elif header.kind == Kind.PROBE:
            if packets.probe_token(datagram) == self.probe_token:
                self.probe_bytes = max(self.probe_bytes, len(datagram))
                self._heard_at = now
        elif (round_ := self._rounds.get(header.round)) is None:
            self._heard_at = now
            if len(self._wants) and header.round not in self._closed:
                self._early.append(datagram[: packets.MAX_PACKET_BYTES])
        elif round_.seal.is_end(datagram):
            self._heard_at = round_.heard_at = now
            round_.linger = _REORDER_SECONDS
        else:
            self._counters.packets_dropped += 1

    def _take(self, round_: _Round, opened: Opened, now: float) -> None:
        if not round_.packets:
            round_.first_at = now
        round_.heard_at = now
        round_.packets += len(opened.payloads)
        round_.sequence = max(round_.sequence, int(opened.sequences.max()))
        round_.held.append(opened)
        round_.decode_at = min(round_.decode_at, now + _HOLD_SECONDS)
        # Fewer are held towards the end, so that little work is left after the last packet.
        most = min(_HELD_PACKETS, (round_.expected - round_.packets) // 2)
        if round_.packets - round_.decoded >= most or not len(opened.others):
            self._decode(round_)

    def _decode(self, round_: _Round) -> None:
        if not round_.held:
            return
        opened = Opened.joined(round_.held)
        round_.held, round_.decoded, round_.decode_at = [], round_.packets, math.inf
        payloads = self._cancel(round_, opened) if len(opened.others) else opened.payloads
        places, cells = round_.portions.locate(opened.names)
        usable, linear = places >= 0, opened.kinds == Kind.LINEAR.value
        if round_.is_fill:
            usable &= opened.kinds == Kind.PLAIN.value
        self._counters.packets_dropped += len(payloads) - int(np.count_nonzero(usable))
        if not all(payloads):
            usable &= np.fromiter(map(bool, payloads), np.bool_, len(payloads))
        self._counters.packets_used += int(np.count_nonzero(usable))
        names = places * BLOCK_CELLS + cells
        if len(chosen := np.flatnonzero(usable & ~linear)):
            self._take_cells(round_, names[chosen], chosen, payloads)
        generations: dict[int, dict[int, bytes]] = {}
        for at in np.flatnonzero(usable & linear).tolist():
            tag = packets.combination_tag(round_.number, opened.sequences.item(at))
            generations.setdefault(names.item(at), {})[tag] = payloads[at]
        for name, combinations in generations.items():
            place, first = divmod(name, BLOCK_CELLS)
            if want := self._wants.find((*round_.portions.key(place), False)):
                self._wants.give_combinations(want, first, combinations)

    def _take_cells(
        self, round_: _Round, names: Numbers, chosen: Numbers, payloads: list[bytes]
    ) -> None:
        """Sorts them by block, so that the work in Python is for each block and not each cell."""
        names, firsts = np.unique(names, return_index=True)
        cells = [payloads[at] for at in chosen[firsts].tolist()]
        if set(map(len, cells)) != {CELL_BYTES}:
            cells = [cell[:CELL_BYTES].ljust(CELL_BYTES, b"\0") for cell in cells]
        places = names // BLOCK_CELLS
        opens = np.concatenate(([True], places[1:] != places[:-1]))
        rows, starts = opens.cumsum() - 1, opens.nonzero()[0]
        flags = np.zeros((len(starts), BLOCK_CELLS), np.bool_)
        flags[rows, names % BLOCK_CELLS] = True
        masks = messages.split_masks(np.packbits(flags, bitorder="little").tobytes(), len(starts))
        bounds = pairwise([*starts.tolist(), len(cells)])
        for place, mask, (first, last) in zip(places[starts].tolist(), masks, bounds, strict=True):
            if want := self._wants.find((*round_.portions.key(place), round_.is_fill)):
                self._wants.give(want, mask, b"".join(cells[first:last]), Via.PACKETS)

    def _cancel(self, round_: _Round, opened: Opened) -> list[bytes]:
        """The payloads less the other members' cells; empty where we lack one of those."""
        places, cells = round_.portions.locate(opened.others)
        round_.cancel = round_.cancel or self._known.canceller(round_.portions)
        payloads = round_.cancel(opened.payloads, opened.ends, places, cells)
        if all(payloads):
            return payloads
        members = list(zip(places.tolist(), cells.tolist(), strict=True))
        for packet, (start, end) in enumerate(pairwise([0, *opened.ends.tolist()])):
            if not payloads[packet]:
                others = [
                    self._known_cell(*round_.portions.key(place), cell) or b""
                    for place, cell in members[start:end]
                ]
                if all(others):
                    payloads[packet] = kernels.xor([opened.payloads[packet], *others])
                else:
                    self._counters.packets_dropped += 1
        return payloads

    def _known_cell(self, number: int, block: int, cell: int) -> bytes | None:
        if cached := self._known.cached(number, block, cell):
            return cached
        want = self._wants.find((number, block, False))
        return received_cell(want, cell) if want else self._known.downloaded(number, block, cell)
