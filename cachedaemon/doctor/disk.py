"""Whether the daemon can use its folders, and has room in them."""

import os
import pwd
import shutil
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from cachedaemon.device.settings import reserve_of
from cachedaemon.doctor.finding import Finding
from cachedaemon.doctor.patient import Patient
from cachedaemon.host.service.installation import TEMPORARY_FOLDERS
from cachedaemon.host.storage.disk_use import disk_use
from cachedaemon.host.storage.owner import may
from cachedaemon.host.units import format_as_typed, format_size

# Below this, databases and small files start to fail.
_LEAST_FREE = 16 << 20


def check_disk(patient: Patient) -> Iterator[Finding]:
    folders = {
        "state": patient.state,
        "output": patient.setting("output"),
        "cache-dir": patient.setting("cache_dir"),
        "trash-dir": patient.setting("trash_dir"),
    }
    for key, folder in folders.items():
        if folder:
            yield _sandbox(patient, key, folder) or _writable(patient, key, folder)
    if isinstance(catalog := patient.setting("catalog"), Path):
        yield _sandbox(patient, "catalog", catalog) or _readable(patient, catalog)
    elif catalog or patient.setting("upstream"):
        yield _room_for_source(patient)
    if patient.setting("store_size") and not patient.setting("publisher"):
        yield _room_for_store(patient)
    if patient.setting("cache_size"):
        yield _room_for_cache(patient)
    if use := disk_use(patient.stats):
        yield Finding("disk", "ok", ", ".join(f"{kind} {size}" for kind, size in use))


def _sandbox(patient: Patient, key: str, folder: Path) -> Finding | None:
    if not (service := patient.service) or key == "state":
        return None
    folder = Path(os.path.realpath(folder))
    opened = [patient.state, *service.writable_paths()]
    if any(map(folder.is_relative_to, opened)):
        return None
    if any(map(folder.is_relative_to, TEMPORARY_FOLDERS)):
        text = f"{key} {folder} is hidden from the service"
        return Finding("disk", "failed", text, "use a folder below /srv")
    if key == "catalog":
        return None
    return Finding(
        "disk",
        "failed",
        f"{key} {folder} is read-only in the service's sandbox",
        f'`systemctl edit {service.name}`, add ReadWritePaths="{folder}" under [Service], restart',
    )


def _writable(patient: Patient, key: str, folder: Path) -> Finding:
    nearest = _nearest(folder)
    made_by_systemd = key == "state" and patient.service and nearest != folder
    if not nearest.is_dir():
        return Finding("disk", "failed", f"{nearest} is not a folder", f"move it, or change {key}")
    if not made_by_systemd and not may(patient.user, nearest, os.W_OK | os.X_OK):
        user = _name(patient.user)
        mend = f"give {user} that folder with chown, on a writable disk, or change {key}"
        return Finding("disk", "failed", f"{user} cannot write to {key} {folder}", mend)
    if key == "state" and nearest == folder:
        for path in folder.iterdir():
            if path.is_file() and not may(patient.user, path, os.R_OK | os.W_OK):
                user = _name(patient.user)
                mend = f"chown -R {user} {folder}"
                return Finding("disk", "failed", f"{user} cannot open {path}", mend)
    free = shutil.disk_usage(nearest).free
    text = f"{key} {folder} has {format_size(free)} free"
    if free < _LEAST_FREE:
        return Finding("disk", "failed", text, "free some space")
    return Finding("disk", "ok", text)


def _readable(patient: Patient, catalog: Path) -> Finding:
    if not os.path.isdir(catalog):
        mend = "make it, mount its disk, or change catalog"
        return Finding("disk", "failed", f"there is no folder {catalog}", mend)
    if not may(patient.user, catalog, os.R_OK | os.X_OK):
        user = _name(patient.user)
        mend = f"let {user} read it and enter the folders above it, with chmod or setfacl"
        return Finding("disk", "failed", f"{user} cannot read catalog {catalog}", mend)
    if patient.setting("publisher") and not os.path.exists(catalog / ".cachedaemon" / "head"):
        mend = "run `cachedaemon origin publish`, or change catalog"
        return Finding("disk", "failed", f"nothing is published in catalog {catalog}", mend)
    if not any(catalog.iterdir()):
        mend = "put files there, or mount its disk"
        return Finding("disk", "warning", f"catalog {catalog} is empty", mend)
    return Finding("disk", "ok", f"catalog {catalog} can be read")


def _room_for_cache(patient: Patient) -> Finding:
    size, reserve = patient.setting("cache_size"), patient.setting("reserve")
    disk = shutil.disk_usage(_nearest(patient.setting("cache_dir") or patient.state))
    reserve = reserve_of(reserve, disk.total)
    room = max(0, disk.free - reserve) + patient.stats.get("cache", {}).get("bytes", 0)
    if size <= room:
        return Finding("disk", "ok", f"a cache of {format_as_typed(size)} fits")
    return Finding(
        "disk",
        "warning",
        f"a cache of {format_as_typed(size)} does not fit: there is room for {format_size(room)}",
        "free some space, lower cache-size, or set cache-dir to a larger disk",
    )


def _room_for_store(patient: Patient) -> Finding:
    """The store stops short of filling its disk, so a limit above the disk's size does no harm."""
    folder, size = patient.state / "store", patient.setting("store_size")
    if os.path.exists(folder) and (usable := _writable(patient, "store", folder)).verdict != "ok":
        return usable
    used = (patient.stats.get("store") or {}).get("bytes", 0)
    room = min(size, used + shutil.disk_usage(_nearest(folder)).free)
    text = f"up to {format_size(room)} of compressed files and earlier editions are kept"
    if room < size:
        text += f", since the disk has no room for a store-size of {format_as_typed(size)}"
    return Finding("disk", "ok", text)


def _room_for_source(patient: Patient) -> Finding:
    """Whether a remote catalog answers shows among the daemon's troubles."""
    size, disk = patient.setting("source_cache"), shutil.disk_usage(_nearest(patient.state))
    text = f"the catalog is remote, and up to {format_size(size)} of it is kept here"
    if size <= disk.total:
        return Finding("disk", "ok", text)
    text += f", on a disk of {format_size(disk.total)}"
    return Finding("disk", "warning", text, "lower source-cache")


def _nearest(folder: Path) -> Path:
    """The folder, or as much of its path as exists. The daemon makes the rest."""
    return next(path for path in (folder, *folder.parents) if os.path.exists(path))


def _name(user: int | None) -> str:
    user = os.geteuid() if user is None or os.geteuid() else user
    with suppress(KeyError):
        return pwd.getpwuid(user).pw_name
    return str(user)
