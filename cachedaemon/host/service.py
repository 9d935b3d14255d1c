"""The life of a daemon's process: its log, its limits and its signals."""

import asyncio
import ctypes
import logging
import os
import resource
import signal
import sys
from contextlib import AbstractAsyncContextManager, suppress

from cachedaemon.host.failures import debugging, main_cause
from cachedaemon.host.printable import printable

_STOP_SIGNALS = (signal.SIGTERM, signal.SIGINT)
_OPEN_FILES = 2**20
# For glibc's mallopt: M_TRIM_THRESHOLD, M_MMAP_THRESHOLD and M_ARENA_MAX.
_MALLOC_OPTIONS = {-1: 12 << 20, -3: 6 << 20, -8: 1}


def run_service(main: AbstractAsyncContextManager[object]) -> None:
    """Stay inside `main` until SIGTERM or SIGINT. A second signal cuts a slow exit short."""
    _log_to_stderr()
    _raise_open_files_limit()
    _keep_freed_memory()
    try:
        asyncio.run(_serve(main))
    except ExceptionGroup as group:
        if debugging():
            raise
        raise main_cause(group) from None


class LineFormatter(logging.Formatter):
    """One line for each record, so that no file or device name can forge another."""

    def format(self, record: logging.LogRecord) -> str:
        line = record.getMessage()
        if record.levelno != logging.INFO:
            line = f"{record.levelname.lower()}: {line}"
        # The journal adds its own time.
        if "JOURNAL_STREAM" not in os.environ:
            line = f"{self.formatTime(record, '%Y-%m-%d %H:%M:%S')} {line}"
        if not record.exc_info or record.exc_info[1] is None:
            return printable(line)
        if debugging():
            lines = [line, *self.formatException(record.exc_info).split("\n")]
            return "\n    ".join(map(printable, lines))
        cause = main_cause(record.exc_info[1])
        return printable(f"{line} ({type(cause).__name__}: {cause})")


async def _serve(main: AbstractAsyncContextManager[object]) -> None:
    task = asyncio.current_task()
    assert task is not None
    stop = asyncio.Event()
    entered = False

    def on_signal() -> None:
        if stop.is_set() or not entered:
            task.cancel()
        stop.set()

    for number in _STOP_SIGNALS:
        asyncio.get_running_loop().add_signal_handler(number, on_signal)
    try:
        async with main:
            entered = True
            await stop.wait()
    except asyncio.CancelledError:
        if not stop.is_set():
            raise


def _log_to_stderr() -> None:
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(LineFormatter())
    level = logging.DEBUG if debugging() else logging.INFO
    logging.basicConfig(level=level, handlers=[handler], force=True)
    logging.captureWarnings(True)
    for chatty in ("aiohttp.access", "asyncio", "watchdog"):
        logging.getLogger(chatty).setLevel(logging.WARNING)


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
