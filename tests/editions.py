"""Files that compress, their next editions, and what they cost a site's link."""

import random

import aiohttp

from tests.rig import until


def prose(size, seed=0):
    """Bytes that compress to about a third, the same on every run."""
    rng = random.Random(f"prose {seed}")
    count = size // 40 + 1
    marks = rng.randbytes(12 * count).hex()
    return "".join(
        f"{marks[24 * n : 24 * n + 24]} is a row here.\n" for n in range(count)
    ).encode()[:size]


def edited(data, seed=0, places=3):
    """With a few bytes put in, taken out or replaced at some places."""
    rng = random.Random(f"edit {seed}")
    for _ in range(places):
        at = rng.randrange(len(data) + 1)
        data = data[:at] + rng.randbytes(rng.randrange(1, 60)) + data[at + rng.choice([0, 40]) :]
    return data


def sent(origin):
    """All that the origin has put on the link for deliveries and fills."""
    counters = origin.counters
    return counters.https_bytes + counters.packet_bytes + counters.fill_bytes


def received(device):
    counters = device.counters
    return counters.bytes_from_https + counters.bytes_from_packets


def forms_of(origin, path):
    manifest = origin.daemon.catalog.manifest
    return manifest.forms.making(manifest.entries[path].content.number)


async def packed(origin, *devices):
    """Returns once the origin has packed its catalog, and these devices know of it."""
    await origin.rescan()
    await until(lambda: not origin.daemon.catalog.manifest.pending)
    version = origin.daemon.catalog.manifest.version
    await until(lambda: all(d.daemon.catalog.manifest.version >= version for d in devices))


async def cost(origin, work):
    before = sent(origin)
    result = await work
    assert not (isinstance(result, dict) and result.get("problems")), result
    return sent(origin) - before


async def read(device, path, span=None):
    headers = {"Range": f"bytes={span.start}-{span.stop - 1}"} if span else {}
    async with aiohttp.request("GET", device.stats().gateway + path, headers=headers) as answer:
        assert answer.status == (206 if span else 200)
        return await answer.read()
