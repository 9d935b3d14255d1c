import logging
import os

import pytest
from hypothesis import HealthCheck, settings

from cachedaemon.device import standing
from tests.rig import PATIENCE, Rig

settings.register_profile(
    "repeatable",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("repeatable")


@pytest.fixture
async def rig(tmp_path, caplog, monkeypatch):
    """A site to start daemons in. The test fails if any of them logs a traceback."""
    # A busy machine must not pass for a slow neighbour. The simulation tests those.
    monkeypatch.setattr(standing, "NEIGHBOUR_ANSWER", standing.Wait(PATIENCE, 0))
    for name in ("FIRST_ANSWERS_SECONDS", "LONGEST_ANSWER_SECONDS"):
        monkeypatch.setattr(standing, name, PATIENCE)
    async with Rig(tmp_path) as rig:
        yield rig
    records = [*caplog.get_records("call"), *caplog.records]
    assert not [r.getMessage() for r in records if r.exc_info and r.levelno >= logging.WARNING]


@pytest.fixture(autouse=True)
def no_proxies(monkeypatch):
    """Requests for loopback must not leave by this machine's proxy."""
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)
