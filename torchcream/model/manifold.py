"""The array model as estimators and bounds see it: whitened, in search coordinates, in double precision.

Vectors are rows here, so that the element axis is last and contiguous.
"""

import copy
import math
from functools import cached_property

import torch
from torch import Tensor

from torchcream._algebra import phasor
from torchcream.model.array import ArrayModel
from torchcream.model.calibration import sector_of


class Manifold:
    """A view of an `ArrayModel` that lasts for one call. Gradients flow back to the model."""

    def __init__(self, model: ArrayModel, *, whiten: bool = True, beam_split: bool = True) -> None:
        self.layout = model.layout
        self.pairs = self.layout.pairs
        self.device = model.positions_m.device
        self.chart = self.layout.chart(self.device)
        self.outputs = model.outputs
        self.wavenumbers = model.wavenumbers(beam_split)
        positions_m = model.true_positions_m()
        self.positions_m = positions_m - positions_m.mean(0)
        self.whitener: Tensor | None = None
        """Diagonal blocks of the matrix to apply to the snapshots."""
        self.mixing: Tensor | None = None
        """(P, N) or (M, P, N) map from coupled elements to those snapshots; None for the identity."""
        if model.combiner is not None and whiten:
            self.whitener, self.mixing = model.combiner.whitening()
        elif model.combiner is not None:
            self.mixing = model.combiner.matrix.to(torch.complex128).mH
        self.calibrated = model.calibration is not None
        self._sectors = None
        if model.calibration is not None:
            matrix, self._sectors = model.calibration(model.frequencies_hz)
            self._sector_edges_deg = model.calibration.sector_edges_deg
            if matrix is not None:
                self.mixing = matrix if self.mixing is None else self.mixing @ matrix

    def every(self, step: int) -> "Manifold":
        """The same manifold at every `step`-th subcarrier."""
        part = copy.copy(self)
        part.wavenumbers = self.wavenumbers[::step]
        if self.mixing is not None and self.mixing.ndim == 3:
            part.mixing = self.mixing[::step]
        if self._sectors is not None:
            part._sectors = self._sectors[::step]
        return part

    @property
    def plain(self) -> bool:
        """Whether an uncoupled response is the steering vector itself."""
        return self.mixing is None and self._sectors is None

    @cached_property
    def shift_invariant(self) -> bool:
        """Whether banded coupling merely scales the response away from the ends of the array."""
        if not (self.plain and self.pairs.in_line) or self.positions_m.is_meta or self.positions_m.requires_grad:
            return False
        return bool(self.positions_m.diff(n=2, dim=0).norm() < 1e-11 * self.layout.spacing_m)

    def steering(self, coordinates: Tensor, *, slopes: bool = False, dtype: torch.dtype = torch.float64) -> Tensor:
        """(B, M, K, N) steering vectors at (B, K, A) coordinates, or at (B, M, K, A) ones.

        With `slopes`, (B, M, K, 1 + A, N): each vector and its derivatives. Single precision is for coarse searches.
        """
        if coordinates.ndim == 3:
            coordinates = coordinates[:, None]
        wavenumbers = self.wavenumbers.to(dtype)[:, None, None]
        rows = phasor(wavenumbers * (self.chart.vectors(coordinates) @ self.positions_m.T).to(dtype))
        scale = 1 / math.sqrt(rows.shape[-1])
        if slopes:
            rates = 1j * scale * wavenumbers[..., None] * (self.chart.tangents(coordinates) @ self.positions_m.T)
            rows = torch.cat([scale * rows[..., None, :], rates * rows[..., None, :]], -2)
        else:
            rows = rows.mul_(scale)
        if self._sectors is None:
            return rows
        sector = sector_of(self.chart.angles_deg(coordinates.detach()[:, 0])[0], self._sector_edges_deg)
        coupling = self._sectors[:, sector].movedim(0, 1).to(rows.dtype)
        return self.pairs.couple(rows, coupling[..., None, :] if slopes else coupling)

    def mix(self, rows: Tensor) -> Tensor:
        """(B, M, ..., N) element vectors as (B, M, ..., P) observed ones."""
        if self.mixing is None:
            return rows
        mixing = self.mixing.to(rows.dtype)
        return rows @ mixing.mT if mixing.ndim == 2 else torch.einsum("bm...n,mpn->bm...p", rows, mixing)

    def response(self, coordinates: Tensor, coupling: Tensor | None = None, *, slopes: bool = False) -> Tensor:
        """`steering` as observed, with (B, M, K, L) banded coupling."""
        rows = self.steering(coordinates, slopes=slopes)
        if coupling is not None and coupling.shape[-1] > 1:
            rows = self.pairs.couple(rows, coupling[..., None, :] if slopes else coupling)
        return self.mix(rows)

    def span(self, coordinates: Tensor, band: int) -> Tensor:
        """(B, M, K, L, P) rows of the paper's T, as observed: a response is `coupling @ span`."""
        return self.mix(self.pairs.expand(self.steering(coordinates), band))
