"""Build the C kernels, and ship the units and examples. Everything else is in pyproject.toml."""

from glob import glob
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_py import build_py


class BuildWithTemplates(build_py):
    """`cachedaemon install` needs these two folders inside the package."""

    def run(self):
        super().run()
        for folder in ("config", "systemd"):
            self.copy_tree(folder, str(Path(self.build_lib, "cachedaemon", folder)))


setup(
    cmdclass={"build_py": BuildWithTemplates},
    ext_modules=[
        Extension(
            "cachedaemon.kernels._native",
            sources=sorted(glob("cachedaemon/kernels/native/*.c")),
            depends=sorted(glob("cachedaemon/kernels/native/*.h")),
            define_macros=[("Py_LIMITED_API", "0x030B0000")],
            extra_compile_args=["-std=c11", "-O3", "-fvisibility=hidden"],
            py_limited_api=True,
            # Without a compiler the install goes on, and the Python twins run instead.
            optional=True,
        )
    ],
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
