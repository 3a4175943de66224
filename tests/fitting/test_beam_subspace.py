import pytest
import torch

import torchcream as tc
from torchcream._algebra import energy, residual_rows
from torchcream.fitting.beam_subspace import beam_subspace
from torchcream.fitting.eigen import ritz_values
from torchcream.model.manifold import Manifold


def beams_of(snr_db, error_beamwidths=0.0, rf_chains=8):
    model = tc.make_array(elements=64, subcarriers=32, rf_chains=rf_chains)
    trials, manifold = tc.simulate(model, tc.Scene(snr_db=snr_db), trials=4), Manifold(model)
    places = manifold.chart.coordinates(trials.azimuth_deg)
    ideal = manifold.response(places + error_beamwidths * manifold.chart.beamwidth)
    return *beam_subspace(trials.snapshots, manifold.whitener, ideal), manifold.response(places, trials.coupling)


@pytest.mark.parametrize("rf_chains", [8, None])
@pytest.mark.parametrize("snr_db", [-15, 0, 30])
def test_the_weighted_vectors_leave_the_true_responses_by_unit_noise(snr_db, rf_chains):
    subspace, is_good, true = beams_of(snr_db, 0.02, rf_chains)
    assert is_good.all()
    assert energy(residual_rows(true, subspace.weighted())[0]).mean() / 62 == pytest.approx(1, abs=0.04)


def test_beams_that_miss_the_sources_say_so():
    assert not beams_of(-10, 1.0)[1].any()


@pytest.mark.parametrize("snr_db", [-15, 0, 40])
def test_the_quick_route_agrees_with_the_eigenvectors(snr_db):
    model = tc.make_array(elements=64, subcarriers=32)
    snapshots = tc.simulate(model, tc.Scene(snr_db=snr_db), trials=4).snapshots
    quick, exact = (tc.Joint(model)(data, 2) for data in (snapshots, snapshots.to(torch.complex128)))
    assert ((quick.azimuth_deg - exact.azimuth_deg) / exact.azimuth_std_deg).square().mean().sqrt() < 0.25
    torch.testing.assert_close(quick.azimuth_std_deg, exact.azimuth_std_deg, rtol=0.1, atol=0)


def test_a_capture_that_is_not_finite_where_the_scout_does_not_look_gives_nan():
    model = tc.make_array(elements=64, subcarriers=32)
    snapshots = tc.simulate(model, trials=2).snapshots
    snapshots[0, 1, 5, 7] = torch.nan
    assert tc.Joint(model)(snapshots, 2).azimuth_deg.isnan().tolist() == [[True, True], [False, False]]


@pytest.mark.parametrize("powers", [[], [100, 100], [1000, 30, 3, 3]])
def test_lanczos_finds_the_signals_and_the_edge_of_the_noise(powers):
    data = torch.randn(8, 128, 100, dtype=torch.complex64, generator=torch.Generator().manual_seed(0))
    data[:, : len(powers)] *= (1 + torch.tensor(powers)[:, None]).sqrt()
    gram, leading = data.mH @ data, slice(-len(powers) - 1, None)
    ratios = ritz_values(gram, 20)[:, leading] / torch.linalg.eigvalsh(gram)[:, leading]
    assert (ratios.mean(0) - 1).abs().max() < 0.005
