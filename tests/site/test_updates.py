"""Compressed files and patches, by every path: what arrives, and what the link carries for it."""

import gc
import os
import random

import aiohttp
import pytest

from cachedaemon.cells.geometry import BLOCK_BYTES
from cachedaemon.device.contents.copies import stamp_at
from cachedaemon.device.contents.transfer import Transfer
from cachedaemon.device.files import fetching, sync
from cachedaemon.device.files.packed.parts import Parts
from cachedaemon.host.address import Address
from cachedaemon.unpacking.decoder import Decoder
from cachedaemon_origin.packing import upkeep
from tests.editions import cost, edited, forms_of, packed, prose, read, received, sent
from tests.namespaces import run_isolated
from tests.rig import noise

BOOK = prose(12 * BLOCK_BYTES + 5)
NEXT = edited(BOOK)
TREE = {f"tree/{n}.txt": prose(9000 + n, n) for n in range(40)}
PATCH_BYTES = 8000
GATEWAY = Address("127.0.0.1", 0)


@pytest.fixture(autouse=True)
def brief_waits(monkeypatch):
    monkeypatch.setattr(sync, "RENAME_SECONDS", 0.0)
    monkeypatch.setattr(fetching, "LOOK_SECONDS", 0.05)
    monkeypatch.setattr(upkeep, "_REST_FACTOR", 0)


@pytest.fixture
async def origin(rig):
    rig.publish({"book": BOOK, **TREE})
    origin = await rig.origin()
    await packed(origin)
    return origin


async def test_a_first_copy_comes_compressed_and_an_update_as_a_patch(rig, origin):
    device = await rig.device()
    assert await cost(origin, device.get(".")) < 0.4 * sum(map(len, rig.files().values()))
    rig.publish({"book": NEXT, **{p: edited(TREE[p], p, 1) for p in list(TREE)[:10]}})
    await packed(origin, device)
    assert await cost(origin, device.get(".")) < PATCH_BYTES
    assert device.files() == rig.files()


@pytest.mark.parametrize("data", [BOOK[: 10**6], noise(10**6)], ids=["prose", "noise"])
@pytest.mark.parametrize(
    "names",
    [("a", "a"), ("app-1.9.tar", "app-1.10.tar"), ("2026-01-31/a", "2026-02-01/a"), ("a", "b/c")],
    ids=["same", "version", "date", "move"],
)
async def test_sync_follows_an_update_under_any_name(rig, data, names):
    rig.publish({names[0]: data})
    origin = await rig.origin()
    await packed(origin)
    device = await rig.device(sync=("*",))
    await rig.until(lambda: device.counters.files_written == 1)
    before = sent(origin)
    (rig.folder / "next").write_bytes(edited(data))
    (rig.catalog / names[1]).parent.mkdir(exist_ok=True)
    (rig.folder / "next").rename(rig.catalog / names[1])
    if names[0] != names[1]:
        (rig.catalog / names[0]).unlink()
    await packed(origin, device)
    await rig.until(lambda: device.counters.files_written == 2)
    assert device.files()[names[1]] == edited(data)
    assert sent(origin) - before < 2 * PATCH_BYTES


def overwrite(device):
    with (device.settings.output / "book").open("r+b") as file:
        file.seek(5 * BLOCK_BYTES + 1000)
        file.write(b"mine")


def rot(device):
    """Nothing but its bytes shows it."""
    overwrite(device)
    records, stamp = device.daemon.output.records, stamp_at(f"{device.settings.output}/book")
    records.note("book", records["book"]._replace(stamp=stamp))


def cut_short(device):
    os.truncate(device.settings.output / "book", 11 * BLOCK_BYTES)


def remove(device):
    (device.settings.output / "book").unlink()


async def without_parts(device):
    """Packs stay on a device's disk for a minute after their use."""
    await device.stop()
    for part in (device.settings.state / "partial").glob("*"):
        part.unlink()
    await device.start()


@pytest.mark.parametrize(
    ("mishap", "blocks"), [(overwrite, 2), (rot, 2), (cut_short, 2), (remove, 4.7)]
)
async def test_a_spoiled_old_copy_costs_only_what_it_lacks(rig, origin, mishap, blocks):
    device = await rig.device()
    await device.get("book")
    await without_parts(device)
    mishap(device)
    rig.publish({"book": NEXT})
    await packed(origin, device)
    before = sent(origin)
    problems = (await device.get("book"))["problems"]
    assert sent(origin) - before < blocks * BLOCK_BYTES + PATCH_BYTES
    is_kept = mishap in (overwrite, cut_short)
    assert len(problems) == is_kept
    assert device.files()["book (catalog version)" if is_kept else "book"] == NEXT
    assert not device.stats().troubles


async def test_an_old_copy_is_followed_when_it_moves_while_in_use(rig, origin, monkeypatch):
    device = await rig.device()
    await device.get("book")
    await without_parts(device)
    rig.publish({"book-2": NEXT})
    (rig.catalog / "book").unlink()
    await packed(origin, device)
    records, output, keep = device.daemon.output.records, device.settings.output, Transfer.keep

    def keep_and_move(transfer, *rest, **how):
        if not transfer.is_part and (record := records.get("book")):
            (output / "book").rename(output / "moved")
            records.note("book", None)
            records.note("moved", record)
        return keep(transfer, *rest, **how)

    monkeypatch.setattr(Transfer, "keep", keep_and_move)
    assert await cost(origin, device.get("book-2")) < PATCH_BYTES
    assert device.files() == {"moved": BOOK, "book-2": NEXT}


@pytest.mark.parametrize(("lost", "most"), [(1, 27_000), (39, 150_000)])
async def test_lost_small_files_cost_themselves_or_their_base(rig, origin, lost, most):
    device = await rig.device()
    await device.get("tree")
    await without_parts(device)
    for path in list(TREE)[:lost]:
        (device.settings.output / path).unlink()
    rig.publish({path: edited(data, path, 1) for path, data in TREE.items()})
    await packed(origin, device)
    assert await cost(origin, device.get("tree")) < most
    assert device.files() == rig.files(*TREE)


async def test_many_editions_of_a_tree_cost_little_whatever_a_device_has(rig):
    rng, files = random.Random(0), {f"{n:03}": prose(40_000, n) for n in range(100)}
    rig.publish(files)
    origin = await rig.origin()
    await packed(origin)
    whole, partial, half = await rig.device(), await rig.device(), list(files)[::2]
    first_copy = await cost(origin, whole.get("."))
    await partial.get(*half)
    for edition in range(10):
        changed = {p: edited(files[p], (p, edition), 1) for p in rng.sample(sorted(files), 15)}
        rig.publish(changed)
        files |= changed
        await packed(origin, whole, partial)
    for device in (whole, partial):
        await without_parts(device)
    newcomer = await rig.device()
    assert await cost(origin, whole.get(".")) < 0.05 * first_copy
    assert await cost(origin, partial.get(*half)) < 0.2 * first_copy
    assert await cost(origin, newcomer.get(".")) < 1.1 * first_copy
    assert newcomer.files() == whole.files() == files
    assert partial.files() == rig.files(*half)


async def test_a_seek_fetches_little_also_through_a_patch(rig, origin):
    data = prose(32 * BLOCK_BYTES, "long")
    # A frame of a patch draws on the frames on each side of it too.
    for edition, blocks in ((data, 4.1), (edited(data), 7.1)):
        rig.publish({"long": edition})
        await packed(origin)
        device = await rig.device(gateway=GATEWAY)
        span = range(16 * BLOCK_BYTES + 7, 24 * BLOCK_BYTES)
        assert await read(device, "long", span) == edition[span.start : span.stop]
        assert received(device) < blocks * BLOCK_BYTES
        before = received(device)
        assert await read(device, "long", range(5, 9)) == edition[5:9]
        assert received(device) - before <= BLOCK_BYTES
        assert await read(device, "long") == edition
        assert received(device) < 0.42 * len(edition)


async def test_the_first_byte_does_not_wait_for_the_rest_of_a_pack(rig, origin, monkeypatch):
    async def only_the_start(parts, transfer, blocks, *rest, **how):
        await fetch(parts, transfer, [b for b in blocks if b < 2] or [0], *rest, **how)

    fetch = Parts.fetch
    monkeypatch.setattr(Parts, "fetch", only_the_start)
    assert forms_of(origin, "book")[0].packs[0].size > 3 * BLOCK_BYTES
    device = await rig.device(gateway=GATEWAY)
    async with aiohttp.request("GET", device.stats().gateway + "book") as answer:
        assert await answer.content.readexactly(4 * BLOCK_BYTES) == BOOK[: 4 * BLOCK_BYTES]
        assert received(device) < 3 * BLOCK_BYTES


async def test_one_small_file_does_not_cost_its_bundle(rig, origin):
    device = await rig.device(gateway=GATEWAY)
    assert await read(device, "tree/7.txt") == TREE["tree/7.txt"]
    assert received(device) == len(TREE["tree/7.txt"])
    for path, data in TREE.items():
        assert await read(device, path) == data
    assert received(device) < 2.2 * forms_of(origin, "tree/7.txt")[0].size


async def test_a_bundle_is_used_again_after_a_passing_fault(rig, origin, monkeypatch):
    def fail(*arguments):
        raise OSError(5, "Input/output error")

    device = await rig.device()
    with monkeypatch.context() as patch:
        patch.setattr(Decoder, "read", fail)
        await device.get(*list(TREE)[:20])
    gc.collect()
    assert await cost(origin, device.get("tree")) == 0
    assert device.files() == TREE


async def test_a_full_cache_serves_with_no_origin(rig, origin):
    device = await rig.device(gateway=GATEWAY, cache_size=len(BOOK) // 2)
    await device.fill()
    rig.publish({"book": NEXT})
    await packed(origin, device)
    await device.fill()
    await origin.stop()
    assert await read(device, "tree/7.txt") == TREE["tree/7.txt"]
    assert await read(device, "book", range(10**6, 10**6 + 9)) == NEXT[10**6 :][:9]
    await device.get(".")
    assert device.files() == rig.files()


@pytest.mark.parametrize("has", ["packs", "files"])
async def test_a_neighbour_serves_with_no_origin(rig, origin, has):
    rig.publish({"book": NEXT, "tree/1.txt": edited(TREE["tree/1.txt"])})
    await packed(origin)
    giver = await rig.device(share=rig.address(), cache_size=len(BOOK) * (has == "packs"))
    await (giver.fill() if has == "packs" else giver.get("."))
    await without_parts(giver)
    taker = await rig.device(share=rig.address(), gateway=GATEWAY)
    await rig.until(lambda: taker.stats().sharing.held == 1)
    await origin.stop()
    await rig.until(lambda: not taker.stats().connected)
    assert await read(taker, "book", range(10**6, 10**6 + 9)) == rig.files()["book"][10**6 :][:9]
    assert not (await taker.get("."))["problems"]
    assert taker.files() == rig.files()


async def test_a_cache_keeps_its_base_and_adds_the_patch(rig, origin):
    device = await rig.device(cache_size=BLOCK_BYTES * 2)
    first_fill = await cost(origin, device.fill())
    before = await cost(origin, (twin := await rig.device(cache_size=0)).get("book"))
    rig.publish({"book": NEXT})
    await packed(origin, device, twin)
    assert await cost(origin, device.fill()) < 0.05 * first_fill
    assert await cost(origin, device.get("book")) < 0.65 * before
    assert device.files() == {"book": NEXT}


async def test_a_cache_of_plain_files_gives_way_only_as_its_replacement_comes(rig):
    rig.publish({"book": BOOK, "note": prose(200_000, "note")})
    origin = await rig.origin(store_size=0)
    device = await rig.device(cache_size=len(BOOK) * 3 // 4)
    await device.fill()
    held = device.stats().cache.bytes
    await origin.restart(store_size=1 << 30)
    await packed(origin, device)
    await device.get("note")
    assert device.stats().cache.bytes > 0.98 * held
    assert await cost(origin, device.get("book")) < 0.3 * len(BOOK)
    await device.fill()
    forms = forms_of(origin, "book") + forms_of(origin, "note")
    assert device.stats().cache.bytes == sum(form.size for form in forms)
    assert device.files() == rig.files()


async def test_keeping_a_small_part_does_not_cost_a_whole_plain_file(rig):
    rig.publish({"book": BOOK})
    origin = await rig.origin(store_size=0)
    device = await rig.device(cache_size=len(BOOK) // 2)
    await device.fill()
    held = device.stats().cache.bytes
    rig.publish({"note": prose(200_000, "note")})
    await origin.restart(store_size=1 << 30)
    await packed(origin, device)
    await device.get("note")
    await rig.until(lambda: device.counters.bytes_kept)
    assert 0.95 * held < device.stats().cache.bytes <= len(BOOK) // 2


def test_a_kill_in_mid_update_leaves_a_whole_file_and_the_patch_still_serves():
    run_isolated("tests.site.kills")
