"""A device's part in rounds. It takes messages, datagrams and the time, and does no I/O.

Only a packet that opens under the key of a round that the origin announced is ever used. Each
round gets exactly one report, of what is still missing, however much was lost.
"""

import math
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass

from cachedaemon.coding import kernels
from cachedaemon.coding.geometry import CELL_BYTES, GENERATION_CELLS, bits
from cachedaemon.coding.policy import Kind
from cachedaemon.device.assembler import Assembler, Key
from cachedaemon.device.stats import Counters
from cachedaemon.errors import PeerError
from cachedaemon.protocol import messages, packets
from cachedaemon.protocol.packets import Bytes, Header, Seal
from cachedaemon.protocol.shares import Shares

# Packets can overtake the announcement of their round. This many are kept for it.
_EARLY_PACKETS = 6000
_REORDER_SECONDS = 0.02
# Told of a round's end by the control channel, we still wait for packets that are queued.
_QUIET_SECONDS = 0.3
_MOST_ROUNDS = 256
_PLAIN, _XOR, _LINEAR, _END, _PROBE = (int(kind) for kind in Kind)


@dataclass(eq=False)
class _Round:
    number: int
    seal: Seal
    shares: Shares
    seats: int
    blocks: list[Key]
    unfinished: list[Key]
    progress_seconds: float
    heard_at: float
    packets: int = 0
    sequence: int = -1
    told_sequence: int = -1
    told_at: float = -math.inf
    linger: float = math.inf
    """Once it has been quiet for this long, the round is over."""


class Receiver:
    def __init__(self, assembler: Assembler, counters: Counters) -> None:
        self.outbox: list[messages.Message] = []
        self.probe_token = b""
        self.probe_bytes = 0
        """The size of the largest probe heard from our origin."""
        self._assembler, self._counters = assembler, counters
        self._rounds: dict[int, _Round] = {}
        self._closed: deque[int] = deque(maxlen=8)
        self._early: deque[bytes] = deque(maxlen=_EARLY_PACKETS)
        self._heard_at = -math.inf

    @property
    def busy(self) -> bool:
        """While this holds, call `tick` every few hundredths of a second."""
        return bool(self._rounds)

    def silent_for(self, now: float) -> float:
        """How long packets have been due without any arriving."""
        due = any(round_.linger > _REORDER_SECONDS for round_ in self._rounds.values())
        return now - self._heard_at if due else 0.0

    def reset(self) -> None:
        """The link or the origin has changed, and every round is void."""
        self._rounds.clear()
        self._closed.clear()
        self._early.clear()
        self.outbox.clear()

    def announce(self, message: messages.Round, now: float) -> None:
        shares, seats = Shares.unpack(message.shares), messages.from_mask(message.seats)
        if len(self._rounds) >= _MOST_ROUNDS:
            raise PeerError("it starts rounds and never ends them")
        blocks = [(shares.slots[p].number, shares.slots[p].block) for p in shares.places(seats)]
        if not self._rounds:
            self._heard_at = now
        seal = Seal(message.key, message.number, shares.seats)
        seconds = message.progress_ms / 1000 or math.inf
        self._rounds[message.number] = _Round(
            message.number, seal, shares, seats, blocks, list(blocks), seconds, now
        )
        for number, stretch in shares.stretches():
            self._assembler.prefetch(number, stretch)
        early = list(self._early)
        self._early.clear()
        self.receive(early, now)

    def end(self, number: int) -> None:
        if round_ := self._rounds.get(number):
            round_.linger = min(round_.linger, _QUIET_SECONDS)

    def receive(self, datagrams: Iterable[Bytes], now: float) -> None:
        for datagram in datagrams:
            header = packets.read_header(datagram)
            if header is None:
                self._counters.packets_dropped += 1
            elif header.kind == _PROBE:
                if packets.probe_token(datagram) == self.probe_token:
                    self.probe_bytes = max(self.probe_bytes, len(datagram))
                    self._heard_at = now
            elif round_ := self._rounds.get(header.round):
                self._heard_at = now
                if header.recipients & round_.seats and not self._take(round_, header, datagram):
                    self._counters.packets_dropped += 1
            else:
                self._heard_at = now
                if self._assembler.partials and header.round not in self._closed:
                    self._early.append(bytes(datagram[: packets.MAX_PACKET_BYTES]))
        self._assembler.flush()
        self.tick(now)

    def tick(self, now: float) -> None:
        partials = self._assembler.partials
        for round_ in list(self._rounds.values()):
            while round_.unfinished:
                partial = partials.get(round_.unfinished[-1])
                if partial and partial.missing:
                    break
                round_.unfinished.pop()
            if not round_.unfinished or now - round_.heard_at >= round_.linger:
                missing = messages.pack_missing(list(map(self._assembler.needs, round_.blocks)))
                self.outbox.append(messages.Report(round_.number, missing))
                self._closed.append(self._rounds.pop(round_.number).number)
            elif (
                round_.sequence > round_.told_sequence
                and round_.progress_seconds < math.inf
                and now - round_.told_at >= round_.progress_seconds
                and round_.heard_at == now  # or the origin would take our pause for queueing
            ):
                round_.told_sequence, round_.told_at = round_.sequence, now
                self.outbox.append(
                    messages.Progress(round_.number, round_.sequence, round_.packets)
                )

    def _take(self, round_: _Round, header: Header, datagram: Bytes) -> bool:
        """False if the packet is forged, or of no use through some fault."""
        opened = round_.seal.open(datagram, header)
        if opened is None:
            return False
        indices, payload = opened
        kind, _, sequence, recipients = header
        round_.heard_at = self._heard_at
        if kind == _END:
            round_.linger = _REORDER_SECONDS
            return True
        round_.packets += 1
        if sequence > round_.sequence:
            round_.sequence = sequence

        # A packet that is not an XOR names its cell in the share of its lowest recipient.
        seats = recipients & round_.seats if kind == _XOR else recipients
        lowest = seats & -seats
        turn = (recipients & lowest - 1).bit_count()
        found = round_.shares.locate(lowest.bit_length() - 1, indices[turn])
        if found is None or kind > _LINEAR:
            return False
        slot, cell = found
        key = (slot.number, slot.block)
        partial = self._assembler.partials.get(key)
        if partial is None or not (kind == _LINEAR or partial.missing >> cell & 1):
            return True  # A duplicate, or cancelled.
        width = min(CELL_BYTES, partial.length - cell * CELL_BYTES)
        if not width <= len(payload) <= CELL_BYTES:
            return False

        if kind == _LINEAR:
            if cell % GENERATION_CELLS:
                return False
            tag = packets.combination_tag(round_.number, sequence)
            gained = self._assembler.add_combination(key, partial, cell, tag, payload)
        else:
            if kind == _XOR:
                others = self._other_cells(
                    round_, recipients ^ lowest, indices[:turn] + indices[turn + 1 :]
                )
                if others is None:
                    return False
                payload = kernels.xor([payload, *others])
            gained = self._assembler.add_cell(key, partial, cell, payload)
        self._counters.packets_used += 1
        self._counters.bytes_from_packets += gained
        return True

    def _other_cells(
        self, round_: _Round, seats: int, indices: tuple[int, ...]
    ) -> list[bytes] | None:
        cells = []
        for seat, index in zip(bits(seats), indices, strict=True):
            found = round_.shares.locate(seat, index)
            cell = found and self._assembler.known_cell(found[0].number, found[0].block, found[1])
            if not cell:
                return None
            cells.append(cell)
        return cells
