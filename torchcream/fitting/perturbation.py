"""The leading eigenpairs of C = Y·Yᴴ with their first derivatives.

An eigenvalue λ changes by vᴴ·dC·v, and its vector v turns out of the span of the leading ones by
(λ − P⊥·C·P⊥)⁻¹·P⊥·dC·v.
"""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchcream._algebra import TINY, eigh, energy, power
from torchcream._devices import empty, indices_where
from torchcream._precision import full_precision
from torchcream.fitting.eigen import QUICK, THOROUGH, covariance_times, iterated_eigenpairs

# Conjugate gradients converge in a few steps for an eigenvalue that is this many times the noise's edge.
_CLEAR_EDGES = 1.5
_MOST_STEPS = 30
# The relative error of a capture's gradient.
_TOLERANCE = 1e-3

Attached = tuple[Tensor, Tensor, Tensor, Tensor]


def attached_eigenpairs(data: Tensor, rank: int) -> Attached:
    """`exact_eigenpairs` with exact first derivatives, and the (..., R, R) change of the covariance within them.

    The backward pass of `eigh` divides by the gaps between noise eigenvalues, and is wrong where they repeat.
    Here the vectors turn only out of their span, which needs the gaps between signal and noise alone. The
    last result is zero in value; it carries the derivative of the turn within the span.
    """
    data = data.to(torch.complex128)
    with torch.no_grad():
        values, vectors = eigh(data @ data.mH)
        values, vectors = values.flip(-1), vectors.flip(-1)
        gaps = values[..., None, :rank] - values[..., rank:, None]
        inverse_gaps = torch.where(gaps > 1e-14 * values[..., :1, None], 1 / gaps, 0)
    image = data @ (data.mH @ vectors[..., :rank])
    change = vectors.mH @ (image - image.detach())
    basis = vectors[..., :rank] + vectors[..., rank:] @ (change[..., rank:, :] * inverse_gaps)
    within = change[..., :rank, :]
    growth = within.diagonal(dim1=-2, dim2=-1)
    total = power(data).sum((-2, -1))
    rest = values[..., rank:].sum(-1) + (total - total.detach()) - growth.real.sum(-1)
    return basis.mT, values[..., :rank] + growth.real, rest, within - torch.diag_embed(growth)


def iterated_with_derivatives(data: Tensor, rank: int) -> Attached:
    """`attached_eigenpairs` of (B, M, P, T) data, with `eigh` only for the subcarriers that have a faint vector."""
    outputs, count = data.shape[-2:]
    with torch.no_grad():
        effort = replace(QUICK, tolerances=THOROUGH.tolerances)
        basis, values, rest = iterated_eigenpairs(data.detach(), rank, False, effort)
    edge = rest / (outputs * count) * (outputs**0.5 + count**0.5) ** 2
    faint = indices_where((values[..., -1] < _CLEAR_EDGES * edge).flatten())
    turned, within, trace, part = _Perturbation.apply(data, basis, values, faint)
    growth = within.diagonal(dim1=-2, dim2=-1)
    found = basis + turned, values + growth.real, rest + trace - growth.real.sum(-1), within - torch.diag_embed(growth)
    basis, values, rest, within = (
        clear.flatten(0, 1).index_copy(0, faint, exact).view_as(clear)
        for clear, exact in zip(found, attached_eigenpairs(part, rank), strict=True)
    )
    return basis, values, rest, within


class _Perturbation(torch.autograd.Function):
    """Zeros, with the derivatives of the vectors' turn, of Vᴴ·C·V and of the trace; and the `faint` subcarriers' data.

    One function gives all four, so that the backward pass fills a single tensor of the data's size.
    """

    @staticmethod
    def forward(context: Any, data: Tensor, basis: Tensor, values: Tensor, faint: Tensor) -> Attached:
        context.save_for_backward(data, basis, values, faint)
        within = basis.new_zeros(*values.shape, values.shape[-1])
        return torch.zeros_like(basis), within, values.new_zeros(values.shape[:2]), data.flatten(0, 1)[faint]

    @staticmethod
    @once_differentiable
    def backward(context: Any, *outer: Tensor) -> tuple[Tensor | None, ...]:
        data, basis, values, faint = context.saved_tensors
        by_turn, by_within, by_trace, by_part = outer
        # The loss changes by Re Σ uᴴ·dC·v for these `pulls` u, and dC = dY·Yᴴ + Y·dYᴴ.
        with full_precision():
            pulls = _resolvent(data, basis, values, by_turn) + by_within.mT @ basis
            left, right = (torch.cat(pair, -2).to(data.dtype) for pair in ((pulls, basis), (basis, pulls)))
            gradient = torch.matmul(left.mT, right.conj().resolve_conj() @ data, out=empty(data.shape, data))
        gradient.addcmul_(2 * by_trace[..., None, None].to(data.dtype), data)
        gradient.flatten(0, 1).index_add_(0, faint, by_part)
        return gradient, None, None, None


def _resolvent(data: Tensor, basis: Tensor, values: Tensor, right: Tensor) -> Tensor:
    """(λ − P⊥·C·P⊥)⁻¹·P⊥ applied to each of the (B, M, R, P) rows `right`, by conjugate gradients."""

    def outside(rows: Tensor) -> Tensor:
        return rows - (rows @ basis.mH) @ basis

    # Both sides are scaled to 1, so that single precision holds the products.
    right = outside(right)
    length = (energy(right) + TINY**2).sqrt()[..., None]
    reciprocal = torch.where(values > 1e-14 * values[..., :1], 1 / values, 0)[..., None]
    residual, basis = (right / length).to(data.dtype), basis.to(data.dtype)
    solution, direction, size = torch.zeros_like(residual), residual, energy(residual)[..., None]
    # A vector counts by its part in its capture's gradient.
    part = length.square() * reciprocal
    enough = _TOLERANCE**2 * part.mean((1, 2), keepdim=True) / part
    for _ in range(_MOST_STEPS):
        image = direction - outside(covariance_times(data, direction)[0]) * reciprocal.to(size.dtype)
        curvature = torch.linalg.vecdot(direction, image).real[..., None]
        step = torch.where(curvature > 0, size / curvature, 0)
        solution, residual = solution + step * direction, residual - step * image
        before, size = size, energy(residual)[..., None]
        going = (curvature > 0) & (size > enough)
        if not going.any():
            break
        direction = torch.where(going, residual + size / before * direction, 0)
    return solution * (length * reciprocal)
