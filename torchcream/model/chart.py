"""The coordinates in which directions are searched.

A line array sees one direction cosine and a planar array two; phases are linear in them, and nothing is
singular at endfire. An array that fills space uses azimuth and elevation in radians.
"""

import math

import numpy as np
import torch
from torch import Tensor


def unit_vectors(azimuth_deg: Tensor, elevation_deg: Tensor | None = None) -> Tensor:
    """(..., 3) unit vectors towards the sources."""
    azimuth = torch.deg2rad(azimuth_deg)
    elevation = torch.zeros_like(azimuth) if elevation_deg is None else torch.deg2rad(elevation_deg)
    return torch.stack([elevation.cos() * azimuth.cos(), elevation.cos() * azimuth.sin(), elevation.sin()], -1)


def sphere_tangents(angles: Tensor) -> Tensor:
    """(..., 2, 3) derivatives of the unit vectors at (..., 2) azimuth and elevation, in radians."""
    azimuth_deg, elevation_deg = torch.rad2deg(angles).unbind(-1)
    east = unit_vectors(azimuth_deg + 90) * angles[..., 1:].cos()
    return torch.stack([east, unit_vectors(azimuth_deg, elevation_deg + 90)], -2)


class Chart:
    """Maps (..., A) search coordinates to directions, with A = 1 for a line array and 2 otherwise."""

    def __init__(self, frame: np.ndarray, rank: int, beamwidths: np.ndarray, device: torch.device) -> None:
        self.rank = rank
        self.axes = min(rank, 2)
        self.frame = torch.as_tensor(frame, device=device)
        """(3, 3) rows: the array's own axes, then the side that it faces."""
        self._beamwidths = beamwidths.tolist()
        self.beamwidth = torch.as_tensor(beamwidths, device=device)
        """(A,) wavelength over aperture, in coordinates."""
        self.has_elevation = rank > 1 or abs(frame[0, 2]) > 1e-6

    def coordinates(self, azimuth_deg: Tensor, elevation_deg: Tensor | None = None) -> Tensor:
        if self.rank < 3:
            return self.cosines(azimuth_deg, elevation_deg)
        elevation_deg = torch.zeros_like(azimuth_deg) if elevation_deg is None else elevation_deg
        return torch.deg2rad(torch.stack([azimuth_deg, elevation_deg], -1).double())

    def cosines(self, azimuth_deg: Tensor, elevation_deg: Tensor | None = None) -> Tensor:
        """(..., rank) direction cosines along the array's axes."""
        vectors = unit_vectors(azimuth_deg.double(), None if elevation_deg is None else elevation_deg.double())
        return vectors @ self.frame[: self.rank].T

    def vectors(self, coordinates: Tensor) -> Tensor:
        """(..., 3) vectors towards the sources; longer than 1 for coordinates past endfire."""
        if self.rank == 3:
            return unit_vectors(*torch.rad2deg(coordinates).unbind(-1))
        height = (1 - coordinates.square().sum(-1, keepdim=True)).clamp(min=1e-30).sqrt()
        return coordinates @ self.frame[: self.rank] + height * self.frame[self.rank]

    def tangents(self, coordinates: Tensor) -> Tensor:
        """(..., A, 3) derivatives of `vectors`."""
        if self.rank == 3:
            return sphere_tangents(coordinates)
        room = 1 - coordinates.square().sum(-1, keepdim=True)
        fall = coordinates * room.clamp(min=1e-14).rsqrt() * (room > 0)
        return self.frame[: self.rank] - fall[..., None] * self.frame[self.rank]

    def angles_deg(self, coordinates: Tensor) -> tuple[Tensor, Tensor]:
        """Azimuth and elevation."""
        x, y, z = self.vectors(coordinates).unbind(-1)
        return torch.rad2deg(torch.atan2(y, x)), torch.rad2deg(torch.atan2(z, torch.hypot(x, y)))

    def deviations_deg(self, coordinates: Tensor, covariance: Tensor, finite: bool = False) -> tuple[Tensor, Tensor]:
        """Standard deviations of azimuth and elevation, from the (..., K·A, K·A) covariance of (..., K, A).

        They diverge at endfire. With `finite` they are taken one deviation inside it, which suits an error bar.
        """
        shape = coordinates.shape[-2:]
        blocks = covariance.unflatten(-1, shape).unflatten(-3, shape).diagonal(dim1=-4, dim2=-2).movedim(-1, -3)
        if self.rank < 3:
            spread = blocks.diagonal(dim1=-2, dim2=-1).sum(-1, keepdim=True).sqrt() if finite else blocks.new_zeros(())
            limit = 1 - spread.clamp(1e-14, 0.5)
            coordinates = coordinates * (limit / coordinates.norm(dim=-1, keepdim=True)).clamp(max=1)
        x, y, _ = self.vectors(coordinates)[..., None, :].unbind(-1)
        dx, dy, dz = self.tangents(coordinates).unbind(-1)
        level = (x * x + y * y).clamp(min=1e-30)
        jacobian = torch.stack([(x * dy - y * dx) / level, dz / level.sqrt()], -2)
        deviations = torch.rad2deg(((jacobian @ blocks) * jacobian).sum(-1).clamp(min=0).sqrt())
        return deviations[..., 0], deviations[..., 1]

    def mesh(self, points_per_beamwidth: float) -> tuple[Tensor, Tensor]:
        """A regular (rows, columns, A) search mesh, one row for a line, and which of its points are directions."""
        spans = [math.pi, math.pi / 2] if self.rank == 3 else [1.0] * self.axes
        least = 64 if self.axes == 1 else 24
        axes = []
        for span, beamwidth in zip(spans, self._beamwidths, strict=True):
            count = max(least, math.ceil(2 * span * points_per_beamwidth / beamwidth))
            centres = torch.arange(count, dtype=torch.float64, device=self.frame.device) + 0.5
            axes.append(span * (2 * centres / count - 1))
        mesh = torch.stack(torch.meshgrid(*axes, indexing="xy"), -1).reshape(-1, len(axes[0]), self.axes)
        reach = 1 + 1 / min(len(axis) for axis in axes) if self.rank == 2 else math.inf
        return mesh, mesh.norm(dim=-1) <= reach
