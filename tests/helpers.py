import os
import subprocess
import sys
from pathlib import Path

import torch

import torchcream as tc

ROOT = Path(__file__).parent.parent
NO_COUPLING = tc.RandomCoupling("none")


def rms(values):
    return float(torch.as_tensor(values).square().mean().sqrt())


def errors_deg(found, truth):
    return tc.azimuth_errors_deg(found.azimuth_deg, truth.azimuth_deg, found.elevation_deg, truth.elevation_deg)


def bound_deg(model, trials):
    return tc.cramer_rao_bound(
        model,
        trials.azimuth_deg,
        trials.elevation_deg,
        source_covariance=trials.source_covariance,
        noise_variance=trials.noise_variance,
        snapshots=trials.snapshots.shape[-1],
        coupling=trials.coupling,
    ).azimuth_std_deg


def shell(command, folder):
    """Run a command as a user would, with this environment's programs first on the path."""
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    done = subprocess.run(
        command, cwd=folder, env=environment, capture_output=True, text=True, shell=isinstance(command, str)
    )
    assert done.returncode == 0, done.stderr
    return done.stdout
