"""The paper's loads for one site, and their plot against the size of the cache."""

from pathlib import Path

from cachedaemon.coding import paper_loads
from cachedaemon.errors import UserError

NAMES = {
    "no_cache": "No cache",
    "uncoded": "Ordinary cache",
    "xor": "XOR delivery",
    "linear": "Linear delivery",
    "decentralized": "Decentralized: the better of the two",
    "centralized": "Centrally coordinated caches",
    "lower_bound": "Lower bound for any scheme",
}
_CURVES = {
    "no_cache": ("0.5", ":"),
    "uncoded": ("#d55e00", "-."),
    "decentralized": ("#0072b2", "-"),
    "centralized": ("#009e73", "--"),
    "lower_bound": ("0.1", ":"),
}
_POINTS = 200


def loads_at(devices: int, files: int, cache: float) -> dict[str, float]:
    formulas = {
        "uncoded": paper_loads.ordinary,
        "xor": paper_loads.xor,
        "linear": paper_loads.linear,
        "decentralized": paper_loads.decentralized,
        "centralized": paper_loads.centralized,
        "lower_bound": paper_loads.lower_bound,
    }
    values = {name: formula(devices, files, cache) for name, formula in formulas.items()}
    return {"no_cache": paper_loads.no_cache(devices), **values}


def plot(devices: int, files: int, cache: float, path: Path) -> None:
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise UserError("--plot needs matplotlib; run pip install 'cachedaemon[plot]'") from None
    figure = Figure(figsize=(7, 4.2), layout="constrained")
    kinds, kind = figure.canvas.get_supported_filetypes(), path.suffix[1:].lower() or "png"
    if kind not in kinds:
        raise UserError(f"cannot draw a {path.suffix} file; end the name with .png, .svg or .pdf")
    axes = figure.subplots()
    caches = [files * point / _POINTS for point in range(_POINTS + 1)]
    table = [loads_at(devices, files, each) for each in caches]
    for name, (colour, dashes) in _CURVES.items():
        axes.plot(caches, [row[name] for row in table], dashes, color=colour, label=NAMES[name])
    here = loads_at(devices, files, cache)
    for name in ("uncoded", "decentralized"):
        axes.plot(cache, here[name], "o", color=_CURVES[name][0])
        label, point = f"{here[name]:.2f}", (cache, here[name])
        axes.annotate(label, point, xytext=(5, 5), textcoords="offset points")
    axes.set(xlim=(0, files), ylim=(0, None), title=f"{devices:,} devices, {files:,} files")
    axes.set(xlabel="Cache of each device, in files", ylabel="Load on the shared link, in files")
    axes.grid(alpha=0.25)
    axes.legend(loc="upper right", bbox_to_anchor=(1, 0.94), fontsize="small")
    try:
        figure.savefig(path, format=kind, dpi=120)
    except OSError as error:
        raise UserError(f"cannot write {path}: {error.strerror}; choose another path") from error
