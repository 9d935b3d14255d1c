"""What packing fetches of a catalog that is larger than the block cache."""

import pytest

from cachedaemon.cells.geometry import BLOCK_BYTES
from cachedaemon_origin.remote import block_cache
from tests.rig import noise, until

SIZE = 32 * BLOCK_BYTES


@pytest.fixture(autouse=True)
def little_memory(monkeypatch):
    monkeypatch.setattr(block_cache, "MEMORY_BYTES", 8 * BLOCK_BYTES)


async def packed(origin, upstream, data):
    """Publishes a file, and returns its forms and how many times over it was fetched."""
    upstream.sent.clear()
    upstream.files = {"file": data}
    catalog = origin.daemon.catalog
    await until(lambda: catalog.manifest.total_bytes == len(data) and not catalog.manifest.pending)
    await until(lambda: not origin.stats().store.waiting)
    forms = catalog.manifest.forms.making(catalog.manifest.entries["file"].content.number)
    return forms, sum(upstream.sent) / len(data)


async def test_a_film_is_only_sampled_until_it_turns_out_to_have_editions(rig, upstream):
    origin = await rig.origin(catalog="s3://bucket", source_cache=0, poll=0.05)
    film = noise(SIZE)
    forms, times = await packed(origin, upstream, film)
    assert not forms
    assert 1 <= times < 1.15
    await packed(origin, upstream, b"1" + film)
    (patch,), _ = await packed(origin, upstream, b"22" + film)
    assert patch.size < SIZE / 100


async def test_a_file_that_compresses_is_fetched_once_more(rig, upstream):
    origin = await rig.origin(catalog="s3://bucket", source_cache=0, poll=0.05)
    (base,), times = await packed(origin, upstream, noise(4096) * (SIZE // 4096))
    assert base.size < SIZE / 10
    assert times < 2.4
