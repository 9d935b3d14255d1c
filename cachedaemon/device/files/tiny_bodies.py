"""Tiny files that came with the origin's answer to a fetch, until they are on disk.

Each is filed under the id that its own bytes give, so a wrong one fits no entry of the manifest.
"""

from collections.abc import Container

from cachetools import FIFOCache

from cachedaemon.device.stats import Counters
from cachedaemon.host.network.overhead import TCP_OVERHEAD
from cachedaemon.protocol.contents import block_hash, content_id

_MOST_BODIES = 256


class TinyBodies:
    def __init__(self, delivered: Container[str], counters: Counters) -> None:
        """`delivered` has the paths of our files in the output folder."""
        self._delivered, self._counters = delivered, counters
        self.by_id: FIFOCache[bytes, bytes] = FIFOCache(_MOST_BODIES)

    def is_wanted(self, path: str) -> bool:
        """An origin that has lost its state takes a file for new although it is here."""
        return path not in self._delivered

    def add(self, body: bytes) -> None:
        self.by_id[content_id(len(body), block_hash(body))] = body
        self._counters.bytes_from_https += len(body)
        self._counters.https_link_bytes += round(len(body) * TCP_OVERHEAD)
