"""The hot loops: the C extension where it was built, and otherwise its Python twins.

The choice is made once, at import. CACHEDAEMON_KERNELS=python forces the twins. The names here are
the chosen functions themselves, so a call costs nothing extra. `framing`, `sealing` and
`system_calls` each hold their own twins, and follow the same choice.

May import `cells`.
"""

import os
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING


def _choose() -> tuple[ModuleType, str]:
    if os.environ.get("CACHEDAEMON_KERNELS") == "python":
        why = "CACHEDAEMON_KERNELS=python is set"
    else:
        try:
            native = import_module("cachedaemon.kernels._native")
        except ImportError:
            why = "install a C compiler and reinstall"
        else:
            return native, f"C ({native.instruction_sets()[-1]})"
    return import_module("cachedaemon.kernels.coding_twins"), f"Python (slower; {why})"


if TYPE_CHECKING:
    from cachedaemon.kernels import _native as _chosen

    NAME: str
else:
    _chosen, NAME = _choose()

# The extension, if it is in use.
NATIVE = _chosen if NAME.startswith("C") else None

# The XOR of a sequence of buffers, each zero-padded to the longest.
xor = _chosen.xor
# Puts the cells of a mask, which lie end to end, in their places in a block.
scatter = _chosen.scatter

# These take flat buffers. `placement`, `linear` and `cover` give them their meaning.
deck_table = _chosen.deck_table
block_ranks = _chosen.block_ranks
held_cells = _chosen.held_cells
holders = _chosen.holders
coefficients = _chosen.coefficients
encode = _chosen.encode
undetermined = _chosen.undetermined
decode = _chosen.decode
cover = _chosen.cover
