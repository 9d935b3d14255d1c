"""One line for each request: the combined format, then Cache-Status and why it broke off."""

import asyncio
import os
import re
import time
from dataclasses import dataclass, field
from pathlib import Path

from aiohttp import web

from cachedaemon.errors import UserError
from cachedaemon.host.network.http_dates import format_date
from cachedaemon.host.troubles import Troubles

RETRY_SECONDS = 10.0
_APPENDING = os.O_WRONLY | os.O_APPEND | os.O_CREAT | os.O_NONBLOCK


@dataclass
class Exchange:
    request: web.Request
    began_at: float = field(default_factory=time.time)
    status: int = 499
    """As nginx logs a client that has left before its answer."""
    sent: int = 0
    caches: list[str] = field(default_factory=list)
    """The members of Cache-Status, from the upstream's side on."""
    cause: str = ""

    @property
    def cache_status(self) -> dict[str, str]:
        return {"Cache-Status": ", ".join(self.caches)} if self.caches else {}


class AccessLog:
    """The file is opened for each line, so it can be rotated with no signal."""

    def __init__(self, path: Path | None, troubles: Troubles) -> None:
        self._path, self._troubles = path, troubles
        self._is_shut = False
        """The last try failed to open it. After any other failure, only a line can tell."""
        if trouble := self._append(b""):
            raise UserError(trouble)

    def write(self, exchange: Exchange) -> None:
        if self._path:
            self._troubles.set("access log", self._append(_line(exchange).encode()))

    async def watch(self) -> None:
        """Ends the trouble once the file can be opened again, even if no request comes."""
        while self._path:
            await asyncio.sleep(RETRY_SECONDS)
            if self._is_shut:
                self._troubles.set("access log", self._append(b""))

    def _append(self, data: bytes) -> str | None:
        try:
            if self._path:
                self._is_shut = True
                with open(os.open(self._path, _APPENDING, 0o640), "wb") as file:
                    self._is_shut = False
                    file.write(data)
        except OSError as error:
            return f"cannot write {self._path}: {error.strerror}; check --gateway-log"
        return None


def _line(exchange: Exchange) -> str:
    request, (major, minor) = exchange.request, exchange.request.version
    _, day, month, year, clock, _ = format_date(int(exchange.began_at)).split()
    asked = _quoted(f"{request.method} {request.raw_path} HTTP/{major}.{minor}")
    more = [request.headers.get(name, "") for name in ("Referer", "User-Agent")]
    more += [", ".join(exchange.caches), exchange.cause]
    return (
        f"{request.remote or '-'} - - [{day}/{month}/{year}:{clock} +0000] {asked} "
        f"{exchange.status} {exchange.sent} {' '.join(map(_quoted, more))}\n"
    )


def _quoted(text: str) -> str:
    data = text.encode(errors="surrogateescape") or b"-"
    plain = re.sub(rb'[^ -~]|["\\]', lambda match: b"\\x%02X" % match[0][0], data)
    return f'"{plain.decode()}"'
