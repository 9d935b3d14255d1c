import pytest

from cachedaemon.device.commands import Commands
from cachedaemon.device.status import gets
from cachedaemon.errors import UserError


async def test_gets_are_bounded_and_a_second_press_adds_nothing(rig, monkeypatch):
    monkeypatch.setattr(gets, "MOST_RUNNING", 2)
    rig.publish({name: name.encode() for name in "abc"})
    await rig.origin()
    device = await rig.device()
    wanted = gets.Gets(Commands(device.daemon))
    for path in "aab":
        wanted.start(path, 1)
    with pytest.raises(UserError, match="wait for one"):
        wanted.start("c", 1)
    await wanted.drop("b")
    await rig.until(lambda: wanted.by_path["a"].state == "done")
    await wanted.close()
    assert device.files() == {"a": b"a"}
