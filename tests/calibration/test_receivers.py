"""Calibrating a receiver: through a splitter, from tones, and with the virtual elements of a radar."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure

import torchcream as tc
from torchcream.experiments.calibration_plot import plot_calibration
from torchcream.model.geometry import circle_positions
from torchcream.model.manifold import Manifold

RING, DETUNING = circle_positions(5, 0.235), np.linspace(-1, 1, 21)
MODEL = tc.ArrayModel(RING, 433e6 + 0.5e6 * DETUNING)


def channels(seed, delay_samples):
    random = np.random.default_rng(seed)
    phases = random.uniform(-np.pi, np.pi, 5) + np.pi * delay_samples * random.uniform(-1, 1, 5) * DETUNING[:, None]
    return torch.tensor(random.uniform(0.7, 1.3, 5) * np.exp(1j * phases))[..., None]


def received(gains, azimuth_deg, elevation_deg=0.0, filled=slice(None), noise=0.03, snapshots=100):
    azimuth = torch.tensor(azimuth_deg, dtype=torch.float64)[:, None]
    random = np.random.default_rng(0)
    signal, hiss = (
        torch.tensor(random.normal(size=(len(azimuth), 21, rows, snapshots, 2)) @ [1, 1j]) for rows in (1, 5)
    )
    data = noise * hiss
    data[:, filled] += (5**0.5 * MODEL.steering(azimuth, elevation_deg) * signal)[:, filled]
    return tc.Capture(gains * data, MODEL.frequencies_hz, RING, None, 299792458, azimuth, elevation_deg + 0 * azimuth)


def gain_error(fit, gains, rows=slice(None)):
    found = MODEL.with_calibration(fit).response(0, 90)
    return tc.response_error(found[rows], gains[rows]).max()


@pytest.fixture
def scenes(data):
    return data.parent / "cases" / "scenes"


@pytest.mark.parametrize("delay_samples", [0.5, 6])
def test_no_splitter_calibration_sticks(delay_samples):
    for seed in range(4):
        gains = channels(seed, delay_samples)
        fit = tc.calibrate(received(gains, [0], 90.0))
        assert fit.misfit_after < 1e-4 and gain_error(fit, gains) < 0.003


def test_the_splitter_case(scenes):
    fit = tc.calibrate(scenes / "splitter_reference.npz")
    found = tc.estimate(scenes / "splitter.npz", calibration=fit)
    assert fit.misfit_after < 1e-4 and found.azimuth_deg.tolist() == pytest.approx([133.3], abs=0.3)


def test_a_model_that_leaves_far_more_than_noise_says_so():
    ripple = torch.tensor(np.exp(0.5j * np.sin(9 * DETUNING[:, None] + np.arange(5))))[..., None]
    with pytest.warns(tc.TorchcreamWarning, match=r"leaves \d+ dB more than their noise"):
        tc.calibrate(received(ripple, [0, 70, 140, 200, 290]), "physical")


def test_a_weak_reference_does_not_lean_towards_the_noisiest_channel():
    gains = channels(0, 0) * torch.tensor([1, 1, 2.5, 1, 0.6])[:, None]
    fit = tc.calibrate(received(gains, [0], 90.0, noise=1.0, snapshots=1000))
    assert gain_error(fit, gains) < 0.02


@pytest.mark.filterwarnings("ignore:a source is too faint or too uncertain")
def test_bars_grow_with_the_distance_from_a_tone():
    gains = channels(1, 0.25)
    with pytest.warns(tc.TorchcreamWarning, match="1 of 21 subcarriers"):
        fit = tc.calibrate(received(gains, [0, 90, 180, -90], filled=slice(4, 5)))
    assert fit.measured_hz == pytest.approx((432.7e6, 432.7e6)) and gain_error(fit, gains, [4]) < 0.005
    bars = []
    for place in (4, 7, 19):
        scene = received(gains, [-70, 10, 125], filled=slice(place, place + 1), noise=0.003)
        found = tc.estimate(scene, 1, calibration=fit, coupling="none", elevation_deg=(0, 0))
        covered = (found.azimuth_deg - scene.azimuth_deg).abs() < 2.5 * found.azimuth_std_deg
        # At the far end the phases are off by up to a radian, and a source may jump to another lobe.
        assert covered.sum() >= (2 if place == 19 else 3)
        bars.append(found.azimuth_std_deg.mean())
    assert 30 * bars[0] < 3 * bars[1] < bars[2]
    # An array that keeps to the measured subcarrier has none of that doubt.
    narrow = tc.ArrayModel(RING, [432.7e6], calibration=fit)
    shares = [Manifold(model).response_variances(torch.zeros(1, 1, 2)) for model in (narrow, scene.model(fit))]
    assert shares[0] < 1e-4 and shares[1] > 0.05


def test_the_tone_case(cli, scenes):
    out = cli("calibrate", scenes / "tone_references", "-o", "c.npz").out
    assert "measured at 868.1125 to 868.3 MHz" in out
    (found,) = cli("estimate", scenes / "after_tones.npz", "--calibration", "c.npz", "--json").captures
    assert found["azimuth_deg"] == pytest.approx([-70], abs=0.3)


def test_references_of_noise_alone_are_refused():
    with pytest.raises(tc.CaptureError, match="none rises above the noise"):
        tc.calibrate(received(channels(0, 0), [0, 90], filled=slice(0)))


@pytest.mark.filterwarnings("ignore:the references are only just enough")
def test_the_cascade_case(scenes):
    fit = tc.calibrate(scenes / "cascade_reference.npz")
    found = tc.estimate(scenes / "cascade.npz", 2, calibration=fit, coupling="none")
    assert found.azimuth_deg.tolist() == pytest.approx([-4.97, 29.63], abs=0.05)


def test_virtual_elements_may_share_a_place_and_a_slip_is_told():
    model = tc.ArrayModel((0.15 * np.array([[0], [3]]) + 0.15 * np.arange(4)).ravel(), [1e9])
    assert model.layout.spacing_m == pytest.approx(0.15)
    torch.testing.assert_close(model.coupling_matrix(torch.ones(1)), torch.eye(8))
    with pytest.warns(tc.TorchcreamWarning, match="elements 2 and 3 in the same place"):
        tc.ArrayModel(0.15 * np.array([0, 1, 2, 2, 4, 5, 6, 7]), [1e9])


def test_a_calibration_supplies_the_positions(cli):
    gains = channels(2, 0.5)
    tc.save_calibration("c.npz", tc.calibrate(received(gains, [0], 90.0)))
    np.savez("bare.npz", snapshots=received(gains, [40]).snapshots[0], frequencies_hz=MODEL.frequencies_hz)
    words = ("estimate", "bare.npz", "--sources", 1, "--coupling", "none", "--json")
    assert cli(*words, "--calibration", "c.npz").captures[0]["azimuth_deg"] == pytest.approx([40], abs=0.1)
    assert tc.estimate("bare.npz", 1, calibration="c.npz", coupling="none").azimuth_deg == pytest.approx(40, abs=0.1)
    assert "no positions_m" in cli(*words, status=2).err
    assert "another geometry" in cli(*words, "--calibration", "c.npz", "--spacing", 0.2, status=2).err


@pytest.mark.filterwarnings("ignore:the array model does not fit")
def test_the_plot_shows_the_errors_and_the_references(tmp_path, monkeypatch):
    drawn = []
    monkeypatch.setattr(Figure, "savefig", lambda drawing, path, **_: (drawn.append(drawing), path.touch()))
    references = received(channels(3, 0) ** 0.1, [-120, -30, 45, 160])
    fit = tc.calibrate(references, "gain-phase")
    plot_calibration(fit.calibration, tmp_path / "a.png", fit.measured_hz, fit.references_deg)
    predicted, bars, before, after, _ = drawn[0].axes[2].lines
    order = before.get_xdata().argsort()
    np.testing.assert_allclose(before.get_xdata()[order], [-120, -30, 45, 160])
    found = tc.estimate(replace(references, azimuth_deg=None, elevation_deg=None), 1, coupling="none")
    errors = (found.azimuth_deg - references.azimuth_deg).abs()[:, 0]
    np.testing.assert_allclose(before.get_ydata()[order], errors, atol=0.05)
    np.testing.assert_allclose(np.interp([-120, -30, 45, 160], *predicted.get_data()), errors, atol=0.05)
    assert after.get_ydata().max() < 0.1 and bars.get_ydata().max() < 0.1


def test_coupling_is_found_under_any_phases():
    coupling = torch.linalg.inv(MODEL.coupling_matrix(torch.tensor([1, 0.2 - 0.1j, 0.05j], dtype=torch.complex128)))
    for seed in range(3):
        references = received(1, [-150, -80, 0, 50, 120], noise=0)
        hiss = received(1, [0] * 5, filled=slice(0), noise=0.01).snapshots
        data = (channels(seed, 1) * (coupling @ references.snapshots) + hiss)[:, ::10]
        references = replace(references, snapshots=data, frequencies_hz=MODEL.frequencies_hz[::10])
        assert tc.calibrate(references, "impedance", gain_phase=True).misfit_after < 1e-5


def test_a_small_error_in_one_direction_at_one_frequency_needs_the_users_word():
    whole = received(channels(0, 0) ** 0.1, [30])
    reference = replace(whole, snapshots=whole.snapshots[:, :1], frequencies_hz=whole.frequencies_hz[:1])
    with pytest.warns(tc.TorchcreamWarning, match="give --coupling gain-phase"):
        assert tc.calibrate(reference).calibration.description == "none"
    assert gain_error(tc.calibrate(whole), channels(0, 0) ** 0.1) < 0.003
