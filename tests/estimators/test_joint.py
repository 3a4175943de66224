from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import NO_COUPLING, bound_deg, errors_deg, rms

import torchcream as tc

SMALL = {"elements": 64, "subcarriers": 8, "rf_chains": None}
RING = {"shape": "circle", "elements": 32, "subcarriers": 8, "rf_chains": None}
CASES = {
    "low SNR": (SMALL, {"snr_db": -10}),
    "high SNR": (SMALL | {"rf_chains": 8}, {"snr_db": 40}),
    "fewer outputs": (SMALL | {"rf_chains": 8, "outputs": 48}, {}),
    "a third of a beamwidth apart": (SMALL, {"separation_deg": 0.6}),
    "near endfire": (SMALL, {"first_azimuth_range_deg": (80, 88)}),
    "four sources": (SMALL, {"sources": 4}),
    "20 dB apart": (SMALL, {"powers_db": (0, -20)}),
    "coherent": (SMALL, {"signal": "passive", "correlation": 1.0}),
    "one snapshot": (SMALL, {"sources": 1, "snapshots": 1, "signal": "passive", "snr_db": 20}),
    "rectangle": (SMALL | {"shape": "rectangle", "rows": 8}, {"elevation_range_deg": (-40, 40)}),
    "ring": (RING, {"azimuth_range_deg": (-180, 180), "elevation_range_deg": (10, 60)}),
}


@pytest.mark.parametrize("case", CASES)
def test_joint_reaches_the_bound(case):
    model, scene = tc.make_array(**CASES[case][0]), tc.Scene(**CASES[case][1])
    trials = tc.simulate(model, scene, trials=40)
    found = tc.Joint(model)(trials.snapshots, scene.sources)
    assert 0.7 < rms(errors_deg(found, trials) / bound_deg(model, trials)) < 1.3


def test_error_bars_cover_the_truth():
    model = tc.make_array(elements=32, subcarriers=8, rf_chains=None)
    trials = tc.simulate(model, tc.Scene(snr_db=0), trials=300)
    found = tc.Joint(model)(trials.snapshots, 2)
    assert 0.92 <= (errors_deg(found, trials).abs() < 1.96 * found.azimuth_std_deg).double().mean() <= 0.98
    assert float(found.misfit.median()) == pytest.approx(1, abs=0.1) and found.mismatch.double().mean() < 0.01


@pytest.mark.parametrize(("magnitudes", "band"), [([[0.0]], 1), ([[0.5]], 2), ([[0.6, 0.4, 0.3]], 4)])
def test_the_band_is_chosen_from_the_data(magnitudes, band):
    model = tc.make_array(**SMALL)
    snapshots = tc.simulate(model, None, tc.RandomCoupling(magnitudes=magnitudes), trials=8).snapshots
    assert (tc.Joint(model)(snapshots, 2).band == band).all()
    assert (tc.Joint(model, band=6)(snapshots, 2).band == 6).all()


@pytest.mark.parametrize(
    "scene", [{"sources": 0}, {"sources": 1}, {"sources": 3, "snr_db": -12}, {"signal": "passive", "correlation": 1.0}]
)
def test_sources_are_counted(scene):
    model = tc.make_array(**SMALL | {"subcarriers": 16})
    trials = tc.simulate(model, tc.Scene(**scene), trials=6)
    assert (tc.Joint(model)(trials.snapshots).sources == trials.azimuth_deg.shape[1]).all()


@pytest.mark.parametrize("noise", ["unequal", "correlated", "one loud channel"])
def test_noise_that_is_not_white_is_not_counted(line16, noise):
    snapshots = tc.simulate(line16, tc.Scene(min_separation=0.3), NO_COUPLING, trials=6).snapshots
    white = torch.randn(snapshots.shape, dtype=snapshots.dtype, generator=torch.Generator().manual_seed(0))
    extra = {
        "unequal": white * torch.linspace(0, 0.6, 16)[:, None],
        "correlated": 0.3 * (white + 0.7 * white.roll(1, -2)),
        "one loud channel": white * (torch.arange(16) == 3)[:, None],
    }
    assert (tc.Joint(line16)(snapshots + extra[noise]).sources == 2).all()


def test_a_batch_may_hold_different_counts(line16):
    trials = [tc.simulate(line16, tc.Scene(sources=k, min_separation=0.3)) for k in (2, 0, 1)]
    found = tc.Joint(line16)(torch.cat([one.snapshots for one in trials]))
    assert found.azimuth_deg.isfinite().sum(1).tolist() == found.sources.tolist() == [2, 0, 1]
    assert abs(found.azimuth_deg[2, 0] - trials[2].azimuth_deg) < 0.05


def test_an_array_that_fills_space():
    model = tc.ArrayModel(np.random.default_rng(0).uniform(0, 0.6, (14, 3)), np.linspace(0.9e9, 1e9, 4))
    trials = tc.simulate(model, tc.Scene(azimuth_deg=[-150, 179.9], elevation_deg=[-50, 30]), NO_COUPLING)
    found = tc.Joint(model)(trials.snapshots)
    assert (errors_deg(found, trials).abs() < 3 * bound_deg(model, trials)).all()
    assert (
        (found.elevation_deg.sort().values - trials.elevation_deg).abs().max() < 3 * found.elevation_std_deg.max() < 1
    )


def test_the_default_calibrates_outside_dipoles(data):
    capture = tc.load_capture(data / "dipole16_scene.npz")
    found = tc.estimate(replace(capture, azimuth_deg=None))
    assert (found.sources == 2).all() and found.reliable.all()
    assert rms(errors_deg(found, capture)) < rms(errors_deg(tc.estimate(capture, 2, "bsc"), capture)) / 20


@pytest.mark.filterwarnings("ignore::torchcream.TorchcreamWarning")
def test_bluetooth_azimuths(data):
    captures = [tc.load_capture(path) for path in sorted((data / "bluetooth12").glob("*.npz"))]
    found = [(tc.estimate(capture), capture) for capture in captures]
    errors = [errors_deg(one, capture) for one, capture in found if one.sources == 1]
    assert len(errors) >= len(captures) - 1 and torch.cat(errors).abs().median() <= 2
