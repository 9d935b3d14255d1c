import asyncio
import sqlite3
import threading
from contextlib import closing

import pytest

from cachedaemon.errors import UserError
from cachedaemon_origin.access import live_registry
from cachedaemon_origin.access.registry import Registry


@pytest.fixture
async def lock(rig, monkeypatch, registry_sql):
    monkeypatch.setattr(live_registry, "WRITE_PATIENCE", 0.05)
    rig.publish({"film": b"film"})
    rig.served = await rig.origin()
    with closing(sqlite3.connect(rig.origin_state / "registry.db")) as other:
        yield other


async def test_a_locked_registry_holds_up_only_enrolment_and_says_so(rig, lock, registry_sql):
    origin, known, invite = rig.served, await rig.device(), rig.invite()
    lock.execute("BEGIN IMMEDIATE")
    registry_sql.clear()
    newcomer = await rig.device(ready=False, invite=invite)
    await rig.until(lambda: "another program has locked it" in str(origin.stats().troubles))
    await known.restart()
    await known.get("film")
    assert known.files() == rig.files()
    assert not newcomer.stats().ready

    lock.set_trace_callback(None)
    lock.rollback()
    await rig.until(lambda: newcomer.stats().ready and not origin.stats().troubles)
    writers = {thread for verb, thread in registry_sql if verb != "SELECT"}
    assert writers
    assert threading.current_thread() not in writers


async def test_invite_names_the_lock(rig, lock, monkeypatch):
    opening = Registry.__init__

    def impatient(self, state):
        opening(self, state)
        self.wait_for_locks(0)

    monkeypatch.setattr(Registry, "__init__", impatient)
    lock.execute("BEGIN IMMEDIATE")
    with pytest.raises(UserError, match=r"registry\.db: another program has locked it"):
        await asyncio.to_thread(rig.invite)
