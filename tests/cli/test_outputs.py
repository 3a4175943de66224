"""The commands that write files: `simulate` and `calibrate`."""

from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from matplotlib.figure import Figure

import torchcream as tc
from torchcream.cli import calibrate as command
from torchcream.experiments.calibration_plot import plot_calibration
from torchcream.io import memory

SMALL = ("array=line16", "array.subcarriers=2")
ANGLES = [-40, -15, 10, 35, 50]
GAINS = np.exp(1j * np.radians([0, 40, -70, 100, 20, -30]))


@pytest.mark.parametrize("name", ["a.npz", "a.mat"])
def test_simulate_keeps_a_backup_of_all_but_its_own_files(cli, clean, name):
    tc.save_capture(name, tc.Capture(**clean))
    measured = Path(name).read_bytes()
    assert f"{name}.backup1" in cli("simulate", "-o", name, *SMALL).out
    assert "backup" not in cli("simulate", "-o", name, *SMALL, "seed=1").out
    tc.save_capture(name, tc.load_capture(name))
    assert f"{name}.backup2" in cli("simulate", "-o", name, *SMALL).out
    assert Path(f"{name}.backup1").read_bytes() == measured and len(list(Path().iterdir())) == 3


@pytest.fixture
def references(cli):
    """Unlabelled files from a line whose channels are out of phase: a batch of three, and two single captures."""
    model = tc.make_array(elements=6, subcarriers=2, rf_chains=None)
    scenes = [tc.Scene(sources=1, azimuth_deg=[angle], snr_db=30) for angle in ANGLES]
    ideal = [
        tc.simulate(model, scene, tc.RandomCoupling("none"), seed=n).snapshots[0] for n, scene in enumerate(scenes)
    ]
    data = np.stack(ideal) * GAINS[:, None]
    for name, snapshots in (("r1.npz", data[:3]), ("r2.npz", data[3]), ("r3.npz", data[4])):
        np.savez(name, snapshots=snapshots, positions_m=model.positions_m, frequencies_hz=model.frequencies_hz)
    return ["r1.npz", "r2.npz", "r3.npz"]


def test_azimuths_label_the_captures_in_order_past_a_bad_one(cli, references):
    arrays = dict(np.load("r1.npz"))
    arrays["snapshots"][1, 0, 0, 0] = np.nan
    np.savez("r1.npz", **arrays)
    done = cli("calibrate", *references, "--azimuth", *ANGLES, "--coupling", "gain-phase", "-o", "c", "--plot", "c.png")
    assert "r1.npz: capture 1 holds" in done.err and Path("c.png").read_bytes().startswith(b"\x89PNG")
    model = tc.load_capture("r2.npz").model(tc.load_calibration("c"))
    gains = (model.response([20.0]) / model.steering([20.0]))[0, :, 0]
    np.testing.assert_allclose(gains / gains[0], GAINS, atol=0.02)
    assert (
        "2 angles for 5 captures in 3 files"
        in cli("calibrate", *references, "--azimuth", "1,2", "-o", "c", status=2).err
    )


def test_calibrate_keeps_a_backup_of_a_capture(cli, references):
    cli("simulate", "-o", "c.npz", *SMALL)
    simulated = Path("c.npz").read_bytes()
    words = ("calibrate", "r2.npz", "r3.npz", "--azimuth", "35,50", "--coupling", "gain-phase", "-o", "c.npz")
    assert "c.npz.backup1" in cli(*words).out and "backup" not in cli(*words).out
    assert Path("c.npz.backup1").read_bytes() == simulated


def test_an_empty_calibration_is_not_written(cli, references, monkeypatch):
    empty = tc.Calibration([0, 1], [1e8], description="none")
    monkeypatch.setattr(command, "calibrate", lambda *_, **__: SimpleNamespace(calibration=empty))
    assert "--azimuth" in cli("calibrate", *references, "-o", "c.npz", status=2).err
    assert not Path("c.npz").exists()


def test_the_plot_shows_each_channels_gain_and_phase(tmp_path, monkeypatch):
    drawn = []
    monkeypatch.setattr(Figure, "savefig", lambda drawing, path, **_: (drawn.append(drawing), path.touch()))
    matrix = np.diag(GAINS * [1, 1, 2, 1, 1, 1])
    plot_calibration(tc.Calibration(0.1 * np.arange(6), [1e9], matrix=matrix[None]), tmp_path / "a.png")
    gains, phases, _ = drawn[0].axes
    np.testing.assert_allclose(gains.lines[0].get_ydata(), [0, 0, 6.02, 0, 0, 0], atol=0.01)
    np.testing.assert_allclose(phases.lines[0].get_ydata(), np.angle(GAINS, deg=True), atol=1e-6)


@pytest.mark.parametrize("word", ["trials=1000", "array.elements=100000"])
def test_a_simulation_that_will_not_fit_is_refused_at_once(cli, monkeypatch, word):
    monkeypatch.setattr(memory, "available_bytes", lambda: 3 * 2**30)
    (line,) = cli("simulate", "-o", "a.npz", word, status=2).err.splitlines()
    assert "3.00 GiB is free" in line and word.partition("=")[0] in line


def test_a_failed_allocation_gets_one_line(cli, references, monkeypatch):
    monkeypatch.setattr(command, "calibrate", lambda *_, **__: np.empty(2**60, "u1"))
    (line,) = cli("calibrate", *references, "-o", "c.npz", status=2).err.splitlines()
    assert "out of memory" in line
