"""Turning a round's plan into sealed packets. It runs on a worker thread, and reads the catalog."""

from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from cachedaemon import kernels
from cachedaemon.cells.arrays import repeat
from cachedaemon.cells.geometry import BLOCK_BYTES, CELL_BYTES, GENERATION_BYTES
from cachedaemon.cells.masks import Numbers, set_bits
from cachedaemon.cells.packet_kind import Kind
from cachedaemon.coding import linear
from cachedaemon.kernels import system_calls
from cachedaemon.kernels.sealing import Bytes
from cachedaemon.protocol.packets import END_SEQUENCE, Seal, combination_tag
from cachedaemon_origin.catalog.served import Catalog, Reading
from cachedaemon_origin.delivery import xor_sweep
from cachedaemon_origin.delivery.rounds import Round
from cachedaemon_origin.source import SourceError


@dataclass
class Batch:
    packets: list[bytes]
    """One for each sequence number; empty where a file could not be read."""
    payload_sizes: list[int]
    unreadable: set[int]


class Builder:
    def __init__(self, round_: Round, catalog: Catalog) -> None:
        self._round = round_
        self._reading = Reading(catalog)
        self._seal = Seal(round_.key, round_.number, round_.portions.seats)
        self._unreadable: set[int] = set()
        self._is_remote = False
        self._sweep = xor_sweep.Sweep(range(0))

    def prefetch(self) -> None:
        """Packets take cells from all over, so the disk is asked for them first, in long runs."""
        for number, blocks in self._round.portions.stretches():
            with suppress(SourceError):  # `build` meets it again, and reports it.
                self._reading.prefetch(self._round.contents[number], blocks)
                self._is_remote |= self._reading.descriptor(self._round.contents[number]) < 0

    def build(self, first: int, last: int) -> Batch:
        plan, self._unreadable = self._round.plan, set()
        kinds, recipients = plan.kinds[first:last], plan.recipients[first:last]
        indices = plan.indices[plan.offsets[first] : plan.offsets[last]]
        swept = self._sweep.sequences
        if self._is_remote and not (first in swept and last - 1 in swept):
            self._sweep_from(first, min(max(last, first + xor_sweep.PACKETS), len(plan.kinds)))
        payloads = self._payloads(first, last)
        if changed := self._reading.changed():
            # One wrong cell would spoil its packet for every member.
            return Batch([b""] * len(kinds), [0] * len(kinds), self._unreadable | changed)
        packets = self._seal.seal_all(first, kinds, recipients, indices, payloads)
        if self._unreadable:
            packets = [p if payload else b"" for p, payload in zip(packets, payloads, strict=True)]
        return Batch(packets, list(map(len, payloads)), self._unreadable)

    def end(self) -> bytes:
        everyone = (1 << self._round.portions.seats) - 1
        return self._seal.seal(Kind.END, END_SEQUENCE, everyone, (), b"")

    def close(self) -> None:
        self._reading.close()

    def _locate(self, first: int, last: int) -> tuple[Numbers, Numbers, Numbers, Numbers]:
        """For each cell of these packets: its slot, its place there, its content and its offset."""
        plan, portions = self._round.plan, self._round.portions
        is_xor, masks = plan.kinds[first:last] == Kind.XOR.value, plan.recipients[first:last]
        _, seats = set_bits(np.where(is_xor, masks, masks & -masks))
        indices = plan.indices[plan.offsets[first] : plan.offsets[last]]
        places, cells = portions.locate(seats << 32 | indices)
        offsets = portions.blocks[places] * BLOCK_BYTES + cells * CELL_BYTES
        return places, cells, portions.numbers[places], offsets

    def _sweep_from(self, first: int, last: int) -> None:
        plan = self._round.plan
        _, _, numbers, offsets = self._locate(first, last)
        counts = np.diff(plan.offsets[first : last + 1]).astype(np.int64)
        sequences = repeat(np.arange(first, last), counts)
        xor = plan.kinds[sequences] == Kind.XOR.value
        self._sweep = xor_sweep.Sweep(range(first, last))
        self._sweep.gather(
            self._reading, self._round.contents, sequences[xor], numbers[xor], offsets[xor]
        )

    def _payloads(self, first: int, last: int) -> list[Bytes]:
        plan = self._round.plan
        kinds = plan.kinds[first:last]
        starts = (plan.offsets[first : last + 1] - plan.offsets[first]).astype(np.int64)
        is_xor = kinds == Kind.XOR.value
        places, cells, numbers, offsets = self._locate(first, last)

        # Neighbours of one group are built together: XORs, a block's cells, or one generation.
        heads = starts[:-1]
        generations = np.where(kinds == Kind.LINEAR.value, cells[heads] + 1, 0)
        groups = np.where(is_xor, -1, places[heads] << 16 | generations)
        payloads: list[Bytes] = []
        for low, high in pairwise([0, *(np.flatnonzero(np.diff(groups)) + 1).tolist(), len(kinds)]):
            part, number = slice(starts[low], starts[high]), int(numbers[starts[low]])
            if is_xor[low] and self._is_remote:
                payloads += self._sweep.payloads(first + low, first + high)
                self._unreadable |= self._sweep.unreadable.intersection(numbers[part].tolist())
            elif is_xor[low]:
                ends = starts[low + 1 : high + 1] - starts[low]
                payloads += self._xors(ends, numbers[part], offsets[part])
            elif generations[low]:
                sequences = range(first + low, first + high)
                payloads += self._combinations(number, int(offsets[starts[low]]), sequences)
            else:
                payloads += self._plain(number, offsets[part].tolist())
        return payloads

    def _plain(self, number: int, offsets: list[int]) -> list[Bytes]:
        start = min(offsets)
        # Copies, since a memoryview for each cell would keep the garbage collector busy.
        run = self._read(number, start, max(offsets) + CELL_BYTES - start)
        return [run[offset - start : offset - start + CELL_BYTES] for offset in offsets]

    def _combinations(self, number: int, offset: int, sequences: range) -> list[bytes]:
        data = self._read(number, offset, GENERATION_BYTES)
        tags = [combination_tag(self._round.number, sequence) for sequence in sequences]
        return linear.encode(data, tags) if data else [b""] * len(tags)

    def _xors(self, ends: Numbers, numbers: Numbers, offsets: Numbers) -> list[bytes]:
        """Local files are read in one call. Any other cell, or one that fails, is read singly."""
        distinct, files = np.unique(numbers, return_inverse=True)
        facts = np.full((2, len(distinct)), -1, np.int64)
        for file, number in enumerate(distinct[: system_calls.FILES_AT_ONCE].tolist()):
            content = self._round.contents[number]
            with suppress(SourceError):
                facts[:, file] = self._reading.descriptor(content), content.size
        descriptors, sizes = facts[:, files]
        lengths = np.minimum(sizes - offsets, CELL_BYTES)
        reads = np.array(
            (descriptors, offsets, lengths, [system_calls.UNCHECKED] * len(files)), np.int64
        )
        payloads = system_calls.gather([b""] * len(ends), ends.tobytes(), reads.T.tobytes())
        if not all(payloads):
            members = list(zip(numbers.tolist(), offsets.tolist(), strict=True))
            for packet, (start, end) in enumerate(pairwise([0, *ends.tolist()])):
                if not payloads[packet]:
                    cells = [self._read(*member, CELL_BYTES) for member in members[start:end]]
                    payloads[packet] = kernels.xor(cells) if all(cells) else b""
        return payloads

    def _read(self, number: int, offset: int, length: int) -> bytes:
        content = self._round.contents[number]
        if number not in self._unreadable:
            try:
                return self._reading.reader(content).read(
                    offset, min(length, content.size - offset)
                )
            except SourceError:
                self._unreadable.add(number)
        return b""
