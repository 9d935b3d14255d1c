import subprocess
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

from cachedaemon.errors import PeerError
from cachedaemon.unpacking import frames

DICTIONARY_MAGIC = bytes.fromhex("37a430ec")
UNDER_A_CAP = """
import resource, sys
from cachedaemon.errors import PeerError
from cachedaemon.unpacking.frames import expand
frame = sys.stdin.buffer.read()
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + (32 << 20),) * 2)
try:
    expand(frame, 1000)
except PeerError as error:
    print(error)
"""


@given(st.binary(min_size=1), st.sampled_from([b"", DICTIONARY_MAGIC]), st.binary())
def test_a_frame_expands_to_what_went_in_and_to_no_other_length(data, start, rest):
    frame = frames.compress(data, start + rest, level=1)
    assert frames.expand(frame, len(data), start + rest) == data
    for bad, length in ((frame, len(data) - 1), (frame, len(data) + 1), (frame[:-1], len(data))):
        with pytest.raises(PeerError):
            frames.expand(bad, length, start + rest)


@pytest.mark.parametrize(("window_log", "words"), [(20, "stated 1000 bytes"), (27, "malformed")])
def test_a_frame_that_expands_past_its_size_is_refused_under_a_memory_cap(window_log, words):
    options = {frames.zstd.CompressionParameter.window_log: window_log}
    packer = frames.zstd.ZstdCompressor(options=options)
    frame = b"".join(packer.compress(bytes(1 << 20)) for _ in range(128)) + packer.flush()
    done = subprocess.run([sys.executable, "-c", UNDER_A_CAP], input=frame, capture_output=True)
    assert words in done.stdout.decode(), done.stderr
