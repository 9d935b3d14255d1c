"""Telling systemd how the daemon is. Without systemd, nothing here does anything."""

import asyncio
import os
import socket
from contextlib import suppress

# So that one late message is no reason for a restart.
_MESSAGES_PER_PERIOD = 4


def notify(*lines: str) -> None:
    if not (address := os.environ.get("NOTIFY_SOCKET")):
        return
    if address.startswith("@"):
        address = "\0" + address[1:]
    with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
        sender.settimeout(1)
        sender.sendto("\n".join(lines).encode(errors="replace"), address)


async def feed_watchdog() -> None:
    """Runs on the event loop, so a loop that hangs falls silent and is restarted."""
    period, pid = os.environ.get("WATCHDOG_USEC", ""), str(os.getpid())
    if period.isdecimal() and int(period) and os.environ.get("WATCHDOG_PID", pid) == pid:
        while True:
            notify("WATCHDOG=1")
            await asyncio.sleep(int(period) / 1e6 / _MESSAGES_PER_PERIOD)
