import asyncio
import shutil

import pytest
from click.testing import CliRunner

from cachedaemon.cli.new_identity import new_identity
from cachedaemon.host.service.process import Restart
from cachedaemon_origin.access.registry import Account, Denied
from cachedaemon_origin.api.clones import Clones
from tests.rig import noise


async def renew(device, invite):
    words = ["--state", device.settings.state, "--invite", invite, "--name", "copy"]
    return await asyncio.to_thread(CliRunner().invoke, new_identity, words)


async def test_a_clone_is_named_and_one_command_gives_it_an_identity(rig):
    rig.publish({"film": noise(500_000), "other": noise(400_000)})
    origin = await rig.origin()
    first = await rig.device(cache_size=300_000, cache_dir=rig.folder / "disk")
    await first.fill()
    await first.get("film")
    await first.stop()
    shutil.copytree(first.settings.state.parent, rig.folder / "copy")
    shutil.copytree(rig.folder / "disk", rig.folder / "copy-disk")
    await first.start()
    place = {"cache_dir": rig.folder / "copy-disk", "cache_size": 300_000}
    copy = await rig.device(ready=False, name="copy", invite=None, **place)
    await rig.until(lambda: "two machines use the identity" in str(origin.stats().troubles))
    await rig.until(lambda: "new-identity" in str(first.stats().troubles + copy.stats().troubles))

    assert (await renew(copy, rig.invite())).exit_code == 0
    await rig.until(lambda: copy.daemon is None)
    with pytest.raises(Restart):
        await copy.stop()
    await copy.start()
    await rig.until(lambda: [d.connected for d in origin.stats().devices] == [True, True])
    assert copy.daemon.cache.seed != first.daemon.cache.seed
    assert (copy.daemon.cache.bytes, copy.files()) == (0, rig.files("film"))
    assert len(list((rig.folder / "copy-disk").iterdir())) == 1
    await copy.fill()
    await copy.get("other")
    assert copy.files() == rig.files()
    assert copy.counters.rotten_cells == copy.counters.blocks_rejected == 0


async def test_a_refused_invite_leaves_the_identity_and_the_cache(rig):
    rig.publish({"film": noise(500_000)})
    await rig.origin()
    device = await rig.device(cache_size=300_000)
    await device.fill()
    seed, cached = device.daemon.cache.seed, device.daemon.cache.bytes
    await device.stop()
    assert "is used up" in str((await renew(device, device.settings.invite[0])).exception)
    await device.start()
    assert (device.daemon.cache.seed, device.daemon.cache.bytes) == (seed, cached)


def test_a_device_on_a_bad_link_is_no_clone_and_a_clone_is_forgotten():
    clones, account = Clones(), Account("id", "name", "device", False, 0, 0, 0)
    for now in (0, 20, 40, 60, 80, 100, 101):
        clones.allow_replacing(account, now)
    for now in (102, 130, 160):
        with pytest.raises(Denied, match="clone"):
            clones.allow_replacing(account, now)
    assert len(clones.troubles(200)) == 1
    assert clones.troubles(221) == []
    clones.allow_replacing(account, 221)
