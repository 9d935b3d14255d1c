"""What the operator sees of sharing, and what the origin advises those who share."""

import asyncio

import msgspec

from cachedaemon.cli.stats_text import stats_lines
from cachedaemon.device.metrics import device_metrics
from cachedaemon.doctor.neighbours import check_neighbours
from cachedaemon.doctor.patient import Patient
from tests.rig import noise

FILE = 1 << 20


def findings(stats):
    return [(f.verdict, f.text) for f in check_neighbours(Patient("device", None, None, stats))]


async def test_a_pool_keeps_the_whole_catalog_and_says_so(rig):
    rig.publish({f"film-{n}": noise(FILE, n) for n in range(4)})
    origin = await rig.origin(coordinate=3, weight=[("film-0", 5.0)])
    site = [await rig.device(share=rig.address(), cache_size=FILE * 3 // 2) for _ in range(3)]
    first, _, last = site
    assert first.stats().sharing.held == 0
    await asyncio.gather(*(device.fill() for device in site))
    await rig.until(lambda: first.stats().sharing.held == 1)
    await rig.until(lambda: [(p.connected, p.held) for p in origin.stats().pools] == [(3, 1)])
    assert "hold 100% of the catalog" in str(stats_lines(msgspec.to_builtins(origin.stats())))
    levels = {file["path"]: file["level"] for file in await first.ls()}
    assert levels["film-0"] > levels["film-1"]

    await first.get("film-1")
    metrics = {metric.name: metric.value for metric in device_metrics(first.stats())}
    assert metrics["delivered_bytes_total"]["neighbours"] > FILE / 2
    stats = msgspec.to_builtins(first.stats())
    assert findings(stats) == [("ok", "2 of 2 connected in both directions")]
    stats["sharing"]["neighbours"][0]["reaches_us"] = False
    assert "does not reach this device" in findings(stats)[0][1]

    await last.stop()
    await rig.until(lambda: first.stats().sharing.held < 1)
    stats = msgspec.to_builtins(first.stats())
    assert f"Away: {last.settings.name}" in " ".join(str(stats_lines(stats)).split())
    assert f"cannot reach {last.settings.name}" in findings(stats)[0][1]
