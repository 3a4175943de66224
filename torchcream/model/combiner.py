"""The hybrid combiner W, and the whitening that it calls for."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchcream._algebra import energy, identity, phasor
from torchcream._precision import full_precision, product
from torchcream._tensors import as_pairs, as_tensor
from torchcream.errors import CaptureError, OptionError, require_count

# Undoing a combiner with a larger condition number leaves only the rounding of single precision.
_WORST_CONDITION = 1e7


def subarray_combiner(elements: int, rf_chains: int, outputs: int | None = None, seed: int = 0) -> Tensor:
    """The paper's (N, P) block-diagonal combiner, with entries exp(jψ)/√N and ψ uniform in ±1 rad.

    Each subarray has `rf_chains` elements, and an equal share of the `outputs` (default N).
    """
    require_count("rf_chains", rf_chains)
    outputs = elements if outputs is None else outputs
    blocks = elements // rf_chains
    if elements % rf_chains:
        raise OptionError(f"{elements} elements do not split into subarrays of rf_chains={rf_chains}")
    if outputs % blocks or not 0 < outputs <= elements:
        raise OptionError(f"outputs must be a multiple of the {blocks} subarrays and at most {elements}, not {outputs}")
    phase = np.random.default_rng(seed).uniform(-1, 1, (blocks, rf_chains, outputs // blocks))
    return torch.block_diag(*phasor(torch.from_numpy(phase))) / elements**0.5


def as_combiner(combiner: Any, elements: int) -> Tensor:
    """`combiner` as a checked complex (N, P) matrix."""
    weights = as_tensor(combiner, torch.complex128)
    if weights.ndim != 2 or weights.shape[0] != elements or not 0 < weights.shape[1] <= elements:
        raise CaptureError(
            f"sizes disagree: positions_m has {elements} elements, so combiner must have shape ({elements}, P) "
            f"with P at most {elements}, not {tuple(weights.shape)}"
        )
    if not weights.isfinite().all():
        raise CaptureError("combiner holds values that are not finite (NaN or infinity)")
    triangle = torch.linalg.qr(weights.detach(), mode="r").R
    inverse = torch.linalg.solve_triangular(triangle, identity(triangle), upper=True)
    if not energy(triangle).max() * energy(inverse).max() < _WORST_CONDITION**2:
        raise CaptureError("combiner is singular: its columns are linearly dependent")
    return weights


def apply_blocks(blocks: Tensor, values: Tensor, out: Tensor | None = None) -> Tensor:
    """A block-diagonal matrix, given as (..., J, rows, columns), times (..., J·columns, T)."""
    split = (blocks.shape[-3], -1)
    if out is None:
        return product(blocks, values.unflatten(-2, split)).flatten(-3, -2)
    with full_precision():
        return torch.matmul(blocks, values.unflatten(-2, split), out=out.unflatten(-2, split)).flatten(-3, -2)


def through_blocks(rows: Tensor, blocks: Tensor | None) -> Tensor:
    """`apply_blocks` of (J, rows, columns) blocks for vectors that lie along the last axis. None is the identity."""
    if blocks is None:
        return rows
    parts = rows.reshape(-1, len(blocks), blocks.shape[2]).transpose(0, 1)
    outputs = product(parts, blocks.mT.to(rows.dtype)).transpose(0, 1)
    return outputs.reshape(*rows.shape[:-1], len(blocks) * blocks.shape[1])


def _diagonal_blocks(matrix: Tensor, count: int) -> Tensor:
    return matrix.unflatten(0, (count, -1)).unflatten(2, (count, -1)).diagonal(dim1=0, dim2=2).movedim(-1, 0)


class Combiner(nn.Module):
    """Maps (..., N, T) element signals to (..., P, T) outputs, Wᴴ·y."""

    def __init__(self, weights: Tensor) -> None:
        super().__init__()
        self.weights = nn.Parameter(as_pairs(weights), requires_grad=False)
        """(N, P, 2): real and imaginary parts of W."""

    @property
    def matrix(self) -> Tensor:
        """(N, P) complex W."""
        return torch.view_as_complex(self.weights)

    def forward(self, signals: Tensor) -> Tensor:
        return apply_blocks(self.diagonal_blocks(self.matrix.mH).to(signals.dtype), signals)

    def of_rows(self, rows: Tensor) -> Tensor:
        """The (..., P) outputs for (..., N) vectors."""
        return through_blocks(rows, self.diagonal_blocks(self.matrix.mH))

    def diagonal_blocks(self, matrix: Tensor) -> Tensor:
        """The diagonal blocks, as (J, rows, columns), of a matrix with as many blocks as W has."""
        count = 1 if self.weights.requires_grad or self.weights.is_meta else self._block_count()
        return _diagonal_blocks(matrix, count)

    def _block_count(self) -> int:
        """Read from the weights on each call, because an optimiser may have filled in the zeros."""
        elements, outputs = self.weights.shape[:2]
        counts = [count for count in range(1, max(1, elements // 4) + 1) if elements % count == outputs % count == 0]
        used = (self.weights[..., 0] != 0) | (self.weights[..., 1] != 0)
        inside = torch.stack([_diagonal_blocks(used, count).sum() for count in counts])
        return int((inside.new_tensor(counts) * (inside == inside[0])).max())

    def whitening(self) -> tuple[Tensor, Tensor | None]:
        """Blocks of a matrix that whitens the outputs' noise, and the (P, N) map from elements to its result.

        A square combiner is simply undone, so that the map is the identity, given as None.
        """
        weights = self.matrix.to(torch.complex128)
        if weights.shape[0] == weights.shape[1]:
            return torch.linalg.inv_ex(self.diagonal_blocks(weights.mH)).inverse, None
        orthonormal, triangle = torch.linalg.qr(weights)
        return torch.linalg.inv_ex(triangle.mH).inverse[None], orthonormal.mH
