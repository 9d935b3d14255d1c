"""Who may connect: invites, enrolled devices, and each device's seed and levels.

The command line writes here too, from its own process, so nothing is held in memory.
"""

import hashlib
import secrets
from dataclasses import dataclass
from pathlib import Path

from sqlite_utils import Database, Migrations

from cachedaemon.cells.seeds import Slot
from cachedaemon.errors import UserError
from cachedaemon.host.storage.database import open_database
from cachedaemon.protocol.credentials import UNKNOWN, Enrolment, device_id, hash_secret
from cachedaemon.protocol.encoding import decode, encode
from cachedaemon.protocol.invite import Edge, Invite
from cachedaemon.protocol.limits import MAX_DEVICE_NAME, MAX_DEVICES
from cachedaemon_origin.access import dealing

FILE_NAME = "registry.db"
REVOKED = (
    "this device is revoked; to start afresh, run `cachedaemon new-identity` with a new invite"
)

migrations = Migrations("registry")


@migrations()
def m001_create(db: Database) -> None:
    db.execute("CREATE TABLE notes (name TEXT PRIMARY KEY, value BLOB NOT NULL)")
    db.execute(
        "CREATE TABLE invites"
        " (token_hash BLOB PRIMARY KEY, uses INTEGER NOT NULL, expires REAL NOT NULL,"
        " cancelled INTEGER NOT NULL DEFAULT 0)"
    )
    db.execute(
        "CREATE TABLE devices (id TEXT PRIMARY KEY, key BLOB NOT NULL,"
        " secret_hash BLOB NOT NULL UNIQUE, name TEXT NOT NULL, role TEXT NOT NULL,"
        " revoked INTEGER NOT NULL DEFAULT 0, last_seen REAL NOT NULL,"
        " cache_size INTEGER NOT NULL DEFAULT 0, level REAL NOT NULL DEFAULT 0,"
        " seed BLOB, levels BLOB)"
    )
    db.execute("CREATE INDEX revoked_devices ON devices (id) WHERE revoked")
    db.execute(
        "CREATE TABLE admissions (device TEXT NOT NULL, token_hash BLOB NOT NULL,"
        " PRIMARY KEY (device, token_hash)) WITHOUT ROWID"
    )


@migrations()
def m002_slots(db: Database) -> None:
    db.execute("ALTER TABLE devices ADD COLUMN slot INTEGER")
    db.execute("ALTER TABLE devices ADD COLUMN deck INTEGER")
    db.execute("ALTER TABLE devices ADD COLUMN deck_size INTEGER")
    db.execute("ALTER TABLE devices ADD COLUMN change_over INTEGER NOT NULL DEFAULT 0")


class Denied(Exception):
    """The text is sent to the client."""


@dataclass(frozen=True)
class Account:
    id: str
    name: str
    role: str
    revoked: bool
    last_seen: float
    cache_size: int
    level: float
    slot: Slot | None = None
    change_over: bool = False
    """The operator has asked that its next fill take a slot."""


@dataclass(frozen=True)
class CacheRecord:
    seed: bytes
    cache_size: int
    level: float
    levels: bytes


@dataclass(frozen=True)
class OpenInvite:
    id: str
    """The start of its token's hash."""
    uses: int
    expires: float


class Registry:
    def __init__(self, state: Path) -> None:
        self.path = state / FILE_NAME
        self._db = open_database(self.path, migrations)

    def wait_for_locks(self, seconds: float) -> None:
        self._db.conn.execute(f"PRAGMA busy_timeout = {round(1000 * seconds)}").fetchall()

    def close(self) -> None:
        self._db.close()

    def set_edge(self, edge: Edge) -> None:
        if self._note("edge") != (value := encode(edge)):
            self._db.execute("REPLACE INTO notes VALUES ('edge', ?)", [value])

    def invite(self, uses: int, now: float, lifetime: float) -> Invite | None:
        """None if the origin has not yet said where it is."""
        if (edge := self._note("edge")) is None:
            return None
        token = secrets.token_bytes(16)
        row = [hashlib.sha256(token).digest(), min(uses, MAX_DEVICES), now + lifetime]
        self._db.execute("INSERT INTO invites VALUES (?, ?, ?, 0)", row)
        return Invite(decode(edge, Edge), token)

    def open_invites(self, now: float) -> list[OpenInvite]:
        query = (
            "SELECT token_hash, uses, expires FROM invites"
            " WHERE uses AND NOT cancelled AND expires >= ? ORDER BY rowid"
        )
        rows = self._db.execute(query, [now])
        return [OpenInvite(token[:4].hex(), uses, expires) for token, uses, expires in rows]

    def cancel_invite(self, invite_id: str) -> None:
        query = (
            "UPDATE invites SET cancelled = 1"
            " WHERE NOT cancelled AND hex(substr(token_hash, 1, 4)) = ?"
        )
        if not self._db.execute(query, [invite_id.upper()]).rowcount:
            raise UserError("there is no such invite; give an id from `cachedaemon origin invites`")

    def rename(self, device: str, name: str) -> Account:
        account = self.find(device)
        if not (0 < len(name) <= MAX_DEVICE_NAME and name.isprintable()):
            raise UserError(f"a name has 1 to {MAX_DEVICE_NAME} printable characters; give another")
        if any(other.name == name and other.id != account.id for other in self.accounts()):
            raise UserError(f"another device is called {name!r}; give another name")
        with self._db.atomic():
            self._db.execute("UPDATE devices SET name = ? WHERE id = ?", [name, account.id])
            # The device is not told, so this keeps the name in case it is forgotten and returns.
            self._db.execute(
                "REPLACE INTO notes VALUES (?, ?)", [f"name {account.id}", name.encode()]
            )
        return account

    def vet(self, request: Enrolment, now: float) -> Account | None:
        """Writes nothing. None if the request is good, and has yet to be enrolled."""
        known = self._accounts("secret_hash = ?", request.secret_hash)
        if not known:  # First, so that a stranger costs neither a signature check nor a write.
            self._check_invite(hashlib.sha256(request.token).digest(), now)
        if not request.is_signed():
            raise Denied("the request is not signed by its key")
        name = device_id(request.key)
        if self.is_revoked(name):
            raise Denied(REVOKED)
        if known and known[0].id != name:
            raise Denied("that secret belongs to another key")
        if not self._accounts("id = ?", name) and self._was_admitted(name, request.token):
            raise Denied("this device was forgotten since it used that invite; make a new one")
        return known[0] if known else None

    def enrol(self, request: Enrolment, now: float) -> Account:
        """Asking again with the same secret costs nothing, so a lost answer does no harm."""
        if known := self.vet(request, now):
            return known
        name, token_hash = device_id(request.key), hashlib.sha256(request.token).digest()
        with self._db.atomic():
            # The write comes first: it shuts out a `revoke` that would cancel the invite.
            self._db.execute("REPLACE INTO admissions VALUES (?, ?)", [name, token_hash])
            self._check_invite(token_hash, now)
            self._db.execute(
                "UPDATE invites SET uses = uses - 1 WHERE token_hash = ?", [token_hash]
            )
            called = (self._note(f"name {name}") or b"").decode() or request.name
            self._db.execute(
                "INSERT INTO devices (id, key, secret_hash, name, role, last_seen)"
                " VALUES (?, ?, ?, ?, ?, ?)"
                " ON CONFLICT (id) DO UPDATE SET secret_hash = excluded.secret_hash",
                [name, request.key, request.secret_hash, called, request.role, now],
            )
            (count,) = self._db.execute("SELECT count(*) FROM devices WHERE NOT revoked").fetchone()
            if count > MAX_DEVICES:
                raise Denied(f"this origin has its limit of {MAX_DEVICES} devices; revoke some")
        return self._accounts("id = ?", name)[0]

    def authenticate(self, secret: str) -> Account:
        for account in self._accounts("secret_hash = ?", hash_secret(secret)):
            if account.revoked:
                raise Denied(REVOKED)
            return account
        raise Denied(f"{UNKNOWN}; enrol with a new invite")

    def key_of(self, device: str) -> bytes:
        for (key,) in self._db.execute("SELECT key FROM devices WHERE id = ?", [device]):
            return bytes(key)
        raise Denied("it no longer knows this device")

    def is_revoked(self, device: str) -> bool:
        return bool(self._accounts("id = ? AND revoked", device))

    def revoked(self) -> set[str]:
        return {row[0] for row in self._db.execute("SELECT id FROM devices WHERE revoked")}

    def accounts(self) -> list[Account]:
        return self._accounts("1 ORDER BY name, id")

    def find(self, device: str) -> Account:
        """`device` is an id, the start of one, or a name."""
        accounts = self.accounts()
        found = [account for account in accounts if account.id == device] or [
            account
            for account in accounts
            if account.name == device or (len(device) >= 4 and account.id.startswith(device))
        ]
        if len(found) != 1:
            how_many = f"{len(found)} devices are" if found else "no device is"
            raise UserError(
                f"{how_many} called {device!r}; give an id from `cachedaemon origin devices`"
            )
        return found[0]

    def forget(self, device: str) -> Account:
        """Its invite stays good for others, but it needs a new one: its admission is kept.

        A revoked key is kept, or it could enrol again.
        """
        account = self.find(device)
        if account.revoked:
            raise UserError(f"{account.name} is revoked, and stays listed so that it stays out")
        with self._db.atomic():
            self._db.execute("DELETE FROM devices WHERE id = ?", [account.id])
            self._hand_on(account)
        return account

    def ask_to_change_over(self, devices: list[str]) -> None:
        with self._db.atomic():
            query = "UPDATE devices SET change_over = 1 WHERE id = ?"
            self._db.conn.executemany(query, ([device] for device in devices))

    def deal(
        self, device: str, has: Slot | None, size: int, empty: bool, filling: bool, now: float
    ) -> Slot | None:
        """The slot that a device should have, which for a filled cache is as a rule its own."""
        query = (
            "SELECT deck, deck_size, slot FROM devices"
            " WHERE deck_size AND NOT revoked AND id != ? AND last_seen > ?"
        )
        others = set(
            map(Slot._make, self._db.execute(query, [device, now - dealing.FORGET_SECONDS]))
        )
        for account in self._accounts("id = ?", device):
            fits = dealing.is_proper(has, size, others)
            due = account.change_over and not fits
            if not fits and (empty or (filling and due)):
                dealt_before = dealing.is_proper(account.slot, size, others)
                has = account.slot if dealt_before else dealing.free_slot(size, others)
            if (has, due) != (account.slot, account.change_over):
                self._db.execute(
                    "UPDATE devices SET deck = ?, deck_size = ?, slot = ?, change_over = ?,"
                    " last_seen = ? WHERE id = ?",
                    [*(has or [None] * 3), due, now, device],
                )
        return has

    def revoke(self, device: str, now: float) -> tuple[Account, int]:
        """It still knows its invite, and could return with a new key, so the invite ends too.
        Also returns how many uses were left of the invites that it enrolled with."""
        account = self.find(device)
        with self._db.atomic():
            self._db.execute("UPDATE devices SET revoked = 1 WHERE id = ?", [account.id])
            if not account.revoked:
                self._hand_on(account)
            its_own = (
                "WHERE NOT cancelled AND uses > 0"
                " AND token_hash IN (SELECT token_hash FROM admissions WHERE device = ?)"
            )
            query = f"SELECT uses, expires FROM invites {its_own}"
            cancelled = self._db.execute(query, [account.id]).fetchall()
            self._db.execute(f"UPDATE invites SET cancelled = 1 {its_own}", [account.id])
        return account, sum(uses for uses, expires in cancelled if expires >= now)

    def save(self, seen: dict[str, CacheRecord | None], now: float) -> None:
        """It takes the write lock even with nothing to save, and so shows whether it can."""
        with self._db.atomic():
            self._db.execute("DELETE FROM notes WHERE 0")
            for device, cache in seen.items():
                self._db.execute("UPDATE devices SET last_seen = ? WHERE id = ?", [now, device])
                if cache:
                    self._db.execute(
                        "UPDATE devices SET seed = ?, cache_size = ?, level = ?, levels = ?"
                        " WHERE id = ?",
                        [cache.seed, cache.cache_size, cache.level, cache.levels, device],
                    )

    def _note(self, name: str) -> bytes | None:
        row = self._db.execute("SELECT value FROM notes WHERE name = ?", [name]).fetchone()
        return bytes(row[0]) if row else None

    def _was_admitted(self, device: str, token: bytes) -> bool:
        query = "SELECT 1 FROM admissions WHERE device = ? AND token_hash = ?"
        return bool(self._db.execute(query, [device, hashlib.sha256(token).digest()]).fetchone())

    def _hand_on(self, leaving: Account) -> None:
        """Asks whoever enrolled as its replacement, while its slot was taken, to change over."""
        if not leaving.slot:
            return
        slots = {a.id: a.slot for a in self.accounts() if a.slot and not a.revoked}
        slots.pop(leaving.id, None)
        before = {*slots.values(), leaving.slot}
        size = min(slot.size for slot in before)
        heirs = dealing.misplaced(size, slots.values()) - dealing.misplaced(size, before)
        self.ask_to_change_over([device for device, slot in slots.items() if slot in heirs])

    def _check_invite(self, token_hash: bytes, now: float) -> None:
        query = "SELECT uses, expires, cancelled FROM invites WHERE token_hash = ?"
        match self._db.execute(query, [token_hash]).fetchone():
            case None:
                fault = "is unknown"
            case (_, _, 1):
                fault = "was cancelled, or a device that used it was revoked"
            case (0, _, _):
                fault = "is used up"
            case (_, expires, _) if expires < now:
                fault = "has expired"
            case _:
                return
        raise Denied(f"the invite {fault}; make a new one with `cachedaemon origin invite`")

    def _accounts(self, where: str, *values: object) -> list[Account]:
        columns = (
            "id, name, role, revoked, last_seen, cache_size, level,"
            " deck, deck_size, slot, change_over"
        )
        rows = self._db.execute(f"SELECT {columns} FROM devices WHERE {where}", values)
        return [
            Account(
                device,
                name,
                role,
                bool(revoked),
                seen,
                cache,
                level,
                Slot(deck, size, slot) if size else None,
                bool(change),
            )
            for device, name, role, revoked, seen, cache, level, deck, size, slot, change in rows
        ]
