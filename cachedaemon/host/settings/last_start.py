"""How a daemon was last started, so that `doctor` can arrive at the same settings."""

import json
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

FORMAT = 1
FILE_NAME = "launch.json"


class Launch(NamedTuple):
    words: dict[str, Any]
    """What flags and variables gave each setting, as typed. Never an invite."""
    config: Path | None
    folder: Path
    """The working folder."""


def save_launch(state: Path, launch: Launch) -> None:
    # Clients import this module too, and must start quickly.
    from cachedaemon.host.storage.durable import write_durably

    data = json.dumps({"format": FORMAT, **launch._asdict()}, default=str).encode()
    with suppress(OSError):  # A full disk must not keep a daemon from starting.
        write_durably(state / FILE_NAME, data)


def read_launch(state: Path) -> Launch | None:
    """None if the record is absent, damaged or of another format."""
    with suppress(OSError, ValueError, LookupError, TypeError):
        saved = json.loads((state / FILE_NAME).read_bytes())
        if saved["format"] == FORMAT:
            config = Path(saved["config"]) if saved["config"] else None
            return Launch(dict(saved["words"]), config, Path(saved["folder"]))
    return None
