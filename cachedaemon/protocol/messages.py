"""The control channel between a device and its origin, and the bodies of its HTTPS requests.

A message is a MessagePack array that starts with its tag. Later releases may add tags, and
fields at the end of a message; a reader passes over both.
"""

import zlib
from collections.abc import Iterable
from enum import StrEnum
from typing import Annotated

from msgspec import Meta, Struct

from cachedaemon.cells.geometry import FULL_LEVEL, MASK_BYTES
from cachedaemon.errors import PeerError
from cachedaemon.protocol import limits
from cachedaemon.protocol.contents import Number
from cachedaemon.protocol.encoding import Vocabulary, inflate
from cachedaemon.protocol.keys import KeyRules
from cachedaemon.protocol.packets import KEY_BYTES, ROUND_NUMBERS

MAX_TEXT, MAX_TROUBLES = 500, 8
HEED_SECONDS = 10.0

Count = Annotated[int, Meta(ge=0, le=(1 << 63) - 1)]
RoundNumber = Annotated[int, Meta(ge=0, lt=ROUND_NUMBERS)]
Mask = Annotated[bytes, Meta(min_length=MASK_BYTES, max_length=MASK_BYTES)]
Word = Annotated[bytes, Meta(min_length=8, max_length=8)]
Text = Annotated[str, Meta(max_length=MAX_TEXT)]
Port = Annotated[int, Meta(ge=1, le=65535)]
DeviceId = Annotated[str, Meta(pattern="^[0-9a-f]{16}$")]
SignedPermit = Annotated[bytes, Meta(max_length=1024)]
Texts = Annotated[list[Annotated[str, Meta(max_length=60)]], Meta(max_length=limits.MAX_NETWORKS)]


class Link(StrEnum):
    MULTICAST = "multicast"
    RELAY = "relay"
    HTTPS = "https"


class Source(StrEnum):
    """Where a device got the bytes that it delivered. Later releases may name more."""

    CACHE = "cache"
    FILES = "files"
    NEIGHBOURS = "neighbours"
    LINK = "link"
    COMPRESSION = "compression"
    DIFFERENCES = "differences"


UNPACKED = (Source.COMPRESSION, Source.DIFFERENCES)
"""These bytes were never part of any block that was asked for."""


class Message(Struct, frozen=True, array_like=True):
    pass


class Span(Struct, frozen=True, array_like=True, gc=False):
    """Consecutive blocks of one content."""

    number: Number
    first: Number
    count: Annotated[int, Meta(ge=1, le=limits.MAX_WANTED_BLOCKS)]
    level: Annotated[int, Meta(ge=0, le=FULL_LEVEL)] = 0
    """The device has the cells of lower rank, and lacks the rest..."""
    missing: bytes = b""
    """...unless this gives one mask for each block, of exactly the cells that it lacks."""

    @property
    def blocks(self) -> range:
        return range(self.first, self.first + self.count)


class Deadline(Struct, frozen=True, array_like=True, gc=False):
    """When a reader needs consecutive blocks of one content."""

    number: Number
    first: Number
    count: Annotated[int, Meta(ge=1, le=limits.MAX_WANTED_BLOCKS)]
    due_ms: Annotated[int, Meta(ge=-(1 << 31), lt=1 << 31)] | None = None
    """From now. None takes an earlier deadline back."""
    lead: Annotated[int, Meta(ge=-(1 << 40), le=1 << 40)] = 0
    """How many bytes the reader takes from then until the first of these blocks."""
    rate: Annotated[int, Meta(ge=1, le=1 << 40)] | None = None
    """Its bytes a second, if they are known."""

    @property
    def blocks(self) -> range:
        return range(self.first, self.first + self.count)


# From the device.


class Hello(Message, frozen=True, tag=1):
    """The first message: the whole cache. Answered by `Registered(0)`."""

    scheme: int
    seed: Word
    cache_size: Count
    levels: bytes
    knows_forms: bool = False
    can_lag: bool = False
    """It need not hear at once of changes to what is fetched on demand."""


class SetLevels(Message, frozen=True, tag=2):
    serial: Count
    levels: bytes


class AskProbe(Message, frozen=True, tag=3):
    pass


class Listen(Message, frozen=True, tag=4):
    """Which link the device hears. It voids everything that the device has wanted so far."""

    link: Link
    trouble: Text | None = None


class Want(Message, frozen=True, tag=5):
    spans: list[Span]
    urgent: bool = False
    """Someone is waiting for exactly these blocks. A deadline overrides this."""
    requested: list[Number] = []
    """The contents that a user has just asked for."""
    gather: bool = True
    """False if this only continues a request, and so should not wait for company."""
    deadlines: list[Deadline] = []
    """For any blocks that are wanted, by this message or by earlier ones."""


class Cancel(Message, frozen=True, tag=6):
    spans: list[Span]


class Progress(Message, frozen=True, tag=7):
    """Of its own packets up to `sequence`, the device has had `packets`."""

    round: RoundNumber
    sequence: Count
    packets: Count


class Report(Message, frozen=True, tag=8):
    """The device is done with a round. `missing` has a mask for each block of its portions."""

    round: RoundNumber
    missing: bytes


class Filling(Message, frozen=True, tag=9):
    """The device starts or ends a fill. Either voids the cells that it wanted for its cache."""

    active: bool


class WantFill(Message, frozen=True, tag=10):
    """Cells for the cache. Each span gives its masks."""

    spans: list[Span]


class Share(Message, frozen=True, tag=11):
    """The device serves neighbours. Answered by `Revoked`, and then `Introduction`."""

    port: Port
    hosts: Texts
    """Its addresses, each with the prefix length of its subnet."""
    networks: Texts
    """Other networks on which its operator says that it has neighbours."""


class Delivered(Message, frozen=True, tag=12):
    """The bytes delivered since the last such message, by `Source`."""

    sources: Annotated[
        dict[Annotated[str, Meta(max_length=30)], Annotated[int, Meta(ge=0, le=1 << 50)]],
        Meta(max_length=16),
    ]


class Troubled(Message, frozen=True, tag=13):
    """All that is wrong on the device, but for what `Listen` says. It replaces the last list."""

    troubles: Annotated[list[Text], Meta(max_length=MAX_TROUBLES)]


class Heed(Message, frozen=True, tag=14):
    """For `HEED_SECONDS`, the device wants to hear of every change, and of those it has missed."""


# From the origin.


class Welcome(Message, frozen=True, tag=32):
    catalog_version: Count
    multicast: tuple[str, Port] | None
    probe_token: bytes
    ticket: bytes
    """Shown to a relay, it makes that relay's stream this device's link."""
    scheme: int = 1
    """The highest shuffle scheme that the origin knows."""
    deals: bool = False
    """Whether it answers a `SlotRequest`."""
    upstreams: list[tuple[str, str]] = []
    """Each folder of the catalog that is fetched on demand, and the URL that it shows."""
    knows_forms: bool = False
    key_rules: list[KeyRules] = []
    """For each of `upstreams`. An origin that gives none knows only plain keys."""
    edge_key: Annotated[bytes, Meta(max_length=32)] = b""
    """With which an edge signs what it fetches on demand."""
    edge_upstreams: list[tuple[str, str]] = []
    """Such an edge's, in place of `upstreams`, since earlier releases cannot use them."""


class Registered(Message, frozen=True, tag=33):
    serial: Count


class CatalogChanged(Message, frozen=True, tag=34):
    version: Count
    base: Count = 0
    changes: list[bytes] = []
    """If there are any, these signed changes lead from `base` to `version`."""


class Round(Message, frozen=True, tag=35):
    number: RoundNumber
    key: Annotated[bytes, Meta(min_length=KEY_BYTES, max_length=KEY_BYTES)]
    seats: Word
    """The mask of this device's seats."""
    portions: bytes
    progress_ms: Count
    """How often to send `Progress`; 0 for never."""
    fill: bool = False


class End(Message, frozen=True, tag=36):
    """The round is over and no report has come."""

    round: RoundNumber


class Direct(Message, frozen=True, tag=37):
    """Rounds will not carry these contents: fetch what is wanted of them over HTTPS."""

    numbers: list[Number]
    fill: bool = False


class Demote(Message, frozen=True, tag=38):
    """The device is off its link. It may `Listen` again after `seconds`."""

    reason: Text
    seconds: Annotated[int, Meta(ge=0, le=86400)]


class Company(Message, frozen=True, tag=39):
    """Whether other devices on the link are filling too."""

    present: bool
    dismissed: bool = False
    """The device could not keep up. Its fill wants are void, and it goes on over HTTPS."""


class Introduction(Message, frozen=True, tag=40):
    permit: SignedPermit
    """The device's own."""
    neighbours: Annotated[list[tuple[DeviceId, Text, Port]], Meta(max_length=limits.MAX_NEIGHBOURS)]


class Revoked(Message, frozen=True, tag=41):
    """They add to those named before."""

    devices: list[DeviceId]


class Addresses(Message, frozen=True, tag=42):
    """Where else the origin is, or is about to be. Relays get this too."""

    urls: Annotated[
        list[Annotated[str, Meta(pattern=r"^https://[^\s/]+", max_length=500)]],
        Meta(max_length=limits.MAX_ADDRESSES),
    ]


FROM_DEVICE = Vocabulary(
    Hello,
    SetLevels,
    AskProbe,
    Listen,
    Want,
    Cancel,
    Progress,
    Report,
    Filling,
    WantFill,
    Share,
    Delivered,
    Troubled,
    Heed,
)
FROM_ORIGIN = Vocabulary(
    Welcome,
    Registered,
    CatalogChanged,
    Round,
    End,
    Direct,
    Demote,
    Company,
    Introduction,
    Revoked,
    Addresses,
)


class Piece(Struct, frozen=True, array_like=True, gc=False):
    """Some cells of one block."""

    number: Number
    block: Number
    mask: Mask


class CellRequest(Struct, frozen=True, array_like=True):
    pieces: Annotated[list[Piece], Meta(max_length=limits.MAX_PIECES)]
    fill: bool


class HashRequest(Struct, frozen=True, array_like=True):
    numbers: Annotated[list[Number], Meta(max_length=limits.MAX_PIECES)]


class SlotRequest(Struct, frozen=True, array_like=True):
    """The device's seed. The answer is the `Seed` that it should have."""

    scheme: int
    seed: Word
    empty: bool
    filling: bool
    """It is starting a fill, and so can change a filled cache over."""


class Seed(Struct, frozen=True, array_like=True):
    scheme: int
    word: Word


# In the answer to a request for cells or hashes, each item starts with one of these.
PRESENT = b"\0"
ABSENT = b"\1"


def to_word(value: int) -> bytes:
    return value.to_bytes(8, "little")


def from_mask(mask: bytes) -> int:
    """The value of a mask or a word."""
    return int.from_bytes(mask, "little")


def join_masks(masks: Iterable[int]) -> bytes:
    return b"".join(mask.to_bytes(MASK_BYTES, "little") for mask in masks)


def split_masks(data: bytes, count: int) -> list[int]:
    if len(data) != count * MASK_BYTES:
        raise PeerError(f"{len(data)} bytes are not the masks of {count} blocks")
    return [from_mask(data[at : at + MASK_BYTES]) for at in range(0, len(data), MASK_BYTES)]


def pack_missing(masks: list[int]) -> bytes:
    return zlib.compress(join_masks(masks)) if any(masks) else b""


def unpack_missing(data: bytes, count: int) -> list[int]:
    return split_masks(inflate(data, count * MASK_BYTES), count) if data else [0] * count
