"""Holding back a withdrawal that looks like an accident, until the operator confirms it.

Devices throw away the synced files that leave the manifest. A held path stays listed, though it
cannot be read. Each scan judges anew, so a hold ends when the files or their successors arrive.
"""

import hashlib
import json
import time
from collections import deque
from collections.abc import Mapping, Set
from pathlib import Path

from cachedaemon.host.admin.wire import read_snapshot
from cachedaemon.host.redaction import without_secrets
from cachedaemon.protocol.manifest import Entry
from cachedaemon_origin.catalog.ledger import Ledger
from cachedaemon_origin.settings import OriginSettings
from cachedaemon_origin.source import SourceError

# Deleting fewer files than this is everyday work, however small the catalog is.
_FEW_FILES = 5
# Deletions within this time count together, since a long `rm -r` spans several scans.
_TOGETHER_SECONDS = 600.0
# A new edition may arrive this long before the old one is deleted.
_SUCCESSOR_SECONDS = 86400.0
# A new edition has at least this part of the old one's files, or of its bytes.
_SUCCESSOR_FILES, _SUCCESSOR_BYTES = 0.25, 0.5
_PLACES, _PATTERNS, _ARRIVALS, _HAD = "places", "patterns", "arrivals", "files before"


class Withdrawals:
    """It belongs to one thread at a time, but any may read `held`."""

    def __init__(self, ledger: Ledger, settings: OriginSettings, section: str = "") -> None:
        """Each `section` of the catalog holds back its own, and keeps its own notes."""
        self.held: str | None = None
        """What is held back and why, for the operator."""
        self._ledger, self._section = ledger, section
        places = [without_secrets(settings.catalog), *sorted(name for name, _ in settings.upstream)]
        patterns = [settings.include, settings.exclude]
        self._settings = {_PLACES: _digest(places), _PATTERNS: _digest(patterns)}
        self._noted = {name: ledger.note(section + name) for name in self._settings}
        """The settings under which the catalog was last published with nothing held back."""
        self._arrivals: dict[str, float] = json.loads(ledger.note(_ARRIVALS) or "{}")
        self._counts: deque[tuple[float, int]] = deque()
        """How many files the catalog had before each recent withdrawal."""
        self._is_starting = True
        # The last statistics are about to be replaced, and alone remember a lost manifest.
        self._had = int(ledger.note(_HAD) or 0) or _last_count(settings.state)

    def leave_out(self, files: int) -> None:
        """So many of the files that the catalog had are in another section."""
        self._had -= files

    def check_first(self, files: int) -> None:
        """Raises `SourceError` if a first manifest would lack most of one that has been lost."""
        if 2 * files < self._had:
            self._ledger.set_note(_HAD, str(self._had))
            raise SourceError(
                f"catalog.db is lost, and only {files:,} of {self._had:,} files are there; "
                "restore them, or to publish what is there, "
                "run `cachedaemon origin rescan --withdraw`"
            )

    def allowed(
        self, old: Mapping[str, Entry], put: Mapping[str, Entry], gone: Set[str], confirmed: bool
    ) -> set[str]:
        """Of the paths that are `gone` from the `old` catalog, those that may leave it now."""
        now = time.time()
        self._arrivals = {
            path: at
            for path, at in self._arrivals.items()
            if path in old and now < at + _SUCCESSOR_SECONDS
        }
        if old:
            self._arrivals |= dict.fromkeys(put.keys() - old.keys(), now)
        while self._counts and self._counts[0][0] < now - _TOGETHER_SECONDS:
            self._counts.popleft()
        if confirmed:
            self._counts.clear()
        cause = self._doubt(old, put, gone, now) if gone and not confirmed else None
        if cause:
            self.held = (
                f"held back the withdrawal of {len(gone):,} of the catalog's {len(old):,} files, "
                f"such as {min(gone)[:300]!r}, since {cause}"
            )
            return set()
        self.held = None
        return set(gone)

    def published(self) -> None:
        """Call once the manifest lists no path that is gone, unless it is held."""
        if not self.held:
            self._is_starting = False
            for name, digest in self._settings.items() - self._noted.items():
                self._ledger.set_note(self._section + name, digest)
            self._noted = self._settings

    def save(self) -> None:
        """Lets the next run of `origin publish` know which files are new."""
        self._ledger.set_note(_ARRIVALS, json.dumps(self._arrivals))

    def _doubt(
        self, old: Mapping[str, Entry], put: Mapping[str, Entry], gone: Set[str], now: float
    ) -> str | None:
        if self._has_changed(_PLACES):
            return "--catalog or --upstream has changed"
        if self._has_changed(_PATTERNS) and 2 * len(gone) > len(old):
            return "--include or --exclude has changed"
        left = {path: entry for path, entry in old.items() if path not in gone} | dict(put)
        if self._is_starting and not left:
            return "nothing was there at the start"
        contents = {entry.content for entry in left.values()}
        lost = [old[path] for path in gone if old[path].content not in contents]
        if not lost:  # They were renamed, or were further names.
            return None
        before = max([len(left) + len(lost), *(count for _, count in self._counts)])
        fall = before - len(left)
        if fall < _FEW_FILES or fall <= len(left):
            self._counts.append((now, min(len(old), len(left) + len(lost))))
            return None
        newest = max(self._arrivals.get(entry.path, 0) for entry in lost)
        successors = [left[p] for p, at in self._arrivals.items() if at > newest and p in left]
        size, lost_size = (sum(e.content.size for e in each) for each in (successors, lost))
        if len(successors) >= _SUCCESSOR_FILES * fall or size > _SUCCESSOR_BYTES * lost_size:
            self._counts.clear()
            return None
        return "most of the catalog has vanished"

    def _has_changed(self, name: str) -> bool:
        return self._noted[name] not in ("", self._settings[name])


def asking(held: str | None, verb: str) -> str | None:
    """The question that goes with a hold."""
    return held and (
        f"{held}; devices keep their copies; undo that, or if it is meant, "
        f"run `cachedaemon origin {verb} --withdraw`"
    )


def _last_count(state: Path) -> int:
    files = (read_snapshot(state) or {}).get("catalog_files")
    return files if isinstance(files, int) else 0


def _digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()
