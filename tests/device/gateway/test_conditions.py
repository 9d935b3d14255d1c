import pytest
from hypothesis import given
from hypothesis import strategies as st

from cachedaemon.device.gateway.conditions import answer_for
from cachedaemon.device.output.names import beside, original_of

TAG = '"now"'


@pytest.mark.parametrize(
    ("headers", "status", "span"),
    [
        ({"Range": "bytes=2-4"}, 206, range(2, 5)),
        ({"Range": "bytes=2-400"}, 206, range(2, 10)),
        ({"Range": "bytes=-400"}, 206, range(10)),
        ({"Range": "bytes=-0"}, 416, range(0)),
        ({"Range": "bytes=10-"}, 416, range(0)),
        ({"Range": "bytes=4-2"}, 200, range(10)),
        ({"Range": "bytes=0-1,4-5"}, 200, range(10)),
        ({"Range": "bytes=2-", "If-Range": f"W/{TAG}"}, 200, range(10)),
        ({"Range": "bytes=2-", "If-Range": "Mon, 21 Dec 2026 08:00:00 GMT"}, 200, range(10)),
        ({"If-None-Match": f'"old", W/{TAG}'}, 304, range(0)),
        ({"If-None-Match": '"old"'}, 200, range(10)),
        ({"If-Match": '"old"'}, 412, range(0)),
    ],
)
def test_conditions_and_ranges(headers, status, span):
    assert answer_for(headers, TAG, 10) == (status, span)


@given(st.text("0123456789-, ²x", max_size=40), st.integers(0, 1000))
def test_any_range_stays_inside_the_file(text, size):
    status, span = answer_for({"Range": f"bytes={text}"}, TAG, size)
    assert {200: span == range(size), 206: 0 <= span.start < span.stop <= size, 416: not span}[
        status
    ]


@given(
    st.text("ab.é ", min_size=1, max_size=127).filter(lambda n: n.strip(".")), st.integers(0, 12)
)
def test_a_stand_in_leads_back_to_its_original_or_to_nothing(name, attempt):
    found = original_of(beside(f"x.y/{name}", attempt))
    assert found == f"x.y/{name}" or (found is None and len(name.encode()) > 200)
