"""Our GF(256) combinations beside ISA-L's, for a generation of 64 cells.

Both make 48 combinations of each generation, which is what a quarter cache needs. ISA-L is timed
at its best: its tables are built beforehand, although new coefficients would need new ones. Ours
is timed as the origin calls it, drawing coefficients and making a bytes object of each result.
"""

import ctypes
import random
import time
from collections.abc import Callable

from benchmarks.testbed.daemon import SiteError
from cachedaemon import kernels
from cachedaemon.cells.geometry import CELL_BYTES, GENERATION_BYTES, GENERATION_CELLS
from cachedaemon.coding import linear

ROWS = 48
CALLS = 400


def speeds(isal_function: str = "ec_encode_data") -> tuple[float, float]:
    """Ours and ISA-L's, in bytes of combinations for each CPU second."""
    try:
        isal = ctypes.CDLL("libisal.so.2")
    except OSError:
        raise SiteError("ISA-L is missing: install libisal2") from None
    data, tags = random.Random(0).randbytes(GENERATION_BYTES), list(range(ROWS))
    source = ctypes.create_string_buffer(data)
    result = ctypes.create_string_buffer(ROWS * CELL_BYTES)
    tables = ctypes.create_string_buffer(32 * GENERATION_CELLS * ROWS)
    isal.ec_init_tables(GENERATION_CELLS, ROWS, b"".join(map(linear.coefficients, tags)), tables)
    arguments = (CELL_BYTES, GENERATION_CELLS, ROWS, tables, _cells(source), _cells(result))
    theirs = _speed(lambda: getattr(isal, isal_function)(*arguments))
    if b"".join(linear.encode(data, tags)) != result.raw:
        raise SiteError("our combinations differ from ISA-L's")
    return _speed(lambda: linear.encode(data, tags)), theirs


def _cells(buffer: ctypes.Array) -> ctypes.Array:
    starts = range(ctypes.addressof(buffer), ctypes.addressof(buffer) + len(buffer) - 1, CELL_BYTES)
    return (ctypes.c_void_p * len(starts))(*starts)


def _speed(work: Callable[[], object]) -> float:
    times = []
    for _ in range(7):
        began = time.process_time()
        for _ in range(CALLS):
            work()
        times.append(time.process_time() - began)
    return CALLS * ROWS * CELL_BYTES / min(times)


def main() -> None:
    """Each instruction set that this processor has, against ISA-L's code for the same."""
    theirs = {"ssse3": "sse", "avx2": "avx2"}
    for name in kernels.NATIVE.instruction_sets()[1:]:
        kernels.NATIVE.use(name)
        ours, isal = speeds(
            f"ec_encode_data_{theirs[name]}" if name in theirs else "ec_encode_data"
        )
        print(f"{name:12} {ours / 1e6:6.0f} MB/s, ISA-L {isal / 1e6:6.0f} MB/s, {ours / isal:.2f}")


if __name__ == "__main__":
    main()
