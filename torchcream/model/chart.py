"""The coordinates in which sources are searched and fitted, and their mesh.

A line array sees one direction cosine and a planar array two; phases are linear in them, and nothing is
singular at endfire. An array that fills space uses azimuth and elevation in radians. For near sources the inverse
of the range follows as one more coordinate, scaled so that its beamwidth is that of the first.

Direction cosines cannot say on which side of the array a source lies. Where the elements' patterns or a measured
table can, the coordinates are angles: both, or the azimuth alone.
"""

import copy
import math
from typing import Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

# Even a small array's mesh has this many points on a line, and along each axis of a plane.
_LEAST_POINTS = {1: 64, 2: 24}
# Directional elements can have lobes that differ by a few percent, which is less than the usual mesh loses. A mesh
# of azimuths alone is cheap, so it is this much denser.
_AZIMUTH_DENSITY = 4
# A small error of the speed or of the coupling moves a source at endfire beyond it, and does no harm.
_BEYOND_DEVIATIONS, _BEYOND_BEAMWIDTHS, _BEYOND_AT_MOST = 4.0, 0.2, 0.07


def unit_vectors(azimuth_deg: Tensor, elevation_deg: Tensor | None = None) -> Tensor:
    """(..., 3) unit vectors towards the sources."""
    azimuth = torch.deg2rad(azimuth_deg)
    elevation = torch.zeros_like(azimuth) if elevation_deg is None else torch.deg2rad(elevation_deg)
    return torch.stack([elevation.cos() * azimuth.cos(), elevation.cos() * azimuth.sin(), elevation.sin()], -1)


def angles_of(vectors: Tensor) -> tuple[Tensor, Tensor]:
    """Azimuth and elevation in degrees of (..., 3) vectors."""
    x, y, z = vectors.unbind(-1)
    return torch.rad2deg(torch.atan2(y, x)), torch.rad2deg(torch.atan2(z, torch.hypot(x, y)))


def sphere_tangents(angles: Tensor) -> Tensor:
    """(..., 2, 3) derivatives of the unit vectors at (..., 2) azimuth and elevation, in radians."""
    azimuth_deg, elevation_deg = torch.rad2deg(angles).unbind(-1)
    east = unit_vectors(azimuth_deg + 90) * angles[..., 1:].cos()
    return torch.stack([east, unit_vectors(azimuth_deg, elevation_deg + 90)], -2)


class Chart:
    """Maps (..., A) coordinates to sources: 1 for a line array and 2 otherwise, and 1 more with range."""

    def __init__(self, frame: np.ndarray, rank: int, beamwidths: np.ndarray, device: torch.device) -> None:
        self.rank = rank
        self.direction_axes = self.axes = min(rank, 2)
        self.frame = torch.as_tensor(frame, device=device)
        """(3, 3) rows: the array's own axes, then the side that it faces."""
        self._beamwidths = beamwidths.tolist()
        self.beamwidth = torch.as_tensor(beamwidths, device=device)
        """(A,) wavelength over aperture, in coordinates."""
        self.has_elevation = rank > 1 or abs(frame[0, 2]) > 1e-6
        self.range_scale_m = 0.0
        """The last coordinate is this over the range; 0 in a chart of far sources."""
        self.has_delay = False
        self.nearest = 0.0
        """That coordinate at the nearest range that is searched."""

    def with_range(self, depth_per_m: float, nearest_m: float) -> Self:
        """The chart of near sources, for an array that resolves steps of `depth_per_m` in inverse range."""
        near = copy.copy(self)
        near.axes, near.range_scale_m = self.direction_axes + 1, self._beamwidths[0] / depth_per_m
        near.nearest = near.range_scale_m / nearest_m
        near.beamwidth = torch.cat([self.beamwidth, self.beamwidth[:1]])
        return near

    def with_delay(self, period: float) -> Self:
        """The chart of paths, whose last coordinate is a delay of either sign that repeats after the `period`."""
        paths = self.with_range(1.0, 1.0)
        paths.nearest, paths.has_delay = period, True
        return paths

    @property
    def has_range(self) -> bool:
        return self.axes > self.direction_axes

    def coordinates(
        self, azimuth_deg: Tensor, elevation_deg: Tensor | None = None, range_m: Tensor | None = None
    ) -> Tensor:
        """(..., A) coordinates of sources, which are far unless their range is given."""
        if self.rank < 3:
            directions = self.cosines(azimuth_deg, elevation_deg)
        else:
            elevation_deg = torch.zeros_like(azimuth_deg) if elevation_deg is None else elevation_deg
            directions = torch.deg2rad(torch.stack([azimuth_deg, elevation_deg], -1).double())
        if range_m is None or not self.has_range:
            return pad(directions, (0, self.axes - self.direction_axes))
        return torch.cat([directions, self.range_scale_m / range_m.expand_as(azimuth_deg)[..., None]], -1)

    def cosines(self, azimuth_deg: Tensor, elevation_deg: Tensor | None = None) -> Tensor:
        """(..., rank) direction cosines along the array's axes."""
        vectors = unit_vectors(azimuth_deg.double(), None if elevation_deg is None else elevation_deg.double())
        return vectors @ self.frame[: self.rank].T

    def vectors(self, coordinates: Tensor) -> Tensor:
        """(..., 3) vectors towards the sources; longer than 1 for coordinates past endfire."""
        coordinates = coordinates[..., : self.direction_axes]
        if self.rank == 3:
            return unit_vectors(*torch.rad2deg(coordinates).unbind(-1))
        height = (1 - coordinates.square().sum(-1, keepdim=True)).clamp(min=1e-30).sqrt()
        return coordinates @ self.frame[: self.rank] + height * self.frame[self.rank]

    def tangents(self, coordinates: Tensor) -> Tensor:
        """(..., A, 3) derivatives of `vectors`."""
        coordinates = coordinates[..., : self.direction_axes]
        if self.rank == 3:
            tangents = sphere_tangents(coordinates)
        else:
            room = 1 - coordinates.square().sum(-1, keepdim=True)
            fall = coordinates * room.clamp(min=1e-14).rsqrt() * (room > 0)
            tangents = self.frame[: self.rank] - fall[..., None] * self.frame[self.rank]
        return pad(tangents, (0, 0, 0, 1)) if self.has_range else tangents

    def directions(self, coordinates: Tensor, slopes: bool) -> Tensor:
        """(..., 1, 3) `vectors`, or with `slopes`, (..., 1 + A, 3) with their `tangents`."""
        vectors = self.vectors(coordinates)[..., None, :]
        return torch.cat([vectors, self.tangents(coordinates)], -2) if slopes else vectors

    def inverse_ranges(self, coordinates: Tensor, slopes: bool) -> Tensor:
        """(..., 1) in 1/m, or with `slopes`, (..., 1 + A) with their derivatives. For a chart with range."""
        values = coordinates[..., -1:]
        if slopes:
            values = pad(pad(values, (0, self.direction_axes)), (0, 1), value=1)
        return values / self.range_scale_m

    def angles_deg(self, coordinates: Tensor) -> tuple[Tensor, Tensor]:
        """Azimuth and elevation."""
        return angles_of(self.vectors(coordinates))

    def ranges_m(self, coordinates: Tensor, covariance: Tensor | None) -> tuple[Tensor, Tensor]:
        """(..., K) ranges and their standard deviations, r²·σ(1/r). Both are infinite for a far source."""
        far = torch.full_like(coordinates[..., 0], torch.inf)
        if not self.has_range:
            return far, far
        is_near = coordinates[..., -1] > 0
        nearness = torch.where(is_near, coordinates[..., -1], 1)
        spread = torch.nan if covariance is None else self.own_blocks(covariance)[..., -1, -1].sqrt()
        range_m = self.range_scale_m / nearness
        return torch.where(is_near, range_m, far), torch.where(is_near, range_m * spread / nearness, far)

    def offsets(self, coordinates: Tensor, origin: Tensor) -> Tensor:
        """`coordinates` less `origin`, with an azimuth taken the short way round."""
        offsets = coordinates - origin
        if self.rank < 3:
            return offsets
        turn = torch.where(
            offsets[..., :1].isfinite(), (offsets[..., :1] + math.pi) % (2 * math.pi) - math.pi, math.inf
        )
        return torch.cat([turn, offsets[..., 1:]], -1)

    def beyond_endfire(self, coordinates: Tensor, spread: Tensor) -> Tensor:
        """Whether coordinates with the standard errors `spread` are clearly those of no real direction."""
        length = coordinates[..., : self.direction_axes].norm(dim=-1)
        margin = min(_BEYOND_BEAMWIDTHS * min(self._beamwidths), _BEYOND_AT_MOST)
        return (length > 1 + _BEYOND_DEVIATIONS * spread + margin) & (self.rank < 3)

    def made_far(self, coordinates: Tensor, covariance: Tensor, far: Tensor) -> tuple[Tensor, Tensor]:
        """(B, K, A) coordinates and their covariance, given that the (B, K) `far` sources have no inverse range.

        This is Gaussian conditioning, which is exact for a small move.
        """
        flat = coordinates.flatten(1)
        for source in range(coordinates.shape[1]):
            axis, held = (source + 1) * self.axes - 1, far[:, source, None]
            follow = torch.where(held, covariance[:, axis] / covariance[:, axis, axis, None].clamp(min=1e-200), 0)
            flat = flat - follow * flat[:, axis, None]
            covariance = covariance - follow[:, :, None] * covariance[:, None, axis]
        return flat.view_as(coordinates).masked_fill(pad(far[..., None], (self.axes - 1, 0)), 0), covariance

    def own_blocks(self, covariance: Tensor) -> Tensor:
        """Each source's (..., K, A, A) block of a (..., K·A, K·A) covariance."""
        shape = (covariance.shape[-1] // self.axes, self.axes)
        return covariance.unflatten(-1, shape).unflatten(-3, shape).diagonal(dim1=-4, dim2=-2).movedim(-1, -3)

    def deviations_deg(self, coordinates: Tensor, covariance: Tensor, finite: bool = False) -> tuple[Tensor, Tensor]:
        """Standard deviations of azimuth and elevation, from the (..., K·A, K·A) covariance of (..., K, A).

        They diverge at endfire. With `finite` they are taken one deviation inside it, which suits an error bar.
        """
        used = slice(self.direction_axes)
        coordinates, blocks = coordinates[..., used], self.own_blocks(covariance)[..., used, used]
        if self.rank < 3:
            spread = blocks.diagonal(dim1=-2, dim2=-1).sum(-1, keepdim=True).sqrt() if finite else blocks.new_zeros(())
            limit = 1 - spread.clamp(1e-14, 0.5)
            coordinates = coordinates * (limit / coordinates.norm(dim=-1, keepdim=True).clamp(min=limit))
        return angle_deviations_deg(self.vectors(coordinates), self.tangents(coordinates)[..., used, :], blocks)

    def mesh(self, points_per_beamwidth: float) -> tuple[Tensor, Tensor]:
        """A regular (rows, columns, 1 or 2) mesh of directions, one row for a line, and which points are real."""
        spans = [math.pi, math.pi / 2][: self.direction_axes] if self.rank == 3 else [1.0] * self.direction_axes
        axes = []
        for span, beamwidth in zip(spans, self._beamwidths, strict=True):
            count = max(_LEAST_POINTS[self.direction_axes], math.ceil(2 * span * points_per_beamwidth / beamwidth))
            # An even number of azimuths treats a source and its mirror image alike.
            count += count % 2 if self.rank == 3 else 0
            centres = torch.arange(count, dtype=torch.float64, device=self.frame.device) + 0.5
            axes.append(span * (2 * centres / count - 1))
        mesh = torch.stack(torch.meshgrid(*axes, indexing="xy"), -1).reshape(-1, len(axes[0]), self.direction_axes)
        reach = 1 + 1 / min(len(axis) for axis in axes) if self.rank == 2 else math.inf
        return mesh, mesh.norm(dim=-1) <= reach

    def shells(self, points_per_beamwidth: float) -> Tensor:
        """(S,) values of the range's coordinate, from far to the nearest that is searched."""
        count = 1 + math.ceil(self.nearest * points_per_beamwidth / self._beamwidths[0])
        return torch.linspace(0, self.nearest, count, dtype=torch.float64, device=self.frame.device)


class AzimuthChart(Chart):
    """The azimuth alone, in radians and all round, of sources at a known elevation."""

    def __init__(self, beamwidth: float, elevation_deg: float, has_elevation: bool, device: torch.device) -> None:
        super().__init__(np.eye(3), 3, np.array([beamwidth]), device)
        self.direction_axes = self.axes = 1
        self.has_elevation, self.elevation_rad = has_elevation, math.radians(elevation_deg)

    def coordinates(
        self, azimuth_deg: Tensor, elevation_deg: Tensor | None = None, range_m: Tensor | None = None
    ) -> Tensor:
        azimuth = azimuth_deg.double().deg2rad()[..., None]
        if range_m is None or not self.has_range:
            return pad(azimuth, (0, self.axes - 1))
        return torch.cat([azimuth, self.range_scale_m / range_m.expand_as(azimuth_deg)[..., None]], -1)

    def mesh(self, points_per_beamwidth: float) -> tuple[Tensor, Tensor]:
        return super().mesh(_AZIMUTH_DENSITY * points_per_beamwidth)

    def _angles(self, coordinates: Tensor) -> Tensor:
        return pad(coordinates[..., :1], (0, 1), value=self.elevation_rad)

    def vectors(self, coordinates: Tensor) -> Tensor:
        return unit_vectors(*self._angles(coordinates).rad2deg().unbind(-1))

    def tangents(self, coordinates: Tensor) -> Tensor:
        return pad(sphere_tangents(self._angles(coordinates))[..., :1, :], (0, 0, 0, self.axes - 1))


def angle_deviations_deg(vectors: Tensor, tangents: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
    """Deviations of the azimuth and elevation of (..., 3) unit vectors that move along (..., A, 3) tangents."""
    x, y, _ = vectors[..., None, :].unbind(-1)
    dx, dy, dz = tangents.unbind(-1)
    level = (x * x + y * y).clamp(min=1e-30)
    jacobian = torch.stack([(x * dy - y * dx) / level, dz / level.sqrt()], -2)
    # The floor keeps the gradient finite where an angle does not move at all, as elevation on a line.
    deviations = torch.rad2deg(((jacobian @ covariance) * jacobian).sum(-1).clamp(min=1e-200).sqrt())
    return deviations[..., 0], deviations[..., 1]
