import csv
import json
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
import soundfile
from helpers import shell
from matplotlib.figure import Figure

import torchcream as tc
from torchcream.cli import estimate as command, quantities
from torchcream.errors import warn_of
from torchcream.experiments.source_plots import draw_track
from torchcream.io import calibrations
from torchcream.methods import METHODS


@pytest.fixture
def calls(monkeypatch):
    """The keyword arguments of each call of `estimate`, which then runs without those about the scene."""
    seen = []

    def spy(capture, **arguments):
        seen.append(arguments | {"capture": capture})
        return tc.estimate(capture, 1, "bsc")

    monkeypatch.setattr(command, "estimate", spy)
    return seen


def test_a_folder_is_listed_in_order_and_a_bad_file_does_not_stop_the_rest(cli, clean):
    Path("runs").mkdir()
    for name in ("runs/r10.npz", "runs/r2.npz"):
        np.savez(name, **clean)
    Path("runs/notes.txt").write_text("not a capture")
    captures = cli("estimate", "runs", "--json", "runs/r2.npz").captures
    assert [Path(capture["file"]).name for capture in captures] == ["r2.npz", "r10.npz", "r2.npz"]
    Path("runs/r1.npz").write_text("")
    done = cli("estimate", "runs", "--json", status=2)
    assert len(json.loads(done.out)["captures"]) == 2 and "r1.npz is empty" in done.err


def test_a_capture_with_nan_is_skipped_and_the_rest_keep_their_numbers(cli, clean):
    snapshots = np.stack([clean["snapshots"]] * 3)
    snapshots[0, 1, 2, 3], snapshots[2, :, 4] = np.nan, 0
    np.savez("a.npz", **clean | {"snapshots": snapshots, "azimuth_deg": [-25, 31]})
    done = cli("estimate", "a.npz", "--json")
    skipped, good, dead = done.captures
    assert skipped["skipped"] and skipped["azimuth_deg"] == [] and "not finite" in skipped["warnings"][0]
    assert set(good) - set(skipped) == {"azimuth_error_deg"} and good["warnings"] == []
    assert "channel 4" in dead["warnings"][0] and dead["azimuth_deg"] == pytest.approx([-25, 31], abs=0.03)
    assert "capture 0: the capture holds" in done.err and "capture 2: channel 4" in done.err
    assert "leaves out 1 of 3 captures and 2 of 6 known sources" in cli("estimate", "a.npz").out


def test_a_general_warning_belongs_to_every_capture(cli, clean, monkeypatch):
    def doubting(capture, **_):
        warnings.warn("all", tc.TorchcreamWarning, stacklevel=1)
        warn_of("second{}", [False, True])
        return tc.estimate(capture, 2, "bsc")

    monkeypatch.setattr(command, "estimate", doubting)
    np.savez("a.npz", **clean | {"snapshots": np.stack([clean["snapshots"]] * 2)})
    assert [one["warnings"] for one in cli("estimate", "a.npz", "--json").captures] == [["all"], ["all", "second"]]
    table = cli("estimate", "a.npz").out
    assert "[1] [2]\n" in table and "\n[1] all\n[2] second\n" in table
    assert "reliable" not in table and "range" not in table


@pytest.mark.parametrize("words", [["estimate", "--method", "bsc"], ["compare", "--methods", "bsc", "-o", "out"]])
def test_a_calibration_is_read_once_for_all_inputs(cli, clean, monkeypatch, words):
    tc.save_calibration("c.npz", tc.Calibration(clean["positions_m"], clean["frequencies_hz"]))
    np.savez("a.npz", **clean)
    np.savez("no_positions.npz", snapshots=clean["snapshots"], frequencies_hz=clean["frequencies_hz"])
    opened, open_arrays = [], calibrations.open_arrays
    monkeypatch.setattr(calibrations, "open_arrays", lambda path: opened.append(path) or open_arrays(path))
    cli(*words, "a.npz", "no_positions.npz", "--calibration", "c.npz", "--sources", 2)
    assert opened == ["c.npz"]


def test_csv_has_the_jsons_values_and_no_formula(cli, clean):
    np.savez("=1+1,a.npz", **clean)
    (capture,) = cli("estimate", "=1+1,a.npz", "--json").captures
    rows = list(csv.DictReader(cli("estimate", "=1+1,a.npz", "--csv").out.splitlines()))
    assert [row["file"] for row in rows] == ["'=1+1,a.npz"] * 2
    assert [float(row["azimuth_deg"]) for row in rows] == capture["azimuth_deg"]
    assert [row["reliable"] for row in rows] == [json.dumps(flag) for flag in capture["reliable"]]
    assert capture["range_m"] == [None, None] and rows[0]["range_m"] == "" and capture["time_s"] is None


def test_the_rmse_scores_elevation_too(cli):
    cli("simulate", "-o", "a.npz", "array=rectangle", "scene=rectangle", "array.subcarriers=2", "coupling=none")
    (capture,) = cli("estimate", "a.npz", "--json", "--coupling", "none").captures
    errors = np.subtract(capture["elevation_deg"], np.load("a.npz")["elevation_deg"])
    assert f"{np.sqrt(np.mean(errors**2)):.3g}° in elevation" in cli("estimate", "a.npz", "--coupling", "none").out


def test_only_the_given_flags_reach_the_library(cli, clean, calls):
    np.savez("a.npz", **clean)
    cli("estimate", "a.npz", "--coupling", "AUTO", "--method", "Joint")
    cli("estimate", "a.npz", "--field-of-view", "-60deg", "60", "--elevation", 0, 0, "--far-field")
    assert set(calls[0]) == {"capture", "method", "device", "precision"} and calls[0]["method"] == "joint"
    assert (calls[1]["field_of_view_deg"], calls[1]["elevation_deg"], calls[1]["near_field"]) == (
        (-60, 60),
        (0, 0),
        False,
    )


def test_noise_is_read_whole_with_the_captures_subcarriers(cli, calls):
    random = np.random.default_rng(0)
    for name, length in (("a.wav", 8000), ("quiet.wav", 24000)):
        soundfile.write(name, 0.1 * random.normal(size=(length, 5)), 16000)
    cli("estimate", "a.wav", "--spacing", "2cm", "--channels", "1-4", "--window", "125ms", "--noise", "quiet.wav")
    capture, noise = calls[0]["capture"], calls[0]["noise"]
    assert capture.snapshots.shape == (4, 127, 4, 14) and noise.snapshots.shape == (127, 4, 186)
    np.testing.assert_array_equal(noise.frequencies_hz, capture.frequencies_hz)


def test_windows_follow_a_source_past_a_silence(cli, line16):
    scenes = [tc.Scene(sources=1, azimuth_deg=[angle], snapshots=20, snr_db=20) for angle in (-10, 0, 30)]
    pieces = [tc.simulate(line16, scene, tc.RandomCoupling("none")).snapshots[0].numpy() for scene in scenes]
    array = {"positions_m": line16.positions_m, "frequencies_hz": line16.frequencies_hz}
    np.savez("a.npz", snapshots=np.concatenate([pieces[0], 0 * pieces[1], pieces[2]], -1), rate_hz=1000, **array)
    captures = cli("estimate", "a.npz", "--window", "20ms", "--json", "--plot", "a.png").captures
    assert [one["time_s"] for one in captures] == [0.01, 0.03, 0.05]
    assert [np.round(one["azimuth_deg"], 1).tolist() for one in captures] == [[-10], [], [30]]
    assert Path("a.png").read_bytes().startswith(b"\x89PNG")


def test_unreliable_points_are_hollow():
    window = {"time_s": 1, "azimuth_deg": [5, 40], "azimuth_std_deg": [1, 2], "reliable": [True, False]}
    plot = Figure().subplots()
    draw_track(plot, [window | {"track": [0, 1]}], "azimuth")
    points = [line for line in plot.lines if line.get_marker() == "o" and len(line.get_ydata())]
    assert {line.get_markerfacecolor(): list(line.get_ydata()) for line in points} == {"C0": [5], "white": [40]}
    assert [bar[:, 1].tolist() for bar in plot.collections[0].get_segments()] == [[4, 6], [38, 42]]


@pytest.mark.parametrize("path", ["a.txt", "a.npz/b.png"])
def test_a_bad_plot_path_still_prints_the_angles(cli, clean, path):
    np.savez("a.npz", **clean)
    done = cli("estimate", "a.npz", "--plot", path, "--json", status=2)
    assert json.loads(done.out)["captures"][0]["sources"] == 2 and path in done.err


def test_quantities():
    assert [quantities.frequency_hz(text) for text in ("2.4GHz", "20M", "1.015 ghz", "5e2")] == [
        2.4e9,
        2e7,
        1.015e9,
        500,
    ]
    assert [quantities.time_s(text) for text in ("20ms", "2min", "3µs", ".5")] == [0.02, 120, 3e-6, 0.5]
    assert quantities.spacing("5cm") == {"spacing_m": 0.05} and quantities.spacing("0.5λ") == {
        "spacing_wavelengths": 0.5
    }
    assert quantities.channels("0,2,5-7") == [0, 2, 5, 6, 7] and quantities.impedance_ohm("30 - 12i ohm") == 30 - 12j


@pytest.mark.parametrize("words", ["--carrier 2,4GHz", "--spacing 5Hz", "--channels 4-1", "--sources two", "--start x"])
def test_a_bad_value_gets_one_line_with_an_example(cli, words):
    (line,) = cli("estimate", "a.npz", *words.split(), status=2).err.splitlines()
    assert words.split()[0] in line and "write it like" in line


def test_help_lists_the_methods_without_importing_torch(tmp_path):
    program = (
        "import atexit, sys; from torchcream.cli.main import main;"
        "atexit.register(lambda: print('torch' in sys.modules)); main(['estimate', '--help'])"
    )
    words = shell([sys.executable, "-c", program], tmp_path).split()
    assert words[-1] == "False" and set(METHODS) <= set(words)
