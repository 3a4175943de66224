"""Gradients of the joint estimate, by implicit differentiation at the solution."""

import torch
from torch import Tensor

from torchcream._algebra import diagonal, power, regularised, residual_rows, solve
from torchcream.model.manifold import Manifold


def attach(
    manifold: Manifold, data: Tensor, coordinates: Tensor, coupling: Tensor, band: Tensor
) -> tuple[Tensor, Tensor]:
    """The same coordinates and coupling, as functions of `data` and of the array model.

    At a minimum the gradient g vanishes, so dx = −H⁻¹·dg. H is the exact Hessian: the Gauss-Newton matrix is
    off by the residual. Each subcarrier gets its own copy of the angles, which makes the subcarriers
    independent, so one backward pass gives a row of every subcarrier's Hessian.
    """
    batch, subcarriers, sources, widest = coupling.shape
    angles = sources * coordinates.shape[-1]
    used = (torch.arange(widest, device=band.device) < band[:, None])[:, None, None]
    coupling = coupling / coupling.norm(dim=-1, keepdim=True)
    offsets = coordinates.new_zeros(batch, subcarriers, angles + 2 * sources * widest, requires_grad=True)

    def as_coupling(values: Tensor) -> Tensor:
        return torch.complex(*values.unflatten(-1, (2, sources, widest)).unbind(-3))

    change = as_coupling(offsets[..., angles:])
    copies = coordinates[:, None] + offsets[..., :angles].unflatten(-1, (sources, -1))
    residual, _ = residual_rows(manifold.response(copies, coupling + change * used), data)
    # A response's scale, and the lags beyond the band, do not change the cost: hold them still.
    stiffness = 1 + power(data.detach()).sum((-2, -1))
    held = power((coupling.conj() * change).sum(-1)).sum(-1) + power(change * ~used).sum((-2, -1))
    (gradient,) = torch.autograd.grad(power(residual).sum() + (stiffness * held).sum(), offsets, create_graph=True)
    rows = [torch.autograd.grad(row.sum(), offsets, retain_graph=True)[0] for row in gradient.unbind(-1)]
    hessian = torch.stack(rows, -2)
    pull = (gradient.detach() - gradient)[..., None]

    block, cross = hessian[..., angles:, angles:], hessian[..., angles:, :angles]
    block = block + torch.diag_embed(1e-14 * stiffness[..., None].expand_as(diagonal(block)))
    follow, free = solve(block, cross), solve(block, pull[..., angles:, :])
    schur = (hessian[..., :angles, :angles] - cross.mT @ follow).sum(1)
    move = solve(regularised(schur), (pull[..., :angles, :] - cross.mT @ free).sum(1))
    return coordinates + move.view_as(coordinates), coupling + as_coupling(
        (free - follow @ move[:, None])[..., 0]
    ) * used
