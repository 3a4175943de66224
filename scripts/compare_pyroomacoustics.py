"""Accuracy and time of the classical methods that pyroomacoustics also has, on the same captures."""

import argparse
import time
import warnings

import numpy as np
import pyroomacoustics
import torch
from common import print_table, rms

import torchcream as tc
from torchcream.api.building import builder

THEIR_NAMES = {"srp-phat": "SRP", "norm-music": "NormMUSIC", "cssm": "CSSM", "tops": "TOPS"}
RATE_HZ, FRAME, BINS, SPEED_MPS = 16_000, 256, np.arange(5, 60), 343.0
TURN = np.arange(12) * 2 * np.pi / 12
# Positions, and the azimuths that pyroomacoustics searches. Ours search a ring's elevation too.
ARRAYS = {
    "ring of 12": (0.15 * np.stack([np.cos(TURN), np.sin(TURN), 0 * TURN], 1), (-180, 180)),
    "line of 16": (0.04 * np.arange(16)[:, None] * [0, 1, 0], (-90, 90)),
}


def theirs(name: str, capture: tc.Capture, limits_deg: tuple[int, int], step_deg: float) -> tuple[torch.Tensor, float]:
    """(B, K) azimuths, and the seconds for each capture. Building the object is not counted."""
    assert capture.azimuth_deg is not None
    sources = capture.azimuth_deg.shape[-1]
    grid = np.deg2rad(np.arange(*limits_deg, step_deg))
    finder = pyroomacoustics.doa.algorithms[name](
        capture.positions_m.numpy()[:, :2].T, RATE_HZ, FRAME, c=SPEED_MPS, num_src=sources, azimuth=grid
    )
    spectra = np.zeros((len(capture.positions_m), FRAME // 2 + 1, capture.snapshots.shape[-1]), np.complex64)
    found_deg, seconds = [], 0.0
    for snapshots in capture.snapshots.numpy():
        spectra[:, BINS] = snapshots.transpose(1, 0, 2)
        started = time.perf_counter()
        finder.locate_sources(spectra, freq_bins=BINS)
        seconds += time.perf_counter() - started
        # It returns fewer sources where it finds fewer peaks.
        found_deg.append(np.resize(np.rad2deg(finder.azimuth_recon), sources))
    return torch.tensor(np.array(found_deg)), seconds / len(found_deg)


def ours(method: str, capture: tc.Capture) -> tuple[torch.Tensor, float]:
    assert capture.azimuth_deg is not None
    estimator, times = builder(method, None, {})(capture.model()), []
    for _ in range(3):
        started = time.perf_counter()
        found = estimator(capture.snapshots, capture.azimuth_deg.shape[-1])
        times.append(time.perf_counter() - started)
    return found.azimuth_deg, float(np.median(times)) / len(capture.snapshots)


def errors(found_deg: torch.Tensor, capture: tc.Capture) -> str:
    assert capture.azimuth_deg is not None
    errors_deg = tc.azimuth_errors_deg(found_deg, capture.azimuth_deg)
    return f"{rms(errors_deg):.2g}; {errors_deg.abs().median():.2g}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=12)
    parser.add_argument("--methods", default=",".join(THEIR_NAMES))
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    rows = []
    for array, (positions_m, limits_deg) in ARRAYS.items():
        model = tc.ArrayModel(positions_m, BINS * RATE_HZ / FRAME, speed_mps=SPEED_MPS)
        scene = tc.Scene(snr_db=0, signal="passive", min_beamwidths=2)
        capture = tc.simulate(model, scene, tc.RandomCoupling("none"), trials=options.trials).capture(model)
        for method in options.methods.split(","):
            our_deg, our_seconds = ours(method, capture)
            (coarse_deg, coarse_seconds), (fine_deg, fine_seconds) = (
                theirs(THEIR_NAMES[method], capture, limits_deg, step_deg) for step_deg in (1, 0.1)
            )
            rows.append(
                {
                    "array": array,
                    "method": f"`{method}`",
                    "ours: RMSE; median (°)": errors(our_deg, capture),
                    "theirs, 1° grid": errors(coarse_deg, capture),
                    "theirs, 0.1° grid": errors(fine_deg, capture),
                    "ours (ms)": f"{1e3 * our_seconds:.1f}",
                    "times faster than 1°": f"{coarse_seconds / our_seconds:.1f}",
                    "than 0.1°": f"{fine_seconds / our_seconds:.0f}",
                }
            )
    print_table(rows)


if __name__ == "__main__":
    main()
