"""One look for every figure, and one colour and marker for each method."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from torchcream._files import PathLike, writing
from torchcream._text import printable
from torchcream.errors import OptionError
from torchcream.methods import METHODS

# For methods outside the table. No row of the table has any of these colours, or a broken line.
_OTHER_COLOURS = ("#800040", "#17808A", "#5C4033", "#3B82F6", "#7A8B00", "#404040", "#A6761D")
_OTHER_MARKERS: tuple[Any, ...] = ((4, 1, 0), (6, 2, 0), (3, 1, 0), (8, 1, 0), "3", "4", (4, 1, 45), "|", "_")
_LAYOUT_PASSES = 2
_SETTINGS: Any = {
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.grid": True,
    "grid.color": "#e4e4e4",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "lines.linewidth": 1.2,
    "lines.markersize": 5.5,
    "legend.frameon": False,
    "pdf.fonttype": 42,
}


def styles_of(methods: Iterable[str]) -> dict[str, dict[str, Any]]:
    """A look for each method, which no other among them has. Markers are hollow, so that none hides another."""
    styles, others = {}, 0
    for method in dict.fromkeys(methods):
        if method in METHODS:
            colour, marker = METHODS[method].colour, METHODS[method].marker
        else:
            colour, marker = _OTHER_COLOURS[others % len(_OTHER_COLOURS)], _OTHER_MARKERS[others % len(_OTHER_MARKERS)]
            others += 1
        styles[method] = {"color": colour, "marker": marker, "markerfacecolor": "none"}
        styles[method]["linestyle"] = "-" if method in METHODS else "-."
    return styles


def style_of(method: str) -> dict[str, Any]:
    return styles_of([method])[method]


def shared_legend(drawing: Figure) -> None:
    """One legend beside all the panels, with each name once."""
    entries = {name: art for plot in drawing.axes for art, name in zip(*plot.get_legend_handles_labels(), strict=True)}
    drawing.legend(entries.values(), entries.keys(), loc="outside right center")


def literal(text: str) -> str:
    """Text that Matplotlib will neither read as mathematics nor hide from a legend."""
    return ("\u200b" if text.startswith("_") else "") + printable(text).replace("$", r"\$")


def check_figure_path(path: PathLike) -> None:
    if Path(path).suffix.lower() not in (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps"):
        raise OptionError(f"cannot tell a figure's format from {path}; end its name with .png, .pdf or .svg")


@contextmanager
def figure(size_inches: tuple[float, float], *paths: PathLike) -> Iterator[Figure]:
    """A figure that is saved to each path when the block ends."""
    with matplotlib.rc_context(_SETTINGS):
        drawing = Figure(size_inches, layout="constrained")
        yield drawing
        if any(plot.name == "polar" for plot in drawing.axes):
            # Round axes shrink to fit their space, which one pass of the layout takes for room for their labels.
            for _ in range(_LAYOUT_PASSES):
                drawing.draw_without_rendering()
        for path in paths:
            with writing(path) as temporary:
                try:
                    drawing.savefig(temporary, dpi=160)
                except Exception as error:
                    # After a failed write, Matplotlib fails again while it closes a PDF.
                    raise error.__context__ if isinstance(error.__context__, OSError) else error from None
