"""Files that people edit, on whatever system they saved them."""

import codecs
from pathlib import Path
from typing import Any

from cachedaemon.errors import UserError

_LARGEST = 2**20


def read_text(path: Path) -> str:
    """The text of a UTF-8 or UTF-16 file, with no byte-order mark and with plain line ends."""
    try:
        with path.open("rb") as file:
            data = file.read(_LARGEST + 1)
    except OSError as error:
        raise UserError(f"cannot read {path}: {error.strerror}; check the path") from error
    if len(data) > _LARGEST:
        raise UserError(f"{path} is too large to hold settings; check the path")
    try:
        text = data.decode(_encoding(data))
    except UnicodeDecodeError:
        raise UserError(f"{path} is neither UTF-8 nor UTF-16; save it as UTF-8") from None
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_toml(path: Path) -> dict[str, Any]:
    import tomllib

    try:
        return tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise UserError(
            f'{path} is not TOML: {error}; write each setting once, like key = "value"'
        ) from None


def _encoding(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    # With no mark, UTF-16 shows in the zero byte of a first character that is ASCII.
    if b"\0" in data[:2]:
        return "utf-16-be" if data[0] == 0 else "utf-16-le"
    return "utf-8-sig"
