"""Fitting in azimuth and elevation, as a calibration does, because its known directions can lie on either side."""

import torch
from torch import Tensor

from torchcream.model.manifold import Manifold

# In the plane of a planar array, the response does not change with elevation at first order.
_LEAST_START_ELEVATION_DEG = 5.0
# A line that is steeper than 45° measures elevation, and not azimuth.
_STEEP = 0.7


def visible_angles(manifold: Manifold) -> tuple[int, ...]:
    """Which of azimuth (0) and elevation (1) the array measures."""
    return (0, 1) if manifold.layout.rank > 1 else (int(abs(manifold.layout.frame[0, 2]) > _STEEP),)


def start_angles(manifold: Manifold, azimuth_deg: Tensor, elevation_deg: Tensor | None) -> Tensor:
    """(..., 2) radians from which a fit can move in both angles."""
    elevation_deg = torch.zeros_like(azimuth_deg) if elevation_deg is None else elevation_deg
    if manifold.layout.rank == 2 and abs(manifold.layout.frame[2, 2]) > 0.99:
        elevation_deg = elevation_deg.clamp(min=_LEAST_START_ELEVATION_DEG)
    return torch.stack([azimuth_deg, elevation_deg], -1).deg2rad()
