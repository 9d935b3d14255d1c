"""Opening whatever `--catalog` names: a folder, or a URL whose scheme a plugin knows."""

import re
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from importlib.metadata import entry_points
from pathlib import Path

from cachedaemon.errors import UserError
from cachedaemon_origin.catalog.folder_source import FolderSource
from cachedaemon_origin.selection import Selection
from cachedaemon_origin.settings import OriginSettings
from cachedaemon_origin.source import Source

GROUP = "cachedaemon.sources"

Opener = Callable[[OriginSettings, Selection], AbstractContextManager[Source]]
"""What an entry point names. It is called before the state folder is sure to exist."""

_SCHEME = re.compile(r"([a-z][a-z0-9+.-]*)://", re.IGNORECASE)


def open_source(settings: OriginSettings, selection: Selection) -> AbstractContextManager[Source]:
    """Raises `UserError` if the catalog is named wrongly, but not if it is out of reach."""
    location = settings.catalog
    if isinstance(location, str) and (match := _SCHEME.match(location)):
        return _opener(match[1].lower())(settings, selection)
    return nullcontext(FolderSource(Path(location), settings.settle, settings.state, selection))


def _opener(scheme: str) -> Opener:
    entries = entry_points(group=GROUP)
    if scheme not in entries.names:
        known = "".join(f", {name}://" for name in sorted(entries.names))
        raise UserError(
            f"no plugin reads {scheme}:// catalogs; install one, or give --catalog a folder{known}"
        )
    try:
        opener: Opener = entries[scheme].load()
    except (ImportError, AttributeError) as error:
        raise UserError(
            f"the plugin for {scheme}:// does not load: {error}; reinstall it"
        ) from error
    return opener
