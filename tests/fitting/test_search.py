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


@pytest.mark.parametrize("missing", [0, 5])
def test_a_panel_is_scanned_along_one_axis_at_a_time(missing):
    generator = torch.Generator().manual_seed(0)
    whole = tc.make_array(shape="rectangle", elements=96, rows=8, subcarriers=2, rf_chains=None)
    # Whole rows go, so that the panel keeps its axes, and the others are shuffled.
    heights_m = whole.positions_m[:, 2]
    kept_m = whole.positions_m[heights_m != heights_m.unique()[missing]]
    manifold = Manifold(tc.ArrayModel(kept_m[torch.randperm(84, generator=generator)], whole.frequencies_hz))
    rows, grid = torch.randn(3, 2, 2, 84, dtype=torch.complex128, generator=generator), Grid(manifold)
    expected = (rows.conj() @ manifold.steering(grid.points[None]).mT).abs().square().sum((1, 2))
    assert grid._lattice is not None
    torch.testing.assert_close(grid.beam_power(rows), expected, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("shape", [{}, {"shape": "rectangle", "rows": 8}])
def test_a_summit_lies_far_closer_to_the_source_than_the_mesh_does(shape):
    manifold = Manifold(tc.make_array(elements=64, subcarriers=4, rf_chains=None, **shape))
    truth = (
        torch.rand(20, 1, manifold.chart.axes, dtype=torch.float64, generator=torch.Generator().manual_seed(0)) - 0.5
    )
    grid = Grid(manifold)
    spectrum = grid.beam_power(manifold.response(truth))
    found = grid.summits(spectrum, grid.peaks(spectrum, 1)[0])
    assert ((found - truth) / manifold.chart.beamwidth).abs().max() < 0.01
