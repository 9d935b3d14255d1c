#!/bin/sh
# Fuzz each target for a while, with the C kernels under AddressSanitizer and UBSan. Needs gcc.
# Usage: fuzz/run.sh PYTHON SECONDS [TARGET...]
# Corpora, logs and failing inputs stay in build/fuzz.
set -eu

python=$("$1" -c 'import sys; print(sys.executable)')
seconds=$2
shift 2
root=$(cd "$(dirname "$0")/.." && pwd)
kept=$root/build/fuzz
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

mkdir -p "$kept"
cp -r "$root/cachedaemon" "$root/plugins/cachedaemon_relay" "$root/fuzz" "$work"
cd "$work"
rm -f cachedaemon/kernels/*.so
include=$("$python" -c 'import sysconfig; print(sysconfig.get_path("include"))')
gcc -std=c11 -O1 -g -shared -fPIC -DPy_LIMITED_API=0x030B0000 \
    -fsanitize=address,undefined -fno-sanitize-recover=all -fno-omit-frame-pointer \
    -isystem "$include" cachedaemon/kernels/native/*.c -o cachedaemon/kernels/_native.abi3.so

# Python's own allocator would hide overruns of small objects, and it frees little at exit.
# The sanitizer must find the C++ library at start-up, since atheris throws exceptions.
sanitized() {
    PYTHONMALLOC=malloc ASAN_OPTIONS=detect_leaks=0 \
        LD_PRELOAD="$(gcc -print-file-name=libasan.so) libstdc++.so.6" "$python" "$@"
}
unset CACHEDAEMON_KERNELS
sanitized -c '
import os
from cachedaemon.kernels import _native
assert _native.__file__.startswith(os.getcwd()), "imported a build without the sanitizers"'

targets=${*:-$(sanitized -m fuzz 2>"$kept/list.log")}
status=0
for target in $targets; do
    log=$kept/$target.log
    if sanitized -m fuzz "$target" "$kept/$target" -max_total_time="$seconds" -timeout=20 \
        -max_len=4096 -artifact_prefix="$kept/$target-" >"$log" 2>&1; then
        echo "$target: $(grep '^Done' "$log")"
    else
        echo "$target: FAILED; see $log"
        status=1
    fi
done
exit $status
