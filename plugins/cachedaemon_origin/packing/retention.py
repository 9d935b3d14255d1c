"""Which forms stay published, and which of those caches should hold. No I/O.

Caches hold what a device with nothing needs: for each file, the newest form that needs no earlier
copy, and the forms that this one needs. Other forms are spare. They stay while they can save some
device a first copy.
"""

from collections.abc import Container, Mapping
from typing import NamedTuple

from msgspec.structs import replace

from cachedaemon.protocol.forms import Form, Forms
from cachedaemon_origin.packing.lineage import Past

# Each patch in a chain widens what a seek must read. Past this many, a file gets a new base.
MOST_DEPTH = 12
HISTORY_EDITIONS, HISTORY_SECONDS = 32, 90 * 86400
# A file that leaves the catalog may be about to return under another name. After this long, its
# bytes leave the store too, even if others in its bundle must be packed anew for that.
GRACE_SECONDS = 3600


class Kept(NamedTuple):
    forms: dict[int, Form]
    homeless: set[int]
    """Files whose cached form has gone, and that are to be packed again."""
    forgotten: list[int]
    """Contents that no patch will be made against."""


def review(
    forms: Forms,
    present: Container[int],
    history: Mapping[int, Past],
    damaged: Container[int],
    now: float,
    keeps_spares: bool = True,
) -> Kept:
    """`damaged` are the packs and recipes that cannot be read."""
    earlier, useful = _ancestors(present, history, now)
    recent = {
        n for n, past in history.items() if past.left_at and now < past.left_at + GRACE_SECONDS
    }
    allowed: dict[int, Form] = {}
    whole: set[int] = set()
    """The forms that need no earlier copy."""
    for number, form in sorted(forms.by_recipe.items()):
        is_withdrawn = any(not (n in present or n in earlier or n in recent) for n in form.makes)
        if not is_withdrawn and not any(part.number in damaged for part in form.parts):
            if not form.is_patch or (form.needs and whole.issuperset(form.needs)):
                whole.add(number)
            allowed[number] = form
    cached, housed = set[int](), set[int]()
    for number in sorted(whole, reverse=True):
        form = allowed[number]
        files = {n for n in form.makes if n in present}
        if number in cached or not files <= housed:
            cached.update((number, *form.needs))
        housed |= files

    def is_spare(form: Form) -> bool:
        # A cache that holds an old base can still use it, until its next fill.
        reach = HISTORY_EDITIONS if form.is_patch else MOST_DEPTH + 2
        return any(
            n in present or useful.get(n, reach + 1) <= reach or (n in recent and n not in earlier)
            for n in form.makes
        )

    kept = {n: f for n, f in allowed.items() if n in cached or (keeps_spares and is_spare(f))}
    for number, form in kept.items():
        if not all(n in kept and n in whole for n in form.needs):
            whole.discard(number)
        needs = form.needs if number in whole else ()
        kept[number] = replace(form, needs=needs, cached=number in cached)
    # A new patch is not cached yet, and what it needs may have gone while it was made.
    homes = (form for form in forms.by_recipe.values() if form.cached or form.needs)
    were_housed = {n for form in homes for n in form.makes if n in present}
    forgotten = [
        number
        for number, past in history.items()
        if past.left_at and now > past.left_at + HISTORY_SECONDS and number not in earlier
    ]
    return Kept(kept, were_housed - housed, forgotten)


def admit(new: list[Form], published: Forms) -> Kept:
    """What `review` would make of new forms and those that they need. Nothing else is looked at,
    so what they supersede stays until the next review."""
    needed = (published.by_recipe.get(number) for form in new for number in form.needs)
    forms = Forms({form.recipe.number: form for form in (*filter(None, needed), *new)})
    kept = review(forms, {n for form in forms.by_recipe.values() for n in form.makes}, {}, (), 0)
    for number, form in kept.forms.items():
        if (old := published.by_recipe.get(number)) and (old.cached or not form.cached):
            kept.forms[number] = old
    return kept


def _ancestors(
    present: Container[int], history: Mapping[int, Past], now: float
) -> tuple[set[int], dict[int, int]]:
    """The earlier editions of today's files. Also, for those from which patches still cost less
    than a first copy, how many editions back they are."""
    earlier, useful = set[int](), dict[int, int]()
    for past in (past for number, past in history.items() if number in present):
        budget = past.alone
        for steps in range(1, HISTORY_EDITIONS + 1):
            if past.parent is None:
                break
            earlier.add(number := past.parent)
            budget -= past.patch
            past = history.get(number, Past(None, 0, 0, None))
            if budget > past.patch and now < (past.left_at or now) + HISTORY_SECONDS:
                useful[number] = min(steps, useful.get(number, steps))
    return earlier, useful
