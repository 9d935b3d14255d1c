"""What is wanted, by whom, and the interface of those who can bring it. No I/O."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from enum import Flag, auto
from typing import NamedTuple, Protocol

from cachedaemon.device.contents.pace import Pace
from cachedaemon.device.stats import Counters
from cachedaemon.kernels.sealing import Bytes
from cachedaemon.protocol.contents import Content

Asked = tuple[Content, int, int]
"""A content, a block, and a mask of its cells."""
Key = tuple[int, int, bool]
"""A content's number, a block, and whether it is wanted for the cache."""
EVERY_CELL = -1


class Unavailable(Exception):
    """The origin cannot supply this content now. Most likely its file has just changed."""


class Via(Flag):
    DISK = auto()
    NEIGHBOURS = auto()
    PACKETS = auto()
    HTTPS = auto()
    ANY = DISK | NEIGHBOURS | PACKETS | HTTPS


class Giver(Protocol):
    """A source whose cells may be wrong, and that can be blamed for them."""

    id: str

    @property
    def spoiled(self) -> bool: ...

    def condemn(self) -> None: ...


class BlockFile(Protocol):
    """Where the blocks of a download go. It reports its own errors to its readers."""

    failure: Exception | None

    def read(self, offset: int, length: int) -> bytes | None:
        """It may come short, at the file's end."""

    def write(self, offset: int, data: Bytes) -> None: ...

    def note_arrival(self, block: int, length: int) -> None: ...

    def matches(self, block: int, data: bytes | bytearray) -> bool: ...

    def keep(self, block: int, data: bytes | bytearray, is_written: bool) -> bool:
        """Takes a block that matches. False if the file has failed."""

    def fail(self, failure: Exception) -> None: ...


class Piece(NamedTuple):
    """Cells that have come for the cache, end to end."""

    mask: int
    data: bytes
    via: Via
    giver: Giver | None


@dataclass(eq=False)
class Need:
    """One reader's or one fill's claim on some cells."""

    unasked: Iterator[Asked]
    file: BlockFile | None = None
    """None for a fill. Its cells stay in the `pieces` of the wants in `ended`."""
    pace: Pace | None = None
    urgent: bool = False
    """Someone waits for exactly these. Rounds go by `pace` instead, where the origin knows how."""
    gather: bool = True
    """False if it only continues a request, so that the origin should not wait for company."""
    requested: int | None = None
    """The content that a user has just asked for, which counts towards its popularity."""
    via: Via = Via.ANY
    shunned: Mapping[Key, Mapping[Giver, int]] = field(default_factory=dict)
    """The cells that each giver must not be asked for."""
    on_change: Callable[[], None] = lambda: None
    open: dict["Want", None] = field(default_factory=dict)
    ended: list["Want"] = field(default_factory=list)
    exhausted: bool = False
    failure: Exception | None = None

    @property
    def is_met(self) -> bool:
        return self.exhausted and not self.open


@dataclass(eq=False, slots=True)
class Want:
    """One block on its way in, for all who need it."""

    content: Content
    block: int
    length: int
    missing: int
    file: BlockFile | None = None
    cached: int = 0
    """The cells to take from the cache. Those neither cached nor missing have come."""
    level: int = 0
    cached_at_first: int = 0
    """The cells of that level. `cached` shrinks if some of them turn out lost or wrong."""
    needs: list[Need] = field(default_factory=list)
    via: Via = Via.ANY
    promised: int = EVERY_CELL
    """The cells that some supplier will bring."""
    givers: dict[Giver, int] = field(default_factory=dict)
    shunned: Mapping[Giver, int] = field(default_factory=dict)
    suspect: Giver | None = None
    """Asked only for what cannot be had in any other way."""
    pieces: list[Piece] = field(default_factory=list)
    combinations: dict[int, dict[int, int]] = field(default_factory=dict)
    """For each unsolved generation, the spool slot of each tag."""
    memory: memoryview | None = None
    """The block so far. Without this, the cells that have come are in the file."""
    begun: bool = False

    @property
    def is_fill(self) -> bool:
        return self.file is None

    @property
    def key(self) -> Key:
        return self.content.number, self.block, self.file is None

    @property
    def urgent(self) -> bool:
        return any(need.urgent for need in self.needs)

    @property
    def pace(self) -> Pace | None:
        """That of the reader who needs it soonest."""
        paces = [need.pace for need in self.needs if need.pace]
        return min(paces, key=lambda pace: pace.due(self.block), default=None)


class Supplier(Protocol):
    """One way to get cells. It hands them to `Wants.give`, and calls `Wants.review` when its answer
    to `offer` would change."""

    via: Via

    def offer(self, want: Want, cells: int, now: float) -> int:
        """Returns those of `cells` that it will bring. They are what the suppliers before it have
        left, and may be none. Called again whenever anything about the want has changed."""

    def drop(self, want: Want) -> None:
        """The want is whole, or nobody needs it any more. It may never have been offered."""

    def ask(self, begun: Sequence[Need], now: float) -> None:
        """Called after a batch of offers and drops, with the needs that are new since the last."""


def count(counters: Counters, via: Via, size: int, is_fill: bool) -> None:
    match via, is_fill:
        case Via.DISK, False:
            counters.bytes_from_output += size
        case Via.NEIGHBOURS, False:
            counters.bytes_from_neighbours += size
        case Via.PACKETS, False:
            counters.bytes_from_packets += size
        case Via.HTTPS, False:
            counters.bytes_from_https += size
        case Via.DISK, True:
            counters.bytes_kept += size
        case Via.NEIGHBOURS, True:
            counters.bytes_filled_by_neighbours += size
        case _:
            counters.bytes_filled += size
