"""How the default estimate does on everything that we can score it by.

    python scripts/scorecard.py [PART...] [--data FOLDER] [--seed S] [--size FRACTION]

The parts that need the test data are left out where the folder is absent.
"""

import argparse
import os
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import field
import joint_accuracy
import measured_trust
import more_sources
import numpy as np
import physical_arrays
import stress
import torch
from common import print_table, rms
from more_faults import MORE_FAULTS
from physical_arrays import Condition

import torchcream as tc
from torchcream.model.chart import unit_vectors

UNDESCRIBED = ("patches4x4", "module60ghz", "arrays/ring6_masts", "arrays/line16_reflectors")
PAPER_SCENES = ("snr_db=-20", "snr_db=0", "snr_db=40", *joint_accuracy.SCENES)


def scaled(options: argparse.Namespace, count: int) -> int:
    return max(2, round(options.size * count))


def random_scenes(options: argparse.Namespace) -> None:
    figures = field.table(scaled(options, 500), options.seed)
    print(f"the slowest scene takes {figures['slowest']:.0f} times the median")


def more_faults(options: argparse.Namespace) -> None:
    field.table(scaled(options, 150), options.seed, faults=MORE_FAULTS)


def more_of_each_source(options: argparse.Namespace) -> None:
    more_sources.table(scaled(options, 100), options.seed)


def receivers(options: argparse.Namespace) -> None:
    stress.table(stress.families(), scaled(options, 100), options.seed)


def wires(options: argparse.Namespace) -> None:
    own = argparse.Namespace(folder=options.data / "arrays", captures=scaled(options, 50), seed=options.seed)
    conditions = [Condition(10), Condition(30), Condition(20, channel_errors=True)]
    physical_arrays.table(own, list(physical_arrays.DESCRIBED), conditions)


def angles_between_deg(found: tc.Estimate, capture: tc.Capture) -> torch.Tensor:
    """(B, found, true) angles on the sphere. An array that sees no elevation is taken to have none."""
    assert capture.azimuth_deg is not None
    estimated = unit_vectors(found.azimuth_deg, found.elevation_deg)
    true = unit_vectors(capture.azimuth_deg, capture.elevation_deg).double()
    return (estimated @ true.mT).clamp(-1, 1).acos().rad2deg().nan_to_num(180)


def undescribed_row(path: Path, sources: int, snr_db: float, count: int, seed: int) -> dict[str, object]:
    """Errors are with K given, on the sphere, or of the azimuth for a ring. The rest is with the count omitted."""
    capture = physical_arrays.captures(path, sources, Condition(snr_db), count, seed)
    assert capture.azimuth_deg is not None and capture.elevation_deg is not None
    on_the_horizon = not capture.elevation_deg.any()

    def gaps_deg(found: tc.Estimate) -> torch.Tensor:
        if not on_the_horizon:
            return angles_between_deg(found, capture)
        return ((found.azimuth_deg[:, :, None] - capture.azimuth_deg[:, None] + 180) % 360 - 180).abs().nan_to_num(180)  # type: ignore[index]

    plain, default = (rms(gaps_deg(tc.estimate(capture, sources, coupling=kind)).amin(1)) for kind in ("none", "auto"))
    found = tc.estimate(capture)
    assert found.reliable is not None
    bars_deg = found.azimuth_std_deg
    if found.elevation_deg is not None and found.elevation_std_deg is not None and not on_the_horizon:
        bars_deg = torch.hypot(bars_deg * found.elevation_deg.deg2rad().cos(), found.elevation_std_deg)
    beamwidth_deg = np.degrees(capture[0].model().layout.beamwidths.min())
    astray = found.reliable & (gaps_deg(found).amin(2) > 4 * bars_deg + beamwidth_deg / 50)
    calm = found.converged & found.resolved & ~found.mismatch
    right = found.sources == sources
    return {
        "array": path.stem,
        "K": sources,
        "dB": snr_db,
        "`none` (°)": f"{plain:.2g}",
        "default (°)": f"{default:.2g}",
        "ratio": f"{default / plain:.2f}",
        "count right": f"{right.double().mean():.0%}",
        "trusted": f"{(right & (found.reliable.sum(1) == sources)).double().mean():.0%}",
        "confidently wrong": f"{(astray.any(1) | ((found.sources < sources) & calm)).double().mean():.0%}",
    }


def undescribed(options: argparse.Namespace) -> None:
    cells = [(name, sources, snr_db) for name in UNDESCRIBED for sources in (1, 2) for snr_db in (10, 30)]
    count = scaled(options, 50)
    print_table([undescribed_row(options.data / f"{name}.npz", k, db, count, options.seed) for name, k, db in cells])


def measured(options: argparse.Namespace) -> None:
    print_table([measured_trust.row(name, captures) for name, captures in measured_trust.sets(options.data)])


def paper(options: argparse.Namespace) -> None:
    print_table([joint_accuracy.scene_row(overrides, scaled(options, 64)) for overrides in PAPER_SCENES])
    print_table([joint_accuracy.count_row(overrides, scaled(options, 32)) for overrides in joint_accuracy.COUNTS])


SIMULATED = {
    "field": random_scenes,
    "more-faults": more_faults,
    "sources": more_of_each_source,
    "stress": receivers,
    "paper": paper,
}
FROM_DATA = {"wires": wires, "undescribed": undescribed, "measured": measured}
PARTS: dict[str, Callable[[argparse.Namespace], None]] = {**SIMULATED, **FROM_DATA}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)}; by default all")
    parser.add_argument("--data", type=Path, default=os.environ.get("TORCHCREAM_TEST_DATA", "../shared/data"))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--size", type=float, default=1.0, help="the share of the usual number of captures")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"no such part: {', '.join(sorted(unknown))}")
    warnings.simplefilter("ignore", tc.TorchcreamWarning)
    for name in options.parts or PARTS:
        if name in FROM_DATA and not options.data.is_dir():
            print(f"## {name}: left out, because {options.data} is absent\n")
            continue
        print(f"## {name}, seed {options.seed}\n", flush=True)
        start = time.process_time()
        PARTS[name](options)
        print(f"{time.process_time() - start:.0f} CPU seconds\n", flush=True)


if __name__ == "__main__":
    main()
