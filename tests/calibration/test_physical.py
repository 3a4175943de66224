"""Calibrating dipoles, whose coupling comes from their mutual impedances and not from the fitted basis."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import NO_COUPLING, errors_deg, rms

import torchcream as tc

pytestmark = pytest.mark.filterwarnings("error::torchcream.errors.TorchcreamWarning")
SCENE = tc.Scene(snr_db=20, signal="passive", min_beamwidths=1)


def line(**options):
    return tc.make_array(**{"elements": 12, "subcarriers": 8, "rf_chains": None} | options)


def dipoles(model, trials, seed, sources=2):
    return tc.simulate(model, replace(SCENE, sources=sources), tc.Dipoles(), trials=trials, seed=seed).capture(model)


def subcarriers(capture, chosen):
    return replace(capture, snapshots=capture.snapshots[:, chosen], frequencies_hz=capture.frequencies_hz[chosen])


def assert_calibrates(fit, scene, gain=8):
    """Far less error than on the ideal array, bars that cover it, and no warning."""
    found = tc.estimate(scene, 2, calibration=fit)
    errors = errors_deg(found, scene)
    assert gain * rms(errors) < rms(errors_deg(tc.Joint(scene.model(), band=1)(scene, 2), scene))
    assert (errors.abs() < 1.96 * found.azimuth_std_deg).double().mean() >= 0.85 and found.reliable.all()


@pytest.mark.parametrize("blind", [False, True], ids=["references", "blind"])
@pytest.mark.parametrize(
    "options", [{}, {"subcarriers": 1}, {"elements": 16, "rf_chains": 4}], ids=["line", "one subcarrier", "combiner"]
)
def test_the_physical_model(options, blind):
    model = line(**options)
    fit = tc.calibrate(dipoles(model, 4, 5, sources=2 if blind else 1), "physical", blind=blind)
    assert_calibrates(fit, dipoles(model, 16, 1))


def test_three_references_serve_64_subcarriers():
    model = line(subcarriers=64)
    references = dipoles(model, 3, 5, sources=1)
    # Each has its own eighth of the subcarriers, and most subcarriers are in none.
    parts = [subcarriers(references[one : one + 1], slice(3 * one, None, 8)) for one in range(3)]
    assert_calibrates(tc.calibrate(parts, "physical"), dipoles(model, 8, 1))


def test_bins_slightly_outside_the_fitted_band():
    model = line(subcarriers=16)
    references, scene = dipoles(model, 4, 5, sources=1), dipoles(model, 12, 1)
    assert_calibrates(tc.calibrate(subcarriers(references, slice(1, -1)), "physical"), scene)
    with pytest.raises(tc.CalibrationError, match="another band"):
        tc.estimate(scene, 2, calibration=tc.calibrate(subcarriers(references, slice(4, -4)), "physical"))


def test_the_noise_of_a_calibration_widens_the_bars_and_is_no_misfit():
    model = line()
    quiet, loud = replace(SCENE, sources=1, snr_db=5), replace(SCENE, snr_db=35)
    flaw = torch.diag(torch.polar(torch.ones(12), torch.arange(12.0).square().sin() / 3)).expand(8, 12, 12)
    true = model.with_calibration(tc.Calibration(model.positions_m, model.frequencies_hz, matrix=flaw))

    def trial(seed, keeps_uncertainty):
        references = tc.simulate(true, quiet, NO_COUPLING, trials=3, seed=seed).capture(model)
        calibration = tc.calibrate(references, "gain-phase").calibration
        calibration.uncertainty = calibration.uncertainty if keeps_uncertainty else None
        scene = tc.simulate(true, loud, NO_COUPLING, seed=seed).capture(model)
        found = tc.Joint(scene.model(calibration), band=1)(scene, 2)
        return errors_deg(found, scene) / found.azimuth_std_deg, found.misfit

    scores, misfits = map(torch.cat, zip(*(trial(seed, True) for seed in range(12)), strict=True))
    assert 0.5 < rms(scores) < 1.4 and misfits.max() < 1.2 and trial(0, False)[1] > 50


def test_frequency_bins_pool_the_subcarriers():
    model = line()
    references = dipoles(model, 3, 5, sources=1)
    pooled = tc.calibrate(references, "impedance", frequency_bins=2).calibration
    torch.testing.assert_close(pooled.frequencies_hz, model.frequencies_hz.view(2, 4).mean(1))
    each = tc.calibrate(references, "impedance").calibration
    assert len(each.frequencies_hz) == 8
    # Four subcarriers behind each fitted frequency leave it nearly what it is in their middle.
    between, own = (torch.linalg.inv(one(pooled.frequencies_hz)[0]) for one in (each, pooled))
    assert tc.response_error(own, between).max() < 0.03


def test_a_calibration_is_interpolated_between_frequencies_of_any_phase():
    """The fit leaves each frequency's matrix with a free factor. Opposite ones would cancel halfway between them."""
    model = line(subcarriers=2, bandwidth_hz=3e9)
    fit = tc.CalibrationFit(dipoles(model, 3, 5, sources=1), "impedance").solve()
    halfway = tc.ArrayModel(model.positions_m, model.frequencies_hz.mean())
    wanted = halfway.with_calibration(fit.calibration()).response([-30, 40])
    fit.coefficients.data[1] *= -1
    assert tc.response_error(halfway.with_calibration(fit.calibration()).response([-30, 40]), wanted).max() < 1e-6


def test_blind_from_the_command_line(cli):
    model = line()
    scene = dipoles(model, 6, 1)
    tc.save_capture("scene.npz", replace(scene, azimuth_deg=None))
    assert "model: physical" in cli("calibrate", "scene.npz", "--coupling", "physical", "-o", "c.npz").out
    done = cli("estimate", "scene.npz", "--calibration", "c.npz", "--json")
    np.testing.assert_allclose([one["azimuth_deg"] for one in done.captures], scene.azimuth_deg, atol=0.04)
    assert not done.err
