"""Real processes, since a traceback can come from anywhere between start and exit."""

import asyncio
import sys
from asyncio.subprocess import PIPE

import pytest
from msgspec.structs import replace

from cachedaemon.protocol.invite import format_invite, parse_invite
from tests.rig import PATIENCE


async def complaint(*arguments, status=1):
    """The only line that a failing command prints."""
    command = [sys.executable, "-m", "cachedaemon", *map(str, arguments)]
    process = await asyncio.create_subprocess_exec(*command, stdout=PIPE, stderr=PIPE)
    try:
        out, err = await asyncio.wait_for(process.communicate(), PATIENCE)
    finally:
        if process.returncode is None:
            process.kill()
            await process.wait()
    assert (process.returncode, out, len(err.splitlines())) == (status, b"", 1), err.decode()
    assert b"internal error" not in err
    return err.decode()


def serve(rig, catalog, address):
    state = rig.folder / "new"
    return complaint("origin", "serve", "--state", state, "--catalog", catalog, "--listen", address)


def run(rig, invite, **expected):
    folders = ("--state", rig.folder / "new", "--output", rig.folder / "output")
    return complaint("run", *folders, "--cache-size", "1MB", "--invite", invite, **expected)


async def test_a_missing_catalog_folder_is_named(rig):
    assert "nowhere" in await serve(rig, rig.folder / "nowhere", rig.address())


async def test_an_origin_says_that_its_port_is_in_use(rig):
    taken = (await rig.origin()).address
    assert f"cannot listen on {taken}" in await serve(rig, rig.catalog, taken)


async def test_a_relay_says_that_its_port_is_in_use(rig):
    taken = (await rig.origin()).address
    options = ("--state", rig.folder / "new", "--invite", rig.invite(), "--listen", taken)
    assert f"cannot listen on {taken}" in await complaint("relay", *options)


async def test_text_that_is_no_invite_is_refused(rig):
    assert "not an invite" in await run(rig, "hello")


@pytest.mark.parametrize("fault", ["is unknown", "is used up", "has expired"])
async def test_a_refused_invite_says_why(rig, fault):
    await rig.origin()
    invite = rig.invite(lifetime=-1 if fault == "has expired" else 3600)
    if fault == "is unknown":
        invite = format_invite(replace(parse_invite(invite), token=bytes(16)))
    if fault == "is used up":
        await rig.device(invite=invite)
    assert f"the invite {fault}" in await run(rig, invite)


async def test_a_file_is_no_output_folder(rig):
    await rig.origin()
    (rig.folder / "output").touch()
    assert "output is no folder" in await run(rig, rig.invite())


async def test_a_misspelt_folder_and_a_pattern_each_get_their_mend(rig):
    rig.publish({"films/a.mkv": b"film"})
    await rig.origin()
    misspelt, pattern = (await (await rig.device()).get("flims", "films/*.mkv"))["problems"]
    assert "did you mean 'films'?" in misspelt
    assert "--sync" in pattern


async def test_an_unknown_path_is_named(rig):
    await rig.origin()
    state = (await rig.device()).settings.state
    assert "'nothing' is not in the catalog" in await complaint("get", "--state", state, "nothing")
