"""A search for sources that allows for any banded coupling.

On a ring, each lag adds a copy of a source one element further round, and a copy can be the highest peak of the
plain spectrum. The source itself is still a local peak, so the peaks are tried against the span of T.
"""

import math

import torch
from torch import Tensor

from torchcream._algebra import diagonal, inner, orthonormal, regularised
from torchcream._devices import chunk_length
from torchcream._tensors import pick
from torchcream.fitting.eigen import dominant_eigenpair
from torchcream.fitting.search import Grid
from torchcream.model.manifold import Manifold

# The search is dear, and this many subcarriers, and peaks of each spectrum, are enough to find a start.
_SUBCARRIERS = 12
_CANDIDATES = 8
# After its first step a peak is within a few percent of its height, so only the best go on.
_FINALISTS = 4
# Each peak climbs in steps of these lengths, from half the mesh down.
_ZOOM_BEAMWIDTHS = (1 / 6, 1 / 12, 1 / 30)


def pursue(manifold: Manifold, data: Tensor, sources: int, band: int) -> Tensor:
    """(B, K, A) coordinates for (B, M, R, P) rows of about unit norm. Each source is taken out before the next."""
    step = math.ceil(data.shape[1] / _SUBCARRIERS)
    manifold, data = manifold.every(step), data[:, ::step].to(torch.complex64)
    grid, chart = Grid(manifold), manifold.chart
    stencil = torch.cartesian_prod(*[torch.arange(-1, 2, device=data.device)] * chart.axes).view(-1, chart.axes)
    size = chunk_length(8 * data[:, :, 0].numel() * band, data.device)
    taken, found = data[:, :, :0], []
    for _ in range(sources):
        left = data - (data @ taken.mH) @ taken
        points = grid.points[grid.peaks(grid.beam_power(left), _CANDIDATES)[0]]
        for reach in _ZOOM_BEAMWIDTHS:
            around = points[:, :, None] + reach * chart.beamwidth * stencil
            parts = [_nearest(manifold, part, band, left, taken)[0] for part in around.flatten(1, 2).split(size, 1)]
            scores, best = torch.cat(parts, 1).view(around.shape[:3]).max(-1, keepdim=True)
            points = pick(pick(around, best, 2)[:, :, 0], scores[..., 0].topk(_FINALISTS).indices)
        found.append(points[:, :1])
        taken = orthonormal(torch.cat([taken, _nearest(manifold, found[-1], band, left, taken)[1]], 2))
    return torch.cat(found, 1)


def _nearest(manifold: Manifold, points: Tensor, band: int, data: Tensor, taken: Tensor) -> tuple[Tensor, Tensor]:
    """The (B, G) power of the data along the best response in each point's span, and those (B, M, G, P) responses."""
    span = manifold.mix(manifold.pairs.expand(manifold.steering(points, dtype=torch.float32), band))
    flat = span.flatten(2, 3)
    span = (flat - (flat @ taken.mH) @ taken).view(span.shape)
    factor = torch.linalg.cholesky_ex(regularised(inner(span, span), 1e-4)).L
    products = inner(span.flatten(2, 3), data).unflatten(2, span.shape[2:4])
    products = torch.linalg.solve_triangular(factor, products, upper=False)
    score, projector = dominant_eigenpair(products.mH @ products, 3)
    weights = pick(projector, diagonal(projector).argmax(-1)[..., None, None], -1)
    coupling = torch.linalg.solve_triangular(factor.mH, products @ weights, upper=True)
    return score.nan_to_num(0).sum(1), (coupling.mT @ span)[..., 0, :].nan_to_num(0)
