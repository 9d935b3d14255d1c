"""What `install` takes along from a daemon that has run in the foreground."""

import errno
import json
import os
import pwd
import re
import shutil
from contextlib import suppress
from pathlib import Path
from typing import Any

from cachedaemon.doctor.patient import Lead, read_settings
from cachedaemon.errors import UserError
from cachedaemon.host.service.installation import Service, private_folder
from cachedaemon.host.settings.client_options import read_keys
from cachedaemon.host.settings.last_start import read_launch
from cachedaemon.host.storage import state_folder
from cachedaemon.host.storage.state_folder import is_claimed, role_of

WRITTEN = ("output", "cache-dir", "trash-dir")
_WRITABLE = ("/srv", "/mnt", "/media")


def earlier_state(service: Service, given: Path | None) -> Path | None:
    """Under sudo, the user's own comes before root's. None if the service has its own already."""
    role, places = service.role, [state_folder.default_state(service.role)]
    with suppress(KeyError):
        home = Path(pwd.getpwnam(os.environ["SUDO_USER"]).pw_dir)
        places.insert(0, home / ".local/state/cachedaemon" / role)
    if given and role_of(given) != role:
        raise UserError(f"--from: {given} holds no {role}'s state; give the daemon's --state")
    found = given or next((place for place in places if role_of(place) == role), None)
    if found and found.absolute() != service.state:
        if role_of(service.state):
            if given:
                raise UserError(f"the service has state in {service.state} already; move that away")
            return None
        if is_claimed(found):
            raise UserError(f"the {role} in {found} is still running; stop it, and run this again")
    return found and found.absolute()


def earlier_settings(service: Service, state: Path) -> dict[str, Any]:
    """Those of its last start, as typed but with whole paths. Refuses what could not work."""
    if not (launch := read_launch(state)):
        return {}
    if launch.redacted:
        flags = " and ".join(f"--{field.replace('_', '-')}" for field in launch.redacted)
        raise UserError(
            f"{flags} may hold a password or token, and was not saved; put it in a --config file "
            f"and start once more with that, or write {service.config} yourself"
        )
    record = read_settings(Lead(service.role, state, None), launch)
    table = read_keys(launch.config) if launch.config else {}
    table |= {field.replace("_", "-"): word for field, word in launch.words.items()}
    for key in ("state", "invite"):
        table.pop(key, None)
    for key in list(table):
        if isinstance(path := getattr(record, key.replace("-", "_")), Path):
            table[key] = str(path)
            if service.for_user or not (fault := _fault(key, path)):
                continue
            if key in ("catalog", "cache-dir", "certificate"):
                raise UserError(f"a system service could not use {path}, since {fault}")
            del table[key]
    return table


def with_settings(example: str, table: dict[str, Any]) -> str:
    for key, value in table.items():
        line = f"{key} = {json.dumps(value, ensure_ascii=False)}".replace("\\", "\\\\")
        example = re.sub(rf"(?m)^#?{re.escape(key)} = .*", line, example, count=1)
    if "upstream" in table and "catalog" not in table:
        return example.replace("\ncatalog = ", "\n#catalog = ")
    return example


def move_state(source: Path, target: Path) -> None:
    """Two daemons must never have one identity, so the source goes, but only after the copy."""
    target.parent.mkdir(parents=True, exist_ok=True)
    try:
        source.rename(target)
    except OSError as error:
        if error.errno != errno.EXDEV:
            raise
        draft = target.with_name(f"{target.name}.new")
        shutil.rmtree(draft, ignore_errors=True)
        shutil.copytree(source, draft, symlinks=True, ignore=shutil.ignore_patterns("admin.sock"))
        os.sync()
        draft.rename(target)
        os.sync()
        shutil.rmtree(source)


def _fault(key: str, path: Path) -> str | None:
    if folder := private_folder(path):
        return f"{folder} is private; move it, and start once more with the new place"
    if key in (*WRITTEN, "gateway-log") and not any(map(path.is_relative_to, _WRITABLE)):
        return f"it writes only below {', '.join(_WRITABLE)}; move it, or use --user"
    return None
