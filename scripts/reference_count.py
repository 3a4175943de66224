"""The error of the default calibration against the number of references, on held-out directions.

Usage: python scripts/reference_count.py DATA [FIGURE] [--draws N] [--random]
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import torch
from common import print_table, rms
from table_accuracy import observed, responses_of

import torchcream as tc
from torchcream.experiments.style import figure
from torchcream.model.chart import unit_vectors

COUNTS = {
    "patches4x4": (1, 3, 6, 12, 25, 50, 100),
    "module60ghz": (1, 3, 6, 12, 25, 50, 100),
    "arrays/ring6_masts": (1, 3, 6, 12, 20, 31),
    "arrays/line16_reflectors": (1, 3, 6, 12, 20, 31),
}
MOST_TRIED = 200


def chosen(vectors: torch.Tensor, count: int, seed: int, spread: bool) -> tuple[torch.Tensor, torch.Tensor]:
    """References, and other directions to try. Each that is spread is the farthest from those before."""
    order = torch.randperm(len(vectors), generator=torch.Generator().manual_seed(seed))
    taken = order[: 1 if spread else count]
    while len(taken) < count:
        taken = torch.cat([taken, (vectors @ vectors[taken].T).amax(-1).argmin()[None]])
    return taken, order[~torch.isin(order, taken)][:MOST_TRIED]


def figures(solved: tc.SolvedArray, count: int, seed: int, spread: bool = True) -> tuple[float, float, float]:
    """The RMSE in degrees before and after, on the sphere if elevations vary, and the 95% interval's coverage."""
    every, vectors = responses_of(solved, slice(None)), unit_vectors(*solved.directions_deg.T)
    taken, others = chosen(vectors, count, seed, spread)
    fit, scene = tc.calibrate(observed(every[taken], 2 * seed)), observed(every[others], 2 * seed + 1)
    errors = []
    for calibration in (None, fit):
        found = tc.estimate(scene, 1, calibration=calibration, coupling="none")
        azimuth = tc.azimuth_errors_deg(found.azimuth_deg, scene.azimuth_deg)
        if solved.directions_deg[:, 1].any():
            chords = (unit_vectors(found.azimuth_deg, found.elevation_deg)[:, 0] - vectors[others]).norm(dim=-1)
            errors.append(rms(2 * (chords / 2).asin().rad2deg()))
        else:
            errors.append(rms(azimuth))
    return errors[0], errors[1], float((azimuth.abs() < 1.96 * found.azimuth_std_deg).double().mean())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="the test data")
    parser.add_argument("figure", type=Path, nargs="*")
    parser.add_argument("--draws", type=int, default=5)
    parser.add_argument("--random", action="store_true", help="take the references at random, and not spread out")
    options = parser.parse_args()
    warnings.simplefilter("ignore", tc.TorchcreamWarning)
    with figure((11, 3), *options.figure) as drawing:
        for plot, (name, counts) in zip(drawing.subplots(1, len(COUNTS)), COUNTS.items(), strict=True):
            solved = tc.SolvedArray(options.folder / f"{name}.npz")
            draws = [[figures(solved, n, seed, not options.random) for seed in range(options.draws)] for n in counts]
            before, after, covered = np.transpose(draws, (2, 0, 1))
            print_table(
                [
                    {
                        f"`{Path(name).name}`, references": count,
                        "before (°)": f"{np.median(old):.2g}",
                        "after (°)": f"{np.median(new):.2g}",
                        "worst ratio": f"{max(new / old):.2f}",
                        "within the 95% interval": f"{np.median(inside):.0%}",
                    }
                    for count, old, new, inside in zip(counts, before, after, covered, strict=True)
                ]
            )
            plot.fill_between(counts, after.min(1), after.max(1), color="#0050A0", alpha=0.2, label="all draws")
            plot.loglog(counts, np.median(after, 1), "o-", color="#0050A0", label="calibrated, median")
            plot.loglog(counts, np.median(before, 1), "--", color="#C8600A", label="uncalibrated")
            plot.set_xticks(counts, map(str, counts))
            plot.set_xticks([], minor=True)
            plot.yaxis.set_major_formatter("{x:g}")
            if np.ptp(np.log10(plot.get_ylim())) < 1:
                plot.yaxis.set_minor_formatter("{x:g}")
            plot.set(title=Path(name).name, xlabel="References")
        drawing.axes[0].set_ylabel("RMSE of other directions (°)")
        drawing.axes[0].legend()


if __name__ == "__main__":
    main()
