"""Mutual coupling as the field of one element at another makes it."""

from functools import cached_property

import torch
from torch import Tensor

from torchcream._algebra import identity, phasor
from torchcream.model.array import ArrayModel
from torchcream.model.terms.base import ArrayTerm

# A small antenna's field has a radiating, an inductive and a static part, which fall with these powers of distance.
_POWERS = 3
# The coefficients of solved arrays fall by about this factor from one power to the next.
_FALL = 0.6
# Pairs whose cos²ψ spreads by less than this all lie alike, and need no expansion in ψ.
_ALIKE = 0.01
# An antenna's impedance changes by about twice its quality factor times the relative change of frequency. A dipole's
# is about 4.
_QUALITY = 4.0


class PhysicalCoupling(ArrayTerm):
    """The response is Z⁻¹·a, as that of loaded antennas is, with Z = I + Σ x_pqs·G_pqs.

    For two elements a distance d apart, on a line at the angle ψ to the z axis,

        G_pqs = exp(−j·k·d) · (π/(k·d))^p · t^q · cos^(2s) ψ,    p = 1..3,  q = 0..2,  s = 0..2,

    and the diagonal of G is zero. That is 9 complex numbers x for the whole array and band where all pairs lie
    alike, and 27 otherwise. They share one prior, in which each power of t is smaller than the last
    in proportion to the bandwidth.
    """

    name = "physical"
    usual_std = 0.1
    largest_std = 0.6

    def __init__(self, model: ArrayModel, band_hz: tuple[float, float] | None = None) -> None:
        super().__init__(model, band_hz)
        self._tilts = 3 if model.layout.pair_tilt_spread > _ALIKE else 1
        self.size = _POWERS * self._tilts
        self._steepness = min(1.0, 2 * _QUALITY * self.half_width_hz / self.centre_hz)
        self._degrees = 4 if self.is_wideband else 1

    @classmethod
    def suits(cls, model: ArrayModel) -> bool:
        return not model.layout.is_sound

    def profiles(self) -> Tensor:
        powers = (self._steepness * self.detuning[:, None]) ** torch.arange(self._degrees, device=self.device)
        return torch.stack([powers + 0j, 1j * powers], -1).flatten(1)

    def from_version_1(self, stored: Tensor) -> Tensor:
        """Values that begin with its parameters as a stored fit first had them: up to t², and without the fall."""
        degrees, powers = min(self._degrees, 3), torch.arange(self.size).to(stored) % _POWERS
        end, missing = 2 * degrees * self.size, 2 * (self._degrees - degrees) * self.size
        own = stored[:end].view(-1, self.size) / _FALL**powers
        return torch.cat([own.flatten(), stored.new_zeros(missing), stored[end:]])

    @cached_property
    def _basis(self) -> tuple[Tensor, Tensor, Tensor]:
        """G in three factors, which take far less room: (M, N, N) phases, (Q, N, N) shapes and (M, Q) scales."""
        positions_m, wavenumbers = self.model.true_positions_m(), self.model.wavenumbers()
        separation_m = positions_m[:, None] - positions_m
        # Elements that share a place, as the virtual ones of a MIMO radar do, are not coupled.
        same = (separation_m.detach().norm(dim=-1) < self.model.layout.spacing_m / 2).double()
        distance_m = (separation_m.square().sum(-1) + same).sqrt()
        index = torch.arange(self.size, device=self.device)
        power, tilt = 1 + index % _POWERS, index // _POWERS
        cosine_squared = (separation_m[..., 2] / distance_m).square()
        tilts = torch.stack([torch.ones_like(same), cosine_squared, cosine_squared.square()])[tilt]
        shapes = (1 - same) * (self.model.layout.wavelength_m / distance_m) ** power[:, None, None] * tilts
        scales = (torch.pi / (wavenumbers * self.model.layout.wavelength_m))[:, None] ** power * _FALL ** (power - 1)
        return phasor(-wavenumbers[:, None, None] * distance_m), shapes.to(torch.complex128), scales

    def prepare(self, coefficients: Tensor, directions: Tensor) -> tuple[Tensor, Tensor]:
        """The LU factors of Z."""
        phases, shapes, scales = self._basis
        mutual = ((coefficients * scales) @ shapes.flatten(1)).unflatten(-1, shapes.shape[1:])
        factors, pivots, _ = torch.linalg.lu_factor_ex(torch.addcmul(identity(phases), mutual, phases).mT)
        return factors, pivots

    def apply(self, coefficients: tuple[Tensor, Tensor], rows: Tensor) -> Tensor:
        return torch.linalg.lu_solve(*coefficients, rows.flatten(2, 3).mT).mT.unflatten(2, rows.shape[2:4])

    def slopes(self, coefficients: tuple[Tensor, Tensor], before: Tensor, after: Tensor) -> Tensor:
        """d(Z⁻¹·a) = −Z⁻¹·G·Z⁻¹·a."""
        phases, shapes, scales = self._basis
        fields = [torch.einsum("bmkn,mnp->bmkp", after[..., 0, :], phases * shape) for shape in shapes]
        return self.apply(coefficients, torch.stack(fields, -2) * -scales[:, None, :, None])
