"""How much of a file is cached or has arrived, for showing, whichever form the file takes."""

from collections.abc import Iterable

from cachedaemon.device.contents.cache import Cache
from cachedaemon.device.contents.staging import Staging
from cachedaemon.device.contents.transfer import Transfer
from cachedaemon.device.store.manifest_copy import ManifestCopy
from cachedaemon.protocol.contents import Content
from cachedaemon.protocol.forms import Form, Forms


class Coverage:
    def __init__(self, catalog: ManifestCopy, cache: Cache, staging: Staging) -> None:
        self._catalog, self._cache, self._staging = catalog, cache, staging
        self._owners: tuple[Forms, dict[int, Form]] = Forms(), {}
        """Some forms, and the one that each of their packs belongs to."""

    def level(self, content: Content) -> int:
        """That of the file itself, or of the packs that make it if the cache has more of those."""
        forms, levels = self._catalog.manifest.forms, [self._cache.level(content.id)]
        for form in forms.making(content.number):
            if form.needs or not form.is_patch:
                parts = [part for each in _with_needs(forms, form) for part in each.parts]
                held = sum(self._cache.level(part.id) * part.size for part in parts)
                levels.append(round(held / sum(part.size for part in parts)))
        return max(levels)

    def arrived(self, transfers: Iterable[Transfer]) -> list[int]:
        """For each. One block of a pack may make many of its file, long after it began to come."""
        shares = self._shares()
        return [
            max(each.bytes_arrived, int(shares.get(each.content.number, 0) * each.content.size))
            for each in transfers
        ]

    def _shares(self) -> dict[int, float]:
        """By content number, the part that has arrived of the forms that are on their way."""
        forms = self._catalog.manifest.forms
        if self._owners[0] is not forms:
            owners = {pack.number: form for form in forms.by_recipe.values() for pack in form.packs}
            self._owners = forms, owners
        arrived: dict[int, int] = {}
        for number, transfer in self._staging.transfers.items():
            if form := self._owners[1].get(number):
                recipe = form.recipe.number
                arrived[recipe] = arrived.get(recipe, 0) + transfer.bytes_arrived
        shares: dict[int, float] = {}
        for form in map(forms.by_recipe.__getitem__, arrived):
            coming = [each for each in _with_needs(forms, form) if each.recipe.number in arrived]
            done = sum(arrived[each.recipe.number] for each in coming)
            shares |= dict.fromkeys(form.makes, done / sum(each.size for each in coming))
        return shares


def _with_needs(forms: Forms, form: Form) -> Iterable[Form]:
    found: dict[int, Form] = {}
    queue = [form]
    while queue:
        if (each := queue.pop()).recipe.number not in found:
            found[each.recipe.number] = each
            queue += filter(None, map(forms.by_recipe.get, each.needs))
    return found.values()
