"""The information about the directions when array terms are unknown too."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchcream._algebra import energy, regularised
from torchcream.errors import require_choice
from torchcream.fitting.descent import Stopping
from torchcream.fitting.problem import Captures, Problem
from torchcream.model.array import ArrayModel
from torchcream.model.manifold import Manifold, transformed
from torchcream.model.parts import OwnKind, own_parts
from torchcream.model.terms.base import ArrayTerm
from torchcream.model.terms.chain import Chain
from torchcream.model.terms.channels import ChannelErrors
from torchcream.model.terms.physical import PhysicalCoupling

TERMS = {kind.name: kind for kind in (PhysicalCoupling, ChannelErrors)}
# The true responses have no noise. They are weighted as if they had a little, so that the priors stay out of it.
_TRUTH_WEIGHT = 1e4


def unknown_terms(model: ArrayModel, kinds: Sequence[OwnKind]) -> list[ArrayTerm]:
    """The package's terms by their names, and a user's own, in the order in which they act."""
    names = [kind for kind in kinds if isinstance(kind, str) and "." not in kind]
    for name in names:
        require_choice("term", name, TERMS)
    terms: list[ArrayTerm] = [kind(model) for name, kind in TERMS.items() if name in names]
    terms += own_parts(model, [kind for kind in kinds if kind not in names])[0]
    return sorted(terms, key=lambda term: term.diagonal)


def covariance_with_terms(
    manifold: Manifold, terms: Sequence[ArrayTerm], coordinates: Tensor, response: Tensor | None, signal: Tensor
) -> Tensor:
    """(B, K·A, K·A) hybrid bound: the inverse of the Fisher matrix plus the precision of the terms' priors.

    The terms are first fitted to the (B, M, N, K) true `response` at the true coordinates. That gives the point at
    which the derivatives are taken, and the size of each prior. Without a response, the point is the ideal array and
    the priors are at their widest. `signal` is the sources' (B, M, K, K) Gram matrix over the noise.
    """
    chain = Chain(manifold, terms)
    knots = torch.zeros(len(manifold.wavenumbers), dtype=torch.long, device=manifold.device)
    known = Captures(manifold, signal[:, None], coordinates[:, None], (), knots, noise_known=True)
    problem = Problem([known], [chain])
    point = replace(problem.neutral(), variances=problem.prior.largest.expand(len(signal), -1))
    if response is not None:
        truth = transformed(response.mT, manifold.combining)
        problem = Problem([replace(known, data=_TRUTH_WEIGHT * truth[:, None])], [chain])
        with torch.no_grad():
            point = problem.solve(problem.neutral(), Stopping(50, fixed=False)).point
    responses = chain.responses(coordinates, point.local[:, knots], point.moves).values
    if response is not None:
        # The terms leave each response's scale and phase free, and the signal multiplies the true one.
        responses = responses * (torch.linalg.vecdot(responses, truth) / energy(responses))[..., None]
    rows = torch.linalg.cholesky_ex(regularised(signal)).L.mT @ responses
    free = Problem([replace(known, data=rows[:, None], free=tuple(range(manifold.chart.axes)))], [chain])
    moves = torch.nn.functional.pad(point.moves, (0, free.unknowns - free.shared))
    point = replace(point, moves=moves, dispersion=torch.ones_like(point.dispersion))
    return free.posterior(point)[1].covariance(slice(free.shared, None))
