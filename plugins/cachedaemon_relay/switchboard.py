"""Which child gets which packet. No I/O.

A packet goes to a child only if a device below that child has a seat among its recipients. The
origin names those devices, so a child that it has not admitted gets nothing.
"""

from collections import defaultdict
from collections.abc import Hashable
from typing import Generic, TypeVar

from cachedaemon.errors import PeerError
from cachedaemon.protocol import relay_stream
from cachedaemon.protocol.limits import MAX_DEVICES
from cachedaemon.protocol.messages import Message, from_mask
from cachedaemon.protocol.packets import read_header

Child = TypeVar("Child", bound=Hashable)


class Switchboard(Generic[Child]):
    def __init__(self) -> None:
        self._owners: dict[bytes, Child] = {}
        self._handles: defaultdict[Child, set[bytes]] = defaultdict(set)
        self._admitted: defaultdict[Child, set[bytes]] = defaultdict(set)
        self._round: int | None = None
        self._seats: dict[Child, int] = {}

    @property
    def devices(self) -> int:
        return len(self._owners)

    def is_admitted(self, child: Child) -> bool:
        """Whether the origin vouches for a ticket that this child has shown."""
        return bool(self._admitted.get(child))

    def from_child(self, child: Child, message: object) -> bool:
        """Whether to pass the message up."""
        if isinstance(message, relay_stream.Attach):
            handle = relay_stream.handle_of(message.ticket)
            if len(self._handles[child]) >= MAX_DEVICES:
                raise PeerError(f"it attached over {MAX_DEVICES} devices")
            if self._owners.setdefault(handle, child) == child:
                self._handles[child].add(handle)
                return True
        elif isinstance(message, relay_stream.Detach) and message.handle in self._handles[child]:
            self._release(message.handle)
            return True
        return False

    def remove(self, child: Child) -> list[relay_stream.Detach]:
        """Forgets a child, and returns what to tell the parent."""
        handles = self._handles.pop(child, set())
        self._seats.pop(child, None)
        self._admitted.pop(child, None)
        for handle in handles:
            del self._owners[handle]
        return list(map(relay_stream.Detach, handles))

    def from_parent(self, message: object) -> list[tuple[Child, Message]]:
        match message:
            case relay_stream.Admit(handle=handle) if handle in self._owners:
                self._admitted[self._owners[handle]].add(handle)
                return [(self._owners[handle], message)]
            case relay_stream.Dismiss(handle=handle) if handle in self._owners:
                return [(self._release(handle), message)]
            case relay_stream.Route():
                return self._route(message)
            case relay_stream.Packets():
                return self._fan_out(message.packets)
        return []

    def _release(self, handle: bytes) -> Child:
        child = self._owners.pop(handle)
        self._handles[child].remove(handle)
        self._admitted[child].discard(handle)
        return child

    def _route(self, route: relay_stream.Route) -> list[tuple[Child, Message]]:
        below: defaultdict[Child, list[tuple[bytes, bytes]]] = defaultdict(list)
        self._round, self._seats = route.round, {}
        for handle, seats in route.seats:
            if (child := self._owners.get(handle)) is not None:
                below[child].append((handle, seats))
                self._seats[child] = self._seats.get(child, 0) | from_mask(seats)
        return [(child, relay_stream.Route(route.round, seats)) for child, seats in below.items()]

    def _fan_out(self, packets: list[bytes]) -> list[tuple[Child, Message]]:
        addressed = [
            (header.recipients, packet)
            for packet in packets
            if (header := read_header(packet)) and header.round == self._round
        ]
        chosen = (
            (child, [packet for recipients, packet in addressed if recipients & seats])
            for child, seats in self._seats.items()
        )
        return [(child, relay_stream.Packets(own)) for child, own in chosen if own]
