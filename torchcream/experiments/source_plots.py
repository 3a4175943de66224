"""Each source's direction over time, over the band, or over its delay."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from torchcream._files import PathLike
from torchcream._text import prefix_of
from torchcream.estimators.result import Estimate
from torchcream.experiments.style import figure, literal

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
        for place, (name, windows, angle) in enumerate(panels, 1):
            plot = drawing.add_subplot(len(panels), 1, place)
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
        own, colour = numbers == number, _colour(number)
        # A line that leaves at one end of the angles does not cross the panel to the other.
        jumps = np.flatnonzero(abs(np.diff(degrees[own])) > 180) + 1
        plot.plot(*(np.insert(values[own], jumps, np.nan) for values in (time, degrees)), color=colour)
        for chosen, face in ((own & hollow, "white"), (own & ~hollow, colour)):
            plot.plot(time[chosen], degrees[chosen], "o", color=colour, mfc=face, ms=size)
        if own.sum() > 1:
            _number(plot, number, (time[own][-1], degrees[own][-1]))
    # The points set the limits, so that one huge bar does not flatten the track.
    low, high = plot.get_ylim()
    plot.vlines(time, degrees - std_deg, degrees + std_deg, list(map(_colour, numbers)), linewidth=0.8, zorder=1.8)
    margin = min(np.nanmedian(std_deg), _WIDEST_MARGIN_DEG) if (~np.isnan(std_deg)).any() else 0
    plot.set_ylim(low - margin, high + margin)
    first, last = (extreme(window["time_s"] for window in windows) for extreme in (min, max))
    padding = (last - first) / len(windows) or first
    plot.set_xlim(first - padding, last + padding)
    plot.ticklabel_format(useOffset=False)
    if not points:
        plot.text(0.5, 0.5, "no source in any window", ha="center", transform=plot.transAxes)


def draw_paths(plot: Axes, estimate: Estimate) -> None:
    """A mark for each path of a channel's response, with bars of one standard error."""
    assert estimate.delay_s is not None and estimate.delay_std_s is not None
    scale, prefix = prefix_of(float(estimate.delay_s.nan_to_num().max()))
    columns = (estimate.delay_s / scale, estimate.azimuth_deg, estimate.azimuth_std_deg, estimate.delay_std_s / scale)
    for source, (delay, azimuth_deg, *errors) in enumerate(zip(*(column.tolist() for column in columns), strict=True)):
        plot.errorbar(delay, azimuth_deg, *errors, marker="o", markersize=4, color=_colour(source))
        _number(plot, source, (delay, azimuth_deg))
    plot.set(xlabel=f"Delay after the first path ({prefix}s)", ylabel="Azimuth (°)")
    plot.margins(0.1)


def draw_band(plot: Axes, estimate: Estimate, frequencies_hz: np.ndarray) -> None:
    """A mark at each source's azimuth in each of its subcarriers. Those of one frequency go by their numbers."""
    assert estimate.presence is not None
    if np.ptp(frequencies_hz) > 0:
        scale, prefix = prefix_of(frequencies_hz.max())
        along, label = frequencies_hz / scale, f"Frequency ({prefix}Hz)"
    else:
        along, label = np.arange(len(frequencies_hz), dtype=float), "Subcarrier"
        plot.xaxis.set_major_locator(MaxNLocator(integer=True))
    for source, azimuth_deg in enumerate(estimate.azimuth_deg.tolist()):
        if len(own := along[estimate.presence[:, source].numpy(force=True) > 0.5]):
            plot.plot(own, np.full(len(own), azimuth_deg), "s", markersize=3.5, color=_colour(source))
            _number(plot, source, (own.max(), azimuth_deg))
    margin = 0.04 * np.ptp(along)
    plot.set(xlabel=label, ylabel="Azimuth (°)", xlim=(along.min() - margin, along.max() + margin))
    plot.margins(y=0.1)
    plot.ticklabel_format(useOffset=False)


def _colour(number: int) -> str:
    return f"C{number % 10}"


def _number(plot: Axes, number: int, place: tuple[float, float]) -> None:
    """Write a source's or a track's number beside a point."""
    plot.annotate(str(number), place, (4, 3), textcoords="offset points", color=_colour(number), fontsize=8)
