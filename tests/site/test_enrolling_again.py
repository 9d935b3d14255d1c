"""A device or relay that the origin no longer knows."""

import asyncio

import pytest

from cachedaemon.cli.main import main
from cachedaemon_origin.access import invites
from cachedaemon_origin.backup import back_up, restore
from tests.rig import noise


def listed(origin):
    return {(each.id, each.name) for each in origin.stats().devices if each.connected}


async def test_after_a_restore_a_new_invite_brings_back_the_id_name_and_cache(rig):
    rig.publish({"film": noise(400_000)})
    origin = await rig.origin()
    await asyncio.to_thread(back_up, rig.origin_state, rig.folder / "backup")
    device, relay = await rig.device(cache_size=200_000), await rig.relay()
    await device.fill()
    before, filled = listed(origin), device.counters.bytes_filled
    await origin.stop()
    restore(rig.folder / "backup", rig.origin_state, force=True)
    await origin.start()
    await rig.until(lambda: "needs a new invite" in str(device.stats().troubles))

    await device.restart(invite=(rig.invite(),), name=None)
    await relay.restart(invite=rig.invite(), name=None)
    await rig.until(lambda: listed(origin) == before)
    await device.fill()
    await device.get("film")
    assert (device.counters.bytes_filled, device.files()) == (filled, rig.files())
    assert not device.stats().troubles


async def test_a_forgotten_device_needs_a_new_invite_and_keeps_the_name_it_was_given(rig):
    origin = await rig.origin()
    device = await rig.device(invite=rig.invite(uses=5))
    await asyncio.to_thread(invites.rename, rig.origin_state, device.settings.name, "library")
    before = listed(origin)
    await asyncio.to_thread(invites.forget, rig.origin_state, "library")
    await rig.until(lambda: "was forgotten" in str(device.stats().troubles))
    assert not origin.stats().devices

    await device.restart(invite=(rig.invite(),))
    await rig.until(lambda: listed(origin) == before)


@pytest.mark.parametrize("verb", ["run", "relay", "new-identity"])
def test_a_name_that_is_too_long_is_refused(verb, tmp_path, capsys):
    words = {"run": ["--output", str(tmp_path), "--cache-size", "0"], "relay": ["--listen", "1"]}
    rest = ["--state", str(tmp_path), "--invite", "none", *words.get(verb, [])]
    assert main([verb, "--name", "n" * 101, *rest]) == 2
    assert "101 characters; give a name of at most 100" in capsys.readouterr().err
