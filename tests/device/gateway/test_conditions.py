from urllib.parse import urlsplit

import pytest
from hypothesis import given
from hypothesis import strategies as st

from cachedaemon.device.files.names import beside, original_of
from cachedaemon.device.gateway.conditions import Version, answer_for
from cachedaemon.device.gateway.targets import parse_target

TAG, DATE = '"now"', "Thu, 01 Jan 1970 00:00:09 GMT"
WHOLE = (range(10),)


@pytest.mark.parametrize(
    ("headers", "status", "spans"),
    [
        ({"Range": "bytes=2-400"}, 206, (range(2, 10),)),
        ({"Range": "bytes=-0"}, 416, ()),
        ({"Range": "bytes=4-2"}, 200, WHOLE),
        ({"Range": "bytes=4-5,,0-1"}, 206, (range(4, 6), range(2))),
        ({"Range": "bytes=2-", "If-Range": DATE}, 200, WHOLE),
        ({"Range": "bytes=2-", "If-Range": "no date"}, 200, WHOLE),
        ({"If-Modified-Since": DATE}, 200, WHOLE),
        ({"If-Unmodified-Since": DATE}, 412, ()),
    ],
)
def test_a_version_whose_date_could_not_be_recorded(headers, status, spans):
    assert answer_for(headers, Version(TAG, None, 10)) == (status, spans)


@given(st.text("0123456789-, ²x", max_size=40), st.integers(0, 1000))
def test_any_ranges_stay_inside_the_file_and_come_to_no_more(text, size):
    status, spans = answer_for({"Range": f"bytes={text}"}, Version(TAG, 9, size))
    inside = all(0 <= span.start < span.stop <= size for span in spans)
    assert {200: spans == (range(size),), 206: spans and inside, 416: not spans}[status]
    assert sum(map(len, spans)) <= size


@given(st.lists(st.sampled_from(["/", ".", "..", "%2e", "%2F", "%25", "a", ":", "?", "%ff", "\\"])))
def test_any_target_is_a_plain_path_and_its_redirect_stays_relative(scraps):
    if target := parse_target("/" + "".join(scraps)):
        assert not {"", ".", ".."} & set(target.path.split("/")[1:-1])
        assert target.path.rpartition("/")[2] not in (".", "..")
        if not target.path.endswith("/"):
            assert urlsplit(target.as_folder)[:2] == ("", "")
            assert not target.as_folder.startswith("/")


@given(
    st.text("ab.é ", min_size=1, max_size=127).filter(lambda n: n.strip(".")), st.integers(0, 12)
)
def test_a_stand_in_leads_back_to_its_original_or_to_nothing(name, attempt):
    found = original_of(beside(f"x.y/{name}", attempt))
    assert found == f"x.y/{name}" or (found is None and len(name.encode()) > 200)
