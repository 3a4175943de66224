"""Gradients of the joint estimate, by implicit differentiation at the solution.

At a minimum the gradient g vanishes, so dx = −H⁻¹·dg. H is the exact Hessian: the Gauss-Newton matrix is off by the
residual. The cost is ‖E‖², with E = V − Σ_k s_k ⊗ (c_k·T(θ_k)), and its unknowns are the angles θ, and at each
subcarrier the coefficients c and the amplitudes s. The model is holomorphic in c and s, so a step p changes the cost by

    −2·Re(Jᴴ·E)ᴴ·p + pᴴ·G·p − Re(pᵀ·Q·p),    G = Jᴴ·J,    Q_ij = Eᴴ·∂_i∂_j(model).

Each column of J is a row times a vector of weights, so G needs only the inner products of a few rows.
"""

import torch
from torch import Tensor

from torchcream._algebra import energy, inner, regularised, residual_rows, solve
from torchcream.model.manifold import Manifold, transformed

# Keeps the equations of a subcarrier without data solvable, as a share of the stiffness.
_RIDGE = 1e-14


def attach(
    manifold: Manifold, data: Tensor, coordinates: Tensor, coupling: Tensor, band: Tensor
) -> tuple[Tensor, Tensor]:
    """The same (B, K, A) coordinates and (B, M, K, L) coupling, as functions of `data` and of the array model."""
    sources, widest = coupling.shape[-2:]
    axes, rank = coordinates.shape[-1], data.shape[2]
    used = (torch.arange(widest, device=band.device) < band[:, None])[:, None, None]
    coupling = coupling / coupling.norm(dim=-1, keepdim=True)
    expanded = manifold.mix(manifold.pairs.expand(manifold.steering(coordinates, slopes=True), widest))
    coupled = (coupling[..., None, None, :] @ expanded)[..., 0, :]
    with torch.no_grad():
        amplitudes = residual_rows(coupled[..., 0, :], data)[1]
    residual = data - amplitudes.mT @ coupled[..., 0, :]

    # Each source has A + L + R unknowns, in the order of angles, coefficients and amplitudes.
    rows = torch.cat([coupled[..., 1:, :], expanded[..., 0, :, :] * used[..., None], coupled[..., :1, :]], 3)
    row_of = torch.arange(axes + widest + rank, device=band.device).clamp(max=axes + widest)
    units = torch.eye(rank, dtype=data.dtype, device=data.device).expand(*amplitudes.shape[:3], -1, -1)
    weights = torch.cat([amplitudes[..., None, :].expand(-1, -1, -1, axes + widest, -1), units], 3)
    along = inner(rows.flatten(2, 3), residual).unflatten(2, (sources, -1))
    pull = (along[..., row_of, :] * weights.conj()).sum(-1).flatten(2)
    pull = torch.cat([pull.real, pull.imag], -1)

    bending = _bending(manifold, coordinates, coupling, (amplitudes.conj() @ residual).detach())
    with torch.no_grad():
        products = inner(rows.flatten(2, 3), rows.flatten(2, 3)).unflatten(3, (sources, -1)).unflatten(2, (sources, -1))
        products = products[:, :, :, row_of][..., row_of].flatten(4).flatten(2, 3)
        normal = products * inner(weights.flatten(2, 3), weights.flatten(2, 3))
        lags, own = slice(axes, axes + widest), slice(axes + widest, None)
        # A response's scale, and the lags beyond the band, do not change the cost: hold them still.
        stiffness = (1 + energy(data.flatten(2)))[..., None, None, None]
        held = coupling[..., None] * coupling.conj()[..., None, :] + torch.diag_embed(~used + _RIDGE)
        _own_blocks(normal, sources)[..., lags, lags] += stiffness * held
        second = torch.zeros_like(normal)
        blocks = _own_blocks(second, sources)
        blocks[..., :axes, own] = along[..., :axes, :].conj()
        blocks[..., lags, own] = along[..., lags, :].conj()
        aimed = (amplitudes.conj() @ residual).conj()[..., None, :, None]
        blocks[..., :axes, lags] = (expanded[..., 1:, :, :] @ aimed)[..., 0] * used[..., None, :]
        second = second + second.mT
        plus, minus = normal + second, normal - second
        hessian = torch.cat([torch.cat([minus.real, -minus.imag], -1), torch.cat([plus.imag, plus.real], -1)], -2)

    # The angles are real and shared by the subcarriers, whose own unknowns a Schur complement eliminates.
    place = torch.arange(pull.shape[-1], device=band.device).view(2, sources, -1)
    angles, others = place[0, :, :axes].flatten(), place[..., axes:].flatten()
    pull = (pull - pull.detach())[..., None]
    block, cross = regularised(hessian[..., others[:, None], others]), hessian[..., others[:, None], angles]
    follow, free = solve(block, torch.cat([cross, pull[..., others, :]], -1)).split(len(angles), -1)
    follow = follow.detach()
    schur = (hessian[..., angles[:, None], angles] - cross.mT @ follow).sum(1) - bending
    move = solve(regularised(schur), (pull[..., angles, :] - cross.mT @ free).sum(1))
    change = (free - follow @ move[:, None]).unflatten(2, (2, sources, -1))[..., :widest, 0]
    return coordinates + move.view_as(coordinates), coupling + torch.complex(*change.unbind(2)) * used


def _own_blocks(matrices: Tensor, sources: int) -> Tensor:
    """A (B, M, K, n, n) view of the blocks of (B, M, K·n, K·n) matrices that join a source to itself."""
    return matrices.unflatten(3, (sources, -1)).unflatten(2, (sources, -1)).diagonal(dim1=2, dim2=4).movedim(-1, 2)


def _bending(manifold: Manifold, coordinates: Tensor, coupling: Tensor, aimed: Tensor) -> Tensor:
    """(B, K·A, K·A) part of Q between the angles, for the (B, M, K, P) residual that each source's amplitudes see."""
    places = coordinates.detach().requires_grad_()
    slopes = manifold.steering(places, slopes=True)[..., 1:, :]
    with torch.no_grad():
        # The coupling matrix is symmetric, so it can act on the residual, which needs no derivative.
        back = aimed.conj() if manifold.mixing is None else transformed(aimed.conj(), manifold.mixing.mT)
        back = manifold.pairs.couple(back, coupling)
    first = (slopes * back[..., None, :]).real.sum((1, -1))
    rows = [torch.autograd.grad(axis.sum(), places, retain_graph=True)[0] for axis in first.unbind(-1)]
    return torch.diag_embed(torch.stack(rows, -2).movedim(1, -1)).permute(0, 3, 1, 4, 2).flatten(3).flatten(1, 2)
