"""The leading eigenvectors of Y·Yᴴ for many (P, T) matrices Y at once. Eigenvalues descend; vectors are rows."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchcream._algebra import diagonal, eigenvalues, eigh, energy, identity, inner, orthonormal, phasor, small_eigh
from torchcream._devices import empty, indices_where

_MOST_ITERATIONS = 24
_FIXED_ITERATIONS = 8
# After so many steps, a signal that is there has lifted its vector out of the noise.
_FAINT_ITERATIONS = 7
# Of the least wanted eigenvalue, up to which the recurrence may damp.
_DAMPED_SHARE = 0.95
# An eigenvalue below this share of the trace is lost in the rounding of single precision.
_LEAST_VALUE = 1e-7
# Gathering the subcarriers that go on costs as much as a step on them, so it waits until they are this share.
_GATHERED_SHARE = 0.7


@dataclass(frozen=True)
class Effort:
    """How far an iteration goes."""

    tolerances: tuple[float, float]
    """A vector's error as a share of what noise causes across the capture: near the noise, and far above it."""
    value_tolerance: float
    """An eigenvalue's error as a share of the noise's whole power."""
    faint_edges: float
    """A vector that stays below this many times the noise's edge converges slowly, and is left as it is."""


QUICK = Effort((0.05, 0.05), 2e-3, 1.3)
"""For a method that weights each vector by its signal."""
THOROUGH = Effort((0.002, 0.01), 5e-4, 0)
"""For the MUSIC family, which faint vectors sway more than their signal says."""


def dominant_eigenpair(matrices: Tensor, squarings: int) -> tuple[Tensor, Tensor]:
    """The largest eigenvalue of small positive matrices and its projector, by squaring, which waits for no device."""
    projector = matrices
    for _ in range(squarings):
        projector = projector @ projector
        projector = projector / diagonal(projector).sum(-1).clamp(min=1e-30)[..., None, None]
    return (matrices * projector.mT).real.sum((-2, -1)), projector


def mixtures(columns: int, count: int, like: Tensor) -> Tensor:
    """(columns, count) weights with which to start an iteration: a chirp, which is fixed and yet favours nothing.

    A start from a few of the columns is not safe: they could be silent or, for a covariance, its noise eigenvectors.
    """
    turns = torch.arange(columns * count, dtype=torch.float64, device=like.device).square().view(columns, count)
    return phasor(turns).to(like.dtype)


def small_gram(data: Tensor) -> Tensor:
    """Y·Yᴴ or Yᴴ·Y, whichever is smaller, in double precision. They share their nonzero eigenvalues."""
    data = data.to(torch.complex128)
    return data @ data.mH if data.shape[-2] <= data.shape[-1] else data.mH @ data


def exact_eigenpairs(data: Tensor, rank: int) -> tuple[Tensor, Tensor, Tensor]:
    """(..., R, P) vectors, (..., R) eigenvalues and the (...) sum of the other eigenvalues, in double precision."""
    values, vectors = eigh(small_gram(data))
    values, vectors = values.flip(-1), vectors[..., -rank:].flip(-1)
    if data.shape[-2] > data.shape[-1]:
        vectors = data.to(vectors.dtype) @ vectors
    return orthonormal(vectors.mT), values[..., :rank], values[..., rank:].sum(-1)


def ritz_values(matrices: Tensor, steps: int) -> Tensor:
    """(..., steps) ascending values, of which the highest are those of the Hermitian matrices, by Lanczos' method.

    Each new vector is the matrix times the last, made orthogonal to all before it.
    """
    basis = matrices.new_zeros(*matrices.shape[:-2], steps, matrices.shape[-1])
    images, row = torch.zeros_like(basis), mixtures(matrices.shape[-1], 1, matrices).T.expand_as(basis[..., :1, :])
    for step in range(steps):
        done = basis[..., :step, :]
        for _ in range(2):
            row = row - inner(row, done).conj() @ done
        basis[..., step : step + 1, :] = row = orthonormal(row)
        images[..., step : step + 1, :] = row = row @ matrices
    return eigenvalues(inner(basis, images))


def iterated_eigenpairs(
    data: Tensor, rank: int, fixed: bool, effort: Effort = THOROUGH
) -> tuple[Tensor, Tensor, Tensor]:
    """`exact_eigenpairs` of (B, M, P, T) data by subspace iteration, which never forms a covariance.

    White noise σ² has its eigenvalues between 0 and the edge e = σ²·(√P + √T)². Chebyshev's recurrence,
    x ← (Y·Yᴴ − e/2)·x − (e/4)²·x_before, damps that range faster than any other polynomial does. Subcarriers that
    have not converged go on alone, and at last fall back to `exact_eigenpairs`.
    """
    batch, subcarriers, outputs, count = data.shape
    whole = data.flatten(0, 1)
    total = energy(whole.flatten(1)).double()
    start = mixtures(count, rank, data).mT.contiguous()
    ahead, behind = (whole @ start.mT).mT.contiguous(), None
    rows, reduced = torch.empty_like(ahead), whole.new_zeros(len(whole), rank, rank, dtype=torch.complex128)
    index, part = torch.arange(len(whole), device=data.device), whole
    for iteration in range(1 + (_FIXED_ITERATIONS if fixed else _MOST_ITERATIONS)):
        basis = orthonormal(ahead)
        image, amplitudes = covariance_times(part, basis)
        amplitudes = amplitudes.to(torch.complex128)
        # `eigh` waits for a GPU, so it is left to the end. Gram-Schmidt sorts the vectors well enough to judge them.
        reduced[index] = within = amplitudes @ amplitudes.mH
        values, ritz = diagonal(reduced), diagonal(within)
        noise = torch.maximum(total - values.sum(-1), 1e-6 * total)[:, None] / (outputs * count)
        edge = noise[index] * (outputs**0.5 + count**0.5) ** 2
        damped = torch.minimum(edge, _DAMPED_SHARE * ritz.amin(-1, keepdim=True))[..., None].to(data.dtype)
        if behind is None:
            ahead, behind = image.addcmul_(damped, basis, value=-1 / 2), basis
            continue
        rows[index] = torch.addcmul(image, damped, basis, value=-1 / 4)
        residual = energy(torch.baddbmm(image, within.mT.to(data.dtype), basis, alpha=-1))
        # A Ritz value falls short by about its squared residual over itself, and more the nearer it is to the noise.
        shortfall = (residual / ritz.clamp(min=_LEAST_VALUE * total[index, None])).nan_to_num(0)
        reduced[index] = within + torch.diag_embed(shortfall)
        if not fixed:
            signal = (values * noise).nan_to_num(0).unflatten(0, (batch, -1)).mean(1)[index // subcarriers]
            nearness, own_noise = (edge / ritz).clamp(max=1), noise[index]
            tolerance = (1e-4 * signal[:, :1] / (own_noise * edge)).clamp(*effort.tolerances)
            moves = residual * nearness.square() > tolerance.square() * signal * outputs
            moves |= shortfall * nearness > effort.value_tolerance * own_noise * outputs * count
            if effort.faint_edges:
                # Where a source is faint in most subcarriers, those are all there is, and they get twice the steps.
                needed = signal < effort.faint_edges * edge * own_noise
                faint = torch.where(needed, iteration < 2 * _FAINT_ITERATIONS, moves & (iteration < _FAINT_ITERATIONS))
                moves = torch.where(ritz > effort.faint_edges * edge, moves, faint)
            again = indices_where(moves.any(-1))
            if len(again) == 0:
                break
            if iteration == _MOST_ITERATIONS:
                index, (exact, exact_values, _) = index[again], exact_eigenpairs(part[again], rank)
                rows[index], reduced[index] = exact.to(rows.dtype), torch.diag_embed(exact_values).to(reduced.dtype)
                break
            if len(again) < _GATHERED_SHARE * len(index):
                state = (index, ahead, behind, basis, image, damped)
                index, ahead, behind, basis, image, damped = (figures[again] for figures in state)
                part = _gathered(part, again)
        before = _combined_alike(behind, ahead, basis)
        ahead = image.addcmul_(damped, basis, value=-1 / 2).addcmul_(damped.square(), before, value=-1 / 16)
        behind = basis
    values, turn = small_eigh(reduced)
    values = values.clamp(min=0).minimum(total[:, None])
    basis = orthonormal(turn.mT @ rows.to(torch.complex128))
    rest = total - values.sum(-1)
    # At high SNR that difference is lost to rounding, so measure what is left over directly.
    index = indices_where(rest < 1e-4 * total, fixed)
    if len(index):
        part, kept = _gathered(whole, index), basis[index].to(data.dtype)
        rest[index] = energy(part.baddbmm_(kept.mT, kept.conj() @ part, alpha=-1).flatten(1)).double()
    return basis.unflatten(0, (batch, -1)), values.unflatten(0, (batch, -1)), rest.unflatten(0, (batch, -1))


def _gathered(data: Tensor, index: Tensor) -> Tensor:
    return torch.index_select(data, 0, index, out=empty((len(index), *data.shape[1:]), data))


def _combined_alike(others: Tensor, rows: Tensor, basis: Tensor) -> Tensor:
    """Those combinations of the (n, R, P) `others` by which Gram-Schmidt has made the `basis` of the `rows`."""
    triangle = inner(basis, rows).mT
    others = torch.linalg.solve_triangular(triangle, identity(triangle), upper=False) @ others
    return torch.view_as_complex(torch.view_as_real(others).nan_to_num(0, 0, 0))


def covariance_times(data: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
    """Y·Yᴴ applied to the rows, and their (R, T) amplitudes. Only the small factors are conjugated."""
    amplitudes = rows.conj().resolve_conj() @ data
    return amplitudes.conj().resolve_conj() @ data.mT, amplitudes
