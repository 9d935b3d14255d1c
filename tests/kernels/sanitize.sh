#!/bin/sh
# Run the extension's tests under AddressSanitizer and UBSan. Needs gcc; leaves the checkout alone.
# Usage: tests/coding/sanitize.sh [PYTHON]
set -eu

python=$("${1:-python3}" -c 'import sys; print(sys.executable)')
root=$(cd "$(dirname "$0")/../.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

package=$work/cachedaemon/coding
mkdir -p "$package"
cp "$root"/cachedaemon/__init__.py "$work/cachedaemon"
cp "$root"/cachedaemon/coding/*.py "$package"
cp -r "$root"/cachedaemon/host "$root"/cachedaemon/protocol "$work/cachedaemon"
cp "$root"/tests/coding/test_*kernels.py "$root"/tests/coding/test_linear.py "$work"

include=$("$python" -c 'import sysconfig; print(sysconfig.get_path("include"))')
gcc -std=c11 -O1 -g -shared -fPIC -Wall -Wextra -Werror -DPy_LIMITED_API=0x030B0000 \
    -fsanitize=address,undefined -fno-sanitize-recover=all -fno-omit-frame-pointer \
    -isystem "$include" "$root"/cachedaemon/coding/native/*.c -o "$package/_native.abi3.so"

# Python's own allocator would hide overruns of small objects, and it frees little at exit.
cd "$work"
unset CACHEDAEMON_KERNELS
PYTHONMALLOC=malloc ASAN_OPTIONS=detect_leaks=0 PYTEST_DISABLE_PLUGIN_AUTOLOAD=1 \
    LD_PRELOAD=$(gcc -print-file-name=libasan.so) "$python" -c '
import os, sys, pytest
from cachedaemon.coding import _native
assert _native.__file__.startswith(os.getcwd()), "imported a build without the sanitizers"
sys.exit(pytest.main(["-q", "--capture=sys"]))
'
