import pytest
import torch
from torch.testing import assert_close

import torchcream as tc


@pytest.mark.parametrize("sources", [1, 3, 8])
def test_errors_ignore_the_order_of_estimates(sources):
    torch.manual_seed(sources)
    truth = torch.linspace(-179.9, 140, sources, dtype=torch.float64).expand(5, -1)
    errors = torch.rand(5, sources, dtype=torch.float64) - 0.5
    shuffled = ((truth + errors + 180) % 360 - 180)[:, torch.randperm(sources)]
    assert_close(tc.azimuth_errors_deg(shuffled, truth), errors)


def test_response_error_is_the_sine_of_the_angle_at_any_scale():
    turned = torch.tensor([[[0.8], [0.6j]]])
    assert_close(tc.response_error(-7j * turned, torch.tensor([[[1 + 0j], [0]]])), torch.tensor([0.6]))
