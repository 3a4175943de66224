"""Time and peak memory of `evaluate` with joint, at the paper's size and at ten times each dimension."""

import argparse
import resource
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import torch
from common import print_table, setting

from torchcream._devices import resolve_device
from torchcream.experiments.summary import summarise
from torchcream.experiments.trials import run_trials, timed

CASES = {
    "N = 128, M = 64, T = 100": ("", 100),
    "N = 1,280": ("array.elements=1280", 32),
    "M = 640": ("array.subcarriers=640", 32),
    "T = 1,000": ("scene.snapshots=1000", 32),
    "ten times the trials": ("", 1000),
    "16×16 rectangle, 10 dB": ("array=rectangle scene=rectangle snr_db=10", 32),
    "32-element circle, 10 dB": ("array=circle scene=circle snr_db=10", 32),
}


def measure(case: str, device: torch.device) -> dict[str, object]:
    overrides, trials = CASES[case]
    outcomes, seconds = timed(
        partial(run_trials, *setting(f"snr_db=0 estimators=joint {overrides}", device), trials), device
    )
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
