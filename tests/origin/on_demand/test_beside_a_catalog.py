"""Upstreams beside a catalog that is listed."""

import shutil
import sqlite3
from contextlib import closing

import pytest

from tests.origin.remote.upstream import Answer
from tests.rig import until

LESSONS = {f"lessons/{number}.txt": b"lesson %d" % number for number in range(6)}
PACKAGE = {"mirror/package": b"a package"}


@pytest.fixture
def beside(rig, upstream):
    rig.publish(LESSONS)
    upstream.files = {"m/package": b"a package"} | {f"lib/{p}": d for p, d in LESSONS.items()}
    return {"upstream": (("mirror", f"{upstream.url}m/"),)}


def listed(origin):
    return set(origin.daemon.catalog.manifest.entries)


def troubles(origin):
    return " ".join(origin.stats().troubles)


async def test_a_folder_and_an_upstream_make_one_catalog_across_restarts(rig, beside):
    origin = await rig.origin(**beside)
    await (await rig.device()).get("mirror/package")
    await origin.restart()
    (rig.catalog / "lessons/0.txt").unlink()
    await origin.rescan()
    device = await rig.device()
    await device.get("lessons", "mirror")
    assert device.files() == rig.files() | PACKAGE
    assert not troubles(origin)


async def test_a_file_in_an_upstreams_folder_is_named_and_left_out(rig, beside):
    rig.publish({"mirror/package": b"not this one"})
    origin, device = await rig.origin(**beside), await rig.device()
    await device.get("mirror/package")
    assert device.files() == PACKAGE
    assert "'mirror/package' lies in the folder of an --upstream" in troubles(origin)


@pytest.mark.parametrize("taken", [{"upstream": ()}, {"catalog": ""}])
async def test_taking_either_away_is_held_back_even_across_a_restart(rig, beside, taken):
    origin = await rig.origin(**beside)
    await (await rig.device()).get("mirror/package")
    await origin.restart(**taken)
    await origin.restart()
    assert listed(origin) == {*LESSONS, *PACKAGE}
    assert "held back" in troubles(origin)


async def test_upstreams_publish_no_first_manifest_while_the_folder_is_away(rig, beside):
    origin = await rig.origin(**beside)
    await (await rig.device()).get("mirror/package")
    await origin.stop()
    (rig.origin_state / "catalog.db").unlink()
    shutil.rmtree(rig.catalog / "lessons")
    await origin.start(ready=False)
    await until(lambda: "catalog.db is lost" in troubles(origin))
    rig.publish(LESSONS)
    await until(lambda: origin.stats().ready)
    assert listed(origin) == {*LESSONS, *PACKAGE}


async def test_a_listed_web_catalog_stays_listed_when_an_upstream_is_added(rig, upstream, beside):
    origin = await rig.origin(catalog=f"{upstream.url}lib/")
    await origin.restart(**beside)
    upstream.files["lib/new"] = b"new"
    await origin.rescan()
    assert listed(origin) == {*LESSONS, "new"}


async def test_a_web_catalog_that_a_release_fetched_on_demand_stays_so(rig, upstream, beside):
    origin = await rig.origin(catalog=f"{upstream.url}lib/", on_demand=True, **beside)
    await origin.stop()
    with closing(sqlite3.connect(rig.origin_state / "catalog.db")) as db, db:
        db.execute("DELETE FROM notes")
    await origin.start(on_demand=False)
    await origin.restart()
    await (await rig.device()).get("lessons/1.txt")
    assert listed(origin) == {"lessons/1.txt"}


async def test_a_web_catalog_that_cannot_be_listed_is_fetched_on_demand(rig, upstream, beside):
    upstream.meddle = lambda request, answer: Answer(403) if request.is_listing else None
    await rig.origin(catalog=f"{upstream.url}lib/", **beside)
    device = await rig.device()
    await device.get("lessons/1.txt", "mirror/package")
    assert device.files() == {"lessons/1.txt": b"lesson 1"} | PACKAGE
