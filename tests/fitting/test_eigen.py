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
