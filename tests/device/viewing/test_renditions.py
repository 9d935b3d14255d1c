import pytest
from hypothesis import given
from hypothesis import strategies as st

from cachedaemon.device.viewing.hints import Hints, hints_of
from cachedaemon.device.viewing.renditions import Segment, parse_playlist

HLS = b"""\xef\xbb\xbf#EXTM3U\r
#EXTINF:4,\r\na%20b.ts?token=1
#EXTINF:2.5,title\nhttps://elsewhere.example/c.ts
#EXTINF:4,\n#EXT-X-BYTERANGE:10@5\n../all.ts
#EXTINF:4,\n#EXT-X-BYTERANGE:7\n/files/all.ts
#EXTINF:4,\n../../secret
"""
DASH = b"""<MPD mediaPresentationDuration="PT0H0M5.0S"><Period><BaseURL>v/</BaseURL><AdaptationSet>
<SegmentTemplate media="$RepresentationID$-$Number%03d$.m4s" duration="20" timescale="10"/>
<Representation id="low" bandwidth="1"/>
<Representation id="high" bandwidth="9"><SegmentTemplate media="$Time$.m4s"><SegmentTimeline>
<S t="0" d="10" r="1"/><S d="15" r="-1"/></SegmentTimeline></SegmentTemplate></Representation>
</AdaptationSet></Period></MPD>"""


def test_a_playlist_names_only_what_is_in_the_catalog():
    assert parse_playlist("d/i.m3u8", HLS).renditions[0].segments == [
        Segment("d/a b.ts", None, 0, 4, "token=1"),
        Segment("all.ts", range(5, 15), 6.5, 4),
        Segment("all.ts", range(15, 22), 10.5, 4),
    ]


def test_a_master_playlist_tells_which_rendition_is_best():
    lines = "#EXTM3U\n#EXT-X-STREAM-INF:BANDWIDTH=1\nl.m3u8\n#EXT-X-STREAM-INF:BANDWIDTH=2\nh.m3u8"
    variants = parse_playlist("m.m3u8", lines.encode()).variants
    assert variants == {"l.m3u8": ("m.m3u8", False), "h.m3u8": ("m.m3u8", True)}


def test_dash_templates_are_inherited_and_filled_in():
    low, high = parse_playlist("i.mpd", DASH).renditions
    assert [s.path for s in low.segments] == [f"v/low-00{n}.m4s" for n in (1, 2, 3)]
    assert [(s.path, s.seconds) for s in high.segments] == [
        (f"v/{time}.m4s", seconds) for time, seconds in ((0, 1), (10, 1), (20, 1.5), (35, 1.5))
    ]
    assert (low.ladder, low.is_best, high.is_best) == (high.ladder, False, True)


def test_a_manifest_is_never_taken_for_an_address_and_never_grows_without_end(tmp_path):
    (tmp_path / "real").write_bytes(DASH)
    assert not parse_playlist("i.mpd", bytes(tmp_path / "real")).renditions
    endless = parse_playlist("i.mpd", DASH.replace(b"PT0H", b"PT99999999H"))
    assert sum(len(each.segments) for each in endless.renditions) == 30_000


@given(
    st.sampled_from([("i.m3u8", HLS), ("i.mpd", DASH)]), st.integers(0, 500), st.binary(max_size=4)
)
def test_a_damaged_playlist_gives_sound_segments_or_none(sample, place, noise):
    path, data = sample
    for rendition in parse_playlist(path, data[:place] + noise + data[place + 1 :]).renditions:
        assert all(s.seconds > 0 and (s.span is None or s.span) for s in rendition.segments)


@given(st.text())
def test_hints_come_from_headers_or_the_query_and_other_text_does_no_harm(text):
    assert hints_of({"CMCD-Request": "bl=2500,mtp=9"}, 'br=800,bs,sid="a,dl=1"') == Hints(
        2.5, 1e5, True, '"a,dl=1"'
    )
    assert (hints_of({}, text).buffer or 0) >= 0


SIX = 'mediaPresentationDuration="PT6S"'
LIVE = 'type="dynamic" availabilityStartTime="1970-01-01T00:00:00Z"'


def period(rule, timeline="", own=""):
    timeline = timeline and f"<SegmentTimeline>{timeline}</SegmentTimeline>"
    return (
        f"<Period {own}><AdaptationSet/><AdaptationSet><SegmentTemplate {rule}>{timeline}"
        '</SegmentTemplate><Representation id="v"/></AdaptationSet></Period>'
    )


def names(top, periods, now=7):
    playlist = parse_playlist("a.mpd", f"<MPD {top}>{periods}</MPD>".encode(), now)
    return [segment.path for each in playlist.renditions for segment in each.segments]


BY_TIME, BY_NUMBER = 'media="$Time$"', 'media="$Number$"'


@pytest.mark.parametrize(
    ("top", "periods", "expected"),
    [
        (
            SIX,
            period(f'{BY_TIME} presentationTimeOffset="90"', '<S t="90" d="2" r="-1"/>'),
            "90 92 94",
        ),
        (SIX, period(BY_TIME, '<S t="0" d="1" r="-1"/><S t="2" d="3" r="-1"/>'), "0 1 2 5"),
        (SIX, period(BY_NUMBER, '<S d="2"/><S n="7" d="2" r="1"/>'), "1 7 8"),
        (SIX, period('media="$Number%010d$" duration="6.0" startNumber="0"'), "0000000000"),
        ("", period(f'{BY_NUMBER} duration="2" endNumber="2"'), "1 2"),
        ('mediaPresentationDuration="PT4.5S"', period(f'{BY_NUMBER} duration="2"'), "1 2 3"),
        (
            SIX,
            period(BY_TIME, '<S d="2" r="-1"/>')
            + period('media="b$Number$" duration="2"', own='start="PT4S"'),
            "0 2 b1",
        ),
        (LIVE, period(BY_TIME, '<S t="0" d="2" r="-1"/>'), "0 2 4"),
        (LIVE, period(f'{BY_NUMBER} duration="2"'), "1 2 3"),
        (
            'xmlns="urn:mpeg:dash:schema:mpd:2011"',
            '<Period><AdaptationSet><BaseURL/><Representation><SegmentList duration="2">'
            '<SegmentURL media="a"/><SegmentURL media="b"/></SegmentList></Representation>'
            "</AdaptationSet></Period>",
            "a b",
        ),
    ],
)
def test_every_form_of_dash_names_its_segments(top, periods, expected):
    assert names(top, periods) == expected.split()


def test_an_old_live_stream_is_known_near_its_end():
    assert names(LIVE, period(f'{BY_NUMBER} duration="2"'), now=2e9)[-2:] == [
        "999999999",
        "1000000000",
    ]
