"""How many sources a capture holds, judged by the eigenvalues of all its subcarriers together."""

import torch
from torch import Tensor

from torchcream._tensors import inner, power
from torchcream.estimators.eigen import small_gram
from torchcream.estimators.search import Grid
from torchcream.estimators.subspace import signal_subspace, whitened_chunks
from torchcream.model.manifold import Manifold

# Mean and standard deviation of the Tracy-Widom law for the largest eigenvalue of complex white noise.
_EDGE_MEAN, _EDGE_DEVIATION = -1.771, 0.902


@torch.no_grad()
def count_sources(manifold: Manifold, snapshots: Tensor, count: int) -> Tensor:
    """(B,) number of sources in (B, M, P, T) snapshots that stand for `count`."""
    if min(snapshots.shape[-2:]) == 1:
        return _has_plane_wave(manifold, snapshots, count).long()
    chunks = whitened_chunks(snapshots, manifold.whitener)
    values = torch.cat([torch.linalg.eigvalsh(small_gram(data)) for data in chunks]).flip(-1)
    active = (values[..., :1] > 1e-20 * values[..., :1].amax(1, keepdim=True)).double()
    used = active.sum(1).clamp(min=1)
    # Rounding error is not white; the floor hides it.
    values = values.clamp(min=0) + 1e-9 * values[..., :1] + 1e-100
    length = values.shape[-1]

    taken = torch.arange(length, device=values.device)
    rows, columns = (snapshots.shape[-2] - taken).double(), (count - taken).double()
    noise = values.flip(-1).cumsum(-1).flip(-1) / (rows * columns)
    edge = rows.sqrt() + columns.sqrt()
    standard = (values / noise - edge.square()) / (edge * (rows.rsqrt() + columns.rsqrt()) ** (1 / 3))
    excess = ((standard - _EDGE_MEAN) * active).sum(1) / used
    is_noise = (excess < 0.25 + 4.5 * _EDGE_DEVIATION / used.sqrt()) | (taken == length - 1)
    above_floor = is_noise.int().argmax(-1)

    # Measured noise is rarely white: its eigenvalues slope down, and sources stand out by a step instead.
    steps_db = (-10 * values.log10().diff() * active).sum(1) / used
    stands_out = steps_db > (2.5 * steps_db.median(-1, keepdim=True).values).clamp(min=1.5)
    last_step = (stands_out * taken[1:] * (taken[1:] <= above_floor[:, None])).amax(-1)
    last_step = torch.where(last_step > 0, last_step, _has_plane_wave(manifold, snapshots, count).long())
    return torch.where(2 * above_floor <= length, above_floor, last_step)


def _has_plane_wave(manifold: Manifold, snapshots: Tensor, count: int) -> Tensor:
    """Whether the subcarriers' strongest vectors agree on a direction more than random vectors would."""
    subspace = signal_subspace(snapshots, 1, manifold.whitener, count, False)
    grid, used = Grid(manifold), subspace.active.sum(1).clamp(min=1)
    height, best = grid.beam_power(subspace.basis).max(-1)
    response = manifold.response(grid.points[best][:, None])
    share = power(inner(response, subspace.basis))[..., 0, 0] / power(response).sum((-2, -1))
    # For a random vector, −(P − 1)·log(1 − share) is exponential with mean 1.
    evidence = -(manifold.outputs - 1) * torch.log1p(-share.clamp(max=1 - 1e-9)).sum(1)
    chance = torch.special.gammaincc(used.double(), evidence) * len(grid.points)
    return (chance < 1e-3) & (height > 0)
