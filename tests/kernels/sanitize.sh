#!/bin/sh
# Run the extension's tests under AddressSanitizer and UBSan. Needs gcc; leaves the checkout alone.
# Usage: tests/kernels/sanitize.sh [PYTHON]
set -eu

python=$("${1:-python3}" -c 'import sys; print(sys.executable)')
root=$(cd "$(dirname "$0")/../.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

package=$work/cachedaemon/kernels
cp -r "$root"/cachedaemon "$work"
rm -f "$package"/*.so
cp "$root"/tests/kernels/test_*kernels.py "$root"/tests/coding/test_linear.py "$work"

include=$("$python" -c 'import sysconfig; print(sysconfig.get_path("include"))')
gcc -std=c11 -O1 -g -shared -fPIC -Wall -Wextra -Werror -DPy_LIMITED_API=0x030B0000 \
    -fsanitize=address,undefined -fno-sanitize-recover=all -fno-omit-frame-pointer \
    -isystem "$include" "$root"/cachedaemon/kernels/native/*.c -o "$package/_native.abi3.so"

# Python's own allocator would hide overruns of small objects, and it frees little at exit.
cd "$work"
unset CACHEDAEMON_KERNELS
PYTHONMALLOC=malloc ASAN_OPTIONS=detect_leaks=0 PYTEST_DISABLE_PLUGIN_AUTOLOAD=1 \
    LD_PRELOAD=$(gcc -print-file-name=libasan.so) "$python" -c '
import os, sys, pytest
from cachedaemon.kernels import _native
assert _native.__file__.startswith(os.getcwd()), "imported a build without the sanitizers"
sys.exit(pytest.main(["-q", "--capture=sys"]))
'
