"""The joint estimator on hard scenes, and its count of sources."""

import argparse

import torch
from common import outcomes_of, print_table, setting

import torchcream as tc
from torchcream.experiments.summary import summarise

SCENES = [
    "scene.separation_deg=0.3",
    "scene.first_azimuth_range_deg=[80,88]",
    "scene.sources=3",
    "scene.sources=4",
    "scene.sources=5",
    "array.elements=16",
    "array.elements=32",
    "array.elements=256",
    "scene.snapshots=20",
    "scene.powers_db=[0,-20]",
    "scene.signal=passive scene.correlation=1",
    "scene.sources=1 scene.snapshots=1",
    "array=rectangle scene=rectangle",
    "array=circle scene=circle",
]
COUNTS = ["scene.sources=0", "snr_db=-15", "snr_db=0", "snr_db=40", "snr_db=-15 scene.sources=4"]


def scene_row(overrides: str, trials: int) -> dict[str, object]:
    summary = summarise(outcomes_of(f"estimators=joint {overrides}", trials), "joint")
    ratios = [summary[key] for key in ("error_over_bound", "elevation_error_over_bound")]
    return {
        "overrides": f"`{overrides}`",
        "RMSE (°)": f"{summary['rmse_deg']:.1e}",
        "error/bound": ", ".join(f"{ratio:.2f}" for ratio in ratios if ratio > 0),
        "95% coverage": f"{summary['coverage']:.1%}",
    }


def count_row(overrides: str, trials: int) -> dict[str, object]:
    model, scene, coupling, _ = setting(overrides)
    batches = (tc.simulate(model, scene, coupling, trials=part.tolist()) for part in torch.arange(trials).split(16))
    right = sum(int((tc.Joint(model)(batch.snapshots).sources == scene.sources).sum()) for batch in batches)
    return {"overrides": f"`{overrides}`", "count is right": f"{right} of {trials}"}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=("scenes", "counts"))
    parser.add_argument("--trials", type=int, default=200)
    options = parser.parse_args()
    row, cases = (scene_row, SCENES) if options.table == "scenes" else (count_row, COUNTS)
    print_table([row(overrides, options.trials) for overrides in cases])


if __name__ == "__main__":
    main()
