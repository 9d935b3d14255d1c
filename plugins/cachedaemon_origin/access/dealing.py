"""Which slot of which deck a device gets, under `--coordinate`. No I/O.

A device states the slot that it has, and its word counts: so slots survive a restored backup and a
move to another edge. Every file shuffles the slots anew, so a part-filled deck is always even.
"""

import secrets
from collections import Counter
from collections.abc import Collection, Mapping

from cachedaemon.cells.geometry import MAX_SLOTS
from cachedaemon.cells.seeds import DECK_BITS, Slot

FORGET_SECONDS = 60 * 86400
"""The slot of a device that has been away for this long is dealt again."""


def deck_size(site: int) -> int:
    """That of a site's first deck."""
    return min(site, MAX_SLOTS)


def is_proper(slot: Slot | None, size: int, others: Collection[Slot]) -> bool:
    return slot is not None and slot.size in (size, MAX_SLOTS) and slot not in others


def free_slot(size: int, others: Collection[Slot]) -> Slot:
    """In the first deck if that has one, and otherwise in one of the largest kind.

    Two small decks can be 10% worse than random caches: where a cell has one holder in each, no XOR
    can have three members.
    """
    for kind in (size, MAX_SLOTS):
        members = Counter(slot.deck for slot in set(others) if slot.size == kind)
        if (decks := [deck for deck in members if members[deck] < kind]) or not members:
            break
    deck = max(decks, key=lambda deck: (members[deck], deck), default=secrets.randbits(DECK_BITS))
    return next(slot for number in range(kind) if (slot := Slot(deck, kind, number)) not in others)


def coordinated(site: int | None, slots: Mapping[str, Slot | None]) -> set[str]:
    """The devices whose slots fit the site. Of several with one slot, one counts."""
    if not site:
        return set()
    size = deck_size(site)
    return set({slot: name for name, slot in slots.items() if is_proper(slot, size, ())}.values())
