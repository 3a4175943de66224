"""Slips that are easily made get a warning or a clear error, and lose nothing."""

from pathlib import Path

import numpy as np
import pytest
import soundfile

import torchcream as tc
from torchcream.experiments import calibration_plot, spectra

ANGLES = np.array([-40, -10, 20, 50])
ARRAY = {"frequencies_hz": 2.4e9 + 1e5 * np.arange(8), "positions_m": 0.06 * np.arange(6)}
SWEEP = ("array=line16", "array.subcarriers=2", "trials=2", "estimators=[capon]")


def write_references(name, angles=ANGLES, filled=slice(None), shape=(-1, 1)):
    random = np.random.default_rng(0)
    paths = np.sin(np.radians(angles))[:, None, None] * ARRAY["positions_m"]
    response = np.exp(2j * np.pi * ARRAY["frequencies_hz"][:, None] * paths / 299792458 + 0.3j * np.arange(6) ** 2)
    snapshots = 0.1 * random.normal(size=(len(angles), 8, 6, 40, 2)) @ [1, 1j]
    snapshots[:, filled] += (response[..., None] * (random.normal(size=(len(angles), 8, 1, 40, 2)) @ [1, 1j]))[
        :, filled
    ]
    np.savez(name, snapshots=snapshots, azimuth_deg=np.reshape(angles, shape), **ARRAY)


def write_channels(names):
    for seed, name in enumerate(names):
        soundfile.write(name, 0.1 * np.random.default_rng(seed).normal(size=2000), 16000)
    return names


@pytest.mark.filterwarnings("error")
def test_channels_in_a_shells_order_are_kept_with_a_warning(cli):
    names = write_channels(["m8.wav", "m9.wav", "m10.wav", "m11.wav"])
    ordered = tc.load_capture(names, spacing_m=0.04).snapshots
    tc.load_capture(names[::-1], spacing_m=0.04)
    with pytest.warns(tc.TorchcreamWarning, match="give their folder"):
        assert tc.load_capture(sorted(names), spacing_m=0.04).snapshots.equal(ordered[:, [2, 3, 0, 1]])


def test_references_in_a_shells_order_bring_a_warning(cli):
    names = ["r10.npz", "r11.npz", "r8.npz", "r9.npz"]
    for name, angle in zip(names, ANGLES, strict=True):
        write_references(name, [angle])
    assert "alphabet" in cli("calibrate", *names, "--azimuth", *ANGLES, "--coupling", "gain-phase", "-o", "c").err


@pytest.mark.parametrize(("count", "sources"), [(3, 3), (6, 1)])
def test_one_angle_for_each_capture_is_told_its_shape(cli, count, sources):
    write_references("a.npz", np.arange(count), shape=-1)
    with pytest.warns(tc.TorchcreamWarning, match=rf"shape \({count}, 1\)"):
        assert tc.load_capture("a.npz").azimuth_deg.shape == (count, sources)


@pytest.mark.filterwarnings("error")
def test_calibrate_takes_paths_and_warns_of_a_tone(cli):
    write_references("a.npz")
    expected = tc.calibrate(tc.load_capture("a.npz"), "gain-phase").misfit_after
    for given in ("a.npz", [Path("a.npz")], "."):
        assert tc.calibrate(given, "gain-phase").misfit_after == pytest.approx(expected)
    write_references("tone.npz", filled=slice(2, 4))
    with pytest.warns(tc.TorchcreamWarning, match=r"2 of 8 subcarriers \(2.4002 to 2.4003 GHz\)"):
        tc.calibrate("tone.npz", "physical")


def test_calibrate_tells_the_measured_band_from_the_extrapolated(cli, monkeypatch):
    write_references("a.npz")
    plots, mark = [], calibration_plot._mark_extrapolated
    monkeypatch.setattr(calibration_plot, "_mark_extrapolated", lambda *given: plots.append(given[0]) or mark(*given))
    out = cli("calibrate", "a.npz", "--coupling", "physical", "-o", "c", "--plot", "c.png").out
    assert "measured at 2.4 to 2.4007 GHz" in out and "extrapolated" in out
    below, above = plots[0].patches
    assert (below.get_y() + below.get_height(), above.get_y()) == pytest.approx((2.4e9, 2.4007e9), abs=1)


@pytest.mark.parametrize("option", [{"spacing_m": "4cm"}, {"start_s": "1s"}, {"band_hz": (500, "5k")}])
def test_units_in_python_are_refused_by_name(option):
    with pytest.raises(tc.OptionError, match=f"{next(iter(option))} must be .*plain number"):
        tc.load_capture("a.wav", **option)


def test_errors_name_a_remedy_that_exists(cli, clean):
    own = ("evaluate", "array=own", "folder=out")
    assert "carrier_hz must" in cli(*own, "array.positions_m=[0,1]", "array.carrier_hz=2.4GHz", status=2).err
    soundfile.write("a.wav", np.zeros((2000, 4)), 16000)
    error = cli(*own, "array.file=a.wav", status=2).err
    assert "array.positions_m" in error and "--" not in error
    np.ones(100, "c8").tofile("raw.cf32")
    assert "SigMF header" in cli("estimate", "raw.cf32", status=2).err
    capture = tc.Capture(**clean)
    with pytest.raises(tc.OptionError, match="give the class Capon"):
        tc.estimate(capture, 2, tc.Capon(capture.model()))


def test_a_report_replaces_only_its_own_commands_files(cli):
    write_references("a.npz", [10])
    Path("out").mkdir()
    mine = ("report.csv", "estimates.csv", "spectra.png", "azimuths.pdf")
    for name in mine:
        Path("out", name).write_text(name)
    compare = ("compare", "a.npz", "--methods", "capon", "-o", "out")
    cli(*compare)
    assert all(Path("out", f"{name}.backup1").read_text() == name for name in mine)
    assert "backup" not in cli(*compare).out
    page, table = Path("out/report.html").read_bytes(), Path("out/report.csv").read_bytes()
    cli("evaluate", *SWEEP, "folder=out")
    assert (Path("out/report.html.backup1").read_bytes(), Path("out/report.csv.backup2").read_bytes()) == (page, table)
    assert "backup" not in cli("report", "out").out


def test_a_plot_of_several_files_names_each(cli, monkeypatch):
    write_references("a.npz", [10])
    write_references("b.npz")
    titles = []
    monkeypatch.setattr(spectra, "_entitle", lambda _, title: titles.append(title))
    cli("estimate", "a.npz", "b.npz", "--method", "capon", "--plot", "a.png")
    assert titles == ["a.npz, capture 0: capon", *(f"b.npz, capture {number}: capon" for number in range(3))]


def test_a_capture_prints_its_shape_elements_and_band(cli):
    write_references("a.npz")
    assert repr(tc.load_capture("a.npz")) == (
        "Capture(snapshots (4, 8, 6, 40), 6 elements, 2.4 to 2.4007 GHz, 1 known direction, torch.complex128 on cpu)"
    )


def test_trials_print_their_sizes(line16):
    trials = tc.simulate(line16, tc.Scene(snapshots=10), trials=3)
    assert (
        repr(trials) == "Trials(3 trials, 2 sources, 16 subcarriers, 16 channels, 10 snapshots, torch.complex64 on cpu)"
    )
    assert repr(trials[0]).startswith("Trials(1 trial, 2 sources,")
