"""The pictures of `plan --plot`."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cachedaemon.errors import UserError
from cachedaemon_origin.planning.paper import NAMES, loads_at

if TYPE_CHECKING:
    from cachedaemon_origin.planning.logs.log import Floats

_CURVES = {
    "no_cache": ("0.5", ":"),
    "uncoded": ("#d55e00", "-."),
    "decentralized": ("#0072b2", "-"),
    "centralized": ("#009e73", "--"),
    "lower_bound": ("0.1", ":"),
}
_POINTS = 200
_DASHES = (":", "-.", "-.", "-", "-", "--", "--")


@contextmanager
def picture(path: Path) -> Iterator[Any]:
    """Axes to draw on. What would stop the drawing is refused before any work is done."""
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise UserError("--plot needs matplotlib; run pip install 'cachedaemon[plot]'") from None
    figure = Figure(figsize=(7, 4.2), layout="constrained")
    kinds, kind = figure.canvas.get_supported_filetypes(), path.suffix[1:].lower() or "png"
    if kind not in kinds:
        raise UserError(f"cannot draw a {path.suffix} file; end the name with .png, .svg or .pdf")
    yield figure.subplots()
    try:
        figure.savefig(path, format=kind, dpi=120)
    except OSError as error:
        raise UserError(f"cannot write {path}: {error.strerror}; choose another path") from error


def draw_loads(axes: Any, devices: int, files: int, cache: float) -> None:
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


def draw_day(axes: Any, rates: Mapping[str, "Floats"]) -> None:
    """Each scheme has its bytes a second for equal parts of the day."""
    for (name, parts), dashes in zip(rates.items(), _DASHES, strict=True):
        hours = [24 * (at + 0.5) / len(parts) for at in range(len(parts))]
        axes.plot(hours, parts * 8 / 1e6, dashes, label=name, linewidth=1.2)
    axes.set(xlim=(0, 24), ylim=(0, None), xticks=range(0, 25, 3), xlabel="Hour of the day (UTC)")
    axes.set(ylabel="Mbit/s on the shared link", title="The mean day, without fills")
    axes.grid(alpha=0.25)
    axes.legend(fontsize="small")
