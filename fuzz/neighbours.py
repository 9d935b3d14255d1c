"""What a neighbour can send, through the code that acts on it."""

import zlib
from contextlib import suppress

from cachedaemon.cells.geometry import CELL_BYTES, mask_size
from cachedaemon.device.receiving.assembler import Partial
from cachedaemon.device.receiving.neighbour import Neighbour
from cachedaemon.device.receiving.neighbour_asking import Asking
from cachedaemon.device.receiving.neighbour_requests import Want
from cachedaemon.errors import PeerError
from cachedaemon.protocol import permits, sharing
from cachedaemon.protocol.encoding import encode
from cachedaemon.protocol.levels import Levels
from cachedaemon.protocol.manifest import Content
from cachedaemon.protocol.messages import join_masks
from fuzz.parsers import KEY, PUBLISHER

CONTENT = Content(1, bytes(32), CELL_BYTES + 5)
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

    def take(giver, mask, data):
        assert 0 < mask <= 3
        assert len(data) == mask_size(CONTENT.size, mask)
        want.partial.missing &= ~mask

    asking, neighbour = Asking("1"), Neighbour("0", "name", lambda message: None)
    want = Want(CONTENT, 0, Partial(CONTENT.size, 3, 0), take, lambda before: None, may_wait=True)
    asking.online = asking.unshared = True
    asking.join(neighbour)
    asking.hear(neighbour, HOLDINGS, 0)
    asking.add(want, 0)
    asking.tick(0)
    with suppress(PeerError):
        asking.hear(neighbour, message, 0.1)
    for now in (0.2, 20, 40):
        asking.tick(now)
    assert not want.partial.missing & want.partial.nearby, "it waits for a silent neighbour"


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
