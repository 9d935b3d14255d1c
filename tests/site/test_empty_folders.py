import asyncio
import json
import subprocess
import sys

from cachedaemon.device.files import sync
from cachedaemon.device.gateway.folder_page import folder_page


def make(root, *folders):
    for folder in folders:
        (root / folder).mkdir(parents=True)


def tree(root):
    paths = (path for path in root.rglob("*") if not path.name.startswith("."))
    return {str(path.relative_to(root)) + "/" * path.is_dir() for path in paths}


async def test_sync_follows_folders_as_they_come_empty_fill_and_go(rig, monkeypatch):
    monkeypatch.setattr(sync, "RENAME_SECONDS", 0)
    make(rig.catalog, "logs/old", "to-file", "to-fill")
    rig.publish({"to-folder": b"1", "to-empty/last": b"2", "stays": b"3"})
    origin = await rig.origin()
    device = await rig.device(sync=("*",))
    output = device.settings.output
    await rig.until(lambda: tree(output) == tree(rig.catalog))
    await device.stop()
    for folder in ("logs/old", "logs", "to-file"):
        (rig.catalog / folder).rmdir()
    for file in ("to-folder", "to-empty/last"):
        (rig.catalog / file).unlink()
    make(rig.catalog, "to-folder/inner")
    rig.publish({"to-file": b"4", "to-fill/first": b"5"})
    await origin.rescan()
    await device.start()
    await rig.until(lambda: tree(output) == tree(rig.catalog))
    assert device.daemon.catalog.manifest.folders == {"to-folder/inner", "to-empty"}
    assert device.files() == rig.files()
    make(rig.catalog, "noticed")
    await rig.until((output / "noticed").is_dir)
    assert not device.stats().troubles


async def test_sync_leaves_what_the_user_has_made_or_filled(rig, tmp_path):
    make(rig.catalog, "used", "unused", "linked/inner")
    origin = await rig.origin()
    device = await rig.device(sync=("*",))
    output = device.settings.output
    await rig.until(lambda: tree(output) == tree(rig.catalog))
    make(output, "mine")
    (output / "used" / "note").write_text("mine")
    (output / "linked").rename(tmp_path / "elsewhere")
    (output / "linked").symlink_to(tmp_path / "elsewhere")
    for folder in ("used", "unused", "linked/inner", "linked"):
        (rig.catalog / folder).rmdir()
    make(rig.catalog, "later")
    await origin.rescan()
    await rig.until(lambda: (output / "later").exists() and not (output / "unused").exists())
    assert {"mine/", "used/note"} <= tree(output)
    assert (tmp_path / "elsewhere" / "inner").is_dir()


async def test_selected_folders_are_listed_and_can_be_got(rig):
    make(rig.catalog, "app/logs", "app/private", "app/tmp", "other")
    rig.publish({"app/run": b"1"})
    await rig.origin(include=("app/",), exclude=("private",))
    device = await rig.device()

    async def cli(*words):
        command = [sys.executable, "-m", "cachedaemon", *words, f"--state={device.settings.state}"]
        return await asyncio.to_thread(subprocess.check_output, command, text=True)

    assert "1 empty folder" in await cli("get", "app/logs")
    assert tree(device.settings.output) == {"app/", "app/logs/"}
    rows = [line.split()[-2:] for line in (await cli("ls")).splitlines()[1:]]
    assert rows == [["yes", "app/logs/"], ["no", "app/run"], ["no", "app/tmp/"]]
    assert [file["path"] for file in json.loads(await cli("ls", "--json"))] == ["app/run"]
    manifest = device.daemon.catalog.manifest
    assert 'href="tmp/"' in folder_page(manifest, "app", ())
    assert folder_page(manifest, "app/tmp", ())
    assert folder_page(manifest, "other", ()) is None
    (device.settings.output / "app" / "tmp").write_text("mine")
    result = await device.get("app")
    assert (result["files"], result["folders"]) == (1, 1)
    assert result["problems"][0].startswith("app/tmp/: ")
