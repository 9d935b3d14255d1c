import os
import tempfile

from hypothesis import given
from hypothesis import strategies as st

from cachedaemon.host.storage.holes import punch_zeros, set_length, write_sparsely

RUNS = st.lists(st.tuples(st.sampled_from([b"\0", b"x"]), st.integers(1, 13_000)), max_size=6)


@given(RUNS, st.sampled_from([0, 4096, 5 << 30]))
def test_holes_never_change_a_byte(runs, offset):
    data = b"".join(byte * count for byte, count in runs)
    with tempfile.TemporaryFile() as file:
        write_sparsely(file.fileno(), data, offset)
        set_length(file.fileno(), offset + len(data))
        punch_zeros(file.fileno(), data, offset)
        assert os.pread(file.fileno(), len(data) + 1, offset) == data
