"""Whatever happens to the origin's store costs bytes on the link for a while, and nothing else."""

import asyncio
import shutil

import pytest

from cachedaemon.cells.geometry import BLOCK_BYTES
from cachedaemon.host.admin.client import ask
from cachedaemon_origin.packing import making, upkeep
from tests.editions import cost, edited, forms_of, packed, prose
from tests.rig import files_in, noise

BOOK = prose(8 * BLOCK_BYTES)
PACKED = 0.4 * len(BOOK)


@pytest.fixture(autouse=True)
def no_rests(monkeypatch):
    monkeypatch.setattr(upkeep, "_REST_FACTOR", 0)


def stored(rig):
    files = files_in(rig.origin_state / "store")
    return sum(len(data) for name, data in files.items() if not name.startswith("lineage"))


async def newcomer_cost(rig, origin):
    device = await rig.device()
    spent = await cost(origin, device.get("."))
    assert device.files() == rig.files()
    await device.stop()
    return spent


async def test_rescan_returns_once_all_is_packed(rig):
    origin = await rig.origin()
    rig.publish({"book": BOOK, "small": prose(5000), "film": noise(len(BOOK))})
    await origin.rescan()
    assert [len(forms_of(origin, path)) for path in ("book", "small", "film")] == [1, 1, 0]
    assert not origin.daemon.catalog.manifest.pending
    assert origin.stats().store.waiting == 0
    assert stored(rig) < PACKED


def rot(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)


def lose(path):
    path.unlink()


def cut_short(path):
    path.write_bytes(path.read_bytes()[:10])


def lose_the_store(path):
    shutil.rmtree(path.parent)


@pytest.mark.parametrize(
    ("mishap", "part"), [(rot, 0), (rot, 1), (lose, 1), (cut_short, 0), (lose_the_store, 1)]
)
async def test_a_damaged_part_is_made_again(rig, mishap, part):
    rig.publish({"book": BOOK})
    origin = await rig.origin()
    await packed(origin)
    (base,) = forms_of(origin, "book")
    rig.publish({"book": edited(BOOK)})
    await packed(origin)
    mishap(rig.origin_state / "store" / base.parts[part].id.hex())
    assert await newcomer_cost(rig, origin) < 1.5 * len(BOOK)
    await packed(origin)
    assert await newcomer_cost(rig, origin) < PACKED
    assert not origin.stats().troubles


async def test_an_edition_is_packed_although_its_base_has_rotted(rig):
    rig.publish({"book": BOOK})
    origin = await rig.origin()
    await packed(origin)
    device = await rig.device()
    await device.get("book")
    rot(rig.origin_state / "store" / forms_of(origin, "book")[0].packs[0].id.hex())
    rig.publish({"book": edited(BOOK)})
    await packed(origin, device)
    assert await cost(origin, device.get("book")) < 10_000
    assert device.files() == rig.files()
    await packed(origin)
    assert await newcomer_cost(rig, origin) < PACKED


async def test_what_does_not_fit_is_sent_as_it_is_and_stats_say_so(rig, monkeypatch):
    monkeypatch.setattr(making, "PACK_BYTES", 600_000)  # So that it fills up in mid-file.
    rig.publish({"book": BOOK})
    origin = await rig.origin(store_size=800_000)
    await packed(origin)
    assert origin.stats().store.unpacked == 1
    assert "--store-size" in " ".join(origin.stats().troubles)
    assert stored(rig) == 0
    assert await newcomer_cost(rig, origin) > len(BOOK)
    await origin.restart(store_size=1 << 30)
    await packed(origin)
    assert await newcomer_cost(rig, origin) < PACKED
    assert not origin.stats().troubles


@pytest.mark.parametrize(("size", "left"), [(0, 0), (1_500_000, 1)])
async def test_a_store_shrinks_to_a_size_that_is_lowered(rig, size, left):
    rig.publish({name: prose(len(BOOK), name) for name in "abc"})
    origin = await rig.origin()
    await packed(origin)
    await origin.restart(store_size=size)
    await packed(origin)
    assert stored(rig) <= size
    assert len(origin.daemon.catalog.manifest.forms) == left
    assert await newcomer_cost(rig, origin) < (3.2 - 0.6 * left) * len(BOOK)


async def test_earlier_editions_give_way_to_todays_files(rig):
    rig.publish({"a": BOOK})
    origin = await rig.origin(store_size=1_500_000)
    await packed(origin)
    (rig.catalog / "a").unlink()
    rig.publish({"b": prose(len(BOOK), "b")})
    await packed(origin)
    assert await newcomer_cost(rig, origin) < PACKED
    assert origin.stats().store.bytes <= 1_500_000


async def test_forgetting_editions_leaves_only_todays_bytes(rig):
    rig.publish({"book": BOOK, "secret": prose(9000, 1), "note": prose(9000, 2)})
    origin = await rig.origin()
    await packed(origin)
    (rig.catalog / "secret").unlink()
    rig.publish({"book": edited(BOOK)})
    await packed(origin)
    options = {"force": False, "forget_editions": True}
    await asyncio.to_thread(ask, rig.origin_state, "origin", "rescan", **options)
    forms = forms_of(origin, "book") + forms_of(origin, "note")
    assert {len(form.makes) for form in forms} == {1}
    assert stored(rig) == sum(form.size for form in forms)
    assert await newcomer_cost(rig, origin) < PACKED
