"""Figures of sweeps and of training."""

import csv
import math
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import MaxNLocator, NullLocator, PercentFormatter

from torchcream._files import PathLike
from torchcream._text import natural_order
from torchcream.errors import FileError
from torchcream.experiments.style import figure, literal, shared_legend, styles_of
from torchcream.experiments.tables import Row, label

METRICS = {
    "rmse_deg": "RMSE (°)",
    "median_deg": "Median error (°)",
    "range_rmse_m": "RMSE of the range (m)",
    "delay_rmse_ns": "RMSE of the delay (ns)",
    "outlier_rate": "Errors over 1°",
    "resolution": "Probability of resolution",
    "miss_rate": "Sources missed",
    "false_sources": "False sources per capture",
    "coupling_error": "Coupling error (sine of the angle)",
    "time_ms": "Time per capture (ms)",
}
CURVES = {"loss": "Loss", "median_deg": "Median error (°)"}
_SHARES = ("outlier_rate", "resolution", "miss_rate", "coverage", "count_right")
# The first method's markers are the largest, so that those of methods that agree lie within each other.
_MARKER_POINTS = (9.5, 5.5)
_AXES = {
    "snr_db": "SNR (dB)",
    "array.bandwidth_hz": "Bandwidth (Hz)",
    "array.elements": "Elements",
    "scene.snapshots": "Snapshots",
    "scene.separation_deg": "Separation (°)",
    "scene.range_m": "Range (m)",
    "coupling.strength": "Coupling strength",
    "receiver.strength": "Size of the channel errors (factor)",
}


def plot_metric(rows: Sequence[Row], axes: Sequence[str], metric: str, *paths: PathLike) -> None:
    """`metric` against the first swept key, with a panel for each value of the others."""
    panels: dict[str, list[Row]] = {}
    for row in rows:
        panels.setdefault(", ".join(f"{_AXES.get(a, a)} = {label(row['point'][a])}" for a in axes[1:]), []).append(row)
    styles = styles_of(row["method"] for row in rows)
    columns = min(len(panels), 3)
    lines = math.ceil(len(panels) / columns)
    with figure((2.2 + 3.3 * columns, max(3.4 * lines, 0.2 * len(styles) + 0.6)), *paths) as drawing:
        grid = drawing.subplots(lines, columns, sharey=True, squeeze=False).ravel()
        for plot, (title, own) in zip(grid, panels.items(), strict=False):
            draw_metric(plot, own, axes[0] if axes else None, metric, styles)
            plot.set_title(literal(textwrap.fill(title, 45)))
        for plot in grid[len(panels) :]:
            plot.remove()
        for place, plot in enumerate(grid):
            plot.yaxis.label.set_visible(place % columns == 0)
        shared_legend(drawing)


def draw_metric(
    plot: Axes, rows: Sequence[Row], axis: str | None, metric: str, styles: dict[str, dict[str, Any]] | None = None
) -> None:
    """One line for each method, or without an `axis`, one point. Only under a name do they stand side by side."""
    values = [row["method"] if axis is None else row["point"][axis] for row in rows]
    levels = list(dict.fromkeys(values))
    numeric = all(isinstance(value, int | float) and not isinstance(value, bool) for value in levels)
    places = np.array(values if numeric else [levels.index(value) for value in values], dtype=float)
    logarithmic = numeric and axis != "snr_db" and places.min() > 0 and places.max() >= 10 * places.min()
    styles = styles or styles_of(row["method"] for row in rows)
    step = 0 if numeric or axis is None else 0.6 / len(styles)
    sizes = np.linspace(*_MARKER_POINTS, len(styles)) if numeric and len(styles) > 1 else [None] * len(styles)

    def column(key: str) -> np.ndarray:
        return np.array([row[key] for row in rows])

    for rank, (method, style) in enumerate(styles.items()):
        own = column("method") == method
        if not np.isfinite(column(metric)[own]).any():
            continue
        shifted = places[own] + step * (rank - (len(styles) - 1) / 2)
        look = style | {"linestyle": style["linestyle"] if numeric else "", "markersize": sizes[rank]}
        plot.plot(shifted, column(metric)[own], label=literal(method), **look)
        if metric == "rmse_deg":
            low, high = column("rmse_low_deg")[own], column("rmse_high_deg")[own]
            plot.vlines(shifted, low, high, style["color"], linewidth=0.9)
    if metric == "rmse_deg" and np.isfinite(column("bound_deg")).any():
        where, first = np.unique(places, return_index=True)
        line = (numeric or axis is None) and len(where) > 1
        marks: dict[str, Any] = {"linestyle": "--"} if line else {"linestyle": "", "marker": "_", "markersize": 22}
        plot.plot(where, column("bound_deg")[first], color="k", label="bound", linewidth=1, **marks)
    if metric in _SHARES:
        plot.yaxis.set_major_formatter(PercentFormatter(1))
        if not (column(metric) > 0).any():
            plot.update_datalim([(places[0], 0.01)])
    elif metric != "false_sources" and (column(metric) > 0).any():
        log_axis(plot.yaxis)
    _mark_levels(plot, levels, numeric, logarithmic)
    plot.set(xlabel=literal(_AXES.get(axis, axis)) if axis else "", ylabel=METRICS.get(metric, metric))


def log_axis(axis: Axis) -> None:
    """A logarithmic axis whose ticks read 0.01, and 0.02 too where it spans little."""
    assert isinstance(axis.axes, Axes)
    (axis.axes.set_xscale if axis is axis.axes.xaxis else axis.axes.set_yscale)("log")

    def minor(value: float, _: Any) -> str:
        low, high = axis.get_view_interval()
        is_shown = high < 10 * low or (high < 150 * low and f"{value:e}"[0] in "25")
        return f"{value:g}" if is_shown else ""

    axis.set_major_formatter(lambda value, _: np.format_float_positional(value, 8, trim="-"))
    axis.set_minor_formatter(minor)


def _mark_levels(plot: Axes, levels: list[Any], numeric: bool, logarithmic: bool) -> None:
    names = [literal(label(level)) for level in levels]
    # About this many characters fit side by side under a panel.
    slanted: dict[str, Any] = {"rotation": 35, "ha": "right", "rotation_mode": "anchor"}
    if not numeric:
        plot.set_xticks(range(len(levels)), names, **(slanted if len(names) * max(map(len, names)) > 40 else {}))
        plot.set_xlim(-0.5, len(levels) - 0.5)
        return
    if logarithmic:
        plot.set_xscale("log")
    along = np.sort(np.log(levels) if logarithmic else levels)
    # The swept values are the ticks, unless two of them would run together.
    if max(levels) < 1e5 and (np.diff(along) >= 0.08 * np.ptp(along)).all():
        plot.set_xticks(levels, [name.replace("-", "−") for name in names])
        plot.xaxis.set_minor_locator(NullLocator())


def plot_curves(folder: Path, path: PathLike) -> None:
    """The loss and the error over the epochs of a training."""
    with figure((8, 3), path) as drawing:
        for plot, metric in zip(drawing.subplots(1, 2), CURVES, strict=True):
            draw_curve(plot, folder, metric)


def draw_curve(plot: Axes, folder: Path, metric: str) -> None:
    """One of `CURVES`, from Lightning's CSV logs."""
    logs = sorted(folder.glob("curves/*/metrics.csv"), key=lambda log: natural_order(log.parent.name))
    if not logs:
        raise FileError(f"{folder} holds no curves of torchcream train")
    rows = [row for log in logs for row in csv.DictReader(log.read_text(encoding="utf-8").splitlines())]
    for stage, name, colour in (("train", "training", "C0"), ("val", "validation", "C1")):
        key = f"{stage}_{metric}"
        # Of an epoch that was trained again after a resumption, the later run counts.
        if points := sorted({int(row["epoch"]) + 1: float(row[key]) for row in rows if row.get(key)}.items()):
            plot.plot(*np.transpose(points), ".-", label=name, color=colour)
    if metric != "loss":
        log_axis(plot.yaxis)
    plot.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))
    plot.set(xlabel="Epoch", ylabel=CURVES[metric])
    plot.legend()
