"""A seed: the one number that decides which cells a device caches.

Its low 64 bits are its *word*, and above them is its shuffle scheme, less 1. In scheme 1 the word
is random. In scheme 2 it names a slot of a deck, whose slots are dealt their cells together.
"""

from typing import NamedTuple, Self

from cachedaemon.cells.geometry import MAX_SLOTS
from cachedaemon.errors import PeerError

RANDOM, DEALT = 1, 2
DECK_BITS = 48
_WORD = (1 << 64) - 1


class Slot(NamedTuple):
    deck: int
    """Random, so that the decks of a site have nothing to do with each other."""
    size: int
    number: int

    @classmethod
    def of(cls, seed: int) -> Self | None:
        word = word_of(seed)
        return cls(word >> 16, word >> 8 & 0xFF, word & 0xFF) if scheme_of(seed) == DEALT else None

    @property
    def seed(self) -> int:
        return DEALT - 1 << 64 | self.deck << 16 | self.size << 8 | self.number


def scheme_of(seed: int) -> int:
    return 1 + (seed >> 64)


def word_of(seed: int) -> int:
    return seed & _WORD


def seed_from(scheme: int, word: int) -> int:
    """Raises `PeerError` for what is no seed."""
    if scheme not in (RANDOM, DEALT):
        raise PeerError(f"it caches by scheme {scheme}; upgrade cachedaemon here")
    seed = scheme - 1 << 64 | word
    if (slot := Slot.of(seed)) and not slot.number < slot.size <= MAX_SLOTS:
        raise PeerError(f"no deck of {slot.size} has a slot {slot.number}")
    return seed
