"""How a daemon was last started, so that `doctor` can arrive at the same settings."""

import json
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from cachedaemon.host.redaction import without_login, without_secrets

FORMAT = 1
FILE_NAME = "launch.json"
# The path of any other URL is that of an origin, which invites name and `doctor` must reach.
_SOURCES = ("catalog", "upstream")


class Launch(NamedTuple):
    words: dict[str, Any]
    """What flags and variables gave each setting, as typed. Never an invite."""
    config: Path | None
    folder: Path
    """The working folder."""
    redacted: tuple[str, ...] = ()
    """The settings that were saved without their secrets."""


def save_launch(state: Path, launch: Launch) -> None:
    # Clients import this module too, and must start quickly.
    from cachedaemon.host.storage.durable import write_durably

    words = {field: _redacted(field, word) for field, word in launch.words.items()}
    redacted = tuple(field for field in words if words[field] != launch.words[field])
    launch = launch._replace(words=words, redacted=redacted)
    data = json.dumps({"format": FORMAT, **launch._asdict()}, default=str).encode()
    with suppress(OSError):  # A full disk must not keep a daemon from starting.
        write_durably(state / FILE_NAME, data)


def read_launch(state: Path) -> Launch | None:
    """None if the record is absent, damaged or of another format."""
    with suppress(OSError, ValueError, LookupError, TypeError):
        saved = json.loads((state / FILE_NAME).read_bytes())
        if saved["format"] == FORMAT:
            config = Path(saved["config"]) if saved["config"] else None
            redacted = tuple(saved.get("redacted", ()))
            return Launch(dict(saved["words"]), config, Path(saved["folder"]), redacted)
    return None


def _redacted(field: str, word: Any) -> Any:
    if isinstance(word, list | tuple):
        return type(word)(_redacted(field, each) for each in word)
    if not isinstance(word, str):
        return word
    return without_secrets(word) if field in _SOURCES else without_login(word)
