import logging
import os

import pytest
from hypothesis import settings

from tests.rig import Rig

settings.register_profile("repeatable", derandomize=True, deadline=None, database=None)
settings.load_profile("repeatable")


@pytest.fixture
async def rig(tmp_path, caplog):
    """A site to start daemons in. The test fails if any of them logs a traceback."""
    async with Rig(tmp_path) as rig:
        yield rig
    records = [*caplog.get_records("call"), *caplog.records]
    assert not [r.getMessage() for r in records if r.exc_info and r.levelno >= logging.WARNING]


@pytest.fixture(autouse=True)
def no_proxies(monkeypatch):
    """Requests for loopback must not leave by this machine's proxy."""
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)
