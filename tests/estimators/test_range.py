import numpy as np
import pytest
import scenes
import torch
from helpers import rms
from scenes import band, line, received, waves
from torch.testing import assert_close

import torchcream as tc

POSITIONS_M, FREQUENCIES_HZ = line(16), band(4)
MODEL = tc.ArrayModel(POSITIONS_M, FREQUENCIES_HZ)


def test_the_wavefront_follows_the_distances():
    ranges_m = np.array([1.5, 6.0])
    expected = waves(POSITIONS_M, FREQUENCIES_HZ, [-30.0, 50.0], ranges_m)
    assert_close(4 * MODEL.steering([-30.0, 50.0], range_m=ranges_m), torch.tensor(expected), atol=1e-6, rtol=0)


def test_the_bound_matches_autograd():
    signals = torch.tensor(scenes.gaussian(np.random.default_rng(0), 4, 2, 5))
    truth = (torch.tensor([-30.0, 20.0]).double(), torch.tensor([2.0, 5.0]).double(), torch.view_as_real(signals))

    def mean(azimuth_deg, range_m, pairs):
        places_m = range_m * torch.stack([azimuth_deg.deg2rad().cos(), azimuth_deg.deg2rad().sin(), 0 * range_m])
        distances_m = (torch.tensor(POSITIONS_M)[:, :, None] - places_m).norm(dim=1)
        phases = (
            -2 * torch.pi * torch.tensor(FREQUENCIES_HZ)[:, None, None] / scenes.LIGHT_MPS * (distances_m - range_m)
        )
        responses = torch.complex(phases.cos(), phases.sin()) * range_m / distances_m / 4
        return torch.view_as_real(responses @ torch.view_as_complex(pairs)).flatten()

    slopes = torch.cat([part.flatten(1) for part in torch.func.jacfwd(mean, (0, 1, 2))(*truth)], 1)
    expected = (2 / 0.1 * slopes.T @ slopes).inverse().diagonal().sqrt()
    options = {"source_covariance": signals @ signals.mH / 5, "noise_variance": 0.1, "snapshots": 5}
    bound = tc.cramer_rao_bound(MODEL, truth[0], range_m=truth[1], **options)
    assert_close(torch.cat([bound.azimuth_std_deg, bound.range_std_m]), expected[:4], rtol=1e-6, atol=0)


def test_a_near_and_a_far_source_in_one_capture():
    responses = waves(POSITIONS_M, FREQUENCIES_HZ, [-30.0, 20.0], np.array([3.0, 1e7]))
    found = tc.estimate(scenes.capture(received(np.random.default_rng(0), responses, 15, captures=12), POSITIONS_M))
    assert (found.sources == 2).all() and found.reliable.all() and found.range_m[:, 1].isinf().all()
    assert 0.5 < rms((found.range_m[:, 0] - 3) / found.range_std_m[:, 0]) < 1.6
    assert 0.5 < rms((found.azimuth_deg - torch.tensor([-30, 20])) / found.azimuth_std_deg) < 1.6


def test_two_sources_at_one_angle():
    responses = waves(POSITIONS_M, FREQUENCIES_HZ, [10.0, 10.0], np.array([2.0, 4.0]))
    found = tc.Joint(MODEL)(received(np.random.default_rng(0), responses, 20, captures=3))
    assert_close(found.range_m.sort().values, torch.tensor([2.0, 4.0]).double().expand(3, 2), rtol=0.02, atol=0)


def test_far_sources_are_given_no_range():
    responses = waves(POSITIONS_M, FREQUENCIES_HZ, [-30.0, 20.0])
    assert tc.Joint(MODEL)(received(np.random.default_rng(0), responses, 10, captures=40), 2).range_m.isinf().all()


@pytest.mark.parametrize("method", ["bsc", "cream"])
def test_the_music_family_finds_a_range(method):
    snapshots = received(np.random.default_rng(0), waves(POSITIONS_M, FREQUENCIES_HZ, [25.0], 3.0), 30, captures=1)
    found = tc.estimate(scenes.capture(snapshots[0], POSITIONS_M), 1, method, near_field=True)
    assert found.azimuth_deg.item() == pytest.approx(25, abs=0.05) and found.range_m.item() == pytest.approx(
        3, abs=0.05
    )


def test_near_sources_are_counted_through_the_papers_coupling():
    model = tc.make_array(elements=64, subcarriers=8)
    scene = tc.Scene(azimuth_deg=[20, 20], range_m=[0.25, 0.4], snr_db=30, signal="passive")
    found = tc.estimate(tc.simulate(model, scene, trials=2))
    assert (found.sources == 2).all() and found.reliable.all()
    torch.testing.assert_close(found.range_m.sort().values, torch.tensor([[0.25, 0.4]] * 2).double(), rtol=0.01, atol=0)
