import pytest
import torch
from torch.testing import assert_close

import torchcream as tc
from torchcream.fitting import eigen


@pytest.mark.parametrize("snr_db", [-20, 0, 60])
def test_the_iterated_subspace_equals_the_exact_one(snr_db):
    model = tc.make_array(subcarriers=16)
    snapshots = tc.simulate(model, tc.Scene(snr_db=snr_db)).snapshots
    fast, exact = (tc.Joint(model).subspace(values, 2) for values in (snapshots, snapshots.to(torch.complex128)))
    assert_close(fast.eigenvalues, exact.eigenvalues, rtol=0.03, atol=0)
    assert_close(fast.noise_variance, exact.noise_variance, rtol=0.02, atol=0)
    clear = exact.eigenvalues > 6 * exact.noise_variance[..., None]
    assert (exact.basis.conj() @ fast.basis.mT).norm(dim=-1)[clear].min() > 0.999


def test_what_has_not_converged_falls_back(monkeypatch):
    monkeypatch.setattr(eigen, "_MOST_ITERATIONS", 1)
    noise = torch.randn(1, 3, 40, 50, dtype=torch.complex64, generator=torch.Generator().manual_seed(0))
    assert_close(eigen.iterated_eigenpairs(noise, 2, False)[1], torch.linalg.svdvals(noise.cdouble())[..., :2].square())


@pytest.mark.parametrize(("elements", "snr_db"), [(33, -10), (48, -12), (128, -18)])
def test_covariances_give_the_directions_of_their_snapshots(elements, snr_db):
    model = tc.make_array(elements=elements, subcarriers=8, rf_chains=None)
    scene = tc.Scene(snr_db=snr_db, signal="passive", min_separation=0.3)
    trials = tc.simulate(model, scene, tc.RandomCoupling("none"), trials=6)
    covariances = trials.snapshots @ trials.snapshots.mH / 100
    capture = tc.Capture.from_covariances(covariances, 100, model.frequencies_hz, model.positions_m)
    direct, stored = (tc.Joint(model, coupling="none")(given, 2) for given in (trials.snapshots, capture))
    assert ((direct.azimuth_deg - stored.azimuth_deg).abs() < 0.5 * direct.azimuth_std_deg).all()
    assert ((stored.azimuth_deg - trials.azimuth_deg).abs() < 5 * stored.azimuth_std_deg).all()


@pytest.mark.parametrize("effort", [eigen.QUICK, eigen.THOROUGH])
@pytest.mark.parametrize("column", [0, 17, 39])
def test_the_iteration_finds_a_signal_in_any_one_of_orthogonal_columns(column, effort):
    noise = torch.randn(4, 40, 40, dtype=torch.complex64, generator=torch.Generator().manual_seed(column))
    columns = torch.linalg.qr(noise).Q
    sizes = torch.ones(40).index_fill(0, torch.tensor(column), 3)
    basis, values, _ = eigen.iterated_eigenpairs((columns * sizes)[None], 1, False, effort)
    assert torch.linalg.vecdot(basis[0, :, 0].cfloat(), columns[..., column]).abs().min() > 0.995
    assert_close(values, torch.full_like(values, 9), rtol=0.02, atol=0)


@pytest.mark.parametrize("snr_db", [-12, 20])
def test_conjugate_gradients_give_the_derivatives_of_the_exact_subspace(snr_db):
    model = tc.make_array(elements=48, subcarriers=8)
    snapshots = tc.simulate(model, tc.Scene(snr_db=snr_db)).snapshots
    probe = torch.randn(48, 3, dtype=torch.complex128, generator=torch.Generator().manual_seed(0))

    def gradient(values):
        values = values.clone().requires_grad_()
        rows = tc.Joint(model).subspace(values, 2).weighted()
        return torch.autograd.grad((rows @ probe).abs().square().sum(), values)[0]

    fast, exact = gradient(snapshots), gradient(snapshots.to(torch.complex128))
    assert (fast - exact).norm() < 0.01 * exact.norm()
