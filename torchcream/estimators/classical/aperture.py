"""The array as a classical method sees it: whitened, and perhaps averaged forwards and backwards or smoothed."""

import math
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchcream._algebra import TINY, diagonal, energy, identity, inner, orthonormal, power, solve
from torchcream.errors import IdentifiabilityError
from torchcream.model.manifold import Manifold

# A response still has a structure if it misses it by less than this share, as it does with rounded positions.
_STRUCTURE_TOLERANCE = 0.03
# Directions at which a structure is tested, as shares of the way through a mesh of all directions.
_PROBES = (0.31, 0.43, 0.58, 0.72)
# Lets a covariance of low rank be factored, and lies far below any noise.
_FACTOR_FLOOR = 1e-12


class Aperture:
    """The responses that go with a method's data. `user` names the method in refusals.

    Without smoothing these are the manifold's. Averaging needs the bare elements, so it undoes the combiner and the
    calibration's matrix. That colours the noise in a known way, which is whitened again afterwards.
    """

    def __init__(self, manifold: Manifold, user: str, forward_backward: bool = False, subarrays: int = 1) -> None:
        self.manifold, self.user = manifold, user
        self.forward_backward, self.subarrays = forward_backward, subarrays
        self.averages = forward_backward or subarrays > 1
        self.channels = manifold.outputs - subarrays + 1
        self._along = torch.as_tensor(np.argsort(manifold.layout.local_m[:, 0]), device=manifold.device)
        self._colour: Tensor | None = None
        if subarrays > 1:
            self.require_even_line("spatial smoothing")
        if forward_backward:
            self._opposite = self._opposite_elements()
        if self.averages and manifold.mixing is not None:
            self._colour = torch.linalg.cholesky_ex(self._average(self._unmixing @ self._unmixing.mH)).L
            self._whitener = torch.linalg.solve_triangular(self._colour, identity(self._colour), upper=False)

    def response(self, points: Tensor) -> Tensor:
        """(B, M, G, P) responses of unit norm at (B, G, A) points, or at (B, M, G, A) ones."""
        rows = self.manifold.response(points)
        if self.averages:
            rows = self._bare(rows)
            rows = rows[..., self._along[: self.channels]] if self.subarrays > 1 else rows
            rows = rows if self._colour is None else rows @ self._whitener.mT
        return rows * (energy(rows) + TINY).rsqrt()[..., None]

    def averaged(self, data: Tensor) -> Tensor:
        """(B, M, P, T) whitened data, or a square factor of their averaged covariance."""
        if not self.averages:
            return data
        bare = self._bare(data.to(torch.complex128).mT).mT
        covariance = self._average(bare @ bare.mH)
        if self._colour is not None:
            covariance = self._whitener @ covariance @ self._whitener.mH
        return factor_of(covariance)

    def at_elements(self, basis: Tensor) -> Tensor:
        """An orthonormal (B, M, K, P) basis as the bare elements would see it; on a line, in order along it."""
        if self._colour is not None:
            basis = orthonormal(basis @ self._colour.mT)
        elif self.manifold.mixing is not None:
            basis = orthonormal(self._bare(basis))
        return basis if self.subarrays > 1 or self.manifold.chart.rank > 1 else basis[..., self._along]

    def element_response(self, points: Tensor) -> Tensor:
        """(B, M, G, N) responses of the bare elements, in the order of `at_elements`."""
        rows = self._bare(self.manifold.response(points))
        return rows if self.manifold.chart.rank > 1 else rows[..., self._along]

    def require_even_line(self, purpose: str | None = None) -> None:
        """Refuse an array whose bare responses are not geometric progressions."""
        needs = "an evenly spaced line of like elements"
        if self.manifold.chart.rank > 1:
            self._refuse(purpose, needs, "is not a line")
        self.require_elements(purpose)
        rows = self._probes[..., self._along]
        turn = self.phase_steps[:, None] * self._probe_points[0, :, 0]
        ideal = torch.exp(1j * turn[..., None] * torch.arange(rows.shape[-1], device=rows.device))
        if not _parallel(rows, ideal):
            self._refuse(purpose, needs, "is uneven, or has a calibration that changes with direction")

    def require_elements(self, purpose: str | None = None) -> None:
        elements = len(self.manifold.layout.positions_m)
        if self.manifold.outputs != elements:
            self._refuse(purpose, "an output for every element", f"has {self.manifold.outputs} for {elements}")

    @cached_property
    def phase_steps(self) -> Tensor:
        """(M,) phase between neighbours of an evenly spaced line, for a direction cosine of 1."""
        along_m = (self.manifold.positions_m @ self.manifold.chart.frame[0])[self._along]
        return self.manifold.wavenumbers * (along_m[-1] - along_m[0]) / (len(along_m) - 1)

    def _opposite_elements(self) -> Tensor:
        """(N,) the element across the centre from each."""
        purpose, local_m = "forward-backward averaging", self.manifold.layout.local_m
        self.require_elements(purpose)
        nearest = np.linalg.norm(local_m[:, None] + local_m, axis=-1).argmin(1)
        opposite = torch.as_tensor(nearest, device=self.manifold.device)
        if not _parallel(self._probes, self._probes[..., opposite].conj()):
            self._refuse(purpose, "responses that are symmetric about the array's centre", "has none such")
        return opposite

    def _average(self, covariance: Tensor) -> Tensor:
        """(R + J·R*·J)/2, and then the mean over the overlapping subarrays."""
        if self.forward_backward:
            covariance = (covariance + covariance[..., self._opposite, :][..., self._opposite].conj()) / 2
        if self.subarrays == 1:
            return covariance
        ordered = covariance[..., self._along, :][..., self._along]
        windows = ordered.unfold(-2, self.channels, 1).unfold(-2, self.channels, 1)
        return windows.diagonal(dim1=-4, dim2=-3).mean(-1)

    def _bare(self, rows: Tensor) -> Tensor:
        return rows if self.manifold.mixing is None else rows @ self._unmixing.mT

    @cached_property
    def _unmixing(self) -> Tensor:
        assert self.manifold.mixing is not None
        return solve(self.manifold.mixing, identity(self.manifold.mixing).expand_as(self.manifold.mixing))

    @cached_property
    def _probe_points(self) -> Tensor:
        points = self.manifold.chart.mesh(1)[0].flatten(0, 1)
        return points[None, [math.floor(share * len(points)) for share in _PROBES]]

    @cached_property
    def _probes(self) -> Tensor:
        return self._bare(self.manifold.response(self._probe_points)).detach()

    def _refuse(self, purpose: str | None, needs: str, found: str) -> None:
        subject = self.user if purpose is None else f"{purpose} in {self.user}"
        raise IdentifiabilityError(
            f"{subject} needs {needs}, and this array {found}; plain norm-music, capon and joint serve any array"
        )


def factor_of(covariance: Tensor, floor: float = _FACTOR_FLOOR) -> Tensor:
    """F with F·Fᴴ = R + floor·mean(diag R)·I, for (..., P, P) covariances that may be singular."""
    level = floor * diagonal(covariance).mean(-1) + TINY**2
    return torch.linalg.cholesky_ex(covariance + level[..., None, None] * identity(covariance)).L


def captured(rows: Tensor, responses: Tensor) -> Tensor:
    """(B, M, G) power Σ_r |rowᵣᴴ·a|² of (B, M, R, P) rows along (B, M, G, P) responses, or (1, M, G, P) shared ones."""
    if len(responses) == len(rows):
        return energy(inner(responses, rows))
    products = inner(rows.transpose(0, 1).flatten(1, 2), responses[0])
    return power(products).unflatten(1, (len(rows), -1)).sum(2).transpose(0, 1)


def _parallel(first: Tensor, second: Tensor) -> bool:
    overlap = power(torch.linalg.vecdot(first, second)) / (energy(first) * energy(second))
    return overlap.is_meta or bool((overlap > 1 - _STRUCTURE_TOLERANCE**2).all())
