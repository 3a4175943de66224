"""Calibrate on every other direction of a solved array, and estimate sources in the directions between.

Usage: python scripts/table_accuracy.py DATA [ARRAY...]
"""

import sys
import warnings
from dataclasses import replace
from pathlib import Path

import torch
from common import print_table, rms

import torchcream as tc

SNR_DB, SNAPSHOTS, REPEATS = 30, 100, 2


def responses_of(solved: tc.SolvedArray, rows: slice) -> tc.Capture:
    """The solver's own responses, each as a capture of one snapshot."""
    azimuth_deg, elevation_deg = solved.directions_deg[rows, None].unbind(-1)
    snapshots = solved.response[:, rows].transpose(0, 1)[..., None]
    return tc.Capture(
        snapshots, solved.frequencies_hz, solved.positions_m, None, solved.speed_mps, azimuth_deg, elevation_deg
    )


def observed(responses: tc.Capture, seed: int, repeats: int = 1) -> tc.Capture:
    """A source of unknown waveform in each direction, in noise."""
    responses = responses[list(range(len(responses))) * repeats]
    generator = torch.Generator().manual_seed(seed)
    captures, subcarriers, elements, _ = responses.snapshots.shape
    signal, noise = (
        torch.randn(captures, subcarriers, rows, SNAPSHOTS, dtype=torch.complex128, generator=generator)
        for rows in (1, elements)
    )
    return replace(responses, snapshots=responses.snapshots * signal + 10 ** (-SNR_DB / 20) * noise)


def rows_of(file: Path) -> list[dict[str, str]]:
    solved = tc.SolvedArray(file)
    responses = responses_of(solved, slice(0, None, 2))
    references, scene = observed(responses, 0), observed(responses_of(solved, slice(1, None, 2)), 1, REPEATS)
    calibrations = {
        "none": None,
        "`full`, from references": tc.calibrate(references, "full"),
        "`table`, from responses": tc.calibrate(responses, "table"),
        "`table`, from references": tc.calibrate(references, "table"),
        "`auto`, from references": tc.calibrate(references),
    }
    rows, worst = [], 0.0
    for name, fit in calibrations.items():
        found = tc.estimate(scene, 1, calibration=fit, coupling="none" if fit is None else None)
        errors = tc.azimuth_errors_deg(found.azimuth_deg, scene.azimuth_deg)
        worst = worst or rms(errors)
        chosen = f" (chose `{fit.calibration.description}`)" if fit and "auto" in name else ""
        rows.append(
            {
                "array": f"`{file.stem}`",
                "calibration": name + chosen,
                "RMSE (°)": f"{rms(errors):.2g}",
                "gain": f"{worst / rms(errors):.0f}",
                "within the 95% interval": f"{(errors.abs() < 1.96 * found.azimuth_std_deg).double().mean():.0%}",
            }
        )
    return rows


if __name__ == "__main__":
    warnings.simplefilter("ignore", tc.TorchcreamWarning)
    names = sys.argv[2:] or ["ring6_masts", "line16_reflectors"]
    print_table([row for name in names for row in rows_of(Path(sys.argv[1], "arrays", f"{name}.npz"))])
