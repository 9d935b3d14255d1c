"""What a player says of itself, by CMCD (CTA-5004). No I/O."""

import re
from collections.abc import Mapping
from typing import NamedTuple

_HEADERS = ("CMCD-Request", "CMCD-Object", "CMCD-Status", "CMCD-Session")
_PAIR = re.compile(r'([a-z]+)(?:=("(?:[^"\\]|\\.)*"|[^,]*))?')


class Hints(NamedTuple):
    buffer: float | None = None
    """The seconds until the player needs what it asks for."""
    rate: float | None = None
    """The bytes a second that it plays."""
    starved: bool = False
    """It has stalled since its last request."""
    session: str = ""


def hints_of(headers: Mapping[str, str], query: str) -> Hints:
    """`query` is the value of the parameter `CMCD`."""
    pairs = dict(_PAIR.findall(",".join([query, *(headers.get(name, "") for name in _HEADERS)])))
    numbers = {key: int(text) for key, text in pairs.items() if re.fullmatch("[0-9]{1,9}", text)}
    milliseconds, kilobits = numbers.get("dl", numbers.get("bl")), numbers.get("br")
    return Hints(
        buffer=None if milliseconds is None else milliseconds / 1000,
        rate=kilobits * 125 if kilobits else None,
        starved="bs" in pairs,
        session=pairs.get("sid", "")[:70],
    )
