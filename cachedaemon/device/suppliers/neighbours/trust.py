"""Whom this device takes for a neighbour, and where it last met them. It needs no origin.

Once an origin has been heard, its clock counts, whatever is done to this machine's. Until then a
clock that is behind, as at boot, is caught up by the newest permit seen.
"""

import time
from contextlib import suppress
from pathlib import Path

import msgspec
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from cachedaemon.errors import PeerError
from cachedaemon.host.address import Address
from cachedaemon.host.storage.state_file import StateFile
from cachedaemon.protocol.limits import MAX_NEIGHBOURS
from cachedaemon.protocol.permits import Permit, read_permit

FILE_NAME = "neighbours.json"


class _Stored(msgspec.Struct):
    permit: bytes = b""
    issuers: list[bytes] = []
    """The permit keys of the origins that this device has been connected to."""
    newest: int = 0
    revoked: set[str] = set()
    addresses: dict[str, Address] = {}


def _parse(data: bytes) -> tuple[_Stored, Permit | None]:
    stored = msgspec.json.decode(data, type=_Stored)
    return stored, read_permit(stored.permit) if stored.permit else None


def _uptime() -> float:
    """Unlike the monotonic clock, it runs on while the machine is suspended."""
    return time.clock_gettime(time.CLOCK_BOOTTIME)


class Trust:
    def __init__(self, state: Path, key: Ed25519PrivateKey) -> None:
        self.key, self.public = key, key.public_key().public_bytes_raw()
        self._file = StateFile(state / FILE_NAME, if_damaged="sharing waits for the origin")
        self._stored, self._own = self._file.load(_parse) or (_Stored(), None)
        self._booted: float | None = None
        """When this machine started, by the origin's clock."""
        self._saved = msgspec.json.encode(self._stored)

    @property
    def permit(self) -> bytes:
        """Empty unless this device has one that is good."""
        own = self._own
        return (
            self._stored.permit if own and own.key == self.public and not self.fault(own) else b""
        )

    @property
    def addresses(self) -> dict[str, Address]:
        return self._stored.addresses

    def renew(self, signed: bytes) -> None:
        """It has come from an origin, inside TLS."""
        self._own = own = read_permit(signed)
        stored, self._booted = self._stored, own.issued - _uptime()
        stored.permit, stored.newest = signed, own.issued
        stored.issuers = list(dict.fromkeys([*stored.issuers, own.issuer]))

    def revoke(self, devices: list[str]) -> None:
        self._stored.revoked.update(devices)
        for device in devices:
            self.addresses.pop(device, None)

    def admit(self, signed: bytes) -> Permit:
        """Raises `PeerError`. The caller has yet to see that the peer has the permit's key."""
        permit = read_permit(signed)
        if fault := self.fault(permit):
            raise PeerError(fault)
        if self._booted is None:
            self._stored.newest = max(self._stored.newest, permit.issued)
        return permit

    def fault(self, permit: Permit) -> str | None:
        stored = self._stored
        if (
            not self._own
            or permit.issuer not in stored.issuers
            or permit.publisher != self._own.publisher
        ):
            return "it belongs to another origin"
        if self.is_revoked(permit.device):
            return "it is revoked"
        if permit.expires < self._now():
            return "it has not reached the origin for too long"
        return None

    def is_revoked(self, device: str) -> bool:
        return device in self._stored.revoked

    def _now(self) -> float:
        if self._booted is None:
            return max(time.time(), self._stored.newest)
        return self._booted + _uptime()

    def remember(self, device: str, address: Address) -> None:
        if self.addresses.get(device) != address:
            self.addresses[device] = address
            if len(self.addresses) > MAX_NEIGHBOURS:
                del self.addresses[next(iter(self.addresses))]

    def save(self) -> None:
        if (data := msgspec.json.encode(self._stored)) != self._saved:
            with suppress(OSError):  # The origin says it all again at each connection.
                self._file.save_record(self._stored)
                self._saved = data
