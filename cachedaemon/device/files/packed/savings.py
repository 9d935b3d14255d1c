"""Counting what compression and patches save: the bytes made, less those fetched to make them."""

from weakref import WeakKeyDictionary

from cachedaemon.device.contents.transfer import Transfer
from cachedaemon.device.stats import Counters


class Savings:
    def __init__(self, counters: Counters) -> None:
        self._counters = counters
        self._counted: WeakKeyDictionary[Transfer, int] = WeakKeyDictionary()
        self._unspent = 0
        """Fetched bytes that have yet to be set against what they made. A counter never falls."""

    def note_fetched(self, transfer: Transfer) -> None:
        self._unspent += transfer.bytes_fetched - self._counted.get(transfer, 0)
        self._counted[transfer] = transfer.bytes_fetched

    def note_made(self, size: int, from_earlier_copy: bool) -> None:
        spent = min(size, self._unspent)
        self._unspent -= spent
        if from_earlier_copy:
            self._counters.bytes_from_differences += size - spent
        else:
            self._counters.bytes_from_compression += size - spent
