"""Errors on measured and full-wave data, with and without calibration."""

import argparse
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from common import print_table, rms

import torchcream as tc


def errors_deg(capture: tc.Capture, **options: Any) -> torch.Tensor:
    assert capture.azimuth_deg is not None
    found = tc.estimate(capture, capture.azimuth_deg.shape[-1], **options)
    return tc.azimuth_errors_deg(
        found.azimuth_deg, capture.azimuth_deg, found.elevation_deg, capture.elevation_deg
    ).flatten()


def dipoles(folder: Path) -> Iterator[tuple[str, torch.Tensor]]:
    scene, references = (tc.load_capture(folder / f"dipole16_{name}.npz") for name in ("scene", "reference"))
    for method in ("bsc", "cream", "joint"):
        yield f"Dipoles, `{method}`", errors_deg(scene, method=method)
    yield "Dipoles, blind `--coupling impedance`", errors_deg(scene, coupling="impedance")
    for model in ("banded", "auto"):
        calibration = tc.calibrate(references, model).calibration
        yield f"Dipoles, 4 references, {model} ({calibration.description})", errors_deg(scene, calibration=calibration)


def microphones(folder: Path) -> Iterator[tuple[str, torch.Tensor]]:
    for method in ("bsc", "cream", "joint"):
        yield f"Microphones, `{method}`", errors_deg(tc.load_capture(folder / "microphones8.npz"), method=method)
    recording = tc.load_capture(folder / "microphones8.wav", spacing_m=0.03, speed_mps=340, band_hz=(500, 5000))
    yield "Microphones, the WAV recording", errors_deg(replace(recording, azimuth_deg=torch.tensor([-28.4])))


def bluetooth(folder: Path) -> Iterator[tuple[str, torch.Tensor]]:
    captures = [tc.load_capture(path) for path in sorted((folder / "bluetooth12").glob("*.npz"))]
    angles = [float(capture.azimuth_deg) for capture in captures if capture.azimuth_deg is not None]
    yield "Bluetooth", torch.cat([errors_deg(capture) for capture in captures])
    for left_out in sorted(set(angles)):
        tests = [capture for capture, angle in zip(captures, angles, strict=True) if angle == left_out]
        calibration = tc.calibrate([capture for capture in captures if capture not in tests]).calibration
        for name, own in (
            ("uncalibrated", None),
            (f"calibrated on the others ({calibration.description})", calibration),
        ):
            yield (
                f"Bluetooth at {left_out:g}°, {name}",
                torch.cat([errors_deg(test, calibration=own) for test in tests]),
            )


def tile(folder: Path) -> Iterator[tuple[str, torch.Tensor]]:
    table = np.load(folder / "mwa_impedance.npz")
    kept = table["freq_hz"] < 136e6
    array = (1.1 * np.array([[0, column, row] for row in range(4) for column in range(4)]), table["freq_hz"][kept])
    load_ohm = np.interp(array[1], table["z_lna_freq_hz"], table["z_lna"])
    real = tc.ArrayModel(
        *array, calibration=tc.calibration_from_impedance(*array, table["Z"][kept, :16, :16], load_ohm)
    )
    scene = tc.Scene(snr_db=30, signal="passive", min_separation=0.3, elevation_range_deg=(-40, 40))

    def observe(scene: tc.Scene, trials: int, seed: int) -> tc.Capture:
        return tc.simulate(real, scene, tc.RandomCoupling("none"), trials=trials, seed=seed).capture(real)

    test = observe(scene, 100, 1)
    yield "Tile, `--coupling none`", errors_deg(test, coupling="none")
    yield "Tile, uncalibrated", errors_deg(test)
    for count in (4, 8, 16):
        calibration = tc.calibrate(observe(replace(scene, sources=1), count, 0)).calibration
        yield f"Tile, {count} references ({calibration.description})", errors_deg(test, calibration=calibration)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="the test data")
    folder = parser.parse_args().folder
    warnings.simplefilter("ignore", tc.TorchcreamWarning)
    cases = (case for source in (dipoles, microphones, bluetooth, tile) for case in source(folder))
    print_table(
        [{"case": name, "RMSE (°)": f"{rms(e):.3g}", "median (°)": f"{e.abs().quantile(0.5):.3g}"} for name, e in cases]
    )


if __name__ == "__main__":
    main()
