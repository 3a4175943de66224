"""What holds for every estimator."""

from functools import partial

import pytest
import torch
from benchmark import Synchronisations
from helpers import NO_COUPLING
from torch.testing import assert_close

import torchcream as tc

MODEL_BASED = {
    "music": partial(tc.CreamMusic, beam_split=False, band=1),
    "bsc": partial(tc.CreamMusic, band=1),
    "mcc": partial(tc.CreamMusic, beam_split=False),
    "cream": tc.CreamMusic,
    "joint": tc.Joint,
}
ALL = MODEL_BASED | {
    "learned": tc.Learned,
    "cream-warm": tc.WarmStart,
    "joint-warm": partial(tc.WarmStart, solver=tc.Joint),
}
SCENE = tc.Scene(min_separation=0.4)
close = partial(assert_close, rtol=0, atol=2e-3)


@pytest.mark.parametrize("method", ALL)
def test_batch_shape_scale_and_order_do_not_matter(line16, method):
    snapshots, estimator = tc.simulate(line16, SCENE, trials=4).snapshots, ALL[method](line16)
    expected = estimator(snapshots, 2).azimuth_deg
    assert (expected.diff() >= 0).all()
    close(estimator(snapshots.unflatten(0, (2, 2)), 2).azimuth_deg, expected.view(2, 2, 2))
    close(estimator(3e19j * snapshots[2], 2).azimuth_deg, expected[2])
    mirrored = tc.ArrayModel(line16.positions_m.flip(0), line16.frequencies_hz.flip(0))
    close(ALL[method](mirrored)(snapshots.flip(1, 2), 2).azimuth_deg, expected)


@pytest.mark.parametrize("method", ALL)
@pytest.mark.parametrize("size", [{"elements": 16, "subcarriers": 16}, {"subcarriers": 4}])
def test_a_bad_capture_does_not_spoil_its_batch(method, size):
    model = tc.make_array(**size)
    snapshots, estimator = tc.simulate(model, SCENE, trials=3).snapshots, ALL[method](model)
    expected = estimator(snapshots[1], 2)
    snapshots[0, 1, 2, 3], snapshots[2] = torch.nan, 0
    found = estimator(snapshots, 2)
    close(found.azimuth_deg[1], expected.azimuth_deg)
    assert found.azimuth_deg[::2].isnan().all() and not found.resolved[::2].any() and not found.converged[::2].any()


@pytest.mark.parametrize("method", MODEL_BASED)
@pytest.mark.parametrize("shape", [{"shape": "rectangle", "rows": 6}, {"shape": "circle"}])
def test_planar_arrays_give_both_angles(method, shape):
    model = tc.make_array(elements=36, subcarriers=3, bandwidth_hz=1e8, rf_chains=None, **shape)
    trials = tc.simulate(model, tc.Scene(azimuth_deg=[-40, 25], elevation_deg=[20, 45], snr_db=20), NO_COUPLING)
    found = MODEL_BASED[method](model)(trials.snapshots, 2)
    assert_close(found.azimuth_deg, trials.azimuth_deg, rtol=0, atol=0.05)
    assert_close(found.elevation_deg, trials.elevation_deg, rtol=0, atol=0.05)
    assert found.beam_split.shape == (1, 3, 2, 2)


@pytest.mark.parametrize("method", ALL)
def test_modules_run_on_the_meta_device(method):
    model, options = tc.make_array(subcarriers=4), {"fixed_iterations": True, "max_iterations": 2}
    if method.endswith("warm"):
        estimator = tc.WarmStart(model, partial(MODEL_BASED[method.removesuffix("-warm")], **options))
    else:
        estimator = ALL[method](model, **({} if method == "learned" else options))
    found = estimator.to("meta")(tc.simulate(model, trials=3).snapshots, 2)
    assert found.azimuth_deg.is_meta and found.azimuth_deg.shape == (3, 2)


@pytest.mark.parametrize("method", ["cream", "joint"])
def test_a_fixed_iteration_count_gives_the_same_answer(line16, method):
    snapshots = tc.simulate(line16, tc.Scene(azimuth_deg=[-30, 20]), trials=2).snapshots
    fixed = ALL[method](line16, fixed_iterations=True, max_iterations=12)(snapshots, 2)
    assert_close(fixed.azimuth_deg, ALL[method](line16)(snapshots, 2).azimuth_deg, rtol=0, atol=0.02)


@pytest.mark.parametrize("solver", [tc.CreamMusic, tc.Joint])
def test_only_the_tests_for_convergence_wait_for_the_device(solver):
    model = tc.make_array(subcarriers=2)
    snapshots = tc.simulate(model).snapshots

    def waits(steps):
        estimator = tc.WarmStart(model, partial(solver, fixed_iterations=True, max_iterations=steps))
        with Synchronisations() as counter:
            estimator(snapshots, 2)
        return counter.count

    assert 0 < waits(2) == waits(5) < 10


@pytest.mark.parametrize("method", ["cream", "joint", "learned"])
def test_modules_survive_float_and_double(line16, method):
    snapshots, estimator = tc.simulate(line16, SCENE).snapshots, ALL[method](line16)
    expected = estimator(snapshots, 2).azimuth_deg
    close(estimator.float()(snapshots, 2).azimuth_deg, expected)
    close(estimator.double()(snapshots.to(torch.complex128), 2).azimuth_deg, expected)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
@pytest.mark.parametrize("method", ALL)
def test_cuda_agrees_with_the_cpu(method):
    model = tc.make_array(bandwidth_hz=1e9)
    capture = tc.simulate(model, SCENE, trials=4).capture(model)
    found = tc.estimate(capture, 2, method, device="auto")
    assert found.azimuth_deg.is_cuda
    close(found.azimuth_deg.cpu(), tc.estimate(capture, 2, method, device="cpu").azimuth_deg)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
def test_cuda_calibrates_as_the_cpu_does(line16):
    capture = tc.simulate(line16, None, NO_COUPLING, trials=4).capture(line16)
    found, expected = (tc.calibrate(own, "impedance").calibration.matrix.cpu() for own in (capture.to("cuda"), capture))
    close(found, expected)
