"""Real servers: moto's S3 server, and nginx."""

import asyncio
import os
import shutil

import pytest

from benchmarks.testbed.site import free_port
from benchmarks.testbed.upstreams import NGINX, aws_environment, moto, nginx, s3_client, serving
from cachedaemon.cells.geometry import BLOCK_BYTES
from cachedaemon_origin.edges.upload import publish
from cachedaemon_origin.settings import OriginSettings
from cachedaemon_origin.source import Changed, SourceError
from tests.origin.remote.upstream import contents, listed
from tests.rig import noise, until

FILMS = {f"films/{number}": noise(2 * BLOCK_BYTES + 9, number) for number in range(3)}
ODD_NAMES = ["a b+c", "100%", "%41", "#?[&", "<b>", 'q"\\', "-x", "a:b", "caf\u00e9", "cafe\u0301"]
ODD = {f"odd {name}/{name}": name.encode() for name in [*ODD_NAMES, "n" * 200]}
# Most are empty, since the S3 server takes milliseconds for each request.
TINY = {f"tiny/{number}": b"" if number % 10 else b"%d" % number for number in range(1010)}
CATALOG = FILMS | ODD | TINY


@pytest.fixture(scope="module")
def endpoint():
    with moto(free_port()) as endpoint, pytest.MonkeyPatch.context() as patch:
        for name, value in aws_environment(endpoint).items():
            patch.setenv(name, value)
        yield endpoint


@pytest.fixture
def fill_bucket(endpoint, point_aws_at):
    point_aws_at(endpoint)
    client = s3_client(endpoint)

    def fill(bucket, files, prefix=""):
        client.create_bucket(Bucket=bucket)
        for key, data in files.items():
            client.put_object(Bucket=bucket, Key=prefix + key, Body=data)

    return fill


@pytest.fixture
def serve(rig, stack):
    if not NGINX:
        pytest.skip("needs nginx")
    return lambda directives="": stack.enter_context(
        nginx(rig.catalog, rig.folder / "nginx", free_port(), directives)
    )


async def check_coded_delivery(rig, catalog):
    origin = await rig.origin(catalog=catalog, gather=30)
    assert origin.daemon.catalog.manifest.entries.keys() == CATALOG.keys()
    relay = await rig.relay()
    devices = await rig.devices(3, relay=relay.address, cache_size=3 * BLOCK_BYTES)
    await asyncio.gather(*(device.fill() for device in devices))
    await asyncio.gather(*(d.get(path) for d, path in zip(devices, FILMS, strict=True)))
    assert [device.files() for device in devices] == [{path: FILMS[path]} for path in FILMS]
    assert 0 < origin.counters.payload_bytes < 0.8 * origin.counters.ordinary_cache_bytes
    await origin.restart(gather=0)
    device, some = await rig.device(), dict(sorted(TINY.items())[-40:])
    await device.get("films", *ODD, *some)
    assert device.files() == FILMS | ODD | some


async def test_devices_get_identical_files_from_a_bucket_of_over_1000(rig, fill_bucket):
    fill_bucket("large", CATALOG, "site/")
    fill_bucket("large", {"site-two/other": b"other", "site/": b""})
    await check_coded_delivery(rig, "s3://large/site")


async def test_devices_get_identical_files_from_nginx(rig, serve):
    rig.publish(CATALOG)
    await check_coded_delivery(rig, serve())


async def test_markers_and_keys_that_are_no_paths_are_skipped(rig, fill_bucket, caplog):
    bad = ["a//b", "n" * 256, "both", "full/"]
    good = {"both/inner": b"1", "folder/file": b"2"}
    fill_bucket("odd", good | dict.fromkeys(bad, b"x") | {"folder/": b"", "folder_$folder$": b""})
    origin = await rig.origin(catalog="s3://odd")
    assert origin.daemon.catalog.manifest.entries.keys() == good.keys()
    assert caplog.text.count("not published: '") == len(bad)
    assert all(repr(key) in caplog.text for key in bad)


def test_an_object_that_is_replaced_between_two_reads_is_noticed(source_at, fill_bucket):
    fill_bucket("changing", {"film": FILMS["films/0"]})
    source = source_at("s3://changing")
    reader = source.open(listed(source)["film"])
    assert reader.read(3, 9) == FILMS["films/0"][3:12]
    fill_bucket("changing", {"film": FILMS["films/1"]})
    with pytest.raises(Changed):
        reader.read(2 * BLOCK_BYTES, 9)


def test_a_bucket_keeps_side_files_unlisted(source_at, fill_bucket):
    fill_bucket("sides", {"site/a": b"a"})
    source = source_at("s3://sides/site/")
    source.write_side("lists/head", b"signed")
    assert source.read_side("lists/head") == b"signed"
    assert contents(source) == {"a": b"a"}
    source.remove_side("lists/head")
    assert source.read_side("lists/head") is None


def test_a_missing_bucket_is_not_an_empty_one(source_at, fill_bucket):
    source = source_at("s3://missing")
    with pytest.raises(SourceError, match="NoSuchBucket"):
        source.scan("", True)
    with pytest.raises(SourceError, match="NoSuchBucket"):
        source.read_side("head")


@pytest.mark.parametrize(
    "directives",
    [
        "autoindex_format json;",
        "autoindex_exact_size off; etag off;",
        "max_ranges 0;",
        "gzip on; gzip_types *; gzip_min_length 1;",
    ],
)
async def test_nginx_is_read_however_it_is_set_up(rig, serve, source_at, directives):
    files = FILMS | ODD | {"line\nbreak": b"moto takes no such key"}
    rig.publish({f"my site/{path}": data for path, data in files.items()} | {"out": b"x"})
    (rig.catalog / "my site" / os.fsdecode(b"latin\xe9")).write_bytes(b"x")
    source = source_at(serve(directives) + "my site")
    assert contents(source) == files
    assert "not UTF-8" in source.scan("", True).notes[0]
    with pytest.raises(SourceError, match="read-only"):
        source.write_side("head", b"")


@pytest.mark.parametrize(
    "words",
    [
        "caddy file-server --browse --root . --listen 127.0.0.1:{}",
        "rclone serve http . --config= --addr 127.0.0.1:{}",
    ],
)
async def test_the_lists_of_other_servers_are_read(rig, source_at, words):
    command = words.format(port := free_port()).split()
    if not shutil.which(command[0]):
        pytest.skip(f"needs {command[0]}")
    rig.publish(files := FILMS | ODD)
    (rig.catalog / "nothing").mkdir()
    home = [f"HOME={rig.folder}", f"XDG_CONFIG_HOME={rig.folder}", f"XDG_DATA_HOME={rig.folder}"]
    with serving(["env", "-C", str(rig.catalog), *home, *command], port, None):
        source = source_at(f"http://127.0.0.1:{port}/")
        assert (contents(source), source.scan("", True).notes) == (files, [])


async def test_polling_finds_edits_and_deletions(rig, serve):
    rig.publish({"kept": b"kept", "edited": b"old", "deleted": b"deleted"})
    os.utime(rig.catalog / "edited", (1000, 1000))
    origin = await rig.origin(catalog=serve("autoindex_format json;"), poll=0.01)
    device = await rig.device()
    rig.publish({"new": b"new"})
    (rig.catalog / "new").replace(rig.catalog / "edited")
    (rig.catalog / "deleted").unlink()
    await origin.rescan()
    await until(lambda: device.stats().catalog_files == 2)
    await device.get("kept", "edited")
    assert device.files() == rig.files()


async def test_a_file_that_nginx_shows_as_just_written_waits(rig, serve, source_at):
    rig.publish({"old": b"old", "new": b"half"})
    os.utime(rig.catalog / "old", (1000, 1000))
    listing = source_at(serve(), settle=3600).scan("", True)
    assert ([item.path for item in listing.items], listing.unsettled) == (["old"], {"new": 4})


async def check_edge(rig, published_to, read_from):
    settings = OriginSettings(state=rig.folder / "publisher", catalog=published_to, settle=0)
    outcome = await asyncio.to_thread(publish, settings)
    await rig.origin(catalog=read_from, publisher=outcome.publisher.hex())
    device = await rig.device()
    await device.get("films")
    assert device.files() == FILMS


async def test_an_edge_serves_what_was_published_to_a_bucket(rig, fill_bucket):
    fill_bucket("published", FILMS)
    await check_edge(rig, "s3://published", "s3://published")


async def test_an_edge_reads_a_published_folder_through_nginx_without_lists(rig, serve):
    rig.publish(FILMS)
    await check_edge(rig, rig.catalog, serve("location / { autoindex off; }"))
