from pathlib import Path

import numpy as np
import pytest

import torchcream as tc
from torchcream._devices import resolve_device

# Beam split moves the source at −20° by about 1°, and coupling by 0.3°. The bound's standard deviation is 0.011°.
ERRORS_DEG = {
    "music": (0.8, 1.1),
    "mcc": (0.8, 1.1),
    "bsc": (0.2, 0.4),
    "learned": (0, 0.08),
    "cream": (0, 0.05),
    "cream-warm": (0, 0.05),
    "joint": (0, 0.03),
    "joint-warm": (0, 0.03),
}


@pytest.mark.parametrize("method", ERRORS_DEG)
def test_simulate_then_estimate(cli, method):
    cli("simulate", "array=line16", "-o", "a.npz", "scene.azimuth_deg=[-20,10]", "trials=2", "coupling.strength=0.3")
    captures = cli("estimate", "a.npz", "--method", method, "--json").captures
    least, most = ERRORS_DEG[method]
    assert least <= np.abs(np.subtract([capture["azimuth_deg"] for capture in captures], [[-20, 10]] * 2)).max() < most
    assert np.shape(captures[0]["beam_split"]) == (16, 2, 1) and len(captures[0]["azimuth_std_deg"]) == 2


@pytest.mark.parametrize("array", ["line16", "circle"])
def test_the_table_and_the_plot(cli, array):
    cli(
        "simulate",
        "-o",
        "a.npz",
        f"array={array}",
        "array.subcarriers=4",
        "scene.azimuth_deg=[-20.5,10.5]",
        "snr_db=30",
    )
    out = cli("estimate", "a.npz", "--plot", "a.png").out
    assert float(out.splitlines()[1].split()[2]) == pytest.approx(-20.5, abs=0.01)
    assert ("elevation" in out) == (array == "circle") and "mirror" in out
    assert Path("a.png").read_bytes().startswith(b"\x89PNG")


def test_noise_has_no_sources(cli):
    cli("simulate", "-o", "a.npz", "array=line16", "scene.sources=0")
    assert cli("estimate", "a.npz", "--json", "--plot", "a.png").captures[0]["azimuth_deg"] == []
    assert "none" in cli("estimate", "a.npz").out


def test_wide_spacing_warns_and_lists_the_grating_lobe(cli):
    cli(
        "simulate",
        "-o",
        "a.npz",
        "array=line16",
        "array.spacing_wavelengths=1",
        "array.subcarriers=1",
        "scene.sources=1",
    )
    done = cli("estimate", "a.npz", "--json")
    sines = np.sin(np.radians([done.captures[0]["azimuth_deg"][0], done.captures[0]["grating_deg"][0][0][0]]))
    assert "alias" in done.err and abs(sines[0] - sines[1]) == pytest.approx(1)


BAD_FILES = {
    "not finite": lambda a: {"snapshots": a["snapshots"] * np.where(np.arange(20) == 3, np.nan, 1)},
    "no snapshots": lambda a: {"snapshots": None},
    "no positions_m": lambda a: {"positions_m": None},
    "no frequencies_hz": lambda a: {"frequencies_hz": None},
    "sizes disagree": lambda a: {"positions_m": a["positions_m"][1:]},
    "singular": lambda a: {"combiner": np.ones((12, 12))},
    "must be in Hz": lambda a: {"frequencies_hz": a["frequencies_hz"] / 1e9},
    "in metres": lambda a: {"positions_m": a["positions_m"] * 1e3},
    "object array": lambda a: {"snapshots": np.array([{}, 1], dtype=object)},
    "must be complex": lambda a: {"snapshots": a["snapshots"].real},
    "must hold numbers": lambda a: {"frequencies_hz": np.array(["a"] * 6)},
    "all zero": lambda a: {"snapshots": 0 * a["snapshots"]},
    "same place": lambda a: {"positions_m": 0 * a["positions_m"]},
    "upgrade": lambda a: {"format_version": 7},
}


@pytest.mark.parametrize("cause", BAD_FILES)
def test_a_bad_file_names_its_cause_in_the_command_and_the_library(cli, clean, cause):
    np.savez("a.npz", **{k: v for k, v in (clean | BAD_FILES[cause](clean)).items() if v is not None})
    done = cli("estimate", "a.npz", "--json", status=2)
    with pytest.raises(tc.TorchcreamError, match=cause) as raised:
        tc.estimate(tc.load_capture("a.npz"))
    assert done.err == f"torchcream: error: {raised.value}\n" and done.out == ""


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("estimate a.npz --sources 12", "too many sources"),
        ("estimate a.npz --sources 1000", "too many sources"),
        ("estimate a.npz --sources -1", "sources"),
        ("estimate a.npz --sources 2 --coefficients 11", "more than this array can identify"),
        ("estimate a.npz --method jont", "invalid choice"),
        ("estimate a.npz --coupling gain-phase", "cannot determine"),
        ("estimate a.npz --coupling impedance --method bsc", "joint does"),
        ("estimate a.npz --checkpoint x", "checkpoint"),
        ("estimate a.npz --device cuda:99", "not available"),
        ("estimate a.npz --calibration a.npz", "not a torchcream calibration"),
        ("estimate a.npz --plot a.txt", ".png"),
        ("estimate missing.npz", "no such file"),
        ("calibrate a.npz -o a.npz", "also an input"),
        ("simulate -o a.npz/b.npz array=line16", "cannot write"),
        ("simulate -o b.npz scene.sorces=1", "sorces"),
        ("simulate -o b.npz coupling.strength=x", "strength"),
        ("simulate -o b.npz trials=x", "trials"),
        ("train data.variations.sources=[]", "not empty"),
        ("evaluate estimators=[]", "at least one estimator"),
        ("evaluate snr=3", "snr"),
        ("evaluate estimators=[jont]", "jont"),
        ("evaluate trials=0", "trials"),
        ("train trainer.max_epochs=x", "max_epochs"),
        ("report .", "no results"),
    ],
)
def test_a_bad_option_gets_a_short_message(cli, clean, words, cause):
    np.savez("a.npz", **clean)
    message = cli(*words.split(), status=2).err.splitlines()[-1]
    assert cause in message and len(message) < 300


def test_auto_picks_cuda_where_there_is_one(monkeypatch):
    monkeypatch.setattr("torch.cuda.is_available", lambda: True)
    assert resolve_device("auto").type == "cuda"


def test_the_measured_recording(cli, data):
    done = cli("estimate", data / "microphones8.wav", "--spacing", 0.03, "--speed", 340, "--band", 500, 5000, "--json")
    assert done.captures[0]["azimuth_deg"] == pytest.approx([-28.4], abs=3)


def test_calibrating_from_a_file_of_responses(cli, data):
    assert (
        "40 held-out" in cli("calibrate", data / "dipole16_manifold.npz", "--coupling", "impedance", "-o", "c.npz").out
    )
    captures = cli(
        "estimate", data / "dipole16_scene.npz", "--calibration", "c.npz", "--method", "bsc", "--json"
    ).captures
    assert np.abs([capture["azimuth_error_deg"] for capture in captures]).max() < 0.02
    assert "another geometry" in cli("estimate", data / "microphones8.npz", "--calibration", "c.npz", status=2).err


def test_calibrating_from_coupled_and_uncoupled_responses(cli, line16):
    uncoupled = line16.steering(np.linspace(-80, 80, 30)).mT.numpy()
    array = {"positions_m": line16.positions_m, "frequencies_hz": line16.frequencies_hz}
    np.savez("r.npz", response=uncoupled * np.arange(1, 17), uncoupled_response=uncoupled, **array)
    cli("calibrate", "r.npz", "-o", "c.npz")
    np.testing.assert_allclose(np.load("c.npz")["matrix"][3], np.diag(np.arange(1, 17)), atol=1e-6)
