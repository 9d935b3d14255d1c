"""Finding out whose cells are wrong. No I/O.

In a block that fails its hash, the cells of one giver are replaced, each giver's in turn, and all
others are kept. That costs the narrow link next to nothing. Once the block is right, what each gave
is compared with it.

A fill takes too little of a block to check its hash, and what it stores is served onward. So each
cell is also asked of a second giver. The origin settles a dispute with one cell, and gives one to
compare for each giver that had no witness.
"""

import secrets
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from cachedaemon.cells.geometry import bits, cells_of
from cachedaemon.device.contents.assembler import only_cells
from cachedaemon.device.contents.want import Giver, Piece, Want
from cachedaemon.protocol.contents import block_hash


@dataclass
class Inquiry:
    """Into one block of a download."""

    _given: list[tuple[Giver, int, bytes]] = field(default_factory=list)
    _tried: set[str] = field(default_factory=set)

    def suspects(
        self, block: int, wrong: bytes | bytearray, givers: Mapping[Giver, int]
    ) -> list[Giver]:
        """Whose cells to replace next. Empty once nobody is left to suspect."""
        self._given += [(g, mask, block_hash(cells_of(wrong, mask))) for g, mask in givers.items()]
        if spoiled := [giver for giver in givers if giver.spoiled]:
            return spoiled
        suspects = sorted((g for g in givers if g.id not in self._tried), key=lambda g: g.id)
        if not suspects:
            return []
        suspect = suspects[block % len(suspects)]  # Blocks that fail together try different ones.
        self._tried.add(suspect.id)
        return [suspect]

    def close(self, verified: bytes | bytearray) -> None:
        for giver, mask, digest in self._given:
            if not giver.spoiled and block_hash(cells_of(verified, mask)) != digest:
                giver.condemn()


class Doubt(NamedTuple):
    """One cell of a fill that is to be compared with the origin's."""

    want: Want
    giver: Giver
    mask: int
    data: bytes


def doubts(wants: list[Want], witnesses: Iterable[Want]) -> list[Doubt]:
    """A cell for each two givers that disagree, and one by chance for each that has no witness."""
    by_key = {want.key: want for want in wants}
    disputes: dict[tuple[Giver, Giver], list[Doubt]] = {}
    witnessed: set[Giver] = set()
    for witness in witnesses:
        want = by_key[witness.key]
        for first in want.pieces:
            for second in witness.pieces:
                if first.giver and second.giver and first.mask & second.mask:
                    witnessed.add(first.giver)
                    if cell := _first_difference(first, second):
                        disputes[first.giver, second.giver] = [
                            Doubt(want, first.giver, cell, cells_in(first, cell)),
                            Doubt(want, second.giver, cell, cells_in(second, cell)),
                        ]
    found = [doubt for dispute in disputes.values() for doubt in dispute]
    for giver in {giver for want in wants for giver in want.givers} - witnessed:
        want, piece = secrets.choice([(w, p) for w in wants for p in w.pieces if p.giver is giver])
        cell = 1 << secrets.choice(list(bits(piece.mask)))
        found.append(Doubt(want, giver, cell, cells_in(piece, cell)))
    return found


def cells_in(piece: Piece, mask: int) -> bytes:
    return bytes(only_cells(piece.data, piece.mask, mask))


def _first_difference(first: Piece, second: Piece) -> int:
    """The mask of one cell, or 0."""
    common = first.mask & second.mask
    if cells_in(first, common) == cells_in(second, common):
        return 0
    cells = (1 << cell for cell in bits(common))
    return next(cell for cell in cells if cells_in(first, cell) != cells_in(second, cell))
