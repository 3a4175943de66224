import numpy as np
import pytest
import torch
from scipy.linalg import circulant, toeplitz
from scipy.special import diric
from torch.testing import assert_close

import torchcream as tc

C = 299_792_458.0


def test_steering_follows_the_convention():
    positions_m = np.random.default_rng(0).uniform(0, 0.4, (5, 3))
    model = tc.ArrayModel(positions_m, [1e9, 0.9e9])
    azimuth, elevation = np.radians([130, -20])
    towards = np.array([np.cos(elevation) * np.cos(azimuth), np.cos(elevation) * np.sin(azimuth), np.sin(elevation)])
    expected = np.exp(2j * np.pi * np.outer([1e9, 0.9e9], positions_m @ towards) / C) / 5**0.5
    np.testing.assert_allclose(model.steering([130.0], [-20.0])[..., 0], expected, atol=1e-12)


def test_beam_split_and_array_gain_match_their_closed_forms(line16):
    ratio = (line16.frequencies_hz / line16.frequencies_hz.max()).numpy()[:, None]
    sine, looks_deg = np.sin(np.radians(50)), np.linspace(-80, 80, 41)
    np.testing.assert_allclose(line16.beam_split([50.0])[:, 0], (ratio - 1) * sine, atol=1e-14)
    split = np.exp(1j * np.pi * np.arange(16) * (ratio - 1) * sine)
    np.testing.assert_allclose(line16.split_matrix([50.0])[..., 0], split, atol=1e-12)
    dirichlet = diric(np.pi * (ratio * sine - np.sin(np.radians(looks_deg))), 16) ** 2
    np.testing.assert_allclose(line16.array_gain([50.0], looks_deg)[..., 0], dirichlet, atol=1e-10)


def test_coupling_is_toeplitz_circulant_or_block_toeplitz():
    c = np.array([1, 0.5j, 0.2, -0.1j])

    def matrix(**shape):
        return tc.make_array(rf_chains=None, **shape).coupling_matrix(torch.tensor(c)).numpy()

    row = np.r_[c, np.zeros(4)]
    np.testing.assert_array_equal(matrix(elements=8), toeplitz(row, row))
    np.testing.assert_array_equal(matrix(shape="circle", elements=9), circulant(np.r_[c, 0, 0, c[:0:-1]]))
    along, across = toeplitz(np.eye(4)[1]), toeplitz(np.eye(3)[1])
    blocks = (
        np.eye(12)
        + c[1] * np.kron(np.eye(3), along)
        + c[2] * np.kron(across, np.eye(4))
        + c[3] * np.kron(across, along)
    )
    np.testing.assert_array_equal(matrix(shape="rectangle", elements=12, rows=3), blocks)


@pytest.mark.parametrize("seed", range(6))
def test_the_output_is_combiner_times_coupling_times_steering(seed):
    torch.manual_seed(seed)
    positions_m = [0.1 * torch.arange(8.0), 0.1 * torch.randperm(8), 0.5 * torch.rand(8, 3)][seed % 3]
    combiner = torch.randn(8, 5, dtype=torch.complex128)
    model = tc.ArrayModel(positions_m, [1e9, 1.1e9], combiner)
    azimuth_deg, coupling = 60 * torch.randn(3, 2), torch.randn(3, 2, 2, 4, dtype=torch.complex128)
    coupled = torch.einsum("bmkij,bmjk->bmik", model.coupling_matrix(coupling), model.steering(azimuth_deg))
    assert_close(model(azimuth_deg, None, coupling), combiner.mH @ coupled)


def test_precision_and_state_dict():
    model, other = tc.make_array(elements=16), tc.make_array(elements=16, combiner_seed=1, spacing_wavelengths=0.4)
    expected = model([20.0])
    other.load_state_dict(model.state_dict())
    assert_close(other([20.0]), expected)
    assert_close(model.float()([20.0]), expected.to(torch.complex64))
    assert model.double()([20.0]).dtype == torch.complex128
    assert model.to("meta")(torch.zeros(3, 2, device="meta")).shape == (3, 64, 16, 2)


def test_the_combiner_is_block_diagonal():
    weights = tc.make_array(elements=16, rf_chains=4, outputs=8).combiner.matrix
    assert_close(weights.abs(), torch.block_diag(*torch.full((4, 4, 2), 0.25, dtype=torch.float64)))
    assert weights.angle().abs().max() <= 1


def test_ambiguous_directions_give_the_same_response():
    model = tc.make_array(
        shape="rectangle", elements=16, rows=4, spacing_wavelengths=0.9, subcarriers=1, rf_chains=None
    )
    azimuth_deg, elevation_deg = torch.tensor([[40.0], [30.0]], dtype=torch.float64)
    found = tc.ambiguities(model, azimuth_deg, elevation_deg)
    others = torch.cat([found["mirror_deg"], found["grating_deg"][0]])
    others = others[others.isfinite().all(-1)]
    assert len(others) == 4
    assert_close(model.steering(*others.T), model.steering(azimuth_deg, elevation_deg).expand(-1, -1, 4))


def test_a_calibration_is_interpolated_and_refused_elsewhere():
    positions_m = 0.1 * np.arange(4)
    calibration = tc.Calibration(positions_m, [1e9, 2e9], matrix=np.stack([np.eye(4), 3j * np.eye(4)]))
    model = tc.ArrayModel(positions_m, [1.25e9], calibration=calibration)
    assert_close(model([10.0]), (0.75 + 0.75j) * model.steering([10.0]))
    with pytest.raises(tc.CalibrationError, match="another band"):
        tc.ArrayModel(positions_m, [2.1e9], calibration=calibration)
    with pytest.raises(tc.CalibrationError, match="another geometry"):
        tc.ArrayModel(1.1 * positions_m, [1.5e9], calibration=calibration)
