"""Sweeps and plots from Python. Hydra and Matplotlib are imported only when one of these is called."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from torchcream._files import PathLike
from torchcream.errors import OptionError, require_choice
from torchcream.estimators.result import Estimate
from torchcream.experiments.results import Point, axes_of, load_points, rows_of, value_of
from torchcream.experiments.trials import TRUTH

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Record = dict[str, Any]


def run_sweep(*overrides: str, folder: PathLike) -> list[Record]:
    """Do what `torchcream evaluate` does with these overrides, and return `load_results(folder)`.

    An override with several values, such as "snr_db=0,10", is swept. Points that the folder holds are not run again.
    """
    from torchcream.experiments import sweep

    if not all(isinstance(word, str) for word in overrides):
        raise OptionError('give each override as a string, as in run_sweep("array=line16", "snr_db=0,10", folder=...)')
    # The config's own choice would switch off the caller's loggers.
    quiet = ["hydra/job_logging=none", "hydra/hydra_logging=none"]
    sweep.main(["--multirun", *overrides, f"folder={os.fspath(folder)}", *quiet])
    return load_results(folder)


def load_results(folder: PathLike, *, per_trial: bool = False) -> list[Record]:
    """A sweep's results as flat records, which `pandas.DataFrame` takes as they are.

    There is one for each point and method, with the swept keys, `method` and the columns of `report.csv`. With
    `per_trial` there is one for each point, method, trial and source, with the truth, the estimate and its error.
    """
    points = load_points(folder)
    if per_trial:
        axes = axes_of(points)
        return [record for point in points for record in _trial_records(point, axes)]
    rows, _ = rows_of(points)
    return [row["point"] | {key: value for key, value in row.items() if key != "point"} for row in rows]


def _trial_records(point: Point, axes: Sequence[str]) -> list[Record]:
    place = {axis: value_of(point.record, axis) for axis in axes}
    truth = {key if "bound" in key else f"true_{key}": values for key, values in point.outcomes[TRUTH].items()}
    shape = point.outcomes[TRUTH]["azimuth_deg"].shape
    records = []
    for method, found in point.outcomes.items():
        if method != TRUTH:
            arrays = dict(zip(("trial", "source"), np.indices(shape), strict=True)) | truth | found
            columns = [
                np.broadcast_to(values.reshape(shape[0], -1), shape).ravel().tolist() for values in arrays.values()
            ]
            rows = zip(*columns, strict=True)
            records += [place | {"method": method} | dict(zip(arrays, row, strict=True)) for row in rows]
    return records


def plot_results(
    results: PathLike | Sequence[Mapping[str, Any]] | Any,
    metric: str = "rmse_deg",
    *,
    x: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw one figure of a sweep's report, and return the axes.

    Args:
        results: a sweep's folder, or some of the records of `load_results`, also as a pandas table.
        metric: a column, such as `rmse_deg`, `median_deg`, `outlier_rate`, `coverage` or `time_ms`.
        x: the swept key to draw against; by default the first.
        ax: by default those of a new figure.
    """
    from torchcream.experiments.plots import draw_metric

    if isinstance(results, str | os.PathLike):
        results = load_results(results)
    records = results.to_dict("records") if hasattr(results, "to_dict") else list(results)
    if not records or not {"method", "rmse_deg"} <= records[0].keys():
        raise OptionError("plot_results needs records from load_results, without per_trial")
    keys = list(records[0])
    swept = keys[: keys.index("method")]
    require_choice("metric", metric, keys[keys.index("method") + 1 :])
    if x is not None:
        require_choice("swept key", x, swept)
    x = x or next((key for key in swept if len({record[key] for record in records}) > 1), None)
    if len({(record["method"], record.get(x)) for record in records}) < len(records):
        others = ", ".join(key for key in swept if key != x)
        raise OptionError(f"the results hold several values of {others}; keep the records of one, and draw those")
    ax = _axes(ax)
    draw_metric(ax, [{**record, "point": record} for record in records], x, metric)
    ax.legend()
    return ax


def plot_spectrum(
    estimate: Estimate,
    *,
    method: str | None = None,
    known_azimuth_deg: Any = None,
    known_elevation_deg: Any = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw one capture's spectrum and sources, from an estimate made with `spectrum=True`, and return the axes.

    `method` names a curve in the legend and chooses its colour, so several can share their axes. A ring gets polar
    axes, unless you give others.
    """
    from torchcream.experiments.spectra import draw_spectrum, wants_polar

    if not isinstance(estimate, Estimate):
        raise OptionError(f"plot_spectrum needs an Estimate, not a {type(estimate).__name__}")
    if estimate.azimuth_deg.shape[:-1] == (1,):
        estimate = estimate[0]
    ax = _axes(ax, polar=wants_polar(estimate))
    draw_spectrum(ax, estimate, method or "joint", (known_azimuth_deg, known_elevation_deg), named=method is not None)
    return ax


def plot_training(folder: PathLike, metric: str = "loss", *, ax: "Axes | None" = None) -> "Axes":
    """Draw `loss` or `median_deg` over the epochs of a `torchcream train` folder, and return the axes."""
    from torchcream.experiments.plots import CURVES, draw_curve

    require_choice("metric", metric, CURVES)
    ax = _axes(ax)
    draw_curve(ax, Path(folder), metric)
    return ax


def _axes(given: "Axes | None", polar: bool = False) -> "Axes":
    if given is not None:
        return given
    from matplotlib import pyplot

    return pyplot.figure(layout="constrained").add_subplot(polar=polar)
