"""The stream between a relay and its parent or child. It carries sealed packets and no key.

A device shows its ticket; each relay passes it up and remembers which child it came from. From
then on the origin calls the device by the ticket's handle, which gives nothing away.
"""

import hashlib
from typing import Annotated

from msgspec import Meta

from cachedaemon.protocol.encoding import Vocabulary
from cachedaemon.protocol.messages import Addresses, Message, RoundNumber, Word

TICKET_BYTES = 16


class Attach(Message, frozen=True, tag=64):
    ticket: Annotated[bytes, Meta(min_length=TICKET_BYTES, max_length=TICKET_BYTES)]


class Detach(Message, frozen=True, tag=65):
    handle: Word


class Ticket(Message, frozen=True, tag=79):
    """From the origin to a relay whose parent is another relay, which it shows this."""

    ticket: Annotated[bytes, Meta(min_length=TICKET_BYTES, max_length=TICKET_BYTES)]


class Admit(Message, frozen=True, tag=80):
    handle: Word


class Route(Message, frozen=True, tag=81):
    """The seats of each handle in a round. It comes before the round's first packet."""

    round: RoundNumber
    seats: list[tuple[Word, Word]]


class Packets(Message, frozen=True, tag=82):
    packets: list[bytes]


class Dismiss(Message, frozen=True, tag=83):
    """The ticket has ended."""

    handle: Word


FROM_CHILD = Vocabulary(Attach, Detach)
FROM_PARENT = Vocabulary(Admit, Route, Packets, Dismiss, Addresses)
ON_PRESENCE = Vocabulary(Ticket, Addresses)


def handle_of(ticket: bytes) -> bytes:
    return hashlib.sha256(ticket).digest()[:8]
