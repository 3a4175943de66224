import pytest
import torch
from helpers import NO_COUPLING, bound_deg
from torch.testing import assert_close

import torchcream as tc


@pytest.mark.parametrize("signal", ["echo", "precoded-echo", "passive"])
def test_a_trial_depends_on_its_seed_and_index_alone(signal):
    model, scene = tc.make_array(elements=16, subcarriers=4), tc.Scene(signal=signal)
    batch = tc.simulate(model, scene, trials=5, seed=3)
    assert_close(tc.simulate(model, scene, trials=[3], seed=3).snapshots[0], batch.snapshots[3])
    assert not torch.allclose(tc.simulate(model, scene, trials=[3], seed=4).snapshots[0], batch.snapshots[3])


@pytest.mark.parametrize("signal", ["echo", "passive"])
def test_snr_is_that_of_one_element(line16, signal):
    trials = tc.simulate(line16, tc.Scene(sources=1, snr_db=3, signal=signal), NO_COUPLING, trials=20)
    assert float(trials.snapshots.abs().square().mean()) == pytest.approx(1 + 10**-0.3, rel=0.02)


def test_an_echo_has_the_covariance_of_the_papers_model():
    model = tc.make_array(elements=8, subcarriers=1, rf_chains=4)
    trials = tc.simulate(model, tc.Scene(sources=1, snapshots=200_000, snr_db=0))
    response = model.response(trials.azimuth_deg, None, trials.coupling)[0, 0]
    channel, combiner = 8**0.5 * response @ response.T, model.combiner.matrix
    expected = combiner.mH @ (channel @ channel.mH + torch.eye(8)) @ combiner
    snapshots = trials.snapshots[0, 0].to(torch.complex128)
    assert (snapshots @ snapshots.mH / 200_000 - expected).norm() < 0.01 * expected.norm()


def test_angles_and_coupling_keep_their_limits(line16):
    trials = tc.simulate(line16, tc.Scene(sources=4, snapshots=1, min_separation=0.2), trials=50)
    assert trials.azimuth_deg.abs().max() <= 60
    assert trials.azimuth_deg.deg2rad().sin().diff().min() >= 0.2
    assert_close(trials.coupling[..., 1].abs().sum(-1), torch.full((50, 16), 3.5, dtype=torch.float64))
    smooth = tc.simulate(line16, None, tc.RandomCoupling("smooth"), trials=10).coupling
    assert smooth.diff(dim=1).abs().max() < 0.2 < trials.coupling.diff(dim=1).abs().mean()


@pytest.mark.parametrize("options", [{"snr_db": "x"}, {"azimuth_deg": [1]}, {"sources": 30, "min_separation": 0.2}])
def test_an_impossible_scene_is_refused(line16, options):
    with pytest.raises(tc.OptionError, match=next(iter(options))):
        tc.simulate(line16, tc.Scene(**options))


@pytest.mark.parametrize("shape", ["line", "circle"])
def test_simulation_and_the_bound_run_on_the_meta_device(shape):
    model = tc.make_array(shape=shape, elements=16).to("meta")
    bound = bound_deg(model, tc.simulate(model, trials=3))
    assert bound.is_meta and bound.shape == (3, 2)
