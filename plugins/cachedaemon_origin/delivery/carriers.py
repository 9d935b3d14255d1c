"""The two ways to send one packet once to many devices."""

import asyncio
import errno
import secrets
from collections.abc import Sequence
from typing import Protocol

from cachedaemon.host.address import Address
from cachedaemon.host.network.channel import Channel
from cachedaemon.host.network.multicast import MulticastSender
from cachedaemon.host.network.overhead import datagram_cost, stream_cost
from cachedaemon.host.troubles import Troubles
from cachedaemon.protocol import packets, relay_stream
from cachedaemon.protocol.messages import to_word
from cachedaemon_origin.delivery.rounds import Round

_PROBE_SECONDS = 0.05


class Carrier(Protocol):
    lossy: bool

    def cost(self, burst: Sequence[bytes]) -> int:
        """The bytes that these packets put on the link, with every header."""

    def announce(self, round_: Round) -> None: ...

    async def send(self, burst: Sequence[bytes]) -> None: ...


class MulticastCarrier:
    lossy = True

    def __init__(
        self, group: Address, interface: str | None, hops: int, troubles: Troubles
    ) -> None:
        self.group = group
        self.token = secrets.token_bytes(packets.TOKEN_BYTES)
        self._sender = MulticastSender(group, hops)
        self._hops, self._troubles = hops, troubles
        self.aim(interface)
        self._probe_due = asyncio.Event()

    def close(self) -> None:
        self._sender.close()

    def another(self) -> "MulticastCarrier":
        """One for the same group, to aim at another interface."""
        return MulticastCarrier(self.group, None, self._hops, self._troubles)

    def aim(self, interface: str | None) -> None:
        self._sender.aim(interface)
        self._where = f" on {interface}" if interface else ""

    def ask_probe(self) -> None:
        self._probe_due.set()

    async def answer_probes(self) -> None:
        """One pair of probes answers everyone who has asked."""
        while await self._probe_due.wait():
            self._probe_due.clear()
            await self.send([packets.probe(self.token, full) for full in (False, True)])
            await asyncio.sleep(_PROBE_SECONDS)

    def cost(self, burst: Sequence[bytes]) -> int:
        return datagram_cost(burst, ipv4=":" not in self.group.host)

    def announce(self, round_: Round) -> None:
        """Every device picks out its own packets."""

    async def send(self, burst: Sequence[bytes]) -> None:
        while burst:
            try:
                burst = burst[self._sender.send(burst) :]
            except BlockingIOError:
                await asyncio.sleep(0.002)
            except OSError as error:
                if error.errno != errno.ENOBUFS:  # which is ordinary loss
                    self._troubles.set(
                        f"multicast{self._where}",
                        f"cannot send to {self.group}{self._where}: {error.strerror}; "
                        "check --interface, its MTU and the firewall",
                    )
                return
        self._troubles.set(f"multicast{self._where}", None)


class StreamCarrier:
    lossy = False

    def __init__(self, channel: Channel) -> None:
        self.handles: dict[str, bytes] = {}
        """The handle of each device below this relay."""
        self._channel = channel

    def cost(self, burst: Sequence[bytes]) -> int:
        return stream_cost(burst)

    def announce(self, round_: Round) -> None:
        seats = [
            (self.handles[device], to_word(member.seats))
            for device, member in round_.members.items()
            if device in self.handles
        ]
        self._channel.send(relay_stream.Route(round_.number, seats))

    async def send(self, burst: Sequence[bytes]) -> None:
        self._channel.send(relay_stream.Packets(list(burst)))
        await self._channel.drain(1 << 16)
