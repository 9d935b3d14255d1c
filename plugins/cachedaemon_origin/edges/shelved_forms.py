"""The packs and recipes that `origin publish` has copied from its store to the catalog.

A source cannot list its side files, so each is noted in the ledger before it is written, with the
contents whose bytes it holds, and stays noted until it has been deleted.
"""

import json
from collections.abc import Container, Set
from contextlib import suppress

from cachedaemon.protocol.contents import Content
from cachedaemon.protocol.manifest import Manifest
from cachedaemon_origin.catalog.ledger import Ledger
from cachedaemon_origin.packing.store import Store
from cachedaemon_origin.source import Changed, Source, SourceError

_NOTE = "stored forms"


class ShelvedForms:
    def __init__(self, source: Source, ledger: Ledger, store: Store) -> None:
        self._source, self._ledger, self._store = source, ledger, store
        self._makes: dict[str, list[int]] = json.loads(ledger.note(_NOTE) or "{}")
        self._present: set[str] = set()

    def note_published(self, manifest: Manifest, trusted: Container[Content]) -> None:
        """Those of its packs and recipes that are `trusted` are not written again."""
        self._note(manifest)
        self._present = {p.id.hex() for p in manifest.forms.parts.values() if p in trusted}

    def finds_damage(self, manifest: Manifest) -> bool:
        """Reads all that `put` would write. The packer then replaces what has rotted."""
        has_found = False
        for part in self._lacking(manifest):
            try:
                self._store.read(part)
            except Changed:
                has_found = True
        return has_found

    def put(self, manifest: Manifest) -> None:
        self._note(manifest)
        self._save()
        for part in self._lacking(manifest):
            self._source.write_side(part.id.hex(), self._store.read(part))

    def sorted_out(self, manifest: Manifest) -> tuple[set[str], set[str], set[str]]:
        """The names of those that the manifest lists; of those that only an edge which is behind
        may need; and of those with bytes that are no longer published in any form."""
        live = {part.id.hex() for part in manifest.forms.parts.values()}
        published = set(manifest.contents).union(
            *(form.makes for form in manifest.forms.by_recipe.values())
        )
        others = self._makes.keys() - live
        withdrawn = {name for name in others if not published.issuperset(self._makes[name])}
        return live, others - withdrawn, withdrawn

    def remove(self, names: Set[str], gone: Set[str]) -> None:
        """What a bucket refuses to delete is tried again in the next run."""
        for name in gone:
            self._makes.pop(name, None)
        for name in names:
            with suppress(SourceError):
                self._source.remove_side(name)
                del self._makes[name]
        self._save()

    def _lacking(self, manifest: Manifest) -> list[Content]:
        return [p for p in manifest.forms.parts.values() if p.id.hex() not in self._present]

    def _note(self, manifest: Manifest) -> None:
        for form in manifest.forms.by_recipe.values():
            self._makes |= {part.id.hex(): list(form.makes) for part in form.parts}

    def _save(self) -> None:
        self._ledger.set_note(_NOTE, json.dumps(self._makes))
