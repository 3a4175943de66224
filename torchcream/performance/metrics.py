"""Errors of estimates against the truth."""

import itertools
from typing import Any

import torch
from torch import Tensor

from torchcream._algebra import energy, power
from torchcream._tensors import as_tensor, pick
from torchcream.errors import OptionError
from torchcream.model.chart import unit_vectors
from torchcream.model.view import wrap_deg

_MOST_PERMUTED = 6


def _angles(azimuth_deg: Any, elevation_deg: Any, device: torch.device | None = None) -> tuple[Tensor, Tensor | None]:
    """Azimuths and elevations from arrays, or from an estimate, a capture or trials in the place of the first."""
    if hasattr(azimuth_deg, "azimuth_deg"):
        record, azimuth_deg = azimuth_deg, azimuth_deg.azimuth_deg
        elevation_deg = record.elevation_deg if elevation_deg is None else elevation_deg
    if azimuth_deg is None:
        raise OptionError("there are no known directions to compare with: azimuth_deg is None")
    azimuth = torch.atleast_1d(as_tensor(azimuth_deg)).to(device)
    if azimuth.is_complex():
        raise OptionError("angles must be real")
    azimuth = azimuth if azimuth.is_floating_point() else azimuth.double()
    return azimuth, None if elevation_deg is None else _like(as_tensor(elevation_deg).to(azimuth), azimuth)


def _like(angles_deg: Tensor, other_deg: Tensor) -> Tensor:
    """Angles that serve every capture of a batch, in the other's shape."""
    if angles_deg.shape not in ((), other_deg.shape, other_deg.shape[-1:]):
        raise OptionError(f"cannot match angles of shape {tuple(other_deg.shape)} to {tuple(angles_deg.shape)}")
    return angles_deg.expand_as(other_deg)


def match_sources(
    azimuth_deg: Any, true_azimuth_deg: Any, elevation_deg: Any = None, true_elevation_deg: Any = None
) -> Tensor:
    """(..., K) index of the estimate that goes with each true source, for the least sum of squared angles.

    Angles are tensors or arrays. The first two arguments may also be an `Estimate`, and a `Capture` or `Trials`.
    The truth goes to the estimate's device.
    """
    azimuth_deg, elevation_deg = _angles(azimuth_deg, elevation_deg)
    true_azimuth_deg, true_elevation_deg = _angles(true_azimuth_deg, true_elevation_deg, azimuth_deg.device)
    true_azimuth_deg = _like(true_azimuth_deg, azimuth_deg)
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
    azimuth_deg: Any, true_azimuth_deg: Any, elevation_deg: Any = None, true_elevation_deg: Any = None
) -> Tensor:
    """(..., K) estimate minus truth after the best matching, in the truth's order. Arguments as for `match_sources`."""
    order = match_sources(azimuth_deg, true_azimuth_deg, elevation_deg, true_elevation_deg)
    found_deg = _angles(azimuth_deg, None)[0]
    return wrap_deg(pick(found_deg, order, -1) - _angles(true_azimuth_deg, None, found_deg.device)[0])


def response_error(response: Any, true_response: Any) -> Tensor:
    """(..., K) sine of the angle between (..., M, N, K) responses, as a root mean square over subcarriers.

    It ignores scale, which the data do not determine.
    """
    response = as_tensor(response)
    response = response if response.is_complex() else response.to(torch.complex128)
    true_response = as_tensor(true_response).to(response.device)
    true_response = true_response if true_response.is_complex() else true_response.to(response.dtype)
    if response.ndim < 3 or response.shape[-3:] != true_response.shape[-3:]:
        raise OptionError(
            f"responses must both be (..., M, N, K), not {tuple(response.shape)} and {tuple(true_response.shape)}"
        )
    overlap = power((response.conj() * true_response).sum(-2)) / (energy(response.mT) * energy(true_response.mT))
    return (1 - overlap).clamp(min=0).mean(-2).sqrt()
