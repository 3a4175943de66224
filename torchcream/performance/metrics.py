"""Errors of estimates against the truth."""

import itertools

import torch
from torch import Tensor

from torchcream._algebra import energy, power
from torchcream._tensors import pick
from torchcream.errors import OptionError
from torchcream.model.chart import unit_vectors
from torchcream.model.view import wrap_deg

_MOST_PERMUTED = 6


def match_sources(
    azimuth_deg: Tensor,
    true_azimuth_deg: Tensor,
    elevation_deg: Tensor | None = None,
    true_elevation_deg: Tensor | None = None,
) -> Tensor:
    """(..., K) index of the estimate that goes with each true source, for the least sum of squared angles."""
    if azimuth_deg.shape != true_azimuth_deg.shape:
        raise OptionError(
            f"cannot match estimates of shape {tuple(azimuth_deg.shape)} to {tuple(true_azimuth_deg.shape)}"
        )
    if elevation_deg is None or true_elevation_deg is None:
        elevation_deg = true_elevation_deg = None
    found = unit_vectors(azimuth_deg, elevation_deg)[..., None, :, :]
    chord = (unit_vectors(true_azimuth_deg, true_elevation_deg)[..., None, :] - found).norm(dim=-1)
    cost = (chord / 2).clamp(max=1).asin().square().nan_to_num(10.0).detach()
    sources = cost.shape[-1]
    if sources <= _MOST_PERMUTED:
        orders = torch.tensor(list(itertools.permutations(range(sources))), dtype=torch.long, device=cost.device)
        return orders[cost[..., torch.arange(sources, device=cost.device), orders].sum(-1).argmin(-1)]
    from scipy.optimize import linear_sum_assignment

    best = [linear_sum_assignment(one)[1].tolist() for one in cost.reshape(-1, sources, sources).cpu().numpy()]
    return torch.tensor(best, device=cost.device).reshape(azimuth_deg.shape)


def azimuth_errors_deg(
    azimuth_deg: Tensor,
    true_azimuth_deg: Tensor,
    elevation_deg: Tensor | None = None,
    true_elevation_deg: Tensor | None = None,
) -> Tensor:
    """(..., K) estimate minus truth after the best matching, in the truth's order."""
    order = match_sources(azimuth_deg, true_azimuth_deg, elevation_deg, true_elevation_deg)
    return wrap_deg(pick(azimuth_deg, order, -1) - true_azimuth_deg)


def response_error(response: Tensor, true_response: Tensor) -> Tensor:
    """(..., K) sine of the angle between (..., M, N, K) responses, as a root mean square over subcarriers.

    It ignores scale, which the data do not determine.
    """
    overlap = power((response.conj() * true_response).sum(-2)) / (energy(response.mT) * energy(true_response.mT))
    return (1 - overlap).clamp(min=0).mean(-2).sqrt()
