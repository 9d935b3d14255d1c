"""`cachedaemon relay`."""

from contextlib import AbstractAsyncContextManager

from cachedaemon.host.settings import option_kinds as kinds
from cachedaemon.host.settings.monitoring_options import WATCHED
from cachedaemon.host.settings.options import Setting, daemon_command
from cachedaemon_relay.settings import RelaySettings


def _check(settings: RelaySettings) -> None:
    from cachedaemon.host.storage.identity import check_invites
    from cachedaemon.protocol.invite import parse_invite

    check_invites(settings.state, [parse_invite(settings.invite)] if settings.invite else [])


@daemon_command(
    "relay",
    RelaySettings,
    Setting("invite", kinds.INVITE, "From `cachedaemon origin invite`. For the first run only."),
    Setting("origin", kinds.many(kinds.ORIGIN), "The origin's new address, if it has moved."),
    Setting("listen", kinds.PUBLIC_ADDRESS, "Where devices and other relays connect."),
    Setting("parent", kinds.ADDRESS, "Take packets from this relay, and not from the origin."),
    Setting("name", kinds.NAME, "What the origin calls this relay."),
    *WATCHED,
    check=_check,
)
def relay(settings: RelaySettings) -> AbstractAsyncContextManager[object]:
    """Run a relay, on the far side of the narrow link."""
    from cachedaemon_relay.relay import run_relay

    return run_relay(settings)
