"""The chain that makes a response, as fits and bounds see it: whitened, in coordinates, in double precision.

    wavefront → element patterns → array terms → combiner → whitening

What a stored calibration holds is fixed here. Terms that are being fitted join the chain in `terms/chain.py`.
Vectors are rows, so that the element axis is last and contiguous.
"""

import copy
import math
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from torchcream._algebra import identity, regularised
from torchcream.model.array import ArrayModel, require_model
from torchcream.model.calibration import sector_of
from torchcream.model.wavefront import plane_wave, spherical_wave, times

# Positions count as evenly spaced when their second differences are this share of the spacing: rounding alone.
_EVEN_SPACING = 1e-11


class Manifold:
    """A view of an `ArrayModel` that lasts for one call. Gradients flow back to the model."""

    def __init__(self, model: ArrayModel, *, whiten: bool = True, beam_split: bool = True) -> None:
        require_model(model, "this function")
        self.model, self.layout, self.pairs = model, model.layout, model.layout.pairs
        self.device = model.positions_m.device
        self.chart = model.chart()
        self.outputs = model.outputs
        self.wavenumbers = model.wavenumbers(beam_split)
        self.frequencies_hz = model.frequencies_hz
        self.may_wait = True
        """Whether the host may read the positions from the device, to see if a fast path holds."""
        self.stride = 1
        """It has one in so many of the model's subcarriers."""
        positions_m = model.true_positions_m()
        self.positions_m = positions_m - positions_m.mean(0)
        self.whitener: Tensor | None = None
        """Diagonal blocks of the matrix to apply to the snapshots: (J, P/J, P/J), or (M, 1, P, P)."""
        self.combining: Tensor | None = None
        """(P, N) or (M, P, N) map from the channels to those snapshots; None for the identity."""
        if model.noise is not None:
            factor = torch.linalg.cholesky_ex(regularised(model.noise.covariances)).L
            whitener = torch.linalg.solve_triangular(factor, identity(factor), upper=False)
            self.whitener = whitener[:, None]
            self.combining = whitener
            if model.combiner is not None:
                self.combining = whitener @ model.combiner.matrix.to(torch.complex128).mH
        elif model.combiner is not None and whiten:
            self.whitener, self.combining = model.combiner.whitening()
        elif model.combiner is not None:
            self.combining = model.combiner.matrix.to(torch.complex128).mH
        self.calibrated = model.calibration is not None
        self.stored: Tensor | None = None
        """(M, N, N) matrix of the calibration."""
        self._sectors = None
        if model.calibration is not None:
            self.stored, self._sectors = model.calibration(model.frequencies_hz)
            self._sector_edges_deg = model.calibration.sector_edges_deg
        self.mixing = self._mixing()
        """(P, N) or (M, P, N) map from coupled elements to the whitened snapshots; None for the identity."""

    def _copy(self) -> Self:
        other = copy.copy(self)
        vars(other).pop("shift_invariant", None)
        return other

    def every(self, step: int) -> Self:
        """The same manifold at every `step`-th subcarrier."""
        part = self.at_subcarriers(slice(None, None, step))
        part.stride = self.stride * step
        return part

    def at_subcarriers(self, index: Tensor | slice) -> Self:
        """Only at those. It gives responses, but a term cannot tell which subcarriers they are."""
        part = self._copy()
        for name in ("wavenumbers", "frequencies_hz", "combining", "stored", "mixing", "_sectors"):
            values = getattr(self, name)
            if values is not None and values.ndim != 2:
                setattr(part, name, values[index])
        return part

    def near(self) -> Self:
        """The same manifold with a spherical wavefront, and so with the range as one more coordinate."""
        near = self._copy()
        if not self.chart.has_range:
            near.chart = self.chart.with_range(self.layout.depth_per_m, self.layout.nearest_m)
        return near

    def far(self) -> Self:
        """The same manifold with plane waves."""
        far = self._copy()
        far.chart = self.model.chart() if self.chart.has_range else self.chart
        return far

    def in_angles(self) -> Self:
        """The same manifold with azimuth and elevation in radians as coordinates, which reach behind the array too."""
        other = self._copy()
        other.chart = self.layout.sphere_chart(self.device)
        return other.near() if self.chart.has_range else other

    def at_channels(self) -> Self:
        """The manifold as the N channels see it, before the combiner and the whitening."""
        other = self._copy()
        other.combining, other.mixing = None, self.stored
        return other

    def in_noise(self, covariances: Tensor) -> Self:
        """The manifold whitened for noise with these (M, N, N) covariances at the elements."""
        other, combining = self._copy(), identity(covariances) if self.combining is None else self.combining
        factor = torch.linalg.cholesky_ex(combining @ covariances @ combining.mH).L
        other.combining = torch.linalg.solve_triangular(factor, combining, upper=False)
        other.mixing = other._mixing()
        return other

    def _mixing(self) -> Tensor | None:
        if self.stored is None or self.combining is None:
            return self.combining if self.stored is None else self.stored
        return self.combining @ self.stored

    def response_variances(self, coordinates: Tensor, power: Tensor | None = None) -> Tensor:
        """(B, K) share of the power of the responses at (B, K, A) coordinates that the calibration may have wrong.

        It is the mean over the subcarriers, weighted by their (B, M) `power` if that is given.
        """
        uncertainty = self.model.uncertainty
        if uncertainty is None:
            return torch.zeros_like(coordinates[..., 0])
        return uncertainty.at(coordinates, power, self.stride)[..., 0]

    @property
    def plain(self) -> bool:
        """Whether an uncoupled response is the unit-norm steering vector of a plane wave."""
        bare = self.mixing is None and self._sectors is None and not self.model.is_directional
        return bare and not self.chart.has_range

    @cached_property
    def shift_invariant(self) -> bool:
        """Whether each element's response is its neighbour's times one factor, on which the fast paths rest."""
        if not (self.plain and self.pairs.in_line and self.chart.rank == 1):
            return False
        if not self.may_wait or self.positions_m.is_meta or self.positions_m.requires_grad:
            return False
        return bool(self.positions_m.diff(n=2, dim=0).norm() < _EVEN_SPACING * self.layout.spacing_m)

    def steering(self, coordinates: Tensor, *, slopes: bool = False, dtype: torch.dtype = torch.float64) -> Tensor:
        """(B, M, K, N) steering vectors, times the elements' gains, at (B, K, A) coordinates, or at (B, M, K, A) ones.

        With `slopes`, (B, M, K, 1 + A, N): each vector and its derivatives. Single precision is for coarse searches.
        """
        if coordinates.ndim == 3:
            coordinates = coordinates[:, None]
        rows = self.steering_along(coordinates, self.chart.directions(coordinates, slopes), dtype)
        return rows if slopes else rows[..., 0, :]

    def steering_along(self, coordinates: Tensor, directions: Tensor, dtype: torch.dtype = torch.float64) -> Tensor:
        """(B, M, K, n, N) `steering` for (B, 1 or M, K, A) coordinates whose n `Chart.directions` are at hand."""
        slopes = directions.shape[-2] > 1
        inverse_ranges = self.chart.inverse_ranges(coordinates, slopes) if self.chart.has_range else None
        wave = (self.wavenumbers.to(dtype), self.positions_m, directions)
        rows = plane_wave(*wave) if inverse_ranges is None else spherical_wave(*wave, inverse_ranges)
        rows = rows.mul_(1 / math.sqrt(rows.shape[-1]))
        if self.model.is_directional:
            rows = times(rows, self.model.element_gains(directions, inverse_ranges, self.frequencies_hz))
        if self._sectors is not None:
            sector = sector_of(self.chart.angles_deg(coordinates.detach()[:, 0])[0], self._sector_edges_deg)
            rows = self.pairs.couple(rows, self._sectors[:, sector].movedim(0, 1).to(rows.dtype)[..., None, :])
        return rows

    def mix(self, rows: Tensor) -> Tensor:
        """(B, M, ..., N) element vectors as (B, M, ..., P) observed ones."""
        return transformed(rows, self.mixing)

    def response(self, coordinates: Tensor, coupling: Tensor | None = None, *, slopes: bool = False) -> Tensor:
        """`steering` as observed, with (B, M, K, L) banded coupling."""
        rows = self.steering(coordinates, slopes=slopes)
        if coupling is not None and coupling.shape[-1] > 1:
            rows = self.pairs.couple(rows, coupling[..., None, :] if slopes else coupling)
        return self.mix(rows)

    def span(self, coordinates: Tensor, band: int) -> Tensor:
        """(B, M, K, L, P) rows of the paper's T, as observed: a response is `coupling @ span`."""
        return self.mix(self.pairs.expand(self.steering(coordinates), band))


def transformed(rows: Tensor, matrix: Tensor | None) -> Tensor:
    """A (P, N) or (M, P, N) matrix applied to (B, M, ..., N) rows. None is the identity."""
    if matrix is None:
        return rows
    matrix = matrix.to(rows.dtype)
    return rows @ matrix.mT if matrix.ndim == 2 else torch.einsum("bm...n,mpn->bm...p", rows, matrix)
