import pickle

import numpy as np
import pytest
import torch

import torchcream as tc
from torchcream._files import writing


def test_a_saved_calibration_comes_back_whole(tmp_path):
    parts = {"matrix": torch.randn(2, 3, 3, dtype=torch.complex128), "position_offsets_m": torch.randn(3, 3)}
    parts |= {"sector_coupling": torch.randn(2, 2, 2, dtype=torch.complex128), "sector_edges_deg": [5.0]}
    saved = tc.Calibration([0, 0.1, 0.2], [1e9, 2e9], **parts, band_hz=(0.9e9, 2.1e9), description="ünï")
    tc.save_calibration(tmp_path / "a.cal", saved)
    loaded = tc.load_calibration(tmp_path / "a.cal")
    torch.testing.assert_close(loaded.state_dict(), saved.state_dict(), rtol=0, atol=0)
    assert (loaded.band_hz, loaded.description) == (saved.band_hz, saved.description)


def test_a_newer_format_is_refused(tmp_path):
    np.savez(tmp_path / "a.npz", format="torchcream calibration", format_version=99)
    with pytest.raises(tc.FileError, match="upgrade"):
        tc.load_calibration(tmp_path / "a.npz")


def test_a_failed_write_keeps_the_old_file(tmp_path):
    (tmp_path / "a").write_text("old")
    with pytest.raises(KeyboardInterrupt), writing(tmp_path / "a") as temporary:
        temporary.write_text("half")
        raise KeyboardInterrupt
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_touchstone_gives_the_coupling_of_the_loaded_network(cli, tmp_path):
    impedance = np.array(
        [[73 + 42j, -12 - 30j, 4 + 17j], [-12 - 30j, 70 + 40j, -11 - 29j], [4 + 17j, -11 - 29j, 73 + 42j]]
    )
    scattering = (impedance - 50 * np.eye(3)) @ np.linalg.inv(impedance + 50 * np.eye(3))
    rows = "\n".join(" ".join(f"{s.real:.15g} {s.imag:.15g}" for s in row) for row in scattering)
    (tmp_path / "a.s3p").write_text(f"# GHz S RI R 50\n1 {rows}\n2 {rows}\n")
    cli("calibrate", "a.s3p", "--spacing", 0.1, "--load-ohm", "30-10j", "-o", "a.npz")
    matrix = tc.load_calibration("a.npz")(torch.tensor([1.5e9]))[0][0]
    np.testing.assert_allclose(matrix, (30 - 10j) * np.linalg.inv(impedance + (30 - 10j) * np.eye(3)), atol=1e-12)


def test_no_reader_unpickles(tmp_path, line16):
    class Trap:
        def __reduce__(self):
            return (tmp_path / "sprung").touch, ()

    readers = {
        "a.s2p": lambda path: tc.load_touchstone(path, [0, 1]),
        "a.npz": tc.load_capture,
        "b.npz": tc.load_calibration,
        "a.safetensors": lambda path: tc.Learned(line16, path),
    }
    for name, read in readers.items():
        (tmp_path / name).write_bytes(pickle.dumps(Trap()))
        with pytest.raises(tc.FileError):
            read(tmp_path / name)
    assert not (tmp_path / "sprung").exists()
