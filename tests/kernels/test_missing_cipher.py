"""Packets are sealed rightly whatever libcrypto the process has, or lacks."""

import shutil
import subprocess
import sys

import pytest

from cachedaemon import kernels
from cachedaemon.kernels import sealing

native = pytest.importorskip("cachedaemon.kernels._native")
pytestmark = pytest.mark.skipif(not shutil.which("gcc"), reason="needs gcc")

# Every call gives RESULT, and writes nothing.
_LIBRARY = """
void *EVP_CIPHER_CTX_new(void) { return ""; }
void EVP_CIPHER_CTX_free(void) {}
void *EVP_aes_128_gcm(void) { return ""; }
int EVP_CipherInit_ex(void) { return RESULT; }
int EVP_CipherUpdate(void) { return RESULT; }
int EVP_CipherFinal_ex(void) { return RESULT; }
int EVP_CIPHER_CTX_ctrl(void) { return RESULT; }
void ERR_clear_error(void) {}
"""
_PROGRAM = """
import ctypes, struct, sys
sys.modules["_hashlib"] = sys.modules["_ssl"] = None  # They would load the system's libcrypto.
if "libcrypto" in open("/proc/self/maps").read():
    sys.exit(77)
for library in sys.argv[1:]:
    ctypes.CDLL(library)
from cachedaemon.kernels import _native, sealing
key, lengths = b"sixteen byte key", struct.pack("2q", 8, 8)
[packet] = sealing.seal(key, [b"a header"], [b"cell"])
opened = sealing.unseal(key, [packet, b"A" + packet[1:]], lengths)
print(_native.find_cipher(), packet.hex(), opened)
"""


@pytest.mark.parametrize(
    ("name", "flags", "is_found"),
    [
        pytest.param(None, "", False, id="none"),
        pytest.param("libcrypto.so.4", "-DRESULT=1", False, id="an unknown version"),
        pytest.param("libcrypto.so.3", "-DRESULT=1 -DEVP_CipherUpdate=gone", False, id="a gap"),
        pytest.param("libcrypto.so.3", "-DRESULT=0", True, id="one that refuses the cipher"),
        pytest.param("libcrypto.so.1.1", "-DRESULT=1", True, id="one that gives wrong bytes"),
    ],
)
def test_an_unusable_libcrypto_is_passed_over(tmp_path, name, flags, is_found):
    libraries = [tmp_path / name] if name else []
    for library in libraries:
        building = ["gcc", "-shared", "-fPIC", f"-Wl,-soname,{name}", *flags.split(), "-xc", "-"]
        subprocess.run([*building, "-o", library], input=_LIBRARY, text=True, check=True)
    done = subprocess.run(
        [sys.executable, "-c", _PROGRAM, *libraries], capture_output=True, text=True
    )
    if done.returncode == 77:
        pytest.skip("this Python loads libcrypto as it starts")
    [packet] = sealing.seal_twin(b"sixteen byte key", [b"a header"], [b"cell"])
    assert done.stdout == f"{is_found} {packet.hex()} [b'cell', None]\n", done.stderr


@pytest.mark.skipif(not native.find_cipher(), reason="Python has no shared libcrypto")
@pytest.mark.skipif(not kernels.NATIVE, reason="the twins are forced")
def test_a_sound_libcrypto_is_used():
    assert (sealing.seal, sealing.unseal) == (native.seal, native.unseal)
