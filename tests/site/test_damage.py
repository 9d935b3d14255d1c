import asyncio
import json
import os
import random
import shutil
import sqlite3
from contextlib import closing

import pytest

from cachedaemon.cells.geometry import BLOCK_BYTES, CELL_BYTES
from cachedaemon.coding.policy import Policy
from cachedaemon.device.filling import filler
from cachedaemon.errors import UserError
from cachedaemon.host.settings.off_peak import ALWAYS
from tests.namespaces import run_isolated
from tests.rig import PATIENCE, noise
from tests.site.disks import EXFAT_NEEDS, SCENARIOS

SIZE = 2 * BLOCK_BYTES
FILES = {"a": noise(SIZE, 1), "b": noise(SIZE, 2), "small": noise(40_000)}


@pytest.fixture
async def origin(rig):
    rig.publish(FILES)
    return await rig.origin()


@pytest.fixture
async def device(rig, origin):
    device = await rig.device(cache_size=SIZE)
    await device.fill()
    return device


def cache_file(device, path):
    content = device.daemon.catalog.manifest.entries[path].content
    return device.settings.state / "cache" / content.id.hex()


def flip(path, *offsets):
    with path.open("r+b") as file:
        for offset in offsets:
            file.seek(offset)
            byte = file.read(1)[0]
            file.seek(offset)
            file.write(bytes([byte ^ 0x10]))


def rot(device, path):
    """One cell of every ten, in the upper half of the levels. Only a fill is to mend it."""
    device.daemon.local.places.remove(device.daemon.output)
    length = (file := cache_file(device, path)).stat().st_size
    flip(file, *range(length // 2, length, 10 * CELL_BYTES))


def is_full(device):
    cache = device.stats().cache
    return cache.bytes == cache.target_bytes > 0 and not cache.filling


async def check_withdrawn_and_refilled(origin, device):
    await device.daemon.uplink.registered()
    cache = device.stats().cache
    assert 0 < cache.bytes < cache.target_bytes
    (known,) = (d for d in origin.stats().devices if d.name == device.settings.name)
    assert known.level == pytest.approx(cache.level)
    assert (await device.fill())["bytes"] == cache.target_bytes - cache.bytes
    await device.verify()  # Use finds only the rotten cells that it needs.
    await device.fill()
    assert await device.verify() == {"checked": cache.target_bytes, "damaged": 0}
    assert (await device.fill())["bytes"] == 0


@pytest.mark.parametrize(
    ("policy", "rotten"),
    [(Policy.XOR, "b"), (Policy.XOR, "a"), (Policy.LINEAR, "a")],
    ids=["cancelling", "own", "solving"],
)
async def test_a_rotten_cell_is_found_when_a_round_uses_it(rig, policy, rotten):
    rig.publish(FILES)
    origin = await rig.origin(delivery=policy, gather=PATIENCE, max_delay=PATIENCE)
    first, second = await rig.devices(2, relay=(await rig.relay()).address, cache_size=SIZE)
    await asyncio.gather(first.fill(), second.fill())
    rot(first, rotten)
    await asyncio.gather(first.get("a"), second.get("b"))
    assert (first.files(), second.files()) == (rig.files("a"), rig.files("b"))
    assert first.counters.rotten_cells > 0 == second.counters.rotten_cells
    await check_withdrawn_and_refilled(origin, first)


async def test_a_rotten_cell_costs_no_more_than_the_cells_that_go_with_it(origin, device):
    rot(device, "a")
    await device.get("a")
    assert device.files() == {"a": FILES["a"]}
    counters = device.counters
    assert counters.bytes_from_https + counters.bytes_from_cache == SIZE
    assert counters.bytes_from_cache > SIZE // 5
    await check_withdrawn_and_refilled(origin, device)


@pytest.mark.parametrize("harm", ["flip", "delete", "truncate", "small"])
async def test_verify_finds_damage(origin, device, harm):
    await device.verify()  # Whatever this keeps in memory must not hide the damage.
    if harm == "flip":
        rot(device, "a")
    elif harm == "delete":
        cache_file(device, "a").unlink()
    elif harm == "truncate":
        cache_file(device, "a").write_bytes(cache_file(device, "a").read_bytes()[:-1])
    else:
        with (db := device.daemon.cache._db).atomic():
            db.execute("UPDATE holdings SET cells = zeroblob(length(cells)) WHERE cells NOT NULL")
    assert (await device.verify())["damaged"] == 1
    await check_withdrawn_and_refilled(origin, device)


async def test_a_deleted_cache_comes_back_though_nobody_uses_it(rig, origin, monkeypatch):
    monkeypatch.setattr(filler, "_AUDIT_SECONDS", 0.05)
    monkeypatch.setattr(filler, "_WINDOW_POLL", 0.05)
    device = await rig.device(cache_size=SIZE // 4, off_peak=ALWAYS)
    await rig.until(lambda: is_full(device))
    shutil.rmtree(device.settings.state / "cache")
    await rig.until(lambda: device.counters.rotten_cells and is_full(device))
    assert await device.verify() == {"checked": device.stats().cache.bytes, "damaged": 0}


async def test_a_file_deleted_during_a_fill_is_not_taken_for_whole(device, monkeypatch):
    await device.restart(cache_size=2 * SIZE)
    cache = device.daemon.cache
    begin = cache.begin

    def delete_first(content, level):
        monkeypatch.undo()
        cache_file(device, "a").unlink()
        return begin(content, level)

    monkeypatch.setattr(cache, "begin", delete_first)
    with pytest.raises(UserError, match="No such file"):
        await device.fill()
    await device.fill()
    assert await device.verify() == {"checked": device.stats().cache.target_bytes, "damaged": 0}


async def test_an_unreadable_old_version_does_not_stop_the_new_one(device, monkeypatch):
    # A folder opens like a file, and then fails every read.
    monkeypatch.setattr(device.daemon.output, "relatives", lambda *_: [device.settings.output])
    assert (await device.get("a"))["problems"] == []
    assert device.files() == {"a": FILES["a"]}


@pytest.mark.parametrize(
    "harm",
    [
        "UPDATE holdings SET level = 9000",
        "UPDATE holdings SET level = 255",
        "UPDATE holdings SET size = size - 4096",
        "UPDATE holdings SET size = 'x'",
        "UPDATE outputs SET stamp = CAST(x'ff' AS TEXT)",
        "UPDATE _sqlite_migrations SET name = 'm001_creatu' WHERE name = 'm001_create'",
        "ALTER TABLE holdings RENAME level TO levem",
    ],
)
async def test_damage_that_sqlite_cannot_see_costs_only_a_refill(device, harm):
    await device.get("small")
    await device.stop()
    with closing(sqlite3.connect(device.settings.state / "device.db")) as db, db:
        db.execute(harm)
    await check_recovery(device)


async def test_any_flipped_bytes_in_the_database_cost_only_a_refill(device):
    await device.stop()
    path, chance = device.settings.state / "device.db", random.Random(0)
    sound = path.read_bytes()
    used = [offset for offset, byte in enumerate(sound[: 8 * 4096]) if byte]
    for _ in range(6):
        path.write_bytes(sound)
        flip(path, *chance.sample(used, 30))
        await check_recovery(device)
        await device.stop()


async def check_recovery(device):
    await device.start()
    await device.fill()
    assert (await device.get("."))["problems"] == []
    assert device.files() == FILES
    await device.verify()
    await device.fill()
    assert await device.verify() == {"checked": device.stats().cache.target_bytes, "damaged": 0}


async def test_a_database_that_rots_in_use_is_rebuilt_and_the_cache_files_kept(rig, origin, device):
    await device.get("a")
    db, path = device.daemon.cache._db, device.settings.state / "device.db"
    db.conn.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchall()
    (page,) = db.execute("SELECT rootpage FROM sqlite_master WHERE name = 'holdings'").fetchone()
    flip(path, (page - 1) * 4096)
    db.conn.execute("PRAGMA shrink_memory")
    await device.verify()
    with pytest.raises(UserError, match="has been rebuilt"):
        await device.fill()
    assert 0 < (await device.fill())["bytes"] < len(FILES["small"])
    await device.restart()
    assert (await device.fill())["bytes"] == 0
    assert [entry["path"] for entry in await device.ls() if entry["local"]] == ["a"]


@pytest.mark.parametrize(
    "name", ["identity.json", "manifest", "device.db", "registry.db", "catalog.db"]
)
async def test_a_newer_format_is_refused_and_left_alone(origin, device, name):
    node = origin if name in ("registry.db", "catalog.db") else device
    cached = cache_file(device, "a")
    await node.stop()
    path = node.settings.state / name
    if name == "identity.json":
        path.write_text(json.dumps({"format": 2}))
    elif name == "manifest":
        path.write_bytes(path.read_bytes().replace(b" 1\n", b" 2\n", 1))
    else:
        with closing(sqlite3.connect(path)) as db, db:
            db.execute(
                "INSERT INTO _sqlite_migrations (migration_set, name, applied_at)"
                " SELECT migration_set, 'm999_future', applied_at FROM _sqlite_migrations LIMIT 1"
            )
    before = path.read_bytes(), cached.read_bytes()
    with pytest.raises(UserError, match=f"{name} was written by a newer release"):
        await node.start()
    assert (path.read_bytes(), cached.read_bytes()) == before


async def test_a_second_daemon_is_kept_out_of_a_state_folder(rig, device):
    with pytest.raises(UserError, match="another daemon is already using"):
        await rig.device(state=device.settings.state)
    assert (device.settings.state / "admin.sock").exists()
    assert await device.verify() == {"checked": device.stats().cache.target_bytes, "damaged": 0}


@pytest.mark.parametrize("name", SCENARIOS)
def test_on_a_real_disk(name, tmp_path):
    exfat = name.startswith("exfat")
    if exfat and not all(map(os.path.exists, EXFAT_NEEDS)):
        pytest.skip("needs exfat-fuse, exfatprogs, FUSE and loop devices")
    run_isolated("tests.site.disks", name, tmp_path, as_root=exfat)
