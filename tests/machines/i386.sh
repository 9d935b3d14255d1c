#!/usr/bin/env bash
# Run tests on Debian's 32-bit Python, with the C kernels and then with their twins.
# Needs an x86 Debian machine with gcc and patchelf, but no root. All it makes stays in build/i386.
# Usage: [KERNELS=c|python] tests/machines/i386.sh PYTHON [PYTEST ARGUMENT...]
set -euo pipefail
host_python=$("$1" -c 'import sys; print(sys.executable)')
shift
(($#)) || set -- tests/machines tests/kernels/test_{batch_,}kernels.py tests/coding/test_planner.py \
    tests/site/test_{policies,joint_fill}.py
cd "$(dirname "$0")/../.."
. tests/machines/debian.sh

# PyPI has no 32-bit x86 wheels of these, and Debian's are new enough from forky on.
root=$PWD/build/i386
unpack "$root" forky i386 python3 libpython3-dev libgcc-14-dev \
    python3-{aiohttp,cryptography,hypothesis,msgspec,numpy}
libraries=$root/usr/lib/i386-linux-gnu
python=$root/usr/bin/python3
if [ ! -e "$root/lib" ]; then
    patchelf --set-interpreter "$libraries/ld-linux.so.2" --force-rpath \
        --set-rpath "$libraries:$libraries/blas:$libraries/lapack" "$(realpath "$python")"
    "$host_python" -m pip install -qq --disable-pip-version-check --no-compile --upgrade \
        --target "$root/pure" click ifaddr pathspec prometheus-client rich sqlite-utils urllib3 \
        watchdog pytest pytest-asyncio pytest-timeout setuptools
    ln -s usr/lib "$root/lib"
fi

copy_checkout "$root/source"
cd "$root/source"
export PYTHONPATH=$root/pure:$PWD:$PWD/plugins
compiler="gcc -m32 --sysroot=$root -B$libraries -B$root/usr/lib/gcc/i686-linux-gnu/14"
CC=$compiler LDSHARED="$compiler -shared" "$python" setup.py --quiet egg_info build_ext --inplace
export CRYPTOGRAPHY_OPENSSL_NO_LEGACY=1 # That module is not where OpenSSL looks for it.
"$python" -c 'import sys, cachedaemon.kernels._native; assert sys.maxsize < 1 << 32'

for kernels in ${KERNELS:-c python}; do
    CACHEDAEMON_KERNELS=$kernels "$python" -m pytest -q "$@"
done
