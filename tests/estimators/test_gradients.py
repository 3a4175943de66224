from functools import partial

import numpy as np
import pytest
import scenes
import torch
from torch.autograd import gradcheck
from torch.func import functional_call

import torchcream as tc

ESTIMATORS = {
    "bsc": partial(tc.CreamMusic, band=1),
    "mcc": partial(tc.CreamMusic, beam_split=False, band=2),
    "cream": partial(tc.CreamMusic, band=2),
    "cream with a prior": partial(tc.CreamMusic, prior_std=[0.3]),
    "joint": tc.Joint,
}
WEAK = tc.RandomCoupling(magnitudes=[[0.3]])
check = partial(gradcheck, eps=1e-6, atol=1e-6, rtol=1e-3, fast_mode=True)


def setting(snapshots=12, **array):
    model = tc.make_array(**{"elements": 8, "subcarriers": 2, "rf_chains": None, "bandwidth_hz": 6e9} | array)
    scene = tc.Scene(snapshots=snapshots, snr_db=20, azimuth_deg=[-30, 20], elevation_deg=[10 * ("rows" in array)] * 2)
    return model, tc.simulate(model, scene, WEAK, dtype=torch.complex128)


def outputs(found):
    return found.azimuth_deg, found.coupling


@pytest.mark.parametrize("method", ESTIMATORS)
@pytest.mark.parametrize("snapshots", [4, 12])
def test_gradients_to_the_snapshots(method, snapshots):
    model, trials = setting(snapshots)
    estimator = ESTIMATORS[method](model)
    assert check(lambda values: outputs(estimator(values, 2)), trials.snapshots.requires_grad_())


@pytest.mark.parametrize("method", ["cream", "joint"])
@pytest.mark.parametrize(
    "array", [{"rf_chains": 4}, {"elements": 12, "rf_chains": 4, "outputs": 9, "shape": "rectangle", "rows": 3}]
)
def test_gradients_to_the_array_model(method, array):
    model, trials = setting(**array)
    estimator = ESTIMATORS[method](model)

    def run(positions_mm, weights):
        parameters = {"model.positions_m": positions_mm / 1000, "model.combiner.weights": weights}
        return outputs(functional_call(estimator, parameters, (trials.snapshots, 2)))

    assert check(run, ((1000 * model.positions_m).requires_grad_(), model.combiner.weights.clone().requires_grad_()))


@pytest.mark.parametrize("method", ["bsc", "cream", "joint"])
def test_gradients_with_repeated_eigenvalues(method):
    model, trials = setting()
    response = model(trials.azimuth_deg, None, trials.coupling)
    exact = torch.linalg.cholesky(response @ response.mH + 0.01 * torch.eye(8))
    estimator = ESTIMATORS[method](model, **({"band": 2} if method == "joint" else {}))
    assert check(lambda values: estimator(values, 2).azimuth_deg, exact.requires_grad_())


def test_memory_for_the_backward_pass_does_not_grow_with_the_iterations():
    model, trials = setting()

    def saved_values(estimator):
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(lambda t: sizes.append(t.numel()) or t, lambda t: t):
            estimator(trials.snapshots.requires_grad_(), 2)
        return sum(sizes)

    few, many = (saved_values(tc.Joint(model, band=2, max_iterations=n, fixed_iterations=True)) for n in (2, 12))
    assert many == few


@pytest.mark.parametrize("term", ["physical", "channels", "range"])
def test_gradients_through_the_terms(term):
    """The sizes of the priors are held, so the slope is that of the estimate only where the data outweigh them."""
    random, positions_m, frequencies_hz = np.random.default_rng(0), scenes.line(12), scenes.band(4)
    responses = scenes.waves(positions_m, frequencies_hz, [-30.0, 20.0], 3.0 if term == "range" else 1e7)
    if term == "physical":
        responses = scenes.dipoles(positions_m, frequencies_hz) @ responses
    if term == "channels":
        responses = responses * np.exp(0.1 * scenes.gaussian(random, 12, 1))
    snapshots = torch.tensor(scenes.received(random, responses, 30, 12, 1), requires_grad=True)
    joint, nudge = (
        tc.Joint(tc.ArrayModel(positions_m, frequencies_hz)),
        torch.tensor(scenes.gaussian(random, 4, 12, 12)),
    )

    def output(found):
        return (found.range_m if term == "range" else found.azimuth_deg).diff().sum()

    found = joint(snapshots, 2)
    output(found).backward()
    before, after = (output(joint(snapshots.detach() + step * nudge, 2)) for step in (-1e-3, 1e-3))
    assert found.model == [[term]]
    assert float((snapshots.grad.conj() * nudge).real.sum()) == pytest.approx(float(after - before) / 2e-3, rel=0.05)


def test_gradients_through_the_impedances():
    positions_m, frequencies_hz = scenes.line(12), scenes.band(2)
    responses = scenes.dipoles(positions_m, frequencies_hz) @ scenes.waves(positions_m, frequencies_hz, [-30.0, 20.0])
    snapshots = torch.tensor(scenes.received(np.random.default_rng(0), responses, 40, 12, 1), requires_grad=True)
    joint = tc.Joint(tc.ArrayModel(positions_m, frequencies_hz), coupling="impedance")
    assert (joint(snapshots.detach(), 2).band > 1).all()
    assert check(lambda values: joint(values, 2).azimuth_deg, snapshots, eps=1e-4)
