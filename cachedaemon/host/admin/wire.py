"""What the two ends of the admin socket agree on.

A connection carries lines of JSON. The client sends one request, `{"version", "verb",
"arguments"}`, and keeps its end open. The daemon sends any number of `{"progress"}`, then one
`{"result"}` or `{"error"}`. Closing the connection cancels the request.

The snapshot, `{"version", "stats"}`, stands in for a daemon that is stopped.
"""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

VERSION = 1
SOCKET = "admin.sock"
SNAPSHOT = "stats.json"
# Room for 100,000 paths of 600 bytes.
LARGEST_REQUEST = 64 * 2**20

_LONGEST_SOCKET_PATH = 107


@contextmanager
def socket_address(state: Path) -> Iterator[str]:
    """A name for the socket that is short enough to bind or connect to, inside the block."""
    path = str(state / SOCKET)
    if len(os.fsencode(path)) <= _LONGEST_SOCKET_PATH:
        yield path
        return
    folder = os.open(state, os.O_PATH | os.O_DIRECTORY)
    try:
        yield f"/proc/self/fd/{folder}/{SOCKET}"
    finally:
        os.close(folder)


def read_snapshot(state: Path) -> dict[str, Any] | None:
    """The last statistics saved; None if they are absent, damaged or of another version."""
    try:
        snapshot = json.loads((state / SNAPSHOT).read_bytes())
    except (OSError, ValueError, RecursionError):
        return None
    if not isinstance(snapshot, dict) or snapshot.get("version") != VERSION:
        return None
    stats = snapshot.get("stats")
    return stats if isinstance(stats, dict) else None
