"""One build serves every Python from 3.11. `oldest.sh` runs this on a build made for 3.13."""

import re
import sys
from pathlib import Path

import pytest

native = pytest.importorskip("cachedaemon.kernels._native")
CALLS = 200


@pytest.mark.parametrize(
    "call",
    [
        lambda: native.use(native.instruction_sets()[-1]),
        lambda: native.decode(bytes(4), 2, 0b11, [], []),
    ],
    ids=["use", "decode"],
)
def test_none_is_returned_with_a_reference(call):
    assert call() is None
    kept = []
    before = sys.getrefcount(None)
    kept += (call() for _ in range(CALLS))
    assert sys.getrefcount(None) - before > CALLS // 2 or sys.version_info >= (3, 12)


def test_results_with_several_buffers_are_built():
    recipients, cells = native.cover(b"\2", bytes(8), 32)
    assert (int.from_bytes(recipients, sys.byteorder), cells) == (0b100, bytes(4))
    assert native.sift([b"short"], 0, 1, 1) == ([], [b"short"], b"", b"")


def test_no_binding_uses_what_newer_headers_change():
    sources = list(Path(__file__).parents[2].glob("cachedaemon/kernels/native/*.[ch]"))
    assert sources
    unsafe = re.compile(r'Py_RETURN_[A-Z]|return Py_(?:None|True|False)|"[^"\n]*[syzuUt]#[^"\n]*"')
    assert [(path.name, use) for path in sources for use in unsafe.findall(path.read_text())] == []
