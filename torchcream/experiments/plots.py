"""Figures of sweeps, spectra and training."""

import csv
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import NullLocator, PercentFormatter
from torch import Tensor

from torchcream._files import PathLike
from torchcream.estimators.result import Estimate
from torchcream.experiments.style import figure, literal, style_of
from torchcream.experiments.tables import Row, label

METRICS = {
    "rmse_deg": "RMSE (°)",
    "median_deg": "Median error (°)",
    "outlier_rate": "Errors over 1°",
    "resolution": "Probability of resolution",
    "coupling_error": "Coupling error (sine of the response's angle)",
    "time_ms": "Time per capture (ms)",
}
_SHARES = ("outlier_rate", "resolution")
_AXES = {
    "snr_db": "SNR (dB)",
    "array.bandwidth_hz": "Bandwidth (Hz)",
    "array.elements": "Elements",
    "scene.snapshots": "Snapshots",
    "scene.separation_deg": "Separation (°)",
    "coupling.strength": "Coupling strength",
}


def plot_metric(rows: Sequence[Row], axes: Sequence[str], metric: str, *paths: PathLike) -> None:
    """`metric` against the first swept key, with a panel for each value of the others."""
    panels: dict[str, list[Row]] = {}
    for row in rows:
        panels.setdefault(", ".join(f"{_AXES.get(a, a)} = {label(row['point'][a])}" for a in axes[1:]), []).append(row)
    columns = min(len(panels), 3)
    lines = math.ceil(len(panels) / columns)
    with figure((2.2 + 3.3 * columns, 3.4 * lines), *paths) as drawing:
        grid = drawing.subplots(lines, columns, sharey=True, squeeze=False).ravel()
        for plot, (title, own) in zip(grid, panels.items(), strict=False):
            draw_metric(plot, own, axes[0] if axes else None, metric)
            plot.set_title(literal(title))
        for plot in grid[len(panels) :]:
            plot.remove()
        for plot in grid[::columns]:
            plot.set_ylabel(METRICS[metric])
        entries = {
            name: handle
            for plot in grid[: len(panels)]
            for handle, name in zip(*plot.get_legend_handles_labels(), strict=True)
        }
        drawing.legend(entries.values(), entries.keys(), loc="outside right center")


def draw_metric(plot: Axes, rows: Sequence[Row], axis: str | None, metric: str) -> None:
    """One line for each method, or without an `axis`, one point."""
    values = [row["method"] if axis is None else row["point"][axis] for row in rows]
    levels = list(dict.fromkeys(values))
    numeric = all(isinstance(value, int | float) and not isinstance(value, bool) for value in levels)
    places = np.array(values if numeric else [levels.index(value) for value in values], dtype=float)

    def column(key: str) -> np.ndarray:
        return np.array([row[key] for row in rows])

    for method in dict.fromkeys(row["method"] for row in rows):
        own, style = column("method") == method, style_of(method)
        plot.plot(places[own], column(metric)[own], label=literal(method), linestyle="-" if numeric else "", **style)
        if metric == "rmse_deg":
            plot.vlines(
                places[own], column("rmse_low_deg")[own], column("rmse_high_deg")[own], style["color"], linewidth=0.9
            )
    if metric == "rmse_deg":
        where, first = np.unique(places, return_index=True)
        plot.plot(
            where, column("bound_deg")[first], "k--", marker="_" if len(where) == 1 else "", label="bound", linewidth=1
        )
    if metric in _SHARES:
        plot.set_ylim(-0.03, 1.03)
        plot.yaxis.set_major_formatter(PercentFormatter(1))
    elif (column(metric) > 0).any():
        plot.set_yscale("log")
    if not numeric:
        plot.set_xticks(
            range(len(levels)), [literal(label(level)) for level in levels], rotation=30 * (len(levels) > 5)
        )
    elif axis != "snr_db" and places.min() > 0 and places.max() >= 10 * places.min():
        plot.set_xscale("log")
        if len(levels) <= 8 and places.max() < 1e5:
            plot.set_xticks(levels, list(map(label, levels)))
            plot.xaxis.set_minor_locator(NullLocator())
    elif len(levels) <= 8:
        plot.set_xticks(levels)
    plot.set_xlabel(literal(_AXES.get(axis, axis)) if axis else "")


def plot_spectra(
    estimate: Estimate, method: str, known_deg: tuple[Tensor | None, Tensor | None], path: PathLike
) -> None:
    """A panel for each capture of a (B,) estimate with spectra; `known_deg` holds (B, K) azimuths and elevations."""
    estimate, count = estimate.to("cpu"), len(estimate.band)
    assert estimate.spectrum is not None and estimate.spectrum_azimuth_deg is not None
    columns, colour = min(count, 2), style_of(method)["color"]
    with figure((1 + 4.6 * columns, 0.5 + 2.7 * math.ceil(count / columns)), path) as drawing:
        for index in range(count):
            plot = drawing.add_subplot(math.ceil(count / columns), columns, index + 1, xlabel="Azimuth (°)")
            level_db = 10 * (estimate.spectrum[index] / estimate.spectrum[index].max()).log10().numpy()
            azimuth_deg, found_deg = estimate.spectrum_azimuth_deg[index].numpy(), estimate.azimuth_deg[index]
            true_azimuth, true_elevation = (None if known is None else known[index].cpu() for known in known_deg)
            if estimate.spectrum_elevation_deg is None or estimate.elevation_deg is None:
                plot.plot(azimuth_deg, level_db, color=colour)
                marks: dict[str, Any] = {
                    "transform": plot.get_xaxis_transform(),
                    "ymin": 0,
                    "ymax": 1,
                    "linewidth": 0.8,
                }
                plot.vlines(found_deg, colors="#D55E00", label="estimate", zorder=1, **marks)
                if true_azimuth is not None:
                    plot.vlines(true_azimuth, colors="k", linestyles=":", label="known", **marks)
                plot.set_ylabel("Pseudo-spectrum (dB)")
            else:
                elevation_deg = estimate.spectrum_elevation_deg[index].numpy()
                if np.linalg.matrix_rank(np.cov(azimuth_deg, elevation_deg)) < 2:
                    shades: Any = plot.scatter(azimuth_deg, elevation_deg, 12, level_db)
                else:
                    shades = plot.tricontourf(azimuth_deg, elevation_deg, level_db, 24)
                drawing.colorbar(shades, label="Pseudo-spectrum (dB)")
                plot.grid(False)
                plot.plot(
                    found_deg, estimate.elevation_deg[index], "o", color="#ff3020", mfc="none", ms=10, label="estimate"
                )
                if true_azimuth is not None and true_elevation is not None:
                    plot.plot(true_azimuth, true_elevation, "k+", label="known")
                plot.set_ylabel("Elevation (°)")
            plot.set_title(f"{method}, capture {index}")
        drawing.legend(*drawing.axes[0].get_legend_handles_labels(), loc="outside upper right", ncols=2)


def plot_curves(logs: Sequence[Path], path: PathLike) -> None:
    """Training curves from Lightning's CSV logs."""
    rows = [row for log in logs for row in csv.DictReader(log.read_text(encoding="utf-8").splitlines())]
    with figure((8, 3), path) as drawing:
        loss, error = drawing.subplots(1, 2)
        curves = (
            (loss, "train_loss", "training"),
            (loss, "val_loss", "validation"),
            (error, "val_median_deg", "validation"),
        )
        for plot, key, name in curves:
            points = sorted((int(row["epoch"]) + 1, float(row[key])) for row in rows if row.get(key))
            plot.plot(*np.reshape(points, (-1, 2)).T, ".-", label=name, color="C0" if name == "training" else "C1")
        loss.set(xlabel="Epoch", ylabel="Loss")
        error.set(xlabel="Epoch", ylabel="Median error (°)", yscale="log")
        loss.legend()
