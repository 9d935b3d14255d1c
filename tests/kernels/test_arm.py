"""The kernels as built for 64-bit Arm and run in an emulator, against their twins."""

import random
import shutil
import struct
import subprocess
import sysconfig
from pathlib import Path

import numpy as np
import pytest

from cachedaemon.kernels import coding_twins

NATIVE = Path(__file__).parents[2] / "cachedaemon/kernels/native"
COMPILE = ["aarch64-linux-gnu-gcc", "-std=c11", "-O3", "-Wall", "-Wextra", "-Werror"]

each_set = pytest.mark.parametrize("name", ["scalar", "neon"])


@pytest.fixture(scope="module", autouse=True)
def tools():
    if shutil.which(COMPILE[0]) and shutil.which("qemu-aarch64"):
        library = subprocess.check_output([COMPILE[0], "-print-file-name=libc.a"], text=True)
        if Path(library.strip()).is_absolute():
            return
    pytest.skip("needs gcc-aarch64-linux-gnu, libc6-dev-arm64-cross and qemu-user")


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    driver = tmp_path_factory.mktemp("arm") / "driver"
    sources = [path for path in NATIVE.glob("*.c") if not path.name.startswith("module")]
    sources.append(Path(__file__).with_name("arm_driver.c"))
    subprocess.run([*COMPILE, "-static", "-I", NATIVE, *sources, "-o", driver], check=True)

    def run(name, kernel, words, data=b""):
        given = struct.pack(f"<{len(words)}Q", *words) + data
        return subprocess.check_output(["qemu-aarch64", driver, name, kernel], input=given)

    return run


@pytest.mark.parametrize(("seed", "block"), [(0, 0), (1, 2), (2**64 - 1, 2**32)])
def test_an_arm_device_draws_the_same_ranks_and_coefficients(run, seed, block):
    content = random.Random(seed).randbytes(32)
    expected = coding_twins.block_ranks(seed, b"", content, block) + coding_twins.coefficients(seed)
    assert run("neon", "draws", [seed, block], content) == expected


@each_set
@pytest.mark.parametrize(
    ("rows", "columns", "width"),
    # Whole passes, spare rows, single vectors, and bytes after the last vector.
    [(64, 64, 1344), (7, 33, 1343), (4, 1, 48), (1, 64, 16), (5, 2, 15), (3, 9, 81)],
)
def test_combinations_equal_their_twins(run, name, rows, columns, width):
    rng = random.Random(width)
    tags, data = [rng.getrandbits(64) for _ in range(rows)], rng.randbytes(columns * width)
    expected = b"".join(coding_twins.encode(data, width, tags))
    assert run(name, "encode", [rows, columns, width, *tags], data) == expected


@each_set
@pytest.mark.parametrize(("unknown", "count"), [(2**64 - 1, 66), (0xF0F0_0000_0001, 5), (6, 2)])
def test_elimination_equals_its_twin(run, name, unknown, count):
    tags = [0, *range(count)]
    traded, rows = coding_twins._eliminate(unknown, tags)
    expected = (
        struct.pack("<Q", coding_twins.undetermined(unknown, tags)) + rows[sorted(traded)].tobytes()
    )
    assert run(name, "eliminate", [unknown, len(tags), *tags]) == expected


@pytest.mark.parametrize(
    ("seats", "count", "fraction"), [(5, 24_000, 0.4), (20, 4_000, 0.25), (64, 1_000, 0.9)]
)
def test_the_cover_equals_its_twin(run, seats, count, fraction):
    rng = np.random.default_rng(seats)
    owners = rng.integers(0, seats, count, np.uint8).tobytes()
    holders = np.packbits(rng.random((count, 64)) < fraction).tobytes()
    expected = b"".join(coding_twins.cover(owners, holders, 32))
    assert run("neon", "cover", [count, 32], owners + holders) == expected


def test_the_bindings_compile(tmp_path):
    headers = Path(sysconfig.get_path("include"))
    if not (headers / "Python.h").exists():
        pytest.skip("needs Python's headers")
    # Debian keeps a pyconfig.h for each processor. Any 64-bit one will do for compiling.
    (tmp_path / "aarch64-linux-gnu").symlink_to(
        headers.parent / (sysconfig.get_config_var("MULTIARCH") or "")
    )
    options = ["-DPy_LIMITED_API=0x030B0000", "-isystem", headers, "-isystem", tmp_path]
    subprocess.run([*COMPILE, *options, "-c", *NATIVE.glob("module*.c")], cwd=tmp_path, check=True)
    assert (tmp_path / "module.o").exists()
