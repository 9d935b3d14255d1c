import asyncio

from msgspec import to_builtins

from cachedaemon.cli.stats_text import stats_lines
from cachedaemon.coding.policy import Policy
from cachedaemon_origin.access import invites
from tests.rig import PATIENCE, noise

FILE = 344_064


def text(daemon):
    return "\n".join(stats_lines(to_builtins(daemon.stats())))


async def test_stats_lead_a_site_from_the_suggestion_to_coordinated_caches(rig):
    rig.publish({f"film-{n}": noise(FILE, n) for n in range(3)})
    origin = await rig.origin(delivery=Policy.XOR, gather=PATIENCE, max_delay=PATIENCE)
    devices = await rig.devices(3, cache_size=FILE, relay=(await rig.relay()).address)
    await asyncio.gather(*(device.fill() for device in devices))
    await rig.until(lambda: all(device.stats().link == "relay" for device in devices))
    assert origin.stats().links[0].together == 3
    assert origin.stats().suggested_coordinate is None
    for turn in range(2):
        await asyncio.gather(*(d.get(f"film-{(n + turn) % 3}") for n, d in enumerate(devices)))
    assert origin.stats().suggested_coordinate == 3
    assert "--coordinate 3" in text(origin)

    await origin.restart(coordinate=3)
    first, second, third = (device.settings.name for device in devices)
    await asyncio.to_thread(invites.change_over, rig.origin_state, [first, second])
    await devices[0].fill()
    assert origin.stats().suggested_coordinate is None
    assert "Coordinated: 1 of 3 caches" in text(origin)
    assert f"at the next fill: {second}." in text(origin)
    assert f"Not coordinated: {third}." in text(origin)
    said = [" ".join(text(device).split()) for device in devices]
    assert ["Coordinated yes" in each for each in said] == [True, False, False]
