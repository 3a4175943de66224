"""The information that a capture holds about its angles, once waveforms and coupling are eliminated.

The bound and the joint estimator share this. For two parameters i and j, which move the responses of
sources k(i) and k(j) along z_i and z_j, the normal matrix is

    H_ij = (z_iᴴ·P⊥·z_j) · S[k(j), k(i)],

where P⊥ projects off the responses D, and S is the sources' Gram matrix in units of the noise.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchcream._algebra import TINY, diagonal, inverse, regularised


@dataclass(frozen=True)
class Projection:
    """The products of `Rows.gram`, split along and across the responses."""

    gram: Tensor
    coupling: Tensor
    """(B, M, K, L)."""
    axes: int

    @property
    def coefficients(self) -> int:
        return self.coupling.shape[-2] * self.coupling.shape[-1]

    @property
    def parameters(self) -> int:
        return self.coefficients + self.coupling.shape[-2] * self.axes

    @cached_property
    def owner(self) -> Tensor:
        """The source that each parameter belongs to."""
        sources, band = self.coupling.shape[-2:]
        index = torch.arange(sources, device=self.gram.device)
        return torch.cat([index.repeat(band), index[:, None].expand(-1, self.axes).flatten()])

    @cached_property
    def _selector(self) -> Tensor:
        """(B, M, L·K, K) matrix that turns the rows of T into the responses."""
        return torch.diag_embed(self.coupling.mT).flatten(2, 3)

    @cached_property
    def along(self) -> Tensor:
        """(B, M, K, n) Dᴴ·z."""
        return self._selector.mH @ self.gram[..., : self.coefficients, :]

    @cached_property
    def responses(self) -> Tensor:
        """(B, M, K, K) Dᴴ·D."""
        return self.along[..., : self.coefficients] @ self._selector

    @cached_property
    def responses_inverse(self) -> Tensor:
        return inverse(self.responses)

    @cached_property
    def amplitudes(self) -> Tensor:
        """(B, M, K, n) D⁺·z."""
        return self.responses_inverse @ self.along

    @cached_property
    def across(self) -> Tensor:
        """(B, M, n, n) z_iᴴ·P⊥·z_j."""
        return self.gram - self.along.mH @ self.amplitudes

    def eliminate(self, source_gram: Tensor, ridge: float = 0.0) -> tuple[Tensor, Tensor, Tensor]:
        """Split the normal matrix for (B, M, K, K) `source_gram` into three parts.

        They are the Cholesky factor F of the coupling block, F⁻¹ times the cross block, and the angle block.
        `ridge` damps changes of the responses, which keeps the steps of faint sources finite.
        """
        count, total, owner = self.coefficients, self.parameters, self.owner
        normal = self.across[..., :total, :total] * source_gram.mT[..., owner[:, None], owner]
        same = owner[:count, None] == owner[:count]
        # A response's scale is free. Pin its component along itself, not the first coefficient, which would
        # favour a vanishing response near a blind angle.
        stiffness = ((diagonal(source_gram) + ridge) / diagonal(self.responses).clamp(min=TINY)).sqrt()
        pin = self.along[..., :count] * (stiffness[..., None] * (owner[:count] == owner[: stiffness.shape[-1], None]))
        block = normal[..., :count, :count] + pin.mH @ pin
        if ridge:
            block = torch.addcmul(block, self.gram[..., :count, :count], ridge * same.to(block.dtype))
        factor = torch.linalg.cholesky_ex(regularised(block, 1e-12)).L
        cross = torch.linalg.solve_triangular(factor, normal[..., :count, count:], upper=False)
        return factor, cross, normal[..., count:, count:]
