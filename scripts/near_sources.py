"""Range in the paper's scene: accuracy, two sources at one angle, and far sources that are wrongly given a range."""

import argparse
import warnings
from pathlib import Path

import numpy as np
import torch
from common import outcomes_of, print_table
from measured_trust import OFFICE, office

import torchcream as tc
from torchcream.experiments.summary import summarise

RANGES_M, SNRS_DB = (0.3, 1, 5), (0, 30)
NEARER_M, FARTHER_M = 1.0, (1.01, 1.03, 1.1, 1.5)


def accuracy(trials: int) -> None:
    rows: list[dict[str, object]] = []
    for range_m, snr_db in ((range_m, snr_db) for range_m in RANGES_M for snr_db in SNRS_DB):
        seed = len(rows)
        outcomes = outcomes_of(f"estimators=joint scene.range_m={range_m} snr_db={snr_db}", trials, seed)
        figures = summarise(outcomes, "joint")
        rows.append(
            {
                "range (m)": range_m,
                "SNR (dB)": snr_db,
                "angle error/bound": f"{figures['error_over_bound']:.2f}",
                "its coverage": f"{figures['coverage']:.1%}",
                "range RMSE (m)": f"{figures['range_rmse_m']:.1e}",
                "range error/bound": f"{figures['range_error_over_bound']:.2f}",
                "its coverage ": f"{figures['range_coverage']:.1%}",
            }
        )
    print_table(rows)


def pairs(trials: int) -> None:
    """With K given, a pair is told apart if each range is off by less than half their distance."""
    model, rows = tc.make_array(), []
    for farther_m in FARTHER_M:
        row: dict[str, object] = {"second source (m)": farther_m}
        for snr_db in SNRS_DB:
            scene = tc.Scene(azimuth_deg=[20, 20], range_m=[NEARER_M, farther_m], snr_db=snr_db, signal="passive")
            found = tc.estimate(tc.simulate(model, scene, trials=trials), 2)
            assert found.range_m is not None
            ranges_m = found.range_m.sort().values
            close = (ranges_m - torch.tensor([NEARER_M, farther_m])).abs() < (farther_m - NEARER_M) / 2
            row[f"told apart at {snr_db} dB"] = f"{int(close.all(1).sum())} of {trials}"
        rows.append(row)
    print_table(rows)


def far(trials: int) -> None:
    model, rows = tc.make_array(), []
    for snr_db in SNRS_DB:
        batches = (
            tc.simulate(model, tc.Scene(snr_db=snr_db), trials=part.tolist()) for part in torch.arange(trials).split(16)
        )
        ranged = sum("range" in names for batch in batches for names in tc.estimate(batch, 2).model)
        rows.append({"SNR (dB)": snr_db, "far captures given a range": f"{ranged} of {trials}"})
    print_table(rows)


def measured(folder: Path) -> None:
    rows = []
    for number, (azimuth_deg, range_m) in OFFICE.items():
        found = tc.estimate(office(folder, number))
        assert found.range_m is not None
        ours = (np.round(values.numpy(), 2).tolist() for values in (found.azimuth_deg, found.range_m))
        names = ("azimuth found (°)", "range found (m)")
        rows.append({"azimuth (°)": azimuth_deg, "range (m)": range_m} | dict(zip(names, ours, strict=True)))
    print_table(rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=("accuracy", "pairs", "far", "office"))
    parser.add_argument("--trials", type=int, default=100)
    parser.add_argument("--data", type=Path, help="the test data, for the office")
    options = parser.parse_args()
    warnings.simplefilter("ignore", tc.TorchcreamWarning)
    if options.table == "office":
        measured(options.data)
    else:
        {"accuracy": accuracy, "pairs": pairs, "far": far}[options.table](options.trials)


if __name__ == "__main__":
    main()
