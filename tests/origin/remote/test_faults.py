"""An upstream that misbehaves, as a bucket and as a web server."""

import base64
import gzip
import itertools
import threading
import time
from dataclasses import replace

import pytest

from cachedaemon.cells.geometry import BLOCK_BYTES
from cachedaemon_origin.catalog import rescans
from cachedaemon_origin.remote import block_cache, bucket, store
from cachedaemon_origin.source import Changed, Item, Listing, SourceError, Unavailable
from tests.origin.remote.upstream import Answer, contents, listed, read_whole
from tests.rig import PATIENCE, noise, until

FILM = noise(3 * BLOCK_BYTES + 5)
FILES = {"a": b"one", "b": b"two", "c/d": b"three", "empty": b"", "film": FILM}
MAINTENANCE = b"<html><head><title>Back soon</title></head><body><a href='a'>a</a></body></html>"
BAD_LISTINGS = [
    lambda answer: Answer(500),
    lambda answer: Answer(503),
    lambda answer: Answer(403),
    lambda answer: Answer(404),
    lambda answer: Answer(200),
    lambda answer: Answer(200, MAINTENANCE),
    lambda answer: Answer(200, b'["maintenance"]'),
    lambda answer: Answer(200, answer.body[:-20]),
    lambda answer: replace(answer, cut=40),
]


@pytest.fixture
def source(source_at, location, upstream):
    upstream.files = dict(FILES)
    return source_at(location)


def test_a_failed_listing_is_an_error_of_one_line(source, upstream):
    for spoil in BAD_LISTINGS:
        upstream.meddle = lambda request, answer, spoil=spoil: spoil(answer)
        with pytest.raises(SourceError, match=r"\A.*bucket.*\Z"):
            source.scan("", True)
    upstream.meddle = lambda request, answer: None
    assert contents(source) == FILES


def test_a_listing_that_fails_after_its_first_page_is_an_error(source_at, upstream):
    upstream.files = FILES
    source, first = source_at("s3://bucket"), upstream._page(0)
    for later in (Answer(403), Answer(200, MAINTENANCE), first):
        upstream.meddle = lambda request, answer, later=later: answer if answer == first else later
        with pytest.raises(SourceError):
            source.scan("", True)


def test_a_folder_that_fails_is_unreadable_and_not_gone(source_at, upstream):
    upstream.files = FILES
    for spoil in BAD_LISTINGS[2:]:
        upstream.meddle = lambda r, answer, spoil=spoil: r.path == "c/" and spoil(answer)
        listing = source_at(upstream.url).scan("", True)
        assert listing.unreadable == {"c"}
        assert len(listing.items) == len(FILES) - 1


async def test_a_catalog_that_turns_empty_stays_until_forced(rig, location, upstream):
    upstream.files = FILES
    origin = await rig.origin(catalog=location, poll=0.01)
    upstream.files = {}
    await until(lambda: "rescan --force" in str(origin.stats().troubles))
    assert origin.stats().catalog_files == len(FILES)
    await origin.rescan()
    assert origin.stats().catalog_files == 0


@pytest.mark.parametrize("status", [403, 503])
async def test_files_that_cannot_be_read_are_no_empty_catalog(rig, upstream, caplog, status):
    upstream.files = {"a": b"one"}
    upstream.meddle = lambda request, answer: request.is_read and Answer(status)
    origin = await rig.origin(ready=False, catalog=upstream.url)
    await until(lambda: str(status) in str(origin.stats().troubles))
    assert not origin.stats().ready
    assert not origin.daemon.catalog.manifest.version


def test_throttled_requests_are_repeated(source, upstream):
    seen, slow_down = set(), Answer(503, b"<Error><Code>SlowDown</Code></Error>")

    def throttle(request, answer):
        key = (request.method, request.path, answer.body)
        return None if key in seen else seen.add(key) or slow_down

    upstream.meddle = throttle
    assert contents(source) == FILES


def test_an_upstream_that_asks_for_a_long_pause_gets_it(source, upstream):
    items = listed(source)
    upstream.meddle = lambda request, answer: Answer(429, headers={"Retry-After": 3600})
    for path in ("a", "b", "film"):
        with pytest.raises(Unavailable):
            read_whole(source, items[path])
    assert len(upstream.reads) == 1


def test_a_silent_upstream_times_out(source_at, location, upstream, monkeypatch):
    monkeypatch.setattr(store, "TIMEOUT_SECONDS", 0.02)
    upstream.meddle = lambda request, answer: upstream.ended.wait(PATIENCE) and None
    with pytest.raises(Unavailable, match=r"timed out|timeout"):
        source_at(location).scan("", True)


def test_an_answer_that_keeps_breaking_off_is_resumed(source, upstream):
    upstream.files["film"] = film = noise(8 * BLOCK_BYTES)
    upstream.meddle = lambda request, answer: replace(answer, cut=BLOCK_BYTES + 100)
    assert read_whole(source, listed(source)["film"]) == film


@pytest.mark.parametrize("conditions", [True, False])
@pytest.mark.parametrize("stamped", [True, False])
def test_two_range_reads_never_mix_versions(source, upstream, conditions, stamped):
    upstream.conditions = conditions
    reader = source.open(listed(source)["film"] if stamped else Item("film", len(FILM), 0, ""))
    assert reader.read(0, 10) == FILM[:10]
    upstream.files["film"] = FILM[::-1]
    with pytest.raises(Changed):
        reader.read(2 * BLOCK_BYTES, 10)
    assert "If-Match" in upstream.reads[-1].headers
    assert read_whole(source, Item("film", len(FILM), 0, "")) == FILM[::-1]
    assert contents(source)["film"] == FILM[::-1]


def test_an_item_without_a_stamp_must_still_fit_in_size(source):
    for item in (Item("a", 2, 0, ""), Item("a", 4, 0, ""), Item("missing", 4, 0, "")):
        with pytest.raises(Changed):
            read_whole(source, item)


def test_the_wrong_range_is_refused(source, upstream):
    reader, first = source.open(listed(source)["film"]), f"bytes 0-{BLOCK_BYTES - 1}/{len(FILM)}"
    upstream.meddle = lambda r, a: replace(a, headers=a.headers | {"Content-Range": first})
    with pytest.raises(SourceError, match="wrong range"):
        reader.read(BLOCK_BYTES, 10)


def test_without_ranges_a_file_larger_than_the_cache_is_fetched_once(
    source_at, location, upstream, monkeypatch
):
    monkeypatch.setattr(block_cache, "MEMORY_BYTES", 2 * BLOCK_BYTES)
    upstream.ranges, upstream.files["film"] = False, noise(20 * BLOCK_BYTES)
    source = source_at(location, source_cache=0)
    item = listed(source)["film"]
    parts = [source.open(item).read(at, BLOCK_BYTES) for at in range(0, item.size, BLOCK_BYTES)]
    assert b"".join(parts) == upstream.files["film"]
    assert len(upstream.reads) == 1
    assert source.open(item).read(5, 5) == upstream.files["film"][5:10]


def test_compressed_answers_give_the_files_own_bytes(source_at, upstream):
    def compress(request, answer):
        headers = {"Content-Encoding": "gzip", "ETag": f"W/{answer.headers.get('ETag')}"}
        return request.method == "GET" and Answer(200, gzip.compress(answer.body, 1), headers)

    upstream.files, upstream.ranges, upstream.meddle = FILES, False, compress
    assert contents(source_at(upstream.url)) == FILES


def test_an_object_that_is_stored_compressed_stays_so(source, upstream):
    upstream.files["page"] = packed = gzip.compress(b"page" * 100)
    upstream.meddle = lambda r, a: replace(a, headers=a.headers | {"Content-Encoding": "gzip"})
    assert read_whole(source, Item("page", len(packed), 0, "")) == packed


def test_a_side_file_is_absent_only_if_the_upstream_says_so(source, upstream):
    assert source.read_side("head") is None
    for version in (b"1", b"2"):
        upstream.files[".cachedaemon/head"] = version
        assert source.read_side("head") == version
    assert listed(source).keys() == FILES.keys()
    for answer in (Answer(403), Answer(500), Answer(200, b"half", cut=2)):
        upstream.meddle = lambda request, _, answer=answer: answer
        with pytest.raises(SourceError):
            source.read_side("head")


def test_a_redirect_is_followed_on_the_same_server_only(source_at, upstream):
    upstream.files, locations = {"a": b"listed", "store/a": b"moved"}, {"a": "store/a"}

    def redirect(request, answer):
        return request.path in locations and Answer(
            302, headers={"Location": locations[request.path]}
        )

    upstream.meddle, source = redirect, source_at(upstream.url)
    assert contents(source)["a"] == b"moved"
    causes = {"http://127.0.0.1:1/a": "--allow-host", "a": "without end", "file:///a": "no web"}
    for locations["a"], cause in causes.items():
        assert cause in source.scan("", True).notes[0]
    locations = {"store/": "/bucket/"}
    assert source.scan("", True).unreadable == {"store"}


def test_a_file_with_no_length_is_measured_once(source_at, upstream):
    def chunked(request, answer):
        headers = answer.headers | {"Content-Length": None, "Transfer-Encoding": "chunked"}
        return Answer(200, b"%x\r\n%s\r\n0\r\n\r\n" % (len(answer.body), answer.body), headers)

    upstream.files, upstream.ranges, upstream.meddle = {"film": FILM}, False, chunked
    source = source_at(upstream.url)
    assert contents(source) == contents(source) == upstream.files
    assert [r.method for r in upstream.requests if r.path].count("GET") == 2


def test_the_proxy_variables_are_heeded(source_at, upstream, monkeypatch):
    upstream.files = FILES
    monkeypatch.delenv("no_proxy")
    monkeypatch.setenv("http_proxy", upstream.endpoint.replace("//", "//ann:secret@"))
    assert contents(source_at("http://127.0.0.1:1/bucket/")) == FILES
    assert all("proxy-authorization" in request.headers for request in upstream.requests)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    listed(source_at(upstream.url))
    assert "proxy-authorization" not in upstream.requests[-1].headers


def test_retry_after_may_be_a_date_on_the_servers_clock():
    dates = "Thu, 01 Jan 2015 00:02:00 GMT", "Thu, 01 Jan 2015 00:00:00 GMT"
    assert store.failure_for(503, "busy", *dates).after == 120


async def test_scans_for_a_file_that_never_settles_grow_rare_and_name_it(
    rig, upstream, monkeypatch
):
    monkeypatch.setattr(rescans, "_POLLED_HELD_SECONDS", 0)
    upstream.files = {"log": b"x"}
    upstream.headers = dict.fromkeys(("Date", "Last-Modified"), "Thu, 01 Jan 2015 00:00:00 GMT")
    origin = await rig.origin(catalog=upstream.url, settle=0.01)
    await until(lambda: "'log'" in str(origin.stats().troubles))
    wait, restless = origin.daemon._supply._upkeeps[0]._wait, Listing(unsettled={"log": 1})
    assert (
        20 <= wait(restless, time.monotonic() - 20) <= wait(restless, time.monotonic() - 999) == 60
    )


def test_a_bucket_that_unpacks_gzip_is_asked_not_to(source_at, upstream):
    def transcode(request, answer):
        unpacks = request.is_read and "gzip" not in request.headers["Accept-Encoding"]
        return unpacks and Answer(200, b"text" * 99, {"ETag": 'W/"1"'})

    upstream.files, upstream.meddle = {"app.js": gzip.compress(b"text" * 99)}, transcode
    assert contents(source_at("s3://bucket")) == upstream.files


def test_an_archived_object_is_named_and_left_alone(source_at, upstream):
    archived = Answer(403, b"<Error><Code>InvalidObjectState</Code></Error>")
    upstream.files, upstream.meddle = FILES, lambda r, answer: r.path == "a" and archived
    source = source_at("s3://bucket")
    with pytest.raises(SourceError, match="is archived"):
        contents(source)
    assert contents(source).keys() == FILES.keys() - {"a"}
    assert "is archived" in source.scan("", True).notes[0]


def test_a_bucket_is_public_until_credentials_come(source_at, upstream, monkeypatch):
    monkeypatch.setattr(bucket, "RENEW_SECONDS", 0)
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")
    upstream.files, source = FILES, source_at("s3://bucket")
    assert contents(source) == FILES
    upstream.meddle = lambda r, answer: "Authorization" not in r.headers and Answer(403)
    for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"):
        monkeypatch.setenv(name, "dummy")
    with pytest.raises(SourceError, match="no credentials"):
        listed(source)
    assert contents(source) == FILES


def test_side_files_suit_object_lock_and_a_bucket_that_has_no_such_key(source_at, upstream):
    source = source_at("s3://bucket")
    source.remove_side("missing")
    upstream.meddle = lambda request, answer: Answer(200, headers={"ETag": '"1"'})
    source.write_side("head", b"")
    assert upstream.requests[-1].headers["Content-MD5"] == "1B2M2Y8AsgTpgAmY7PhCfg=="


def test_credentials_reach_the_server_and_no_message(source_at, upstream):
    upstream.meddle = lambda request, answer: Answer(401)
    with pytest.raises(SourceError, match="401") as failure:
        source_at(upstream.url.replace("//", "//ann:se%2Fcret@")).scan("", True)
    assert "cret" not in str(failure.value)
    sent = upstream.requests[0].headers["authorization"]
    assert sent == f"Basic {base64.b64encode(b'ann:se/cret').decode()}"


def meeting_of(count):
    """Holds the first reads until that many are open at once."""
    barrier, arrivals = threading.Barrier(count, timeout=PATIENCE), itertools.count()

    def meddle(request, answer):
        if request.is_read and next(arrivals) < count:
            barrier.wait()

    return barrier, meddle


async def test_files_are_hashed_several_at_once(rig, upstream):
    upstream.files = {str(number): noise(10, number) for number in range(8)}
    barrier, upstream.meddle = meeting_of(8)
    assert (await rig.origin(catalog=upstream.url)).stats().catalog_files == 8
    assert not barrier.broken
    assert len(upstream.reads) == 8


def test_hinted_blocks_are_fetched_several_runs_at_once(source_at, upstream):
    upstream.files["film"] = film = noise(24 * BLOCK_BYTES)
    barrier, upstream.meddle = meeting_of(3)
    source = source_at(upstream.url)
    reader = source.open(listed(source)["film"])
    reader.prefetch(0, len(film))
    assert reader.read(len(film) - 5, 5) == film[-5:]
    assert reader.read(0, len(film)) == film
    assert not barrier.broken
    assert len(upstream.reads) == 3
