"""Giving a device another key and seed, such as one that was cloned from an image.

The new identity is enrolled beside the old one, so a failure changes nothing. The daemon takes it
up as it starts. The cache goes first, since its cells were chosen by the old seed.
"""

import os
from contextlib import closing, suppress
from pathlib import Path

from cachedaemon.device.settings import DeviceSettings
from cachedaemon.device.store.database import open_records
from cachedaemon.device.store.mount_guard import MountGuard
from cachedaemon.errors import UserError
from cachedaemon.host.network.origin_client import NETWORK_ERRORS, OriginClient, network_cause
from cachedaemon.host.storage.durable import sync_folder
from cachedaemon.host.storage.identity import FILE_NAME, Identity
from cachedaemon.protocol.invite import Invite

_ENROLLING, _ENROLLED = "identity-enrolling.json", "identity-next.json"


async def enrol_anew(state: Path, invites: list[Invite], name: str) -> str:
    """Returns the new id. Trying again goes on with the same key, and so spends no invite twice."""
    Identity(state).check(invites)
    identity = Identity(state, _ENROLLING)
    identity.prefer([invite.edge.url for invite in invites])
    for invite in invites:
        client = OriginClient(identity, invite.edge, invite)
        try:
            await client.enrol("device", name)
        except NETWORK_ERRORS as error:
            cause = network_cause(error)
            raise UserError(f"cannot enrol at {invite.edge.url}: {cause}") from None
        finally:
            await client.close()
    os.replace(state / _ENROLLING, state / _ENROLLED)
    sync_folder(state)
    return identity.id


def take_up_new_identity(settings: DeviceSettings) -> None:
    """The state folder must be claimed. After a crash, this can simply run again."""
    state = settings.state
    if not (state / _ENROLLED).exists():
        return
    with closing(open_records(state)[0]) as db, db.atomic():
        for table in ("holdings", "former", "seeds"):
            db.execute(f"DELETE FROM {table}")
    if settings.cache_dir:
        if trouble := MountGuard(settings.cache_dir, state, "cache").trouble():
            raise UserError(trouble)
        old, new = (Identity(state, name).id for name in (FILE_NAME, _ENROLLED))
        with suppress(FileNotFoundError):
            os.rename(settings.cache_dir / own_name(old), settings.cache_dir / own_name(new))
    os.replace(state / _ENROLLED, state / FILE_NAME)
    sync_folder(state)


def own_name(device: str) -> str:
    """A folder that the user names may hold other things, or other devices' caches."""
    return f"cachedaemon-{device}"
