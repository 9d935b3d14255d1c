"""Which link this device listens to, and passing on what comes over it. No I/O."""

from collections.abc import Callable

from cachedaemon.device.standing import Record, Standing, link_terms
from cachedaemon.device.stats import Counters
from cachedaemon.device.suppliers.rounds.receiver import Receiver
from cachedaemon.device.suppliers.rounds.supplier import Rounds
from cachedaemon.host.troubles import Troubles
from cachedaemon.protocol import messages
from cachedaemon.protocol.messages import Link


class Listener:
    def __init__(
        self,
        rounds: Rounds,
        receiver: Receiver,
        send: Callable[[messages.Message], None],
        grace: float,
        counters: Counters,
        troubles: Troubles,
    ) -> None:
        """`grace` is how long downloads wait for a shared link that has stopped."""
        self.rounds, self.receiver = rounds, receiver
        self.record = Record(link_terms(grace), Standing.UNTRIED)
        self._send, self._grace, self._counters, self._troubles = send, grace, counters, troubles
        self._cause: str | None = None
        """Why the device is off its shared link."""

    def hear(self, message: object, now: float) -> None:
        match message:
            case messages.Round() if self.rounds.is_shared:
                self.receiver.announce(message, now)
            case messages.End():
                self.receiver.end(message.round)
            case messages.Company() | messages.Direct():
                self.rounds.hear(message)

    def gain(self, link: Link, now: float) -> None:
        self.record.works(now, self._counters.bytes_from_packets)
        self._use(link, None)

    def lose(self, cause: str | None, now: float, shut_for: float = 0) -> None:
        """With no cause, the origin has no shared link to offer."""
        self.receiver.flush()
        self.record.fails(now, self._counters.bytes_from_packets, shut_for)
        self._use(Link.HTTPS, cause)

    def tick(self, now: float) -> None:
        """Call it when the record's grace ends."""
        if self.rounds.awaits_link:
            self.record.tick(now)
            self._use(Link.HTTPS, self._cause)

    def disconnect(self) -> None:
        self.record, self._cause = Record(link_terms(self._grace), Standing.UNTRIED), None
        self.receiver.reset()
        self.rounds.use(None)

    def _use(self, link: Link, cause: str | None) -> None:
        waits = self.record.standing is Standing.AWAITED
        is_same = link is Link.HTTPS and (link, waits) == (
            self.rounds.link,
            self.rounds.awaits_link,
        )
        if is_same and cause == self._cause:
            return
        self._cause = cause
        trouble = f"{cause} (downloads wait a moment for it, then use HTTPS)" if waits else cause
        self._troubles.set("link", trouble)
        self._send(messages.Listen(link, trouble and trouble[:500]))
        if not is_same:
            self.receiver.reset()
            self.rounds.use(link, waits)
