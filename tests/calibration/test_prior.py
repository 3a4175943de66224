"""The prior about the ideal array, and the default calibration on arrays that no coupling matrix describes."""

import numpy as np
import pytest
import torch
from reference_count import chosen, figures
from table_accuracy import observed, responses_of

import torchcream as tc
from torchcream.calibration.prior import Measured, Prior, _Solved
from torchcream.model.chart import unit_vectors
from torchcream.model.table import cloud_kernels

pytestmark = pytest.mark.filterwarnings("ignore::torchcream.errors.TorchcreamWarning")


def normal(*shape, dtype=torch.float64):
    return torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(sum(shape)))


def test_the_kernels_are_those_of_clouds_of_points():
    directions = unit_vectors(torch.tensor([0.0, 15, 40]), torch.tensor([5.0, -20, 0])).double()
    box, sizes = torch.tensor([[0, 4.0, 0], [0, 0, 2], [0, 0, 0]]).double(), torch.tensor([2.0, 0.5]).double()
    own, every = cloud_kernels(directions[:, None], directions, torch.ones(2).double(), sizes, box)
    filling = 2 * torch.rand(100_000, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0)) - 1
    for kernel, points in ((own, 2 * normal(100_000, 3)), (every, filling @ box + 0.5 * normal(100_000, 3))):
        waves = torch.exp(1j * (directions @ points.T))
        torch.testing.assert_close(kernel[:, 0] + 0j, waves @ waves.mH / len(points), atol=0.01, rtol=0)


def test_the_slopes_of_the_evidence_match_finite_differences():
    directions, wave_vectors = unit_vectors(*(30 * normal(2, 7))), 2 * normal(1, 5, 3)
    ratios = 1 + 0.1 * normal(1, 5, 7, dtype=torch.complex128)
    measured = Measured(directions, wave_vectors, ratios, torch.full(ratios.shape, 1e-4, dtype=torch.float64))
    place, step = torch.tensor([-5.0] * 6 + [0.5] * 5).double(), 1e-6 * normal(11)
    low, high = (Prior(at, wave_vectors[0], torch.eye(3).double(), 0).noisy(measured) for at in (place, place + step))
    promised = (_Solved(low, ratios).slopes().conj() * (high - low)).real.sum()
    assert float(_Solved(high, ratios).cost - _Solved(low, ratios).cost) == pytest.approx(float(promised), rel=0.01)


@pytest.mark.parametrize(("name", "count", "most"), [("patches4x4", 50, 0.04), ("module60ghz", 25, 1.0)])
def test_real_arrays_gain_and_their_bars_hold(data, name, count, most):
    before, after, covered = figures(tc.SolvedArray(data / f"{name}.npz"), count, 1)
    assert after < most * before and covered >= 0.88


def test_few_references_do_no_harm(data):
    before, after, _ = figures(tc.SolvedArray(data / "patches4x4.npz"), 3, 0, spread=False)
    assert after <= 1.1 * before


def test_the_stated_error_holds_between_and_beyond_the_references_under_any_gains(data):
    solved = tc.SolvedArray(data / "patches4x4.npz")
    every = responses_of(solved, slice(None))
    every.snapshots.mul_(torch.polar(0.5 + torch.arange(16.0) / 16, torch.arange(16.0) ** 2)[:, None])
    is_left = every.azimuth_deg[:, 0] < 0
    fit = tc.calibrate(observed(every[is_left][::12], 0))
    assert fit.calibration.table is not None and fit.error_after_deg < fit.error_before_deg / 20
    model = every.model(fit.calibration)
    found, true = model.response(every.azimuth_deg, every.elevation_deg).flatten(1), every.snapshots.flatten(1)
    wrong = 1 - (torch.linalg.vecdot(found, true).abs() / found.norm(dim=1) / true.norm(dim=1)).square()
    stated = model.uncertainty.at(model.chart().coordinates(every.azimuth_deg, every.elevation_deg))[:, 0, 0]
    assert stated[~is_left].median() > 20 * stated[is_left].median()
    for rows in (is_left, ~is_left):
        assert 0.2 < (wrong / stated)[rows].mean() < 3


def test_the_printed_errors_are_those_of_estimates(cli, data):
    references = observed(responses_of(tc.SolvedArray(data / "arrays" / "line8_dense.npz"), slice(2, None, 10)), 0)
    tc.save_capture("references.npz", references)
    out = cli("calibrate", "references.npz", "--coupling", "physical", "-o", "c.npz").out
    before, _, after = out.partition("held-out directions: ")[2].split()[:3]
    errors = tc.estimate(references, 1, coupling="none").azimuth_deg - references.azimuth_deg
    assert float(before[:-1]) == pytest.approx(np.sqrt(errors.square().mean().item()), rel=0.1)
    assert 1e-3 < float(after[:-1]) < 0.01


@pytest.mark.parametrize(("name", "count"), [("patches4x4", 25), ("arrays/line16_reflectors", 12)])
def test_an_estimate_does_not_undo_a_table(data, name, count):
    solved = tc.SolvedArray(data / f"{name}.npz")
    every, vectors = responses_of(solved, slice(None)), unit_vectors(*solved.directions_deg.T)
    taken, others = chosen(vectors, count, 1, True)
    fit, scene = tc.calibrate(observed(every[taken], 0)), observed(every[others[:40]], 1)
    errors = []
    for coupling in ("none", "auto"):
        found = tc.estimate(scene, 1, calibration=fit, coupling=coupling)
        errors.append((unit_vectors(found.azimuth_deg, found.elevation_deg)[:, 0] - vectors[others[:40]]).norm())
    assert errors[1] < 1.1 * errors[0]
