import pytest
import torch

import torchcream as tc
from torchcream.fitting.search import Grid
from torchcream.model.manifold import Manifold


@pytest.mark.parametrize(
    "positions_m", [0.14 * torch.arange(37).double(), -0.2 * torch.arange(5).double(), [0, 0.1, 0.5]]
)
def test_the_scan_equals_products_with_the_steering_vectors(positions_m):
    torch.manual_seed(0)
    model = tc.ArrayModel(positions_m, [1e9, 0.7e9])
    rows, grid = torch.randn(3, 2, 2, model.elements, dtype=torch.complex128), Grid(Manifold(model))
    expected = (rows.conj() @ model.steering(grid.points[:, 0].asin().rad2deg())).abs().square().sum((1, 2))
    torch.testing.assert_close(grid.beam_power(rows), expected, rtol=1e-4, atol=1e-4)
