"""The kinds of value that a setting can take."""

import ipaddress
import os
import re
from collections.abc import Callable
from enum import StrEnum
from pathlib import Path
from typing import Any, NamedTuple

from cachedaemon.errors import UserError
from cachedaemon.host import units
from cachedaemon.host.redaction import without_login
from cachedaemon.host.settings.off_peak import Schedule, parse_schedule
from cachedaemon.protocol.limits import MAX_DEVICE_NAME


class Kind(NamedTuple):
    metavar: str
    parse: Callable[[str], Any]
    show: Callable[[Any], str] = str
    combine: Callable[[list[Any]], Any] | None = None
    """For a setting that can be repeated: makes one value of all those given."""


def many(kind: Kind) -> Kind:
    """A setting that can be repeated. Its value is a tuple."""
    return Kind(kind.metavar, kind.parse, lambda values: "; ".join(map(kind.show, values)), tuple)


def text(metavar: str) -> Kind:
    return Kind(metavar, _parse_text)


def choice(choices: type[StrEnum]) -> Kind:
    def parse(word: str) -> StrEnum:
        try:
            return choices(word.strip().lower())
        except ValueError:
            raise UserError(f"{word!r} is not a choice; use one of {', '.join(choices)}") from None

    return Kind("|".join(choices), parse)


def _parse_text(word: str) -> str:
    if not word.strip():
        raise UserError("it is empty; give a value, or leave it out")
    if re.search(r"[\x00\ud800-\udfff]", word):
        raise UserError(f"{word!r} is not text; write it in UTF-8")
    return word.strip()


def _parse_name(word: str) -> str:
    name = _parse_text(word)
    if len(name) > MAX_DEVICE_NAME:
        raise UserError(f"it has {len(name)} characters; give a name of at most {MAX_DEVICE_NAME}")
    return name


def _parse_path(word: str) -> Path:
    if not word.strip() or "\0" in word:
        raise UserError(f"{word!r} is not a path; give one, such as ./files")
    return Path(os.path.expanduser(word))


def _parse_location(word: str) -> str | Path:
    return word.strip() if re.match(r"\s*[a-z][a-z0-9+]*://", word) else _parse_path(word)


def _parse_invite(word: str) -> str:
    """Mail and chat programs wrap long lines, and people paste the quotes too."""
    return _parse_text(re.sub(r"[\s\u200b\ufeff]", "", word).strip("\"'`<>\u201c\u201d"))


def _parse_count(word: str) -> int:
    if not re.fullmatch(r"\s*[0-9]{1,15}\s*", word) or int(word) < 1:
        raise UserError(f"{word!r} is not a count; give a whole number from 1 up")
    return int(word)


def _parse_network(word: str) -> str:
    try:
        return str(ipaddress.ip_network(word.strip(), strict=False))
    except ValueError:
        raise UserError(f"{word!r} is not a subnet; write it like 10.2.0.0/16") from None


def _parse_origin(word: str) -> str:
    url = word.strip().rstrip("/") if "://" in word else f"https://{word.strip()}"
    if not re.fullmatch(r"https://[\w.:\[\]-]{1,260}(/[\w./~-]{0,200})?", url, re.ASCII):
        shown = without_login(word)
        raise UserError(f"{shown!r} is no address for an origin; write it like https://HOST:PORT")
    return url


def _parse_switch(word: str) -> bool:
    plain = word.strip().lower()
    if plain in ("true", "yes", "on", "1"):
        return True
    if plain in ("false", "no", "off", "0"):
        return False
    raise UserError(f"{word!r} is neither true nor false; write one of those")


def _join_schedules(schedules: list[Schedule]) -> Schedule:
    return Schedule(tuple(window for schedule in schedules for window in schedule.windows))


ADDRESS = Kind("HOST:PORT", units.parse_address)
LOOPBACK_ADDRESS = Kind("HOST:PORT", lambda word: units.parse_address(word, "127.0.0.1"))
"""A port alone means loopback."""
PUBLIC_ADDRESS = Kind("HOST:PORT", lambda word: units.parse_address(word, "0.0.0.0"))
"""A port alone means every interface."""
COUNT = Kind("N", _parse_count)
FILE = Kind("FILE", _parse_path)
FOLDER = Kind("DIR", _parse_path)
GROUP = Kind("GROUP:PORT", units.parse_group)
INVITE = Kind("INVITE", _parse_invite)
LOCATION = Kind("DIR", _parse_location)
"""A folder, as a Path, or a URL, as text."""
NAME = Kind("NAME", _parse_name)
"""What the origin calls a device or relay."""
NETWORK = Kind("SUBNET", _parse_network)
ORIGIN = Kind("URL", _parse_origin)
RATE = Kind("RATE", units.parse_rate, units.format_rate)
SCHEDULE = Kind("WINDOW", parse_schedule, combine=_join_schedules)
SIZE = Kind("SIZE", units.parse_size, units.format_as_typed)
SWITCH = Kind("", _parse_switch, lambda on: "on" if on else "off")
"""Gives both --name and --no-name."""
TIME = Kind("TIME", units.parse_time, units.format_time)
