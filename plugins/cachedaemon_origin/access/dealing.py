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
    """A site that is too large for one deck has the fewest equal ones."""
    return -(-site // -(-site // MAX_SLOTS))


def is_proper(slot: Slot | None, size: int, others: Collection[Slot]) -> bool:
    return slot is not None and slot.size == size and slot not in others


def free_slot(size: int, others: Collection[Slot]) -> Slot:
    """In the fullest deck that has one, or in a new deck."""
    taken = {slot for slot in others if slot.size == size}
    members = Counter(slot.deck for slot in taken)
    open_decks = [deck for deck, count in members.items() if count < size]
    deck = max(
        open_decks, key=lambda deck: (members[deck], deck), default=secrets.randbits(DECK_BITS)
    )
    return next(slot for number in range(size) if (slot := Slot(deck, size, number)) not in taken)


def coordinated(site: int | None, slots: Mapping[str, Slot | None]) -> set[str]:
    """The devices whose slots fit the site. Of several with one slot, one counts."""
    size = deck_size(site) if site else 0
    return set({slot: name for name, slot in slots.items() if slot and slot.size == size}.values())
