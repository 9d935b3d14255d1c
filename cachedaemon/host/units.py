"""Sizes, rates, times and addresses, as people write them.

Case, spaces and decimal commas are forgiven. A spelling with two plausible meanings is refused.
"""

import ipaddress
import re

from cachedaemon.errors import UserError
from cachedaemon.host.address import Address

_NUMBER = r"[0-9.,][0-9.,_' ]{0,40}"
_QUANTITY = re.compile(rf"({_NUMBER})([A-Za-z/ ]*)")
_TIME_PART = re.compile(r"([0-9.,]{1,20}) ?([a-z]+) ?")
_PREFIX = r"(kilo|mega|giga|tera|kibi|mebi|gibi|tebi|[kmgtp]i?|)"
_SIZE_UNIT = re.compile(rf"{_PREFIX}(?:b|bytes?|)")
_RATE_UNIT = re.compile(rf"{_PREFIX}(bits?|bytes?|b|)(ps|/s|/sec|/second|)", re.IGNORECASE)
_HOST_NAME = re.compile(r"(?:[\w-]{1,63}\.)*[\w-]{1,63}\.?")
# Sizes are stored as signed 64-bit integers.
_LARGEST_SIZE = 2**63 - 1
_LONGEST_TIME = 1000 * 365 * 86400
_SECONDS = {
    name: seconds
    for seconds, names in (
        (0.001, "ms msec msecs millisecond milliseconds"),
        (1, "s sec secs second seconds"),
        (60, "m min mins minute minutes"),
        (3600, "h hr hrs hour hours"),
        (86400, "d day days"),
        (604800, "w week weeks"),
    )
    for name in names.split()
}


def parse_size(text: str) -> int:
    """Bytes, from `500MB`, `2GiB` or a plain count."""
    quantity = _QUANTITY.fullmatch(_tidy(text))
    unit = _SIZE_UNIT.fullmatch(quantity[2].replace(" ", "").lower()) if quantity else None
    if not quantity or not unit:
        raise UserError(f"{text!r} is not a size; write it like 500MB, 2GiB or a count of bytes")
    numerator, denominator = _parse_number(quantity[1])
    size, rest = divmod(numerator * _multiplier(unit[1]), denominator)
    if rest and not unit[1]:
        raise UserError(f"{text!r} is not a whole number of bytes; add a unit, like MB or GiB")
    if size > _LARGEST_SIZE:
        raise UserError(f"{text!r} is larger than any disk; give a smaller size")
    return size


def parse_rate(text: str) -> float:
    """Bytes a second, from `50Mbit`, `50 Mbps` or `6MB`."""
    quantity = _QUANTITY.fullmatch(_tidy(text))
    unit = _RATE_UNIT.fullmatch(quantity[2].replace(" ", "")) if quantity else None
    if not quantity or not unit:
        raise UserError(f"{text!r} is not a rate; write it like 50Mbit or 6MB, for each second")
    prefix, base, per = unit.groups()
    # A lone b means bits only where the writer evidently minded its case, as in Mb/s, or in bps.
    lone_b_is_bits = base == "b" and (per == "ps" or (per and prefix[:1].isupper()))
    if base.lower().startswith("bit") or lone_b_is_bits:
        divisor = 8
    elif base.lower().startswith("byte") or (base == "B" and per != "PS"):
        divisor = 1
    else:
        raise UserError(f"{text!r} could be bits or bytes; write it like 50Mbit or 6MB")
    numerator, denominator = _parse_number(quantity[1])
    if not numerator:
        raise UserError("a rate of zero would send nothing; give a higher one, or leave it out")
    return numerator * _multiplier(prefix.lower()) / (denominator * divisor)


def parse_time(text: str) -> float:
    """Seconds, from `200ms`, `10s`, `1h30m` or `7d`."""
    plain = _tidy(text).lower()
    if re.fullmatch(r"0+(\.0+)?", plain):
        return 0.0
    if re.fullmatch(r"[0-9.,]+", plain):
        raise UserError(f"{text!r} has no unit; write it like 200ms, 10s or 7d")
    parts = _TIME_PART.findall(plain)
    if not parts or _TIME_PART.sub("", plain) or any(unit not in _SECONDS for _, unit in parts):
        raise UserError(f"{text!r} is not a time; write it like 200ms, 10s or 7d")
    seconds = 0.0
    for number, unit in parts:
        numerator, denominator = _parse_number(number)
        seconds += numerator * _SECONDS[unit] / denominator
    if seconds > _LONGEST_TIME:
        raise UserError(f"{text!r} is over a thousand years; give a shorter time")
    return round(seconds, 9)


def parse_address(text: str, default_host: str | None = None) -> Address:
    """`HOST:PORT` or `[IPV6]:PORT`. With a default host, a port alone will do."""
    host, _, port = (part.strip() for part in text.rpartition(":"))
    host = host or default_host or ""
    if not host or not re.fullmatch(r"[0-9]{1,9}", port) or "/" in host:
        raise UserError(f"{text!r} is not an address; write HOST:PORT, like 192.0.2.1:8443")
    if int(port) > 65535:
        raise UserError(f"there is no port {port}; choose one up to 65535")
    if host.startswith("[") and host.endswith("]"):
        host = host[1:-1]
        valid = ":" in host and _is_ip_address(host)
    elif ":" in host and host != default_host:
        raise UserError(f"{text!r} is ambiguous; put an IPv6 address in brackets, like [::1]:8443")
    else:
        is_name = _HOST_NAME.fullmatch(host) and not re.fullmatch(r"[0-9.]+", host)
        valid = bool(is_name) or _is_ip_address(host)
    if not valid:
        raise UserError(f"{host!r} is neither a host name nor an IP address; check its spelling")
    return Address(host, int(port))


def parse_group(text: str) -> Address:
    """A multicast group and its port."""
    group = parse_address(text)
    if not (_is_ip_address(group.host) and ipaddress.ip_address(group.host).is_multicast):
        raise UserError(f"{group.host} is not a multicast group; use one like 239.255.0.1")
    if not group.port:
        raise UserError("a multicast group needs a fixed port; choose one from 1 to 65535")
    return group


def format_size(size: float) -> str:
    return _with_prefix(size, "B")


def format_as_typed(size: float, limit: int | None = None) -> str:
    """In KiB, MiB or GiB if the size, or the limit that it goes with, was evidently given so."""
    typed = int(size) if limit is None else limit
    if typed % 10**6 and not typed % 1024:
        for power in range(4, 0, -1):
            if size >= 1024**power:
                return f"{_three_digits(size / 1024**power)} {' KMGT'[power]}iB"
    return format_size(size)


def format_rate(bytes_a_second: float) -> str:
    return _with_prefix(bytes_a_second * 8, "bit/s")


def format_time(seconds: float) -> str:
    for unit in ("d", "h", "min", "s"):
        if seconds >= _SECONDS[unit]:
            return f"{_three_digits(seconds / _SECONDS[unit])}{unit}"
    return f"{_three_digits(seconds * 1000)}ms" if seconds else "0s"


def _tidy(text: str) -> str:
    return " ".join(text.split())


def _parse_number(text: str) -> tuple[int, int]:
    """A numerator and a denominator, so that large sizes stay exact."""
    plain = text.strip()
    if re.fullmatch(r"[1-9][0-9]{0,2},[0-9]{3}", plain):
        raise UserError(
            f"the comma in {plain!r} is ambiguous; "
            f"write {plain.replace(',', '')} or {plain.replace(',', '.')}"
        )
    if grouped := re.fullmatch(r"[1-9][0-9]{0,2}([,_' ])[0-9]{3}(\1[0-9]{3})*(\.[0-9]+)?", plain):
        plain = plain.replace(grouped[1], "")
    whole, _, fraction = plain.replace(",", ".").partition(".")
    if not (whole + fraction).isdigit():
        raise UserError(f"{text.strip()!r} is not a number; write it like 1500 or 1.5")
    return int(whole + fraction), 10 ** len(fraction)


def _multiplier(prefix: str) -> int:
    if not prefix:
        return 1
    return int((1024 if prefix.endswith("i") else 1000) ** ("kmgtp".index(prefix[0]) + 1))


def _is_ip_address(text: str) -> bool:
    try:
        ipaddress.ip_address(text)
    except ValueError:
        return False
    return True


def _with_prefix(value: float, unit: str) -> str:
    power = 0
    while abs(value) >= 999.5 and power < 5:
        value /= 1000
        power += 1
    return f"{_three_digits(value)} {' kMGTP'[power].strip()}{unit}"


def _three_digits(value: float) -> str:
    return f"{value:.0f}" if abs(value) >= 100 else f"{value:.3g}"
