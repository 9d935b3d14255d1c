"""Reading a Cache-Control header."""

import re

_DIRECTIVE = re.compile(r'([^\s,="]+)\s*(?:=\s*(?:"([^"]*)"|([^\s,]*)))?')
_MOST_SECONDS = 1 << 31


def directives_of(header: str) -> dict[str, str]:
    """Names are in lower case. Of one that is repeated, the first counts."""
    found = reversed(_DIRECTIVE.findall(header))
    return {name.lower(): quoted or plain for name, quoted, plain in found}


def seconds_of(text: str | None) -> int:
    """0 unless it is a number."""
    digits = re.match(r"\s*0*([0-9]{1,11})[0-9]*\s*(,|$)", text or "")
    return min(int(digits[1]), _MOST_SECONDS) if digits else 0
