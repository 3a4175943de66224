"""The calibration models: how Q complex coefficients at one frequency make the array's matrix."""

import math

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torchcream.errors import OptionError, require_choice, require_count
from torchcream.model.calibration import sector_of
from torchcream.model.layout import Layout

MODELS = ("none", "banded", "impedance", "gain-phase", "full")


class Structure:
    """diag(gains)·C, where the coupling's coefficients come first and the N gains last.

    Below, `rows` are (..., K, N) vectors, one for each source, and `coefficients` is (..., Q).
    """

    def __init__(self, layout: Layout, coupling: str, gain_phase: bool, band: int | None, sectors: int) -> None:
        require_choice("coupling model", coupling, MODELS)
        require_count("sectors", sectors)
        if coupling != "banded" and (band is not None or sectors > 1):
            raise OptionError("band and sectors belong to the banded model: add --coupling banded")
        self.pairs, self.elements, self.sectors = layout.pairs, len(layout.positions_m), sectors
        self.has_gains = coupling == "gain-phase" or (gain_phase and coupling != "full")
        self.kind = "none" if coupling == "gain-phase" else coupling
        self.band = layout.default_band(self.elements, 1) if band is None else band
        layout.check_band(self.band, self.elements, 1)
        sizes = {"none": 0, "banded": sectors * self.band, "full": self.elements**2}
        self.coupling_size = self.pairs.count if self.kind == "impedance" else sizes[self.kind]
        self.size = self.coupling_size + self.elements * self.has_gains
        # Each sector's coupling, and the gains, have a scale that no data can tell.
        self.unknowns = self.size - sectors * (self.kind != "none") - self.has_gains
        all_round = layout.rank == 3 or abs(layout.frame[: layout.rank, 0]).max() > 0.5
        reach = 180 if all_round else 90
        self.edges_deg = [reach * (2 * edge / sectors - 1) for edge in range(1, sectors)]
        names = [self.kind] * (self.kind != "none") + ["gain-phase"] * self.has_gains
        self.name = " with ".join(names) or "none"

    def neutral(self, device: torch.device) -> Tensor:
        """(Q,) coefficients of the identity."""
        index = torch.arange(self.size, device=device)
        period = {"banded": self.band, "full": self.elements + 1}.get(self.kind, self.size + 1)
        return ((index % period == 0) | (index >= self.coupling_size)).to(torch.complex128)

    def sector(self, azimuth: Tensor) -> Tensor:
        """The sector of each azimuth, in radians."""
        wrapped = torch.remainder(azimuth.detach() + math.pi, 2 * math.pi) - math.pi
        return sector_of(wrapped.rad2deg(), azimuth.new_tensor(self.edges_deg))

    def gains(self, coefficients: Tensor) -> Tensor:
        """(..., N), or (..., 1) ones."""
        return (
            coefficients[..., self.coupling_size :]
            if self.has_gains
            else coefficients.new_ones(*coefficients.shape[:-1], 1)
        )

    def bands(self, coefficients: Tensor) -> Tensor:
        """(..., S, L) of the banded model."""
        return coefficients[..., : self.coupling_size].unflatten(-1, (self.sectors, self.band))

    def dense(self, coefficients: Tensor) -> Tensor | None:
        """(..., N, N) coupling of the impedance and full models."""
        own = coefficients[..., : self.coupling_size]
        if self.kind == "impedance":
            return torch.linalg.inv_ex(self.pairs.matrix(own)).inverse
        return own.unflatten(-1, (self.elements, -1)) if self.kind == "full" else None

    def couple(self, coefficients: Tensor, dense: Tensor | None, rows: Tensor, sector: Tensor) -> Tensor:
        """C applied to (..., K, n, N) rows of sources in (..., K) sectors."""
        if self.kind == "banded":
            own = one_hot(sector, self.sectors).to(rows.dtype) @ self.bands(coefficients)
            return self.pairs.couple(rows, own[..., None, :])
        return rows if dense is None else (rows.flatten(-3, -2) @ dense.mT).unflatten(-2, rows.shape[-3:-1])

    def slopes(
        self, coefficients: Tensor, dense: Tensor | None, rows: Tensor, coupled: Tensor, sector: Tensor
    ) -> Tensor:
        """(..., K, Q, N) derivatives of the responses to steering `rows`, which C makes `coupled`."""
        eye = torch.eye(self.elements, dtype=rows.dtype, device=rows.device)
        if self.kind == "banded":
            inside = one_hot(sector, self.sectors)[..., None, None]
            slopes = (inside * self.pairs.expand(rows, self.band)[..., None, :, :]).flatten(-3, -2)
        elif self.kind == "impedance":
            slopes = -self.couple(coefficients, dense, self.pairs.expand(coupled, self.coupling_size), sector)
        elif self.kind == "full":
            slopes = (eye[:, None] * rows[..., None, :, None]).flatten(-3, -2)
        else:
            slopes = rows[..., None, :][..., :0, :]
        if not self.has_gains:
            return slopes
        return torch.cat([slopes * self.gains(coefficients)[..., None, None, :], torch.diag_embed(coupled)], -2)
