"""Figures of merit from per-trial results."""

import numpy as np

from torchcream.experiments.trials import TRUTH, Outcomes

OUTLIER_DEG = 1.0
_INTERVAL_95 = 1.96
_RESAMPLES = 1000
# What a source that a method did not return counts as.
_MISSING_DEG = 90.0


def summarise(outcomes: Outcomes, method: str) -> dict[str, float]:
    """The columns of a report, for one method at one point. NaN marks a figure that does not apply.

    Where the method counted the sources, errors are those of the sources that it found, and the rest are misses.
    """
    truth, found = outcomes[TRUTH], outcomes[method]
    errors_deg = np.nan_to_num(found["azimuth_error_deg"], nan=_MISSING_DEG)
    absent = np.full(errors_deg.shape, np.nan)
    kept = found.get("found", np.ones(errors_deg.shape, bool))
    bound_deg, std_deg = truth.get("azimuth_bound_deg", absent), found.get("azimuth_std_deg", absent)
    elevation_errors_deg = found.get("elevation_error_deg", absent)
    low, high = bootstrap_interval(np.square(errors_deg * kept).sum(1), kept.sum(1))
    gaps_deg = abs(truth["azimuth_deg"][:, :, None] - truth["azimuth_deg"][:, None])
    gaps_deg = np.where(np.eye(errors_deg.shape[1], dtype=bool), np.inf, np.minimum(gaps_deg, 360 - gaps_deg))
    sines = np.sin(np.deg2rad([truth["azimuth_deg"] + errors_deg, truth["azimuth_deg"]]))
    covered = abs(errors_deg) <= _INTERVAL_95 * std_deg
    figures = {
        "trials": len(errors_deg),
        "rmse_deg": rms(errors_deg[kept]),
        "rmse_low_deg": low**0.5,
        "rmse_high_deg": high**0.5,
        "bound_deg": rms(bound_deg),
        "error_over_bound": rms((errors_deg / bound_deg)[kept]),
        "median_deg": median(abs(errors_deg[kept])),
        "outlier_rate": float(np.mean(abs(errors_deg) > OUTLIER_DEG)),
        "rmse_sine": rms((sines[0] - sines[1])[kept]),
        "coverage": np.nan if np.isnan(std_deg[kept]).all() else float(np.mean(covered[kept])),
        "resolution": float(np.mean((abs(errors_deg) < gaps_deg.min(-1) / 2).all(1))),
        "elevation_rmse_deg": rms(elevation_errors_deg[kept]),
        "elevation_error_over_bound": rms((elevation_errors_deg / truth.get("elevation_bound_deg", absent))[kept]),
        "coupling_error": rms(found.get("response_error", absent)[kept]),
        "iterations": float(np.mean(found.get("iterations", absent))),
        "time_ms": 1e3 * float(np.mean(found["seconds"])),
    }
    counted = "found" in found
    counts = {
        "miss_rate": 1 - float(kept.mean()) if counted else np.nan,
        "false_sources": float(found["false_sources"].mean()) if counted else np.nan,
        "count_right": float(np.mean(found["sources"] == errors_deg.shape[1])) if counted else np.nan,
    }
    return figures | _range_figures(truth, found, kept) | counts | _delay_figures(truth, found, kept)


def _delay_figures(truth: dict[str, np.ndarray], found: dict[str, np.ndarray], kept: np.ndarray) -> dict[str, float]:
    """Over the paths after the first. One that was given no delay counts as arriving with the first."""
    names = ("delay_rmse_ns", "delay_error_over_bound", "delay_coverage")
    if np.isnan(found.get("delay_s", np.nan)).all() or not (later := kept & (truth["delay_s"] > 0)).any():
        return dict.fromkeys(names, np.nan)
    errors_s = (np.nan_to_num(found["delay_s"]) - truth["delay_s"])[later]
    bound_s = np.nan_to_num(truth["delay_bound_s"][later], posinf=np.nan) if "delay_bound_s" in truth else np.nan
    coverage = float(np.mean(abs(errors_s) <= _INTERVAL_95 * found["delay_std_s"][later]))
    return dict(zip(names, (1e9 * rms(errors_s), rms(errors_s / bound_s), coverage), strict=True))


def _range_figures(truth: dict[str, np.ndarray], found: dict[str, np.ndarray], kept: np.ndarray) -> dict[str, float]:
    """Over the sources that are near and were given a range, and the share of near sources that were given none."""
    names = ("range_rmse_m", "range_error_over_bound", "range_coverage", "taken_as_far")
    near = kept & np.isfinite(truth.get("range_m", np.inf))
    if "range_m" not in found or not near.any():
        return dict.fromkeys(names, np.nan)
    ranged = near & np.isfinite(found["range_m"])
    errors_m, std_m = found["range_m"][ranged] - truth["range_m"][ranged], found["range_std_m"][ranged]
    bound_m = truth["range_bound_m"][ranged] if "range_bound_m" in truth else np.nan
    coverage = np.nan if np.isnan(std_m).all() else float(np.mean(abs(errors_m) <= _INTERVAL_95 * std_m))
    taken_as_far = 1 - ranged.sum() / near.sum()
    return dict(zip(names, (rms(errors_m), rms(errors_m / bound_m), coverage, taken_as_far), strict=True))


def bootstrap_interval(sums: np.ndarray, counts: np.ndarray) -> tuple[float, float]:
    """The 95% percentile interval of a mean over sources, from each trial's sum and count, resampling trials."""
    random = np.random.default_rng(0)
    draws = (random.integers(len(sums), size=len(sums)) for _ in range(_RESAMPLES))
    means = [sums[drawn].sum() / counts[drawn].sum() for drawn in draws if counts[drawn].any()]
    low, high = np.quantile(means or [np.nan], [0.025, 0.975])
    return float(low), float(high)


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(values)))) if values.size else np.nan


def median(values: np.ndarray) -> float:
    return float(np.median(values)) if values.size else np.nan
