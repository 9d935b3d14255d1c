"""Finding whose cells spoiled a block. No I/O.

The block is put together again with one of its givers left out, each in turn, which costs the
narrow link next to nothing. Once it is right, what each gave is compared with it.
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
    _tried: set[Neighbour] = field(default_factory=set)

    def failed(
        self, block: int, data: bytes | bytearray, givers: Mapping[Neighbour, int]
    ) -> set[Neighbour] | None:
        """Whom to leave out next time. None once no neighbour is left to suspect."""
        self._given += [(n, mask, block_hash(cells_of(data, mask))) for n, mask in givers.items()]
        if any(giver.spoiled for giver in givers):
            return set()
        suspects = sorted(givers.keys() - self._tried, key=lambda giver: giver.id)
        if not suspects:
            return None
        suspect = suspects[block % len(suspects)]  # Blocks that fail together try different ones.
        self._tried.add(suspect)
        return {suspect}

    def culprits(self, verified: bytes | bytearray) -> Iterator[Neighbour]:
        for giver, mask, digest in self._given:
            if not giver.spoiled and block_hash(cells_of(verified, mask)) != digest:
                yield giver
