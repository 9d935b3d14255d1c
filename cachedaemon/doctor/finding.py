"""What a check has to say."""

from typing import Literal, NamedTuple


class Finding(NamedTuple):
    check: str
    verdict: Literal["ok", "warning", "failed"]
    text: str
    mend: str | None = None


def from_line(check: str, verdict: Literal["warning", "failed"], line: str, mend: str) -> Finding:
    """Our errors and troubles end in their own mend, where they know one."""
    cause, _, own_mend = line.rpartition("; ")
    if cause and " " in own_mend:
        return Finding(check, verdict, cause, own_mend)
    return Finding(check, verdict, line, mend)
