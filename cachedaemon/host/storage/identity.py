"""Who a device or relay is, and where it has enrolled. This file is all that cannot be rebuilt."""

import secrets
import socket
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import msgspec
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from cachedaemon.errors import SettingsError, UserError
from cachedaemon.host.storage.state_file import StateFile
from cachedaemon.protocol.contents import Digest
from cachedaemon.protocol.credentials import device_id
from cachedaemon.protocol.invite import Edge, Invite

FILE_NAME = "identity.json"


class _Stored(msgspec.Struct):
    key: Digest
    seed: Annotated[str, msgspec.Meta(pattern="^[0-9a-f]{16}$")]
    edges: list[Edge]
    addresses: dict[str, list[str]] = {}
    """By the URL of an edge's invite, where else it may be, the likeliest first."""
    name: str | None = None


class Identity:
    def __init__(self, state: Path, name: str = FILE_NAME) -> None:
        mend = "restore it, or remove it and enrol again"
        self._file = StateFile(state / name, if_damaged=mend, vital=True)
        self._preferred: list[str] = []
        if stored := self._file.load_record(_Stored):
            self._stored = stored
        else:
            self._save(_Stored(secrets.token_bytes(32), secrets.token_hex(8), []))
        self.key = Ed25519PrivateKey.from_private_bytes(self._stored.key)
        self.seed = int(self._stored.seed, 16)

    @property
    def edges(self) -> list[Edge]:
        """The origins that know this key, with the most preferred last."""
        return self._stored.edges

    @property
    def id(self) -> str:
        return device_id(self.key.public_key().public_bytes_raw())

    @property
    def name(self) -> str:
        """The name that it last enrolled with, or else the host's."""
        return self._stored.name or socket.gethostname()

    def check(self, invites: list[Invite]) -> None:
        _check_edges([*self.edges, *(invite.edge for invite in invites)])

    def remember(self, edge: Edge, name: str | None = None) -> None:
        edges = [*(known for known in self.edges if known.url != edge.url), edge]
        name = name or self._stored.name
        self._save(msgspec.structs.replace(self._stored, edges=self._in_order(edges), name=name))

    def addresses_of(self, edge: Edge) -> list[str]:
        return list(dict.fromkeys([*self._stored.addresses.get(edge.url, ()), edge.url]))

    def note_addresses(self, edge: Edge, urls: list[str]) -> None:
        if urls != self.addresses_of(edge):
            addresses = self._stored.addresses | {edge.url: urls}
            with suppress(OSError):  # They are learned again at the next connection.
                self._save(msgspec.structs.replace(self._stored, addresses=addresses))

    def prefer(self, urls: list[str]) -> None:
        """These come first, in this order, also in later runs that name none."""
        self._preferred = urls
        if (edges := self._in_order(self.edges)) != self.edges:
            with suppress(OSError):  # A full disk must not keep a device from starting.
                self._save(msgspec.structs.replace(self._stored, edges=edges))

    def _in_order(self, edges: list[Edge]) -> list[Edge]:
        ranks = {url: rank for rank, url in enumerate(reversed(self._preferred), 1)}
        return sorted(edges, key=lambda edge: ranks.get(edge.url, 0))

    def _save(self, stored: _Stored) -> None:
        """The disk comes first: what only memory knew would never be written again."""
        self._file.save_record(stored)
        self._stored = stored


def check_invites(state: Path, invites: list[Invite]) -> None:
    """As `Identity.check`, but it makes no identity where there is none."""
    if (state / FILE_NAME).exists():
        Identity(state).check(invites)
    else:
        _check_edges([invite.edge for invite in invites])


def _check_edges(edges: list[Edge]) -> None:
    """Refuses to start with no origin, or with origins of different catalogs."""
    if not edges:
        raise SettingsError(
            "the first run needs --invite; make one with `cachedaemon origin invite`"
        )
    for edge in edges:
        if edge.publisher != edges[0].publisher:
            raise UserError(
                f"the invite to {edge.url} is for another catalog than {edges[0].url}; "
                "give each catalog a --state folder of its own"
            )
