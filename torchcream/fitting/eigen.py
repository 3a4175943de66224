"""The leading eigenvectors of Y·Yᴴ for many (P, T) matrices Y at once. Eigenvalues descend; vectors are rows."""

import torch
from torch import Tensor

from torchcream._algebra import diagonal, eigh, energy, orthonormal, phasor, power
from torchcream._devices import indices_where

# A vector has converged when its error is this share of the error that noise causes across the capture.
# Near the noise, faint vectors sway CREAM-MUSIC more than their weight says, and the tighter share holds.
_TOLERANCES = (0.002, 0.01)
_MOST_ITERATIONS = 24
_FIXED_ITERATIONS = 8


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


def iterated_eigenpairs(data: Tensor, rank: int, fixed: bool) -> tuple[Tensor, Tensor, Tensor]:
    """`exact_eigenpairs` of (B, M, P, T) data by subspace iteration, which never forms a covariance.

    Subcarriers that have not converged go on alone, and at last fall back to `exact_eigenpairs`.
    """
    batch, subcarriers, outputs, count = data.shape
    whole = data.flatten(0, 1)
    total = energy(whole.flatten(1)).double()
    rows = _apply(whole, orthonormal((whole @ mixtures(count, rank, data)).mT))[0]
    reduced = whole.new_zeros(len(whole), rank, rank, dtype=torch.complex128)
    index, part = torch.arange(len(whole), device=data.device), whole
    for iteration in range(_FIXED_ITERATIONS if fixed else _MOST_ITERATIONS):
        basis = orthonormal(rows[index])
        image, amplitudes = _apply(part, basis)
        amplitudes = amplitudes.to(torch.complex128)
        # `eigh` waits for a GPU, so it is left to the end. Gram-Schmidt sorts the vectors well enough to judge them.
        reduced[index] = within = amplitudes @ amplitudes.mH
        values = diagonal(reduced)
        ritz = values[index]
        noise = torch.maximum(total - values.sum(-1), 1e-6 * total)[:, None] / (outputs * count)
        edge = noise[index] * (outputs**0.5 + count**0.5) ** 2
        # Shifting by half the noise's range about halves the steps that a weak source needs.
        shift = 0.45 * torch.minimum(edge, ritz.amin(-1, keepdim=True))
        rows[index] = image - shift[..., None].to(data.dtype) * basis
        if fixed:
            continue
        residual = energy(image - within.mT.to(data.dtype) @ basis)
        signal = (values * noise).nan_to_num(0).unflatten(0, (batch, -1)).mean(1)[index // subcarriers]
        tolerance = (1e-4 * signal[:, :1] / (noise[index] * edge)).clamp(*_TOLERANCES)
        vector_moves = residual * (edge / ritz).clamp(max=1).square() > tolerance.square() * signal * outputs
        value_moves = residual > 2e-3 * ritz * noise[index] * outputs * count
        again = indices_where((vector_moves | value_moves).any(-1))
        if len(again) < len(index):
            index, part = index[again], part[again]
        if len(index) == 0:
            break
        if iteration == _MOST_ITERATIONS - 1:
            exact, exact_values, _ = exact_eigenpairs(part, rank)
            rows[index], reduced[index] = exact.to(rows.dtype), torch.diag_embed(exact_values).to(reduced.dtype)
    values, turn = eigh(reduced)
    values = values.flip(-1).clamp(min=0)
    basis = orthonormal(turn.flip(-1).mT @ rows.to(torch.complex128))
    rest = total - values.sum(-1)
    # At high SNR that difference is lost to rounding, so measure what is left over directly.
    index = indices_where(rest < 1e-4 * total, fixed)
    if len(index):
        part, kept = whole[index], basis[index].to(data.dtype)
        rest[index] = energy(part.baddbmm_(kept.mT, kept.conj() @ part, alpha=-1).flatten(1)).double()
    return basis.unflatten(0, (batch, -1)), values.unflatten(0, (batch, -1)), rest.unflatten(0, (batch, -1))


def attached_eigenpairs(data: Tensor, rank: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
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


def _apply(data: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
    """Y·Yᴴ applied to the rows, and their (R, T) amplitudes. Only the small factors are conjugated."""
    amplitudes = rows.conj().resolve_conj() @ data
    return (data @ amplitudes.conj().resolve_conj().mT).mT, amplitudes
