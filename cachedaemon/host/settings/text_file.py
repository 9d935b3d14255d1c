"""Files that people edit, on whatever system they saved them."""

import codecs
import json
import re
from pathlib import Path
from typing import Any

from cachedaemon.errors import UserError

_LARGEST = 2**20
_UNDECODED = re.compile("[\udc80-\udcff]")
_TOKEN = re.compile(
    "|".join(
        (
            r'(?P<invite>\binvite\s*=\s*"\s*cachedaemon[0-9]+-[a-z0-9\s]+")',
            # Strings and comments are matched only to be passed over.
            r'"""(?:\\.|[^\\])*?"{3,5}',
            r"'{3}.*?'{3,5}",
            r'"(?:\\.|[^"\\\n])*"',
            r"'[^'\n]*'",
            r"#[^\n]*",
            "(?P<space>[\u00a0\u2000-\u200b\u202f\u3000\ufeff])",
        )
    ),
    re.DOTALL,
)


def _read_text(path: Path) -> str:
    """The text of a UTF-8 or UTF-16 file, with no byte-order mark and with plain line ends."""
    try:
        with path.open("rb") as file:
            data = file.read(_LARGEST + 1)
    except OSError as error:
        raise UserError(f"cannot read {path}: {error.strerror}; check the path") from error
    if len(data) > _LARGEST:
        raise UserError(f"{path} is too large to hold settings; check the path")
    try:
        text = data.decode(_encoding(data), "surrogateescape")
    except UnicodeDecodeError:
        raise UserError(f"{path} is neither UTF-8 nor UTF-16; save it as UTF-8") from None
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_toml(path: Path) -> dict[str, Any]:
    import tomllib

    text = _read_text(path)
    try:
        table = tomllib.loads(_TOKEN.sub(_tidy, text))
    except tomllib.TOMLDecodeError as error:
        raise UserError(f"{path} is not TOML: {error}; {_mend(text, str(error))}") from None
    # We cannot know a legacy code page, but in comments it does no harm.
    if _UNDECODED.search(text):
        for key, value in table.items():
            if not json.dumps([key, value], ensure_ascii=False, default=str).isascii():
                raise UserError(f"{key!r} in {path} is neither UTF-8 nor UTF-16; save it as UTF-8")
    return table


def _tidy(token: re.Match[str]) -> str:
    """Undoes what pasting does, where that changes no value. Lines keep their numbers."""
    if token["invite"]:
        return "".join(token[0].split()) + "\n" * token[0].count("\n")
    return " " if token["space"] else token[0]


def _mend(text: str, error: str) -> str:
    place = re.search(r"at line (\d+)", error)
    line = text.split("\n")[int(place[1]) - 1 if place else -1]
    if _UNDECODED.search(line):
        return "save it as UTF-8"
    if line.lstrip().startswith("```"):
        return "remove the lines that start with ```"
    if re.search("=\\s*[\u2018-\u201e]", line):
        return 'replace the curly quotes with plain ones, like key = "value"'
    if "\\" in line:
        return "put a value with backslashes in single quotes"
    return 'write each setting once, like key = "value"'


def _encoding(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    # With no mark, UTF-16 shows in the zero byte of a first character that is ASCII.
    if b"\0" in data[:2]:
        return "utf-16-be" if data[0] == 0 else "utf-16-le"
    return "utf-8-sig"
