"""Files that released versions wrote. Add a folder for each new format version, and never change an old one."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from safetensors.torch import load_file

import torchcream as tc


@pytest.mark.parametrize("folder", sorted(Path(__file__).parent.glob("v[0-9]*")), ids=lambda folder: folder.name)
def test_stored_files_open_whole(cli, folder):
    capture = tc.load_capture(folder / "capture.npz")
    for name in ("snapshots", "frequencies_hz", "positions_m", "azimuth_deg"):
        np.testing.assert_array_equal(getattr(capture, name), np.load(folder / "capture.npz")[name])
    model = capture.model(tc.load_calibration(folder / "calibration.npz"))
    np.testing.assert_array_equal(
        model.calibration(model.frequencies_hz)[1], np.load(folder / "calibration.npz")["sector_coupling"]
    )
    learned = tc.Learned(capture.model(), folder / "network.safetensors")
    torch.testing.assert_close(dict(learned.network.state_dict()), load_file(folder / "network.safetensors"))
    errors_deg = np.load(next((folder / "results").iterdir()))["joint/azimuth_error_deg"]
    shutil.copytree(folder / "results", "results")
    assert f"{np.sqrt(np.mean(errors_deg**2)):.2g}" in cli("report", ".").out
