"""The devices and relays that are connected now, and which link each device is on."""

import asyncio
import logging
import secrets
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from cachedaemon.cells.seeds import DEALT, seed_from, word_of
from cachedaemon.errors import PeerError
from cachedaemon.host.network.channel import Channel
from cachedaemon.host.network.overhead import write_cost
from cachedaemon.host.network.pacing import Allowance, Pacer
from cachedaemon.host.tasks import running
from cachedaemon.protocol import limits, messages, relay_stream
from cachedaemon.protocol.levels import Levels
from cachedaemon.protocol.messages import Link
from cachedaemon_origin.access.registry import Account, CacheRecord
from cachedaemon_origin.api.announcements import PAUSE_SECONDS, Announcements
from cachedaemon_origin.api.introductions import Introductions
from cachedaemon_origin.catalog.served import Catalog
from cachedaemon_origin.delivery.backlog import Peer
from cachedaemon_origin.delivery.baselines import Baselines
from cachedaemon_origin.delivery.carriers import MulticastCarrier, StreamCarrier
from cachedaemon_origin.delivery.https_queue import HttpsQueue, Room
from cachedaemon_origin.delivery.multicast_links import MulticastLinks, Segment
from cachedaemon_origin.delivery.shared_link import Outlet, SharedLink
from cachedaemon_origin.settings import OriginSettings
from cachedaemon_origin.stats import Counters, RoundStats

log = logging.getLogger(__name__)

# Leaves room under `--rate` for the control channel.
_USABLE_RATE = 0.995
# A fill that has waited this long for the link gets a little, so that its client does not time out.
FILL_PATIENCE = 10.0
_FILL_POLL_SECONDS = 0.1
# The part of the event loop's time that one device's messages may take, after a first second.
_LOOP_FRACTION = 0.2


@dataclass(eq=False)
class Session:
    account: Account
    channel: Channel
    ticket: bytes = field(default_factory=lambda: secrets.token_bytes(relay_stream.TICKET_BYTES))
    peer: Peer | None = None
    knows_forms: bool = False
    announcements: Announcements = field(default_factory=Announcements)
    kind: Link = Link.HTTPS
    link: SharedLink | None = None
    """The link that the device listens to."""
    relay: SharedLink | None = None
    """The stream through which its ticket came, or for a relay its own."""
    segment: Segment | None = None
    """The multicast on the interface by which it came in."""
    attached: dict[bytes, "Session"] = field(default_factory=dict)
    """Those whose tickets this relay has shown, by handle."""
    link_trouble: str | None = None
    """Why the device is off its shared link."""
    troubles: list[str] = field(default_factory=list)
    """What else it says is wrong."""

    @property
    def trouble(self) -> str | None:
        return "; ".join(filter(None, (self.link_trouble, *self.troubles))) or None


class Sessions:
    def __init__(
        self,
        settings: OriginSettings,
        catalog: Catalog,
        counters: Counters,
        multicast: MulticastCarrier | None,
        introductions: Introductions,
    ) -> None:
        self.introductions = introductions
        pacer = Pacer(settings.rate and settings.rate * _USABLE_RATE)
        fill_pacer = Pacer(settings.fill_rate * _USABLE_RATE) if settings.fill_rate else pacer
        self.outlet = Outlet(
            settings, catalog, counters, pacer, fill_pacer, self._tell, lambda r: self.on_round(r)
        )
        self.connected: dict[str, Session] = {}
        self.unsaved: dict[str, Session] = {}
        """Those whose row in the registry is out of date."""
        self.links: list[SharedLink] = []
        self.multicast = (
            MulticastLinks(multicast, self.outlet, self.links.append) if multicast else None
        )
        self.on_want: Callable[[str, messages.Want], None] = lambda device, want: None
        self.on_round: Callable[[RoundStats], None] = lambda stats: None
        self._https = HttpsQueue(self._room, pacer.wait)
        """For devices whose own link is idle, or that have none."""
        self._lists = HttpsQueue(lambda: Room(pacer.rate, 0), pacer.wait)
        """Manifests, hashes and advice. Nothing starts without them, so they pass the cells."""
        self.fills = HttpsQueue(lambda: Room(fill_pacer.rate, 0), fill_pacer.wait)
        self._by_ticket: dict[bytes, Session] = {}
        self._relays: set[Session] = set()
        self._changed_at = 0.0

    def announce_catalog(self) -> None:
        manifest = self.outlet.catalog.manifest
        for link in self.links:
            link.scheduler.set_manifest(manifest)
            link.wake()
        self._changed_at = time.monotonic()
        self._announce(self._by_ticket.values())

    async def keep_announcing(self) -> None:
        """The changes that have piled up."""
        while True:
            await asyncio.sleep(PAUSE_SECONDS / 2)
            self._announce(self._by_ticket.values())

    def heed(self, device: str) -> None:
        """It is at work on something for which it needs the newest catalog."""
        if session := self.connected.get(device):
            session.announcements.heed(time.monotonic())
            self._announce([session])

    @contextmanager
    def awaiting(self, device: str, takes_changes: bool) -> Iterator[None]:
        """It is waiting for a fetch. An edge has two manifests, and so sends no changes along."""
        session = self.connected.get(device)
        is_carried = session and takes_changes and not self.outlet.catalog.own
        announcements = session.announcements if session and is_carried else Announcements()
        announcements.awaiting += 1
        try:
            self.heed(device)
            yield
        finally:
            announcements.awaiting -= 1

    @property
    def is_anyone_syncing(self) -> bool:
        """Whether some device may want each file that is fetched on demand, without asking."""
        return any(s.peer and not s.announcements.can_lag for s in self.connected.values())

    def _announce(self, sessions: Iterable[Session]) -> None:
        edition, now = self.outlet.catalog.edition, time.monotonic()
        for session in sessions:
            is_device, base = session.account.role == "device", session.announcements.told
            if is_device and session.announcements.take(edition, self._changed_at, now):
                session.channel.send(session.announcements.notice(edition, base))

    def cut_off(self, device: str) -> None:
        if session := self.connected.get(device):
            self._unlink(session)
            session.channel.close()

    def expel(self, device: str) -> None:
        """No further packet goes out under a key that this device was given."""
        self.cut_off(device)
        for link in self.links:
            link.scheduler.expel(device)
            link.wake()

    async def yield_to_delivery(self, device: str) -> bool:
        """Waits for a while if this device's link is sending. Says whether it is now idle."""
        deadline = time.monotonic() + FILL_PATIENCE
        while (link := self.link_near(device)) and link.scheduler.sending:
            if time.monotonic() >= deadline:
                return False
            await asyncio.sleep(_FILL_POLL_SECONDS)
        return True

    async def make_room(self, device: str, size: int, *, cells: bool) -> int:
        """Waits for this device's turn, and says how many of `size` bytes HTTPS may send now."""
        link = self.link_near(device)
        queue = link.https if link and link.scheduler.sending else self._https
        size = await (queue if cells else self._lists).turn(device, size)
        if link:
            link.count_https(write_cost(size))
        return size

    @property
    def https_waiting(self) -> int:
        """How many devices wait for a turn."""
        queues = [self._https, self._lists, self.fills, *(link.https for link in self.links)]
        return len({device for queue in queues for device in queue.waiting})

    def baselines_of(self, device: str) -> Baselines:
        session = self.connected.get(device)
        return session.peer.baselines if session and session.peer else Baselines()

    def link_near(self, device: str) -> SharedLink | None:
        """The link whose narrow stretch this device's HTTPS most likely crosses too."""
        session = self.connected.get(device)
        if session and session.relay:
            return session.relay
        segment = session.segment if session else self.multicast and self.multicast.first
        return segment.link if segment else None

    async def serve_device(self, account: Account, channel: Channel) -> None:
        session = self._admit(account, channel)
        self._by_ticket[session.ticket] = session
        if self.multicast:
            session.segment = self.multicast.toward(channel.peer_host, channel.local_host)
        carrier = session.segment.carrier if session.segment else None
        session.announcements.told = self.outlet.catalog.manifest.version
        settings = self.outlet.settings
        edge_key = self.outlet.catalog.own_key
        upstreams = [(upstream.prefix, upstream.shown) for upstream in settings.upstreams]
        channel.send(
            messages.Welcome(
                catalog_version=self.outlet.catalog.manifest.version,
                multicast=carrier.group if carrier else None,
                probe_token=carrier.token if carrier else b"",
                ticket=session.ticket,
                scheme=DEALT,
                deals=bool(self.outlet.settings.coordinate),
                upstreams=[] if edge_key else upstreams,
                knows_forms=True,
                key_rules=[u.rules(settings.ignore_query) for u in settings.upstreams],
                edge_key=edge_key,
                edge_upstreams=upstreams if edge_key else [],
            )
        )
        self._announce_addresses(channel)
        allowance = Allowance(limits.MESSAGES_PER_SECOND, limits.MESSAGE_BURST)
        effort = Pacer(_LOOP_FRACTION, slack=1 / _LOOP_FRACTION)
        try:
            async for message in channel.messages(messages.FROM_DEVICE, allowance):
                started = time.thread_time()
                self._handle(session, message)
                # A few bytes can ask for much work, and only their sender should wait for it.
                if delay := effort.reserve(time.thread_time() - started, time.monotonic()):
                    await asyncio.sleep(delay)
        finally:
            self._dismiss(session)

    async def serve_lower_relay(self, account: Account, channel: Channel) -> None:
        """A relay whose parent is another relay has a ticket for as long as this lasts."""
        session = self._admit(account, channel)
        self._by_ticket[session.ticket] = session
        channel.send(relay_stream.Ticket(session.ticket))
        self._announce_addresses(channel)
        try:
            async for _ in channel.messages(relay_stream.FROM_CHILD):
                raise PeerError("it spoke on a channel that is only for listening")
        finally:
            self._dismiss(session)

    async def serve_relay(self, account: Account, channel: Channel) -> None:
        relay = self._admit(account, channel)
        carrier = StreamCarrier(channel)
        link = relay.relay = SharedLink(f"relay {account.name}", carrier, self.outlet)
        self.links.append(link)
        self._relays.add(relay)
        self._announce_addresses(channel)
        try:
            async with running(link.run()):
                async for message in channel.messages(relay_stream.FROM_CHILD):
                    if isinstance(message, relay_stream.Detach):
                        self._detach(relay.attached.pop(message.handle, None), link)
                    elif isinstance(message, relay_stream.Attach):
                        session = self._by_ticket.get(message.ticket)
                        if session is None:
                            self.outlet.counters.refusals += 1
                            continue
                        handle = carrier.handles[session.account.id] = relay_stream.handle_of(
                            session.ticket
                        )
                        relay.attached[handle], session.relay = session, link
                        channel.send(relay_stream.Admit(handle))
        finally:
            for session in relay.attached.values():
                self._detach(session, link)
            self.links.remove(link)
            self._relays.remove(relay)
            self._dismiss(relay)

    def take_unsaved(self) -> dict[str, CacheRecord | None]:
        sessions, self.unsaved = self.unsaved, {}
        return {device: _record(session.peer) for device, session in sessions.items()}

    def _announce_addresses(self, channel: Channel) -> None:
        if urls := self.outlet.settings.announce:
            channel.send(messages.Addresses(list(urls)))

    def _room(self) -> Room:
        rate, busy = self.outlet.pacer.rate, [link for link in self.links if link.round_devices]
        spare = (rate or 0) - sum(link.scheduler.control.rate for link in busy)
        return Room(rate, sum(link.round_devices for link in busy), spare)

    def _admit(self, account: Account, channel: Channel) -> Session:
        self.cut_off(account.id)  # A device that reconnects replaces its dead connection.
        session = self.connected[account.id] = self.unsaved[account.id] = Session(account, channel)
        log.info("%s %s (%s) connected", account.role, account.name, account.id)
        return session

    def _dismiss(self, session: Session) -> None:
        self.introductions.leave(session.account.id, session.channel)
        self._unlink(session)
        if self._by_ticket.pop(session.ticket, None):
            handle = relay_stream.handle_of(session.ticket)
            for relay in self._relays:
                if relay.attached.pop(handle, None):
                    relay.channel.send(relay_stream.Dismiss(handle))
        if self.connected.get(session.account.id) is session:
            self.unsaved[session.account.id] = self.connected.pop(session.account.id)

    def _detach(self, session: Session | None, link: SharedLink) -> None:
        if session and session.relay is link:
            session.relay = None
            if session.link is link:
                self._unlink(session)

    def _unlink(self, session: Session) -> None:
        if session.link:
            session.link.scheduler.leave(session.account.id)
            session.link.wake()
        session.link, session.kind = None, Link.HTTPS

    def _tell(self, device: str, message: messages.Message) -> None:
        if session := self.connected.get(device):
            session.channel.send(message)
            if isinstance(message, messages.Demote):
                self._unlink(session)
                session.link_trouble = f"too slow for the shared link: {message.reason}"

    def _handle(self, session: Session, message: object) -> None:
        device = session.account.id
        match message:
            case (
                messages.Want(spans=spans)
                | messages.Cancel(spans=spans)
                | messages.WantFill(spans=spans)
            ) if sum(span.count for span in spans) > limits.MAX_WANTED_BLOCKS:
                raise PeerError(f"it names over {limits.MAX_WANTED_BLOCKS} blocks in one message")
            case messages.Want(deadlines=deadlines) if (
                sum(each.count for each in deadlines) > limits.MAX_WANTED_BLOCKS
            ):
                raise PeerError(f"it times over {limits.MAX_WANTED_BLOCKS} blocks in one message")
            case messages.Hello(scheme=scheme, seed=seed, cache_size=size) if not session.peer:
                whole = seed_from(scheme, messages.from_mask(seed))
                session.knows_forms = message.knows_forms
                session.announcements.can_lag = message.can_lag
                session.peer = Peer(device, whole, size, Levels())
                self._register(session, session.peer, message.levels, 0)
            case _ if session.peer is None:
                raise PeerError("it did not start with Hello")
            case messages.SetLevels(serial=serial, levels=levels):
                self._register(session, session.peer, levels, serial)
            case messages.AskProbe():
                if session.segment:
                    session.segment.carrier.ask_probe()
            case messages.Heed():
                self.heed(device)
            case messages.Share():
                session.announcements.shares = True
                self.introductions.join(session.account, session.channel, message)
            case messages.Delivered(sources=sources):
                session.peer.baselines.hear(self.outlet.counters, sources)
            case messages.Troubled(troubles=troubles):
                session.troubles = troubles
            case messages.Listen():
                self._listen(session, session.peer, message)
            case _:
                if isinstance(message, messages.Want):
                    self.on_want(device, message)
                if session.link:
                    session.link.scheduler.handle(device, message, time.monotonic())
                    if not isinstance(message, messages.Progress):
                        session.link.wake()

    def _listen(self, session: Session, peer: Peer, listen: messages.Listen) -> None:
        self._unlink(session)
        session.link_trouble = listen.trouble
        multicast = session.segment.link if session.segment else None
        links = {Link.MULTICAST: multicast, Link.RELAY: session.relay}
        if link := links.get(listen.link):
            session.link, session.kind = link, listen.link
            link.scheduler.join(peer, time.monotonic())
        elif listen.link is not Link.HTTPS:
            session.channel.send(messages.Demote(f"the origin has no {listen.link} link to it", 1))

    def _register(self, session: Session, peer: Peer, packed: bytes, serial: int) -> None:
        manifest, changes = self.outlet.catalog.manifest, Levels.unpack(packed)
        if len(changes.numbers):  # With none, the device only wants to hear an answer.
            peer.levels = peer.levels.updated(changes, manifest.numbers)
            sizes = manifest.stock_sizes if session.knows_forms else manifest.file_sizes
            held = float(peer.levels.at(manifest.numbers) @ sizes)
            peer.mean_level = held / max(1, int(sizes.sum()))
        self.unsaved[peer.id] = session
        session.channel.send(messages.Registered(serial))


def _record(peer: Peer | None) -> CacheRecord | None:
    if peer is None:
        return None
    seed = messages.to_word(word_of(peer.seed))
    return CacheRecord(seed, peer.cache_size, peer.mean_level, peer.levels.pack())
