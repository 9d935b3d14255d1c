"""What the operator chooses for a relay."""

from dataclasses import dataclass
from pathlib import Path

from cachedaemon.host.address import Address
from cachedaemon.host.settings.monitoring_options import Watched


@dataclass(frozen=True, kw_only=True)
class RelaySettings(Watched):
    state: Path
    listen: Address
    invite: str | None = None
    origin: tuple[str, ...] = ()
    name: str | None = None
    parent: Address | None = None
