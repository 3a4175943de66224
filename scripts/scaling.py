"""Time and peak memory of `evaluate` with joint: at ten times each of the paper's sizes, and with terms and range."""

import argparse
import resource
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import torch
from common import print_table, setting

from torchcream._devices import resolve_device
from torchcream.experiments.config import build, compose
from torchcream.experiments.summary import summarise
from torchcream.experiments.trials import run_trials, timed

LINE = "scene.signal=passive scene.min_beamwidths=1 snr_db=10 array.rf_chains=null array.subcarriers=16"
CASES = {
    "N = 128, M = 64, T = 100": ("", 64),
    "N = 1,280": ("array.elements=1280", 16),
    "M = 640": ("array.subcarriers=640", 16),
    "T = 1,000": ("scene.snapshots=1000", 16),
    "ten times the trials": ("", 640),
    "16×16 rectangle, 10 dB": ("array=rectangle scene=rectangle snr_db=10", 16),
    "32-element circle, 10 dB": ("array=circle scene=circle snr_db=10", 32),
    "16 dipoles": (f"{LINE} array.elements=16 coupling=dipoles", 16),
    "64 dipoles": (f"{LINE} array.elements=64 coupling=dipoles", 16),
    "64 dipoles, channel errors": (f"{LINE} array.elements=64 coupling=dipoles receiver=channels", 16),
    "64 elements, near sources": (f"{LINE} array.elements=64 coupling=none scene.range_limits_m=[0.1,0.5]", 16),
}


def measure(case: str, device: torch.device) -> dict[str, object]:
    overrides, trials = CASES[case]
    overrides = f"snr_db=0 estimators=joint {overrides}"
    receiver = build(compose("evaluate", overrides.split()).receiver)
    outcomes, seconds = timed(partial(run_trials, *setting(overrides, device), trials, receiver=receiver), device)
    resident = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    peak = torch.cuda.max_memory_allocated(device) if device.type == "cuda" else resident
    summary = summarise(outcomes, "joint")
    return {
        "size": case,
        "trials": trials,
        "estimate (ms)": f"{summary['time_ms']:.0f}",
        "whole trial (ms)": f"{1e3 * seconds / trials:.0f}",
        "peak memory (GB)": f"{peak / 1e9:.2f}",
        "error/bound": f"{summary['error_over_bound']:.2f}",
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="auto")
    device = resolve_device(parser.parse_args().device)
    # A process for each case, so that each has its own peak.
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        print_table(list(pool.map(partial(measure, device=device), CASES)))


if __name__ == "__main__":
    main()
