import json

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchcream as tc


@pytest.mark.parametrize("kind", ["deterministic", "stochastic"])
def test_narrowband_bounds_match_doatools(data, kind):
    for case in json.loads((data / "narrowband_crb.json").read_text()):
        model = tc.make_array(elements=case["elements"], subcarriers=1, rf_chains=None)
        bound = tc.cramer_rao_bound(
            model,
            case["azimuth_deg"],
            source_covariance=case["elements"] * np.array(case["source_covariance"]),
            noise_variance=case["noise_variance"],
            snapshots=case["snapshots"],
            kind=kind,
        )
        np.testing.assert_allclose(bound.azimuth_std_deg.deg2rad().square(), case[f"{kind}_rad2"], rtol=1e-6)


@pytest.mark.parametrize("kind", ["deterministic", "known-coupling", "stochastic"])
@pytest.mark.parametrize(
    "array",
    [
        {"elements": 20, "rf_chains": None},
        {"elements": 12, "rf_chains": 4, "outputs": 9},
        {"elements": 12, "rf_chains": None, "shape": "rectangle", "rows": 3},
    ],
)
def test_bounds_match_a_brute_force_fisher_matrix(kind, array):
    torch.manual_seed(0)
    model, noise, count = tc.make_array(subcarriers=2, **array), 0.3, 4
    planar = "rows" in array
    angles_deg = torch.tensor([[-20.0, 35.0], [10.0 * planar, -25.0 * planar]], dtype=torch.float64)
    lags, signals = 0.4 * torch.randn(2, 2, 2, dtype=torch.complex128), torch.randn(2, 2, count, dtype=torch.complex128)
    weights = torch.eye(model.elements, dtype=torch.complex128) if model.combiner is None else model.combiner.matrix
    whitener = torch.linalg.cholesky(weights.mH @ weights).inverse()

    def coupling(lags):
        return torch.nn.functional.pad(lags, (1, 0), value=1)

    def observe(angles_deg, lag_pairs, signal_pairs, noise):
        own = lags if kind == "known-coupling" else torch.view_as_complex(lag_pairs)
        response = model(angles_deg[0], angles_deg[1] if planar else None, coupling(own))
        mean = whitener @ response @ torch.view_as_complex(signal_pairs)
        return torch.view_as_real(
            mean @ mean.mH / count + noise * torch.eye(model.outputs) if kind == "stochastic" else mean
        )

    truth = (
        angles_deg,
        torch.view_as_real(lags),
        torch.view_as_real(signals),
        torch.tensor(noise, dtype=torch.float64),
    )
    value = observe(*truth)
    slopes = torch.cat(
        [part.reshape(*value.shape, -1) for part in torch.func.jacfwd(observe, (0, 1, 2, 3))(*truth)], -1
    )
    slopes = torch.view_as_complex(slopes.movedim(-1, 0).contiguous())
    if kind == "stochastic":
        scaled = torch.view_as_complex(value).inverse() @ slopes
        fisher = count * torch.einsum("imab,jmba->ij", scaled, scaled).real
    else:
        fisher = 2 / noise * (slopes.flatten(1).conj() @ slopes.flatten(1).T).real
    expected = torch.linalg.pinv(fisher, rtol=1e-12, hermitian=True).diagonal().sqrt()
    options = {"source_covariance": signals @ signals.mH / count, "noise_variance": noise, "snapshots": count}
    bound = tc.cramer_rao_bound(model, *angles_deg, **options, coupling=coupling(lags), kind=kind)
    assert_close(bound.azimuth_std_deg, expected[:2], rtol=1e-6, atol=0)
    if planar:
        assert_close(bound.elevation_std_deg, expected[2:4], rtol=1e-6, atol=0)
