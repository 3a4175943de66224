"""Captures as the likelihood sees them: a factor of each subcarrier's covariance."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torchcream._algebra import energy, inner, power, regularised
from torchcream._records import Batched, concatenate
from torchcream.fitting.subspace import SILENT_SHARE, Subspace, whitened_chunks

# Single-precision samples are rounded to 1e-7 of their size. A floor well above that keeps noise-free data finite.
_ROUNDING_FLOOR = 1e-11


@dataclass(frozen=True)
class Samples(Batched):
    """R = Σ_j f_j·f_jᴴ + floor·I at each subcarrier, whitened, and on an arbitrary scale for each capture."""

    factor: Tensor
    """(B, M, J, P) rows f."""
    floor: Tensor
    """(B, M)."""
    powers: Tensor
    """(B, M, P) the diagonal of R."""
    count: Tensor
    """(B,) T."""
    active: Tensor
    """(B, M) whether the subcarrier holds finite data that are not all zero."""
    is_whole: bool = True
    """False if only the leading eigenvectors are there, and the floor stands for the others."""

    @classmethod
    def of_snapshots(cls, snapshots: Tensor, whitener: Tensor | None, count: Tensor) -> Self:
        """From (B, M, P, T) snapshots that stand for the (B,) `count`. Gradients flow back to them."""
        factors = [cls(*_factor(part), count[:0], count[:0]) for part in whitened_chunks(snapshots, whitener)]
        whole = concatenate(factors)
        trace = whole.powers.sum(-1)
        active = trace > SILENT_SHARE * trace.amax(1, keepdim=True)
        floor = torch.where(active, _ROUNDING_FLOOR * trace.detach() / snapshots.shape[-2], 1)
        return cls(whole.factor, floor, whole.powers + floor[..., None], count, active)

    @classmethod
    def of_subspace(cls, subspace: Subspace, count: Tensor) -> Self:
        """Far smaller than the snapshots, and as good where the noise is white and the sources are counted."""
        outputs, floor = subspace.basis.shape[-1], subspace.noise_variance
        factor = (subspace.eigenvalues - floor[..., None]).clamp(min=0).sqrt()[..., None] * subspace.basis
        powers = power(factor).sum(2) + floor[..., None].expand(-1, -1, outputs)
        return cls(factor, floor, powers, count, subspace.active, is_whole=False)

    def every(self, step: int) -> Self:
        """At every `step`-th subcarrier."""
        names = ("factor", "floor", "powers", "active")
        return replace(self, **{name: getattr(self, name)[:, ::step].contiguous() for name in names})  # type: ignore[arg-type]

    def rotated(self, rotation: Tensor) -> Self:
        """After a unitary (M, P, P) matrix has been applied to the snapshots."""
        factor = self.factor @ rotation.mT
        return replace(self, factor=factor, powers=power(factor).sum(2) + self.floor[..., None])

    def times(self, rows: Tensor) -> Tensor:
        """R applied to (B, M, n, P) rows."""
        return inner(rows, self.factor).conj() @ self.factor + self.floor[..., None, None] * rows


def _factor(data: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The factor with the fewest rows of (B, M, P, T) data, a floor of zero, and the channels' powers."""
    data = data.to(torch.complex128, copy=True)
    data = torch.where(energy(data.detach().flatten(1)).isfinite()[:, None, None, None], data, 0)
    powers = energy(data)
    if data.shape[-1] > data.shape[-2] and not data.requires_grad:
        data = torch.linalg.cholesky_ex(regularised(data @ data.mH)).L
    return data.mT.contiguous(), torch.zeros_like(powers[..., 0]), powers
