"""Counting each byte that a recipe makes under exactly one source.

What the link carried for packs is counted at once, and is later set against the bytes made. What
the cache and neighbours gave is counted only as far as it makes something, since one small file may
be all that is wanted of a whole pack. The rest was gained by compression, or from an earlier copy.
"""

from collections.abc import MutableMapping

from cachedaemon.device.contents.transfer import Transfer
from cachedaemon.device.files.packed.plans import Plan
from cachedaemon.device.stats import Counters
from cachedaemon.protocol.contents import Content


class Savings:
    def __init__(self, counters: Counters, tallies: MutableMapping[Content, Counters]) -> None:
        """The bytes of a content that is in `tallies` are counted there."""
        self._counters, self._tallies = counters, tallies
        self._carried = 0
        """Bytes from the link that have yet to be set against what they made."""

    def note_wanted(self, part: Transfer) -> None:
        self._tallies.setdefault(part.content, Counters())

    def note_fetched(self, part: Transfer) -> None:
        if tally := self._tallies.get(part.content):
            self._carried += tally.bytes_from_packets + tally.bytes_from_https
            tally.bytes_from_packets = tally.bytes_from_https = 0

    def note_made(self, size: int, plan: Plan) -> None:
        counters, carried = self._counters, min(size, self._carried)
        self._carried -= carried
        size -= carried
        for tally in filter(None, map(self._tallies.get, (plan.recipe.form.recipe, *plan.blocks))):
            cached = min(size, tally.bytes_from_cache)
            given = min(size - cached, tally.bytes_from_neighbours)
            tally.bytes_from_cache -= cached
            tally.bytes_from_neighbours -= given
            counters.bytes_from_cache += cached
            counters.bytes_from_neighbours += given
            size -= cached + given
        if plan.uses_copies:
            counters.bytes_from_differences += size
        else:
            counters.bytes_from_compression += size
