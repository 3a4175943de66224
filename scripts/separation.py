"""How well `separate` recovers a source beside one that is 30 dB louder, on a solved array."""

import argparse
import warnings
from pathlib import Path

import torch
from common import print_table

import torchcream as tc

GAP_DB, SNAPSHOTS = 30, 100


def quality_db(found: torch.Tensor, true: torch.Tensor) -> torch.Tensor:
    """(B,) the power of (B, M, T) signals over all else that came with them. Each subcarrier's gain is free."""
    wanted = torch.linalg.vecdot(true, found).abs().square() / true.abs().square().sum(-1)
    return 10 * (wanted.sum(1) / (found.abs().square().sum(-1) - wanted).sum(1)).log10()


def row(array: tc.SolvedArray, snr_db: float, trials: int) -> dict[str, str]:
    """The weak source's median quality with the loud one at `snr_db`, and the default's loss."""
    model, random = array.model(), torch.Generator().manual_seed(0)
    truth = tc.simulate(model, tc.Scene(min_beamwidths=1), array, trials=trials)
    assert truth.response is not None
    signals, noise = (
        torch.randn(trials, model.subcarriers, rows, SNAPSHOTS, dtype=torch.complex128, generator=random)
        for rows in (2, model.elements)
    )
    levels = model.elements**0.5 * 10 ** (torch.tensor([[snr_db], [snr_db - GAP_DB]]) / 20)
    capture = tc.Capture(truth.response @ (levels * signals) + noise, model.frequencies_hz, model.positions_m)
    forced = torch.linalg.pinv(truth.response) @ capture.snapshots
    qualities = {"true responses": quality_db(forced[:, :, 1], signals[:, :, 1])}
    ideal = torch.linalg.pinv(model.steering(truth.azimuth_deg)) @ capture.snapshots
    qualities["ideal responses at the true angles"] = quality_db(ideal[:, :, 1], signals[:, :, 1])
    for name, coupling in (("`--coupling none`", "none"), ("default", None)):
        found = tc.estimate(capture, 2, coupling=coupling)
        nearest = (found.azimuth_deg - truth.azimuth_deg[:, 1:]).abs().nan_to_num(360).argmin(-1)
        weak = tc.separate(capture, found)[torch.arange(trials), :, nearest]
        qualities[name] = quality_db(weak, signals[:, :, 1])
    losses = qualities["true responses"] - qualities["default"]
    cells = {name: f"{values.median():.1f}" for name, values in qualities.items()}
    return {"loud source (dB)": f"{snr_db:g}", **cells, "worst loss": f"{losses.max():.2f}"}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path, help="a solved array, such as arrays/line16.npz of the test data")
    parser.add_argument("--trials", type=int, default=32)
    options = parser.parse_args()
    warnings.simplefilter("ignore", tc.TorchcreamWarning)
    print_table([row(tc.SolvedArray(options.file), snr_db, options.trials) for snr_db in (20, 50)])
