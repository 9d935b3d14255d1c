"""Turning a round's plan into sealed packets. It runs on a worker thread, and reads the catalog."""

from dataclasses import dataclass, field
from itertools import groupby
from typing import NamedTuple

from cachedaemon.coding import kernels, linear
from cachedaemon.coding.geometry import BLOCK_BYTES, CELL_BYTES, GENERATION_CELLS, bits
from cachedaemon.coding.policy import Kind
from cachedaemon.protocol.packets import END_SEQUENCE, Bytes, Seal, combination_tag
from cachedaemon.protocol.shares import Slot
from cachedaemon_origin.catalog import Catalog, Reading
from cachedaemon_origin.rounds import Round
from cachedaemon_origin.source import SourceError


@dataclass
class Batch:
    packets: list[bytes] = field(default_factory=list)
    """One for each sequence number; empty where a file could not be read."""
    payload_sizes: list[int] = field(default_factory=list)
    unreadable: set[int] = field(default_factory=set)


class _Planned(NamedTuple):
    sequence: int
    kind: int
    recipients: int
    indices: list[int]
    slot: Slot
    cell: int
    """With `slot`, what the first index names."""


class Builder:
    def __init__(self, round_: Round, catalog: Catalog) -> None:
        self._round = round_
        self._reading = Reading(catalog)
        self._seal = Seal(round_.key, round_.number, round_.shares.seats)

    def prefetch(self) -> None:
        """Packets take cells from all over, so the disk is asked for them first, in long runs."""
        for number, blocks in self._round.shares.stretches():
            try:
                reader = self._reading.reader(self._round.contents[number])
                reader.prefetch(blocks.start * BLOCK_BYTES, len(blocks) * BLOCK_BYTES)
            except SourceError:
                continue  # `build` meets it again, and reports it.

    def build(self, first: int, last: int) -> Batch:
        batch = Batch()
        for _, grouped in groupby(self._planned(first, last), _one_read):
            group = list(grouped)
            payloads = self._payloads(group, batch.unreadable)
            for packet, payload in zip(group, payloads, strict=True):
                sequence, kind, recipients, indices, _, _ = packet
                sealed = payload and self._seal.seal(kind, sequence, recipients, indices, payload)
                batch.packets.append(bytes(sealed))
                batch.payload_sizes.append(len(payload))
        if changed := self._reading.changed():
            # One wrong cell would spoil its packet for every member.
            return Batch([b""] * (last - first), [0] * (last - first), batch.unreadable | changed)
        return batch

    def end(self) -> bytes:
        everyone = (1 << self._round.shares.seats) - 1
        return self._seal.seal(Kind.END, END_SEQUENCE, everyone, (), b"")

    def close(self) -> None:
        self._reading.close()

    def _planned(self, first: int, last: int) -> list[_Planned]:
        plan = self._round.plan
        offsets = (plan.offsets[first : last + 1] - plan.offsets[first]).tolist()
        indices = plan.indices[plan.offsets[first] : plan.offsets[last]].tolist()
        kinds, masks = plan.kinds[first:last].tolist(), plan.recipients[first:last].tolist()
        planned = []
        for place, (kind, mask) in enumerate(zip(kinds, masks, strict=True)):
            own = indices[offsets[place] : offsets[place + 1]]
            slot, cell = self._locate((mask & -mask).bit_length() - 1, own[0])
            planned.append(_Planned(first + place, kind, mask, own, slot, cell))
        return planned

    def _payloads(self, group: list[_Planned], unreadable: set[int]) -> list[Bytes]:
        head = group[0]
        if head.kind == Kind.XOR:
            return [self._xor(packet, unreadable) for packet in group]
        if head.kind == Kind.LINEAR:
            data = self._read(head.slot, head.cell, GENERATION_CELLS, unreadable)
            tags = [combination_tag(self._round.number, packet.sequence) for packet in group]
            return list(linear.encode(data, tags)) if data else [b""] * len(group)
        low, high = min(packet.cell for packet in group), max(packet.cell for packet in group)
        run = memoryview(self._read(head.slot, low, high - low + 1, unreadable))
        starts = ((packet.cell - low) * CELL_BYTES for packet in group)
        return [run[start : start + CELL_BYTES] for start in starts]

    def _xor(self, packet: _Planned, unreadable: set[int]) -> bytes:
        cells = [
            self._read(*self._locate(seat, index), 1, unreadable)
            for seat, index in zip(bits(packet.recipients), packet.indices, strict=True)
        ]
        return kernels.xor(cells) if all(cells) else b""

    def _locate(self, seat: int, index: int) -> tuple[Slot, int]:
        found = self._round.shares.locate(seat, index)
        assert found is not None
        return found

    def _read(self, slot: Slot, cell: int, cells: int, unreadable: set[int]) -> bytes:
        content = self._round.contents[slot.number]
        offset = slot.block * BLOCK_BYTES + cell * CELL_BYTES
        if slot.number not in unreadable:
            try:
                length = min(cells * CELL_BYTES, content.size - offset)
                return self._reading.reader(content).read(offset, length)
            except SourceError:
                unreadable.add(slot.number)
        return b""


def _one_read(packet: _Planned) -> object:
    """Neighbours with equal keys are built from a single read."""
    if packet.kind == Kind.XOR:
        return None
    return packet.slot.number, packet.slot.block, packet.cell if packet.kind == Kind.LINEAR else -1
