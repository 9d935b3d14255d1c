"""Build the C kernels. Everything else is in pyproject.toml."""

from glob import glob

from setuptools import Extension, setup

setup(
    ext_modules=[
        Extension(
            "cachedaemon.coding._native",
            sources=sorted(glob("cachedaemon/coding/native/*.c")),
            depends=sorted(glob("cachedaemon/coding/native/*.h")),
            define_macros=[("Py_LIMITED_API", "0x030B0000")],
            extra_compile_args=["-std=c11", "-O3", "-fvisibility=hidden"],
            py_limited_api=True,
            # Without a compiler the install goes on, and the Python twins run instead.
            optional=True,
        )
    ],
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
