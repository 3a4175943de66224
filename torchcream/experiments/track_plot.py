"""Directions over time."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from torchcream._files import PathLike
from torchcream.experiments.style import figure, literal, numbered, source_colour

Window = Mapping[str, Any]
"""One capture as `estimate --json` prints it."""
# Beyond this many windows, markers of the usual size run together.
_CROWDED = 150
_BEHIND_DEG = 150
_WIDEST_MARGIN_DEG = 10


def plot_tracks(tracks: Mapping[str, Sequence[Window]], method: str, time_label: str, path: PathLike) -> None:
    """A panel for each named recording, and a second for its elevations if the array measures them."""
    panels = [
        (name, windows, angle)
        for name, windows in tracks.items()
        for angle in ("azimuth", "elevation")
        if f"{angle}_deg" in windows[0]
    ]
    with figure((7.5, 0.7 + 2.6 * len(panels)), path) as drawing:
        for plot, (name, windows, angle) in zip(
            drawing.subplots(len(panels), squeeze=False)[:, 0], panels, strict=True
        ):
            draw_track(plot, windows, angle)
            plot.set(xlabel=time_label, ylabel=f"{angle.capitalize()} (°)")
            if angle == "azimuth":
                plot.set_title(literal(f"{name}, {method}"))
        if any(std is not None for _, windows, _ in panels for one in windows for std in one["azimuth_std_deg"]):
            marks = [Line2D([], [], color="k", marker="o", ls="", mfc=face) for face in ("k", "white")]
            labels = ["reliable, ± one standard error", "not reliable"]
            drawing.legend(marks, labels, loc="outside upper right", ncols=2)


def draw_track(plot: Axes, windows: Sequence[Window], angle: str) -> None:
    """A line for each track, with a point for each window, which is hollow if it has a bar and is not reliable."""
    points = [
        (window["time_s"], *source)
        for window in windows
        for source in zip(
            window[f"{angle}_deg"], window[f"{angle}_std_deg"], window["reliable"], window["track"], strict=True
        )
    ]
    time, degrees, std_deg, reliable, track = np.array(points, dtype=float).reshape(-1, 5).T
    # A source behind the array would jump between the two ends of ±180°.
    if (abs(degrees) > _BEHIND_DEG).sum() > (abs(degrees) < 180 - _BEHIND_DEG).sum():
        degrees %= 360
    hollow = (reliable == 0) & ~np.isnan(std_deg)
    numbers, size = track.astype(int), 2.5 if len(windows) > _CROWDED else 4.5
    for number in np.unique(numbers).tolist():
        own, colour = numbers == number, source_colour(number)
        # A line that leaves at one end of the angles does not cross the panel to the other.
        jumps = np.flatnonzero(abs(np.diff(degrees[own])) > 180) + 1
        plot.plot(*(np.insert(values[own], jumps, np.nan) for values in (time, degrees)), color=colour)
        for chosen, face in ((own & hollow, "white"), (own & ~hollow, colour)):
            plot.plot(time[chosen], degrees[chosen], "o", color=colour, mfc=face, ms=size)
        if own.sum() > 1:
            numbered(plot, number, (time[own][-1], degrees[own][-1]))
    # The points set the limits, so that one huge bar does not flatten the track.
    low, high = plot.get_ylim()
    plot.vlines(
        time, degrees - std_deg, degrees + std_deg, list(map(source_colour, numbers)), linewidth=0.8, zorder=1.8
    )
    margin = min(np.nanmedian(std_deg), _WIDEST_MARGIN_DEG) if (~np.isnan(std_deg)).any() else 0
    plot.set_ylim(low - margin, high + margin)
    first, last = (extreme(window["time_s"] for window in windows) for extreme in (min, max))
    padding = (last - first) / len(windows) or first
    plot.set_xlim(first - padding, last + padding)
    plot.ticklabel_format(useOffset=False)
    if not points:
        plot.text(0.5, 0.5, "no source in any window", ha="center", transform=plot.transAxes)
