"""A backup or restore that is killed, at each step at which it changes the disk."""

import errno
import os
import shutil
import sys
import tempfile
from contextlib import closing

import pytest

from cachedaemon.errors import UserError
from cachedaemon.host.storage.state_folder import claim
from cachedaemon_origin.access import invites
from cachedaemon_origin.access.registry import Registry
from cachedaemon_origin.backup import back_up, restore
from tests.rig import noise

STEPS = {os.open, os.mkdir, os.rename, os.replace, os.link, os.unlink, os.rmdir, os.fsync}
KEYS = ("publisher.pem", "tls.pem", "permits.pem")


def make_origin(state, word):
    with claim(state, "origin"), closing(Registry(state)):
        for name in KEYS:
            (state / name).write_text(f"{word} {name}")


def keys_in(folder):
    return {path.name: path.read_text() for path in folder.glob("*.pem")}


def keys_of(word):
    return {name: f"{word} {name}" for name in KEYS}


def contents(folder):
    paths = folder.rglob("*")
    return {str(p.relative_to(folder)): p.is_file() and p.read_bytes() for p in paths}


@pytest.fixture
def disk(tmp_path, monkeypatch):
    for name in ("tmp", "safe"):
        (tmp_path / "disk" / name).mkdir(parents=True)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "disk/tmp"))
    make_origin(tmp_path / "disk/origin", "saved")
    return tmp_path / "disk"


def left_by_kills(disk, action):
    """Copies of the disk as it was before each step, which is what a kill there would leave."""
    seen, copies = [], []

    def before_call(frame, event, function):
        if event == "c_call" and function in STEPS and (now := contents(disk)) not in seen:
            seen.append(now)
            copies.append(shutil.copytree(disk, disk.parent / f"kill-{len(seen)}"))

    sys.setprofile(before_call)
    try:
        action()
    finally:
        sys.setprofile(None)
    return copies


@pytest.mark.parametrize("used", [False, True])
def test_a_killed_restore_is_refused_until_it_is_repeated(disk, used):
    backup = disk / "safe/backup"
    back_up(disk / "origin", backup)
    if used:
        make_origin(disk / "new", "earlier")
    refused = 0
    for left in left_by_kills(disk, lambda: restore(backup, disk / "new", force=used)):
        state = left / "new"
        assert not contents(left / "tmp")
        try:
            with claim(state, "origin"):
                assert keys_in(state) in (keys_of("saved"), keys_of("earlier") if used else {})
                assert (state / "registry.db").exists() == bool(keys_in(state))
        except UserError as error:
            assert "origin restore FILE" in str(error)  # noqa: PT017
            with pytest.raises(UserError, match="has not finished"):
                invites.create_invite(state, 1, 60)
            with pytest.raises(UserError, match="has not finished"):
                back_up(state, backup)
            aside = restore(backup, state, force=False)
            with claim(state, "origin"):
                assert keys_in(state) == keys_of("saved")
            assert (aside and keys_in(aside)) == (keys_of("earlier") if used else None)
            refused += 1
    assert refused > len(KEYS)


@pytest.mark.parametrize("earlier", [False, True])
def test_a_killed_backup_leaves_a_whole_backup_or_nothing(disk, earlier):
    backup = disk / "safe/backup"
    if earlier:
        back_up(disk / "origin", backup)
    for left in [*left_by_kills(disk, lambda: back_up(disk / "origin", backup)), disk]:
        written = [name for name, data in contents(left / "safe").items() if data]
        assert written == ["backup"] or not (written or earlier)
        assert not contents(left / "tmp")
        if written:
            restore(left / "safe/backup", left / "new", force=False)
            assert keys_in(left / "new") == keys_of("saved")
        back_up(left / "origin", left / "safe/backup")
        assert not list(left.rglob("*.unfinished"))


def test_where_every_file_needs_a_name_the_next_backup_removes_the_draft(disk, monkeypatch):
    real_open = os.open

    def as_on_fat(path, flags, *rest, **options):
        if flags & os.O_TMPFILE == os.O_TMPFILE:
            raise OSError(errno.EOPNOTSUPP, "Operation not supported")
        return real_open(path, flags, *rest, **options)

    monkeypatch.setattr(os, "open", as_on_fat)
    (disk / "safe/backup.unfinished").write_text("left by a kill")
    back_up(disk / "origin", disk / "safe/backup")
    assert list(contents(disk / "safe")) == ["backup"]
    restore(disk / "safe/backup", disk / "new", force=False)
    assert keys_in(disk / "new") == keys_of("saved")


@pytest.mark.parametrize("keeps_store", [False, True])
async def test_a_restored_origin_packs_again_and_devices_keep_their_files(rig, keeps_store):
    first, later, last = (noise(150_000, seed).hex().encode() for seed in range(3))
    rig.publish({"first": first})
    origin, device, newcomer = await rig.origin(), await rig.device(), await rig.device()
    await origin.rescan()
    await device.get("first")
    back_up(rig.origin_state, rig.folder / "backup")
    rig.publish({"later": later})
    await origin.rescan()
    await origin.stop()

    (rig.catalog / "later").unlink()
    rig.publish({"last": last})  # It gets the number that the store knows as that of `later`.
    if not keeps_store:
        shutil.rmtree(rig.origin_state)
    restore(rig.folder / "backup", rig.origin_state, force=True)
    await origin.start()
    await origin.rescan()
    version = origin.daemon.catalog.manifest.version
    for each, files_fetched in ((device, 1), (newcomer, 2)):
        await rig.until(lambda each=each: each.daemon.catalog.manifest.version >= version)
        before = each.counters.bytes_from_https
        await each.get("first", "last")
        assert each.files() == rig.files()
        assert each.counters.bytes_from_https - before < files_fetched * 0.55 * len(first)
    assert not origin.stats().troubles
