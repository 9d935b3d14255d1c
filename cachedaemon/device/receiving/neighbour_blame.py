"""Finding whose cells spoiled a block. No I/O.

The cells of one giver are replaced, each giver's in turn, and all others are kept, so it costs the
narrow link next to nothing. Once the block is right, what each gave is compared with it.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

from cachedaemon.cells.geometry import cells_of
from cachedaemon.device.receiving.neighbour import Neighbour
from cachedaemon.protocol.manifest import block_hash


@dataclass
class Inquiry:
    """Into one block."""

    _given: list[tuple[Neighbour, int, bytes]] = field(default_factory=list)
    _tried: set[str] = field(default_factory=set)

    def failed(
        self, block: int, data: bytes | bytearray, givers: Mapping[Neighbour, int]
    ) -> list[Neighbour]:
        """Whose cells to replace next. Empty once no neighbour is left to suspect."""
        self._given += [(n, mask, block_hash(cells_of(data, mask))) for n, mask in givers.items()]
        if spoiled := [giver for giver in givers if giver.spoiled]:
            return spoiled
        suspects = sorted((n for n in givers if n.id not in self._tried), key=lambda n: n.id)
        if not suspects:
            return []
        suspect = suspects[block % len(suspects)]  # Blocks that fail together try different ones.
        self._tried.add(suspect.id)
        return [suspect]

    def culprits(self, verified: bytes | bytearray) -> Iterator[Neighbour]:
        for giver, mask, digest in self._given:
            if not giver.spoiled and block_hash(cells_of(verified, mask)) != digest:
                yield giver
