"""`origin publish`: one scan, whose result is stored beside the content for edges to serve.

New packs, recipes and parts are stored first and the head last, so a crash leaves the edition
before. Nothing that a head names is deleted until another has replaced it. What is stored
also makes up for a ledger that is lost or out of date, so a number keeps meaning one
content.
"""

import json
import shutil
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, replace
from itertools import chain

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from msgspec import structs

from cachedaemon.errors import PeerError, UserError
from cachedaemon.host import failures
from cachedaemon.host.redaction import without_secrets
from cachedaemon.host.storage.state_folder import claim, is_claimed, refuse_other_role
from cachedaemon.protocol.contents import Content
from cachedaemon.protocol.manifest import Manifest
from cachedaemon_origin import keys
from cachedaemon_origin.catalog.ledger import Ledger, sole_publisher
from cachedaemon_origin.catalog.publisher import Publisher
from cachedaemon_origin.catalog.scanner import Scanner
from cachedaemon_origin.catalog.served import Edition
from cachedaemon_origin.catalog.source_plugins import open_source
from cachedaemon_origin.catalog.withdrawals import Withdrawals, asking
from cachedaemon_origin.edges.published_format import (
    HEAD,
    Foreign,
    Head,
    NewerFormat,
    Place,
    Publication,
    assemble,
    checked,
    describe,
    list_size,
    name_of,
    sign_head,
    verify_head,
)
from cachedaemon_origin.edges.shelved_forms import ShelvedForms
from cachedaemon_origin.packing.packer import Packer
from cachedaemon_origin.packing.store import Store, forget_lineage
from cachedaemon_origin.selection import Selection
from cachedaemon_origin.settings import OriginSettings
from cachedaemon_origin.source import Listing, Source, SourceError

PACK_BYTES = 4 << 20
# An edge may be halfway through the parts of an earlier head, or behind a cache that still has it.
GRACE_SECONDS = 86400.0
_SETTLE_PAUSE = 0.3
_UNFINISHED = "unfinished parts"


@dataclass(frozen=True)
class Outcome:
    publisher: bytes
    manifest: Manifest
    skipped: list[str]
    unpacked: int
    """How many files the store had no room for."""


def publish(
    settings: OriginSettings,
    force: bool = False,
    withdraw: bool = False,
    forget_editions: bool = False,
) -> Outcome:
    """With `force`, it takes the catalog as it finds it, and hashes and stores it all again.

    With that or `withdraw`, no withdrawal is held back.
    """
    state, selection = settings.state, Selection(settings.include, settings.exclude)
    if not settings.is_listed:
        raise UserError("a catalog that is fetched on demand cannot be published for edges")
    location = without_secrets(settings.catalog)
    with ExitStack() as stack:
        refuse_other_role(state, "origin")
        if not is_claimed(state):  # An edge may share the folder, so it is only set up here.
            with claim(state, "origin"):
                pass
        stack.enter_context(sole_publisher(state))
        if settings.is_remote:  # The blocks that it reads must not push out those of an edge.
            settings = replace(settings, state=state / "publishing")
            settings.state.mkdir(0o700, exist_ok=True)
            stack.callback(shutil.rmtree, settings.state, ignore_errors=True)
        source = stack.enter_context(open_source(settings, selection))
        ledger = stack.enter_context(closing(Ledger(state / "catalog.db")))
        try:
            if not ledger.last_number():
                source.remove_side("trial")  # A read-only source says so before it is all hashed.
            store = Store(state / "store", settings.store_size, ledger)
            shelf = _Shelf(source, ledger, store, keys.signing_key(state), force)
            publisher = Publisher(ledger, shelf.key, lambda: None, store, for_edges=True)
            packer = stack.enter_context(closing(Packer(publisher, store, settings.kept_of_source)))
            withdrawals = Withdrawals(ledger, settings)
            scanner = Scanner(source, publisher, selection.accepts, settings.settle, withdrawals)
            scan = _scan(scanner, settings.settle, force, withdraw)
            withdrawals.save()
            if question := asking(withdrawals.held, "publish"):
                raise UserError(question)
            packer.run(forget_editions, is_last=True)
            if shelf.forms.finds_damage(publisher.edition.manifest):
                packer.run(is_last=True)
            shelf.store(publisher.edition)
        except OSError as error:
            raise UserError(f"cannot publish {location}: {failures.describe(error)}") from None
        except SourceError as error:
            raise UserError(str(error)) from None
        except Foreign as error:
            raise UserError(
                f"{location} is published already: {error}; give that publisher's --state, "
                f"or remove .cachedaemon/{HEAD} there and enrol every device anew"
            ) from None
        except NewerFormat as error:
            raise UserError(f"cannot publish {location}: {error}; upgrade") from None
        except PeerError as error:
            raise UserError(
                f"what is published in {location} is unsound: {error}; add --force to store it anew"
            ) from None
    busy = [f"{path!r} is still being written; publish again later" for path in scan.unsettled]
    return Outcome(
        shelf.publisher, publisher.edition.manifest, scan.notes + busy, len(packer.unpacked)
    )


def _scan(scanner: Scanner, settle: float, force: bool, withdraw: bool) -> Listing:
    """Files that were written a moment ago are worth a moment's wait."""
    patient_until = time.monotonic() + settle + 1
    if force:
        scanner.suspect_all()
    while True:
        last = time.monotonic() > patient_until
        scan = scanner.refresh(force, thorough=True, withdraw=withdraw)
        if last or not scan.unsettled:
            return scan
        time.sleep(_SETTLE_PAUSE)


class _Shelf:
    """What is stored beside the content. Opening it brings the ledger up to date with that."""

    def __init__(
        self, source: Source, ledger: Ledger, store: Store, key: Ed25519PrivateKey, force: bool
    ) -> None:
        self.key, self.publisher = key, key.public_key().public_bytes_raw()
        self._source, self._ledger, self._force = source, ledger, force
        self.forms = ShelvedForms(source, ledger, store)
        self._signed = source.read_side(HEAD)
        self._head: Head | None = None
        self._places: Mapping[Content, Place] = {}
        if self._signed is None:
            return
        try:
            self._head = verify_head(self._signed, self.publisher)
            ledger.skip_numbers(self._head.last_number)
            stored = assemble(self._head, self.publisher, self._part)
            if self._head.version > max((signed.version for signed in ledger.log()), default=0):
                forget_lineage(store.folder)
                ledger.restore(stored.edition, self._lists(stored))
            self._places = {} if force else stored.places
            self.forms.note_published(stored.edition.manifest, self._places)
        except PeerError as error:
            if not force or isinstance(error, Foreign | NewerFormat):
                raise

    def store(self, edition: Edition) -> None:
        old, now = self._head, time.time()
        present = old.parts if old and not self._force else set()
        unfinished = set(json.loads(self._ledger.note(_UNFINISHED) or "[]"))

        def put(part: bytes) -> str:
            if (name := name_of(part)) not in present:
                # Nothing lists the stored parts, so one that no head comes to name is noted here.
                unfinished.add(name)
                self._ledger.set_note(_UNFINISHED, json.dumps(sorted(unfinished)))
                self._source.write_side(name, part)
            return name

        self.forms.put(edition.manifest)
        places = self._kept_places(edition.manifest)
        for contents in _batches(
            [c for c in edition.manifest.contents.values() if c not in places]
        ):
            pack, offset = put(b"".join(map(self._ledger.hashes, contents))), 0
            for content in contents:
                places[content] = Place(pack, offset)
                offset += list_size(content)
        whole, changes, index = map(put, describe(edition, places))
        packs = sorted({place.pack for place in places.values()})
        version, last_number = edition.manifest.version, self._ledger.last_number()
        head = Head(
            old.serial if old else 0, version, last_number, whole, changes, index, packs, {}
        )

        earlier = dict.fromkeys(chain(unfinished, old.parts if old else ()), now)
        retired = old.retired if old else {}
        live, superseded, withdrawn = self.forms.sorted_out(edition.manifest)
        earlier |= dict.fromkeys(superseded - retired.keys(), now)
        named, deleted = head.parts | live, set()
        for name, since in (retired | earlier).items():
            if name in named or name in withdrawn:
                continue
            head.retired[name] = since
            if name not in earlier and now > since + GRACE_SECONDS:
                with suppress(SourceError):  # A bucket may lock its objects for longer than that.
                    self._source.remove_side(name)
                    del head.retired[name]
                    deleted.add(name)
        if head != old:
            if self._source.read_side(HEAD) != self._signed:
                raise UserError(
                    "another `origin publish` has run meanwhile; run only one at a time"
                )
            serial = max(head.serial + 1, time.time_ns() // 1_000_000)
            self._source.write_side(HEAD, sign_head(structs.replace(head, serial=serial), self.key))
        self._ledger.set_note(_UNFINISHED, "")
        self.forms.remove(withdrawn, deleted)

    def _kept_places(self, manifest: Manifest) -> dict[Content, Place]:
        """Packs that are under half full are merged with what is new, so they stay few."""
        live = {c: self._places[c] for c in manifest.contents.values() if c in self._places}
        if len(live) == len(manifest.contents) == len(self._places):
            return live
        used: dict[str, int] = {}
        for content, place in live.items():
            used[place.pack] = used.get(place.pack, 0) + list_size(content)
        return {c: place for c, place in live.items() if 2 * used[place.pack] >= PACK_BYTES}

    def _lists(self, stored: Publication) -> Iterator[tuple[Content, bytes]]:
        name, pack = "", b""
        for content, place in sorted(stored.places.items(), key=lambda item: item[1]):
            if place.pack != name:
                name, pack = place.pack, self._part(place.pack)
            yield content, pack[place.offset : place.offset + list_size(content)]

    def _part(self, name: str) -> bytes:
        return checked(name, self._source.read_side(name))


def _batches(contents: list[Content]) -> Iterator[list[Content]]:
    start = size = 0
    for end, content in enumerate(contents, 1):
        size += list_size(content)
        if size >= PACK_BYTES or end == len(contents):
            yield contents[start:end]
            start, size = end, 0
