"""Blind calibration on arrays solved by the method of moments: the default against `--coupling none`."""

import argparse
import warnings
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from common import print_table, rms

import torchcream as tc

DESCRIBED = ("line16", "line8_dense", "line64", "ring5", "panel4x4")
UNDESCRIBED = ("line16_reflectors", "ring6_masts")
SNAPSHOTS = 100
CHANNEL_PHASE_DEG, CHANNEL_GAIN_DB = 10.0, 0.9


@dataclass(frozen=True)
class Condition:
    snr_db: float
    channel_errors: bool = False
    coupled: bool = True

    def __str__(self) -> str:
        return f"{self.snr_db:g} dB{', channel errors' if self.channel_errors else ''}"


def captures(path: Path, sources: int, condition: Condition, count: int, seed: int) -> tc.Capture:
    """Passive sources in the file's directions, at least a beamwidth apart."""
    table, random = np.load(path), np.random.default_rng(seed)
    model = tc.ArrayModel(table["positions_m"], table["frequencies_hz"])
    azimuth_deg, elevation_deg = table["azimuth_deg"], table["elevation_deg"]
    ideal = model.elements**0.5 * model.steering(azimuth_deg, elevation_deg).mT.numpy()
    cosines = model.layout.chart(torch.device("cpu")).cosines(torch.tensor(azimuth_deg), torch.tensor(elevation_deg))
    apart = (torch.cdist(cosines, cosines) >= model.layout.beamwidths.min()).numpy()
    pairs = np.argwhere(apart)
    chosen = pairs[random.integers(len(pairs), size=count), :sources]

    def normal(*shape: int) -> np.ndarray:
        return (random.standard_normal(shape) + 1j * random.standard_normal(shape)) / 2**0.5

    responses = (table["response"] if condition.coupled else ideal)[:, chosen].transpose(1, 0, 3, 2)
    if condition.channel_errors:
        gain, phase = random.standard_normal((2, count, 1, model.elements, 1))
        responses = responses * 10 ** (CHANNEL_GAIN_DB * gain / 20) * np.exp(1j * np.radians(CHANNEL_PHASE_DEG) * phase)
    signals = 10 ** (condition.snr_db / 20) * responses @ normal(count, model.subcarriers, sources, SNAPSHOTS)
    return tc.Capture(
        torch.tensor(signals + normal(*signals.shape), dtype=torch.complex64),
        table["frequencies_hz"],
        table["positions_m"],
        azimuth_deg=torch.tensor(azimuth_deg[chosen]),
        elevation_deg=torch.tensor(elevation_deg[chosen]),
    )


def scored(capture: tc.Capture, coupling: str) -> tuple[float, float, str]:
    """The RMSE of the azimuth, the coverage of its 95% interval, and the commonest model."""
    assert capture.azimuth_deg is not None
    found = tc.estimate(capture, capture.azimuth_deg.shape[1], coupling=coupling)
    truth = (capture.azimuth_deg, found.elevation_deg, capture.elevation_deg)
    errors_deg = tc.azimuth_errors_deg(found.azimuth_deg, *truth)
    bars_deg = found.azimuth_std_deg.gather(1, tc.match_sources(found.azimuth_deg, *truth))
    model, share = Counter(" + ".join(names) or "ideal" for names in found.model).most_common(1)[0]
    coverage = float((errors_deg.abs() <= 1.96 * bars_deg).double().mean())
    return rms(errors_deg), coverage, f"{model} ({share / len(errors_deg):.0%})"


def table(options: argparse.Namespace, names: list[str], conditions: list[Condition]) -> None:
    for condition in conditions:
        rows: list[dict[str, object]] = []
        gains, coverages = [], []
        for name in names:
            for sources in (1, 2):
                capture = captures(options.folder / f"{name}.npz", sources, condition, options.captures, options.seed)
                plain, (error, coverage, model) = scored(capture, "none")[0], scored(capture, "auto")
                gains.append(plain / error)
                coverages.append(coverage)
                figures = {"`none` (°)": f"{plain:.2g}", "default (°)": f"{error:.2g}", "gain": f"{gains[-1]:.3g}"}
                rows.append({"array": name, "K": sources, **figures, "coverage": f"{coverage:.0%}", "model": model})
        print(
            f"{condition}: gain {np.exp(np.log(gains).mean()):.3g} (least {min(gains):.3g}), "
            f"coverage {np.mean(coverages):.1%} (least {min(coverages):.0%})"
        )
        print_table(rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="the solved arrays")
    parser.add_argument("table", choices=("gains", "undescribed", "uncoupled"))
    parser.add_argument("--arrays", nargs="+")
    parser.add_argument("--captures", type=int, default=50)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    warnings.simplefilter("ignore", tc.TorchcreamWarning)
    names = {"gains": DESCRIBED, "undescribed": UNDESCRIBED, "uncoupled": DESCRIBED + UNDESCRIBED[1:]}[options.table]
    conditions = [Condition(snr_db, coupled=options.table != "uncoupled") for snr_db in (0, 10, 20, 30)]
    if options.table == "gains":
        conditions = [Condition(10), Condition(30), Condition(20, channel_errors=True)]
    table(options, options.arrays or list(names), conditions)


if __name__ == "__main__":
    main()
