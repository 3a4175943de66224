"""Time and accuracy of each method beside other implementations, on the same captures of the paper's size."""

import argparse
import statistics
from collections.abc import Callable
from functools import partial
from typing import Any

import baselines
import numpy as np
import torch
from common import print_table, rms, setting
from torch.utils._python_dispatch import TorchDispatchMode

import torchcream as tc
from torchcream._devices import resolve_device
from torchcream.experiments.trials import run_trials, timed

# Operations that make the host wait for a GPU: they return a value, a size or an error code.
WAITING = {"_local_scalar_dense", "nonzero", "_unique2", "unique_dim", "equal", "_linalg_eigh", "_linalg_check_errors"}


class Synchronisations(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.count += func.overloadpacket.__name__ in WAITING
        return func(*args, **(kwargs or {}))


def median_seconds(call: Callable[[], Any], device: torch.device, repeats: int) -> tuple[Any, float]:
    """After one call to warm up."""
    result = call()
    return result, statistics.median(timed(call, device)[1] for _ in range(repeats))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="auto")
    parser.add_argument("--batch", type=int, default=16)
    parser.add_argument("--snr-db", type=float, default=0)
    parser.add_argument("--repeats", type=int, default=7)
    parser.add_argument("--compile", action="store_true", help="also time joint under torch.compile")
    options = parser.parse_args()
    device, batch = resolve_device(options.device), options.batch
    methods = "music,bsc,mcc,cream,joint,learned,cream-warm"
    model, scene, coupling, estimators = setting(f"snr_db={options.snr_db} estimators=[{methods}]", device)
    trials = tc.simulate(model, scene, coupling, trials=batch)
    truth = {key: getattr(trials, key) for key in ("source_covariance", "noise_variance", "coupling")}
    bound_deg = tc.cramer_rao_bound(model, trials.azimuth_deg, snapshots=scene.snapshots, **truth).azimuth_std_deg
    rows: list[dict[str, object]] = []
    seconds_of: dict[str, float] = {}

    def record(name: str, azimuth_deg: torch.Tensor, seconds: float, waits: object = "-") -> None:
        errors_deg = tc.azimuth_errors_deg(azimuth_deg.to(device), trials.azimuth_deg)
        seconds_of[name] = seconds
        rows.append(
            {
                "method": name,
                "ms per capture": f"{1e3 * seconds:.1f}",
                "speed-up": f"{next(iter(seconds_of.values())) / seconds:.1f}",
                "RMSE (°)": f"{rms(errors_deg):.2g}",
                "error/bound": f"{rms(errors_deg / bound_deg):.3g}",
                "host waits per batch": waits,
            }
        )

    # The others know no combiner, so it is undone for them, and they are not charged for that.
    signals = np.linalg.inv(model.combiner.matrix.mH.numpy(force=True)) @ trials.snapshots.numpy(force=True)
    array = (model.frequencies_hz.numpy(force=True), model.positions_m[:, 1].numpy(force=True), scene.sources)
    for name, baseline in baselines.installed().items():
        runs = [timed(partial(baseline, capture, *array), device) for capture in signals]
        record(name, torch.tensor(np.stack([run[0] for run in runs])), statistics.median(run[1] for run in runs))
    if options.compile:
        estimators["joint, compiled"] = torch.compile(tc.Joint(model))
    for name, estimator in estimators.items():
        call = partial(estimator, trials.snapshots, scene.sources)
        found, seconds = median_seconds(call, device, options.repeats)
        with Synchronisations() as waits:
            call()
        record(name, found.azimuth_deg, seconds / batch, waits.count)
    print(f"{device}, {torch.get_num_threads()} threads, batch of {batch}, {options.snr_db:g} dB\n")
    print_table(rows)

    count = 8 * batch
    run = partial(run_trials, model, scene, coupling, {"joint": estimators["joint"]}, count, batch_size=batch)
    outcomes, seconds = timed(run, device)
    ratio = seconds / outcomes["joint"]["seconds"].sum()
    print(f"A trial of evaluate with joint alone: {1e3 * seconds / count:.1f} ms, {ratio:.2f} times its estimate")


if __name__ == "__main__":
    main()
