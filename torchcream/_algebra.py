"""Batched linear algebra that neither raises nor waits for the device. Vectors are rows."""

import torch
from torch import Tensor

TINY = 1e-100
"""Stands in for zero under a division. Its square and its reciprocal's square are still doubles."""
# A few hundred times the rounding error of a double.
ROUNDING_SHARE = 1e-13
MOST_EIGH_MATRICES = 1024


def power(values: Tensor) -> Tensor:
    """|x|² per entry, without the square root that `abs` takes."""
    return torch.addcmul(values.real.square(), values.imag, values.imag)


def energy(values: Tensor) -> Tensor:
    """Σ|x|² over the last axis."""
    pairs = torch.view_as_real(values.resolve_conj()).flatten(-2)
    return pairs.square().sum(-1) if pairs.requires_grad else torch.linalg.vector_norm(pairs, dim=-1).square()


def phasor(phase: Tensor) -> Tensor:
    """exp(j·phase); several times faster than `torch.polar` or a complex `exp`."""
    return torch.complex(phase.cos(), phase.sin())


def inner(left: Tensor, right: Tensor) -> Tensor:
    """Inner products leftᵢᴴ·rightⱼ of the rows of (..., I, P) and (..., J, P), as (..., I, J)."""
    # Left to itself, the product would conjugate and transpose in one slow copy.
    if left.shape[-2] <= right.shape[-2]:
        return left.conj().resolve_conj() @ right.mT
    return (left @ right.conj().resolve_conj().mT).conj().resolve_conj()


def diagonal(matrices: Tensor) -> Tensor:
    """The real diagonal of Hermitian matrices."""
    return matrices.diagonal(dim1=-2, dim2=-1).real


def identity(like: Tensor) -> Tensor:
    """The identity that matches the square matrices `like`."""
    return torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)


def regularised(matrices: Tensor, share: float = ROUNDING_SHARE) -> Tensor:
    """Hermitian matrices with each diagonal entry raised by a `share` of itself, so that none is exactly singular."""
    return matrices + torch.diag_embed(share * diagonal(matrices).detach().abs() + TINY)


def solve(matrices: Tensor, right: Tensor) -> Tensor:
    """A batched solve in which one singular system does not stop the others."""
    return torch.linalg.solve_ex(matrices, right).result


def inverse(matrices: Tensor) -> Tensor:
    """The inverse of Hermitian matrices that may be singular."""
    return torch.linalg.inv_ex(regularised(matrices)).inverse


def orthonormal(rows: Tensor) -> Tensor:
    """Gram-Schmidt, twice for accuracy. Unlike `linalg.qr` it is batched on a GPU. A zero row stays zero."""
    done = rows[..., :0, :]
    for row in rows.split(1, -2) if rows.shape[-2] else ():
        for _ in range(2 if done.shape[-2] else 0):
            row = row - (torch.linalg.vecdot(done, row)[..., None] * done).sum(-2, keepdim=True)
        row = row * energy(row).clamp(min=torch.finfo(row.real.dtype).tiny).rsqrt()[..., None]
        done = torch.cat([done, row], -2)
    return done


def residual_rows(responses: Tensor, data: Tensor) -> tuple[Tensor, Tensor]:
    """What (..., K, P) responses D leave of (..., R, P) data V, P⊥·V, and the (..., K, R) amplitudes D⁺·V."""
    amplitudes = solve(regularised(inner(responses, responses)), inner(responses, data))
    return data - amplitudes.mT @ responses, amplitudes


def eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Ascending eigenvalues, and eigenvectors as columns. What is not finite counts as zero.

    `torch.linalg.eigh` raises for the whole batch if one matrix holds a NaN. On CUDA it takes megabytes of
    workspace for each matrix, and is reported to fail on tens of thousands, so it gets them a part at a time.
    """
    flat = _finite_rows(matrices)
    values, vectors = zip(*(torch.linalg.eigh(part) for part in flat.split(MOST_EIGH_MATRICES)), strict=True)
    return torch.cat(values).reshape(matrices.shape[:-1]), torch.cat(vectors).reshape(matrices.shape)


def eigenvalues(matrices: Tensor) -> Tensor:
    """Those of `eigh` alone, which is twice as quick."""
    flat = _finite_rows(matrices)
    return torch.cat([torch.linalg.eigvalsh(part) for part in flat.split(MOST_EIGH_MATRICES)]).view(matrices.shape[:-1])


def _finite_rows(matrices: Tensor) -> Tensor:
    """The matrices along one leading axis, with zero for what is not finite."""
    if matrices.is_complex():
        matrices = torch.view_as_complex(torch.view_as_real(matrices.resolve_conj()).nan_to_num(0, 0, 0))
    else:
        matrices = matrices.nan_to_num(0, 0, 0)
    return matrices.reshape(matrices.shape[:-2].numel(), *matrices.shape[-2:])


def small_eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Descending eigenvalues, and eigenvectors as columns, of many small Hermitian matrices.

    Up to 2×2 they are in closed form, which is quicker than `eigh` and does not wait for a GPU.
    """
    size = matrices.shape[-1]
    if size < 2:
        return diagonal(matrices), identity(matrices).expand_as(matrices)
    # Eigenvalues that are exactly equal would have no second derivative.
    parting = 1 - ROUNDING_SHARE * torch.arange(size, dtype=torch.float64, device=matrices.device)
    if size > 2:
        values, vectors = eigh(matrices + torch.diag_embed(diagonal(matrices) * (parting - 1)))
        return values.flip(-1), vectors.flip(-1)
    (first, second), corner = (diagonal(matrices) * parting).unbind(-1), matrices[..., 1, 0]
    mean, half = (first + second) / 2, (first - second) / 2
    radius = (half.square() + power(corner) + TINY**2).sqrt()
    # Of the two forms of the leading vector, take the one that does not cancel.
    long = (half.abs() + radius).to(corner.dtype)
    top, bottom = torch.where(half >= 0, long, corner.conj()), torch.where(half >= 0, corner, long)
    vectors = (
        torch.stack([top, -bottom.conj(), bottom, top.conj()], -1) * (power(long) + power(corner)).rsqrt()[..., None]
    )
    return torch.stack([mean + radius, mean - radius], -1), vectors.unflatten(-1, (2, 2))
