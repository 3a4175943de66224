"""Figures of merit from per-trial results."""

import numpy as np

from torchcream.experiments.trials import TRUTH, Outcomes

OUTLIER_DEG = 1.0
_RESAMPLES = 1000
# What a source that a method did not return counts as.
_MISSING_DEG = 90.0


def summarise(outcomes: Outcomes, method: str) -> dict[str, float]:
    """The columns of a report, for one method at one point. NaN marks a figure that does not apply."""
    truth, found = outcomes[TRUTH], outcomes[method]
    errors_deg = np.nan_to_num(found["azimuth_error_deg"], nan=_MISSING_DEG)
    absent = np.full(errors_deg.shape, np.nan)
    bound_deg, std_deg = truth.get("azimuth_bound_deg", absent), found.get("azimuth_std_deg", absent)
    elevation_errors_deg = found.get("elevation_error_deg", absent)
    low, high = bootstrap_interval(np.square(errors_deg).mean(1))
    gaps_deg = abs(truth["azimuth_deg"][:, :, None] - truth["azimuth_deg"][:, None])
    nearest_deg = np.where(np.eye(errors_deg.shape[1], dtype=bool), np.inf, np.minimum(gaps_deg, 360 - gaps_deg)).min(
        -1
    )
    sines = np.sin(np.deg2rad([truth["azimuth_deg"] + errors_deg, truth["azimuth_deg"]]))
    return {
        "trials": len(errors_deg),
        "rmse_deg": _rms(errors_deg),
        "rmse_low_deg": low**0.5,
        "rmse_high_deg": high**0.5,
        "bound_deg": _rms(bound_deg),
        "error_over_bound": _rms(errors_deg / bound_deg),
        "median_deg": float(np.median(abs(errors_deg))),
        "outlier_rate": float(np.mean(abs(errors_deg) > OUTLIER_DEG)),
        "rmse_sine": _rms(sines[0] - sines[1]),
        "coverage": np.nan if np.isnan(std_deg).all() else float(np.mean(abs(errors_deg) <= 1.96 * std_deg)),
        "resolution": float(np.mean((abs(errors_deg) < nearest_deg / 2).all(1))),
        "elevation_rmse_deg": _rms(elevation_errors_deg),
        "elevation_error_over_bound": _rms(elevation_errors_deg / truth.get("elevation_bound_deg", absent)),
        "coupling_error": _rms(found.get("response_error", absent)),
        "iterations": float(np.mean(found.get("iterations", absent))),
        "time_ms": 1e3 * float(np.mean(found["seconds"])),
    }


def bootstrap_interval(values: np.ndarray) -> tuple[float, float]:
    """The 95% percentile interval of the mean, resampling trials."""
    random = np.random.default_rng(0)
    means = [random.choice(values, len(values)).mean() for _ in range(_RESAMPLES)]
    low, high = np.quantile(means, [0.025, 0.975])
    return float(low), float(high)


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(values))))
