from unittest.mock import patch

from hypothesis import given
from hypothesis import strategies as st

from cachedaemon.device.contents import holdings
from cachedaemon.device.contents.holdings import Holding, Holdings
from cachedaemon.protocol.limits import MAX_FILE_BYTES

# Runs of zeros, so that one id is also found astride other records.
ids = st.sampled_from([bytes(32), b"\1" + bytes(31), bytes(31) + b"\1", bytes(range(32))])
sizes = st.sampled_from([0, 1, MAX_FILE_BYTES])


@patch.object(holdings, "_BUCKETS", 1)
@given(st.lists(st.tuples(ids, sizes, st.integers(0, 256), st.booleans())), ids)
def test_it_says_what_a_dict_says_after_any_changes(steps, asked):
    plain, packed = {}, Holdings(7)
    for content, size, level, is_removal in steps:
        if is_removal:
            plain.pop(content, None)
            packed.remove(content)
        else:
            plain[content] = Holding(7, content, size, level)
            packed.set(content, size, level)
    assert (len(packed), dict(packed)) == (len(plain), plain)
    assert packed.get(asked) == plain.get(asked)
    assert packed.level(asked) == (plain[asked].level if asked in plain else 0)
