"""What a neighbour can send, through the code that acts on it."""

import io
import zlib
from contextlib import suppress

from benchmarks.simulation.content import Library
from benchmarks.simulation.disk import MemoryDisk
from cachedaemon.cells.geometry import CELL_BYTES, mask_size
from cachedaemon.device.contents.assembler import Assembler, Spool
from cachedaemon.device.contents.want import Need
from cachedaemon.device.contents.wants import Wants
from cachedaemon.device.stats import Counters
from cachedaemon.device.suppliers.neighbours.asking import Asking
from cachedaemon.device.suppliers.neighbours.neighbour import Neighbour
from cachedaemon.errors import PeerError
from cachedaemon.protocol import permits, sharing
from cachedaemon.protocol.contents import Content
from cachedaemon.protocol.encoding import encode
from cachedaemon.protocol.levels import Levels
from cachedaemon.protocol.messages import Link, join_masks
from fuzz.parsers import KEY, PUBLISHER

CONTENT = Content(1, bytes(32), CELL_BYTES + 5)
DISK = MemoryDisk(Library({}), seed=0, level=0)
PERMIT = permits.issue(KEY, PUBLISHER, "name", PUBLISHER, 0)
HOLDINGS = sharing.Holdings(1, bytes(8), Levels.of({0: 256}).pack())
MESSAGES = [
    sharing.Knock(PERMIT, bytes(64), 1),
    sharing.AskCells(0, [sharing.Part(CONTENT.id, 0, join_masks([3]))]),
    sharing.AskHashes(CONTENT.id),
    sharing.Challenge(bytes(16)),
    sharing.Greeting(PERMIT),
    HOLDINGS,
    sharing.Receiving([sharing.Progress(0, 1, sharing.pack_stages(b"\2\3"))]),
    sharing.Cells(0, [(join_masks([2]), b"cell!")]),
    sharing.Hashes(CONTENT.id, bytes(32)),
]


def hear(message):
    """By a device that has asked for both cells of a block."""
    wants = Wants(DISK, Assembler(DISK, Spool(io.BytesIO()), 0), Counters(), _ignore, _ignore)
    asking = Asking("1", wants, lambda: Link.HTTPS, _ignore)
    neighbour, need = Neighbour("0", "name", _ignore, _ignore), Need(iter([(CONTENT, 0, 3)]))
    wants.suppliers = [asking]
    asking.join(neighbour)
    asking.hear(neighbour, HOLDINGS, 0)
    wants.add(need)
    wants.advance(0)
    asking.tick(0)
    with suppress(PeerError):
        asking.hear(neighbour, message, 0.1)
    for now in (0.2, 20, 40):
        asking.tick(now)
        wants.advance(now)
    assert list(wants.check()), "it waits for a silent neighbour"
    for piece in need.ended[0].pieces:
        assert 0 < piece.mask <= 3
        assert len(piece.data) == mask_size(CONTENT.size, piece.mask)


def _ignore(*arguments):
    pass


def neighbour(data):
    for vocabulary in (sharing.FROM_CLIENT, sharing.FROM_SERVER):
        message = None
        with suppress(PeerError):
            message = vocabulary.decode(data)
        if message:
            assert vocabulary.decode(encode(message)) == message
            hear(message)
    for packed in (data, zlib.compress(data)):
        hear(sharing.Holdings(1, bytes(8), packed))
        hear(sharing.Receiving([sharing.Progress(0, 0, packed)]))


def permit(data):
    for signed in (data, KEY.sign(b"cachedaemon permit 1\n" + data) + data):
        with suppress(PeerError):
            read = permits.read_permit(signed)
            assert len(read.device) == 16
            permits.check_knock(read, data[:64], PUBLISHER, bytes(16))


TARGETS = {
    "neighbour": (neighbour, list(map(encode, MESSAGES))),
    "permit": (permit, [PERMIT, PERMIT[64:]]),
}
