"""One look for every figure, and one colour and marker for each method."""

import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from torchcream._files import PathLike, writing
from torchcream.errors import OptionError
from torchcream.methods import METHODS

_OTHERS = (("#B2182B", "*"), ("#17808A", "<"), ("#7A8B00", ">"), ("#4D4D4D", "p"), ("#E7298A", "H"), ("#A6761D", "8"))
_SETTINGS: Any = {
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.grid": True,
    "grid.color": "#e4e4e4",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "lines.linewidth": 1.2,
    "lines.markersize": 4.5,
    "legend.frameon": False,
    "pdf.fonttype": 42,
}


def style_of(method: str) -> dict[str, Any]:
    if method in METHODS:
        return {"color": METHODS[method].colour, "marker": METHODS[method].marker}
    colour, marker = _OTHERS[zlib.crc32(method.encode()) % len(_OTHERS)]
    return {"color": colour, "marker": marker}


def literal(text: str) -> str:
    """Text that Matplotlib will neither read as mathematics nor hide from a legend."""
    return ("\u200b" if text.startswith("_") else "") + text.replace("$", r"\$")


def check_figure_path(path: PathLike) -> None:
    if Path(path).suffix.lower() not in (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps"):
        raise OptionError(f"cannot tell a figure's format from {path}; end its name with .png, .pdf or .svg")


@contextmanager
def figure(size_inches: tuple[float, float], *paths: PathLike) -> Iterator[Figure]:
    """A figure that is saved to each path when the block ends."""
    with matplotlib.rc_context(_SETTINGS):
        drawing = Figure(size_inches, layout="constrained")
        yield drawing
        for path in paths:
            with writing(path) as temporary:
                drawing.savefig(temporary, dpi=160)
