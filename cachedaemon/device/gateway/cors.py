"""Letting the scripts of chosen web sites read from the gateway. No I/O."""

import re
from collections.abc import Collection, Mapping

_SHOWN = "Accept-Ranges, Cache-Status, Content-Length, Content-Range, Date, ETag, Retry-After"


def cors_headers(sites: Collection[str], method: str, asked: Mapping[str, str]) -> dict[str, str]:
    """For every answer, failures too: a player can act only on a status that it may see."""
    if not sites:
        return {}
    site, headers = "*" if "*" in sites else asked.get("Origin", ""), {"Vary": "Origin"}
    if site not in sites:
        return headers
    headers |= {"Access-Control-Allow-Origin": site, "Access-Control-Expose-Headers": _SHOWN}
    if method == "OPTIONS":
        names = re.findall(r"[A-Za-z0-9_-]+", asked.get("Access-Control-Request-Headers", "Range"))
        headers |= {
            "Access-Control-Allow-Methods": "GET, HEAD",
            "Access-Control-Allow-Headers": ", ".join(names),
            "Access-Control-Allow-Private-Network": "true",
            "Access-Control-Max-Age": "7200",
        }
    return headers
