"""Files that released versions wrote. Add a folder for each new format version, and never change an old one."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from safetensors.torch import load_file

import torchcream as tc

HERE = Path(__file__).parent


@pytest.mark.parametrize("name", ["table", "pattern"])
def test_calibrations_of_version_2_open_whole(tmp_path, name):
    """Both are of a ring of cardioids with unequal channels, which has a source at 70° in the capture."""
    stored = HERE / "v2" / f"{name}.npz"
    tc.save_calibration(tmp_path / "again.npz", tc.load_calibration(stored))
    np.testing.assert_equal(dict(np.load(tmp_path / "again.npz")), dict(np.load(stored)) | {"format_version": 3})
    found = tc.estimate(HERE / "v2" / "capture.npz", calibration=stored, elevation_deg=(0, 0))
    assert found.azimuth_deg.tolist() == pytest.approx([70], abs=0.2)


def test_a_calibration_of_version_3_opens_whole(tmp_path):
    """A table on top of gains, from tones in part of the band. The capture has a source at 70°."""
    stored = HERE / "v3" / "table.npz"
    tc.save_calibration(tmp_path / "again.npz", tc.load_calibration(stored))
    np.testing.assert_equal(dict(np.load(tmp_path / "again.npz")), dict(np.load(stored)))
    found = tc.estimate(HERE / "v3" / "capture.npz", 1, calibration=stored, coupling="none", elevation_deg=(0, 0))
    assert found.azimuth_deg.tolist() == pytest.approx([70], abs=0.2)


@pytest.mark.parametrize("name", ["table_coupling", "table_box", "table_frequencies_hz", "uncertainty_drifts"])
def test_a_part_of_the_wrong_size_is_refused(tmp_path, name):
    arrays = dict(np.load(HERE / "v3" / "table.npz"))
    np.savez(tmp_path / "cut.npz", **arrays | {name: arrays[name][1:]})
    with pytest.raises(tc.TorchcreamError, match="disagree"):
        tc.load_calibration(tmp_path / "cut.npz")


def test_files_of_version_1_open_whole(cli):
    folder = HERE / "v1"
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
