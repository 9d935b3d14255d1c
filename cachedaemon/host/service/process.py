"""The life of a daemon's process: its log, its limits and its signals."""

import asyncio
import ctypes
import logging
import resource
import signal
import time
from collections.abc import Callable
from contextlib import AbstractAsyncContextManager, suppress
from typing import Generic, TypeVar

from cachedaemon.host.failures import debugging, describe, main_cause
from cachedaemon.host.service.logs import log_to_stderr
from cachedaemon.host.service.systemd_notify import feed_watchdog, notify

S = TypeVar("S")
Daemon = Callable[[S], AbstractAsyncContextManager[object]]

log = logging.getLogger(__name__)

_STOP_SIGNALS = (signal.SIGTERM, signal.SIGINT)
_OPEN_FILES = 2**20
# For glibc's mallopt: M_TRIM_THRESHOLD, M_MMAP_THRESHOLD and M_ARENA_MAX.
_MALLOC_OPTIONS = {-1: 12 << 20, -3: 6 << 20, -8: 1}


class Restart(Exception):
    """Raised inside a daemon, to be left and entered again with the same settings."""


def run_service(daemon: Daemon[S], settings: S, reread: Callable[[], S]) -> None:
    """Stay inside the daemon until SIGTERM or SIGINT. A second signal cuts a slow exit short.

    On SIGHUP, leave it and enter it again if `reread` gives other settings.
    """
    _raise_open_files_limit()
    _keep_freed_memory()
    try:
        asyncio.run(_Service(daemon, settings, reread).run())
    except ExceptionGroup as group:
        if debugging():
            raise
        raise main_cause(group) from None


class _Service(Generic[S]):
    def __init__(self, daemon: Daemon[S], settings: S, reread: Callable[[], S]) -> None:
        self._daemon, self._settings, self._reread = daemon, settings, reread
        self._signalled = asyncio.Event()
        self._inside = self._stopping = False

    async def run(self) -> None:
        task, loop = asyncio.current_task(), asyncio.get_running_loop()
        assert task is not None

        def stop() -> None:
            if self._stopping or not self._inside:
                task.cancel()
            self._stopping = True
            self._signalled.set()
            notify("STOPPING=1")

        for number in _STOP_SIGNALS:
            loop.add_signal_handler(number, stop)
        loop.add_signal_handler(signal.SIGHUP, self._signalled.set)
        watchdog = asyncio.create_task(feed_watchdog())
        try:
            await self._live()
        except asyncio.CancelledError:
            if not self._stopping:
                raise
        finally:
            watchdog.cancel()

    async def _live(self) -> None:
        # Some settings show that they are wrong only when tried, such as a port that is taken.
        proven: S | None = None
        status = ""
        while not self._stopping:
            log_to_stderr(as_json=getattr(self._settings, "log_format", None) == "json")
            try:
                async with self._daemon(self._settings):
                    self._inside, proven = True, self._settings
                    notify("READY=1", f"STATUS={status}")
                    self._settings, status = await self._next_settings(), ""
            except Restart:
                log.info("restarting")
            except Exception as error:
                if self._inside or proven is None:
                    raise
                self._settings, proven, status = proven, None, _refuse_reload(error)
            self._inside = False

    async def _next_settings(self) -> S:
        """Waits for a reload that changes something, or for a stop."""
        while await self._signalled.wait() and not self._stopping:
            self._signalled.clear()
            notify("RELOADING=1", f"MONOTONIC_USEC={time.monotonic_ns() // 1000}")
            try:
                settings = self._reread()
            except Exception as error:
                notify("READY=1", f"STATUS={_refuse_reload(error)}")
                continue
            if settings != self._settings:
                log.info("reloading, with new settings")
                return settings
            log.info("the settings have not changed")
            notify("READY=1", "STATUS=")
        return self._settings


def _refuse_reload(error: Exception) -> str:
    line = f"keeping the old settings: {describe(error)}"
    log.error("%s", line)
    return line


def _raise_open_files_limit() -> None:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = _OPEN_FILES if hard == resource.RLIM_INFINITY else min(hard, _OPEN_FILES)
    if 0 <= soft < wanted:
        with suppress(OSError, ValueError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))


def _keep_freed_memory() -> None:
    """By default each block-sized buffer goes back to the kernel, and is faulted in again."""
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        for option, value in _MALLOC_OPTIONS.items():
            mallopt(option, value)
