"""The signed changes that lead to a manifest, and what a holder of an older one needs. No I/O."""

from bisect import bisect_left
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from operator import attrgetter
from typing import NamedTuple

from cachedaemon.errors import PeerError
from cachedaemon.protocol.manifest import Change, Entry, Manifest, check_count, own_change, verify


class Signed(NamedTuple):
    """A signed change to the manifest."""

    base: int
    version: int
    data: bytes


@dataclass(frozen=True, eq=False)
class Log:
    """A whole manifest, and an unbroken run of changes that ends at the newest version."""

    whole: Signed | None = None
    _changes: list[Signed] = field(default_factory=list)
    """Later logs append to this list, so only the first `_count` are this one's."""
    _count: int = 0
    later: int = 0
    """How many of the changes came after the whole manifest."""
    later_bytes: int = 0

    @classmethod
    def of(cls, signed: Iterable[Signed]) -> "Log":
        """Raises `PeerError` if these do not lead to their newest version."""
        if not (newest_first := sorted(signed, key=attrgetter("version"), reverse=True)):
            return cls()
        changes, version = [], newest_first[0].version
        for each in newest_first:
            if each.base and each.version == version:
                changes.append(each)
                version = each.base
        whole = next((each for each in newest_first if not each.base), None)
        if not whole or whole.version < version:
            raise PeerError("its changes lack a whole manifest")
        later = [len(each.data) for each in changes if each.version > whole.version]
        return cls(whole, changes[::-1], len(changes), len(later), sum(later))

    def __iter__(self) -> Iterator[Signed]:
        return iter([self.whole, *self._changes[: self._count]] if self.whole else ())

    @property
    def oldest(self) -> int:
        """The oldest version from which the changes lead on."""
        return self._changes[0].base if self._count else 0

    def after(self, version: int) -> list[Signed]:
        """The changes that follow `version`. None do if it is the newest, or is not known."""
        at = bisect_left(self._changes, version, hi=self._count, key=attrgetter("base"))
        is_known = at < self._count and self._changes[at].base == version
        return self._changes[at : self._count] if is_known else []

    def from_nothing(self) -> list[Signed]:
        return [self.whole, *self.after(self.whole.version)] if self.whole else []

    def extended(self, change: Signed) -> "Log":
        changes = self._changes
        if len(changes) > self._count:  # A log that was made from this one could not be saved.
            changes = changes[: self._count]
        changes.append(change)
        size = self.later_bytes + len(change.data)
        return Log(self.whole, changes, len(changes), self.later + 1, size)

    def with_whole(self, whole: Signed, kept: int) -> "Log":
        """Keeps that many of the last changes."""
        changes = self._changes[max(self._count - kept, 0) : self._count]
        return replace(Log(whole), _changes=changes, _count=len(changes))


def replay(log: Iterable[Signed], publisher: bytes) -> Manifest:
    """The newest manifest of a log. Raises `PeerError` if it is damaged, or another key's."""
    manifest, entries = Manifest(), dict[str, Entry]()
    for signed in Log.of(log).from_nothing():
        manifest.check(change := verify(signed.data, publisher))
        for path in change.removed:
            entries.pop(path, None)
        entries.update((entry.path, entry) for entry in change.put)
        check_count(len(entries))
        manifest = Manifest(change.version, entries, *manifest.rest_after(change))
    return manifest


def merged(steps: Sequence[Signed], manifest: Manifest) -> Change:
    """One change that does what these do. They are our own, and end at `manifest`."""
    paths, recipes, folders = set[str](), set[int](), set[str]()
    for change in (own_change(signed.data) for signed in steps):
        paths.update(change.removed, (entry.path for entry in change.put))
        recipes.update(change.dropped_forms, (form.recipe.number for form in change.forms))
        folders.update(change.folders, change.removed_folders)
    entries = {path: manifest.entries.get(path) for path in sorted(paths)}
    forms = {number: manifest.forms.by_recipe.get(number) for number in sorted(recipes)}
    return Change(
        steps[0].base,
        manifest.version,
        [entry for entry in entries.values() if entry],
        [path for path, entry in entries.items() if not entry],
        [form for form in forms.values() if form],
        [number for number, form in forms.items() if not form],
        manifest.pending,
        sorted(folders & manifest.folders),
        sorted(folders - manifest.folders),
    )
