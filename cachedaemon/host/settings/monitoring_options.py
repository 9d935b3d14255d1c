"""The settings by which any role is watched from outside."""

from dataclasses import dataclass
from enum import StrEnum

from cachedaemon.host.address import Address
from cachedaemon.host.settings import option_kinds as kinds
from cachedaemon.host.settings.options import Setting


class LogFormat(StrEnum):
    TEXT = "text"
    JSON = "json"


@dataclass(frozen=True, kw_only=True)
class Watched:
    metrics: Address | None = None
    log_format: LogFormat = LogFormat.TEXT


@dataclass(frozen=True, kw_only=True)
class WithStatusPage(Watched):
    status: Address | None = None
    status_host: tuple[str, ...] = ()


WATCHED = (
    Setting("metrics", kinds.LOOPBACK_ADDRESS, "Serve /metrics, /health and /ready."),
    Setting("log_format", kinds.choice(LogFormat), "How to write the log."),
)
WITH_STATUS_PAGE = (
    Setting("status", kinds.LOOPBACK_ADDRESS, "Serve the status page."),
    Setting("status_host", kinds.many(kinds.text("NAME")), "A name that the page answers to."),
    *WATCHED,
)
