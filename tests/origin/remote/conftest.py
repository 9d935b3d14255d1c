import os
from contextlib import ExitStack

import pytest

from benchmarks.testbed.upstreams import aws_environment
from cachedaemon_origin.catalog.source_plugins import open_source
from cachedaemon_origin.remote import store
from cachedaemon_origin.selection import Selection
from cachedaemon_origin.settings import OriginSettings
from tests.origin.remote.upstream import Upstream


@pytest.fixture
def stack():
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def upstream(stack):
    return stack.enter_context(Upstream())


@pytest.fixture(autouse=True)
def point_aws_at(monkeypatch, upstream):
    """No test here can reach AWS: until it says otherwise, S3 is its own `upstream`."""

    def point(endpoint):
        for name, value in aws_environment(endpoint).items():
            monkeypatch.setenv(name, value)

    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    point(upstream.endpoint)
    return point


@pytest.fixture(autouse=True)
def short_pauses(monkeypatch):
    monkeypatch.setattr(store, "FIRST_PAUSE", 0.001)
    monkeypatch.setattr(store, "REST_SECONDS", 0)


@pytest.fixture
def source_at(stack, tmp_path):
    def source_at(catalog, **settings):
        (tmp_path / "state").mkdir(exist_ok=True)
        settings = OriginSettings(
            state=tmp_path / "state", catalog=catalog, **{"settle": 0} | settings
        )
        return stack.enter_context(open_source(settings, Selection((), settings.exclude)))

    return source_at


@pytest.fixture(params=["s3", "http"])
def location(request, upstream):
    return "s3://bucket" if request.param == "s3" else upstream.url
