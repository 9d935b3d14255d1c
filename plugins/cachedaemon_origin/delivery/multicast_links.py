"""A multicast link for each interface that devices come in by.

Each has its own rounds and pace, so that no interface carries packets for another's devices.
"""

import asyncio
from collections.abc import Callable
from contextlib import closing
from typing import NamedTuple

from cachedaemon.host.network.multicast import interface_toward
from cachedaemon.host.tasks import running
from cachedaemon_origin.delivery.carriers import MulticastCarrier
from cachedaemon_origin.delivery.shared_link import Outlet, SharedLink


class Segment(NamedTuple):
    carrier: MulticastCarrier
    link: SharedLink


class MulticastLinks:
    def __init__(
        self, carrier: MulticastCarrier, outlet: Outlet, on_link: Callable[[SharedLink], None]
    ) -> None:
        """`carrier` serves the first interface."""
        self._outlet, self._on_link = outlet, on_link
        self._by_interface: dict[str, Segment] = {}
        self._unstarted: asyncio.Queue[Segment] = asyncio.Queue()
        self.first = self._add("multicast", carrier)

    async def run(self) -> None:
        async with asyncio.TaskGroup() as group:
            while True:
                group.create_task(self._drive(await self._unstarted.get()))

    def toward(self, peer_host: str | None, local_host: str | None) -> Segment:
        """The one for a device whose connection has these two ends."""
        settings = self._outlet.settings
        if settings.interface or settings.behind_proxy:
            return self.first
        interface = interface_toward(peer_host, local_host)
        if interface is None:
            return self.first
        if interface not in self._by_interface:
            self._by_interface[interface] = (
                self._add(f"multicast {interface}", self.first.carrier.another())
                if self._by_interface
                else self.first
            )
        segment = self._by_interface[interface]
        segment.carrier.aim(interface)  # Each time, since an interface may have been made anew.
        return segment

    def _add(self, name: str, carrier: MulticastCarrier) -> Segment:
        segment = Segment(carrier, SharedLink(name, carrier, self._outlet))
        self._on_link(segment.link)
        self._unstarted.put_nowait(segment)
        return segment

    async def _drive(self, segment: Segment) -> None:
        with closing(segment.carrier):
            async with running(segment.carrier.answer_probes()):
                await segment.link.run()
