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
    if slot is None or slot.size not in (size, MAX_SLOTS) or slot in others:
        return False
    return slot not in misplaced(size, {slot, *others})


def misplaced(size: int, slots: Collection[Slot]) -> set[Slot]:
    """The slots that were dealt last, as many as there are gaps in the decks before theirs.

    A replacement has such a slot if it came before the device that it replaces had gone.
    """
    fitting = {slot for slot in slots if slot.size in (size, MAX_SLOTS)}
    members = Counter((slot.size, slot.deck) for slot in fitting)
    # In the order in which `free_slot` fills them.
    decks = sorted(members, key=lambda deck: (deck[0], -members[deck], -deck[1]))
    ranks = {deck: rank for rank, deck in enumerate(decks)}
    in_order = sorted(fitting, key=lambda slot: (ranks[slot.size, slot.deck], slot.number))
    gaps = 0 if decks and decks[0][0] == size else size
    moving: set[Slot] = set()
    for rank, deck in enumerate(decks):
        while gaps and in_order and ranks[in_order[-1].size, in_order[-1].deck] >= rank:
            moving.add(in_order.pop())
            gaps -= 1
        gaps = deck[0] - members[deck]
    return moving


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
    holders = {
        slot: name for name, slot in slots.items() if slot and slot.size in (size, MAX_SLOTS)
    }
    return {holders[slot] for slot in holders.keys() - misplaced(size, holders)}
