"""The one score: how much less probable the signal vectors are under an explanation than if they pointed anywhere.

At a subcarrier where j sources are present, they explain its first n = min(j, rank) vectors. Each of those leaves the
span of the responses by an error of the variance 1/w in each of P − j dimensions, and may lie anywhere within it. So

    score = Σ_{i≤n} (w_i·‖P⊥·e_i‖² − (P − j)·log w_i + log Γ(P − i + 1) − log Γ(j − i + 1)) + Σ_{i>n} clutter_i,

summed over the band. The first part is the misfit of weighted subspace fitting. The Gamma functions are the volume of
all subspaces over that of those within the span. To this come the charges of `posterior.py`, and the priors below.
"""

import math

import torch
from torch import Tensor

from torchcream._algebra import TINY, energy, power
from torchcream.fitting.evidence.explanation import Guess
from torchcream.fitting.evidence.menu import RIPPLE, Menu
from torchcream.fitting.evidence.ranks import TERM_COST
from torchcream.fitting.evidence.signal import Signal

SOURCE_COST = 2.0
"""The prior odds against each source, as a logarithm."""
USUAL_ERROR = 0.1
"""The mean of the exponential prior of a response's error, as a share of its power."""
ROUGHNESS_COST = 4.0
"""The prior odds against roughness, which is rarer than any one term."""
# A wrong speed or an array's errors can make direction cosines longer than 1 by about this much.
_BEYOND_ENDFIRE = 0.05


def used_by(signal: Signal, sources: Tensor) -> Tensor:
    """(b, M, R) whether each vector is explained where (b, M) `sources` are present."""
    return torch.arange(signal.weights.shape[-1], device=sources.device) < sources.minimum(signal.rank)[..., None]


def volumes(outputs: int, sources: Tensor, vectors: int) -> Tensor:
    """(..., R) log Γ(P − i + 1) − log Γ(j − i + 1), for (...) numbers j of sources."""
    places = torch.arange(vectors, dtype=torch.float64, device=sources.device)
    return (outputs - places).lgamma() - (sources[..., None] - places).clamp(min=1).lgamma()


def presence_cost(present: Tensor, loud: Tensor) -> Tensor:
    """(...) for sources that are in so many of so many `loud` subcarriers, (..., K) and (..., 1).

    A source is in all of them, or else in any number with equal chance, and then in any set of that size.
    """
    present, loud = present.double(), loud.double()
    sets = (loud + 2).lgamma() - (present + 1).lgamma() - (loud - present + 1).lgamma()
    return torch.where((present > 0) & (present < loud), sets, 0).sum(-1)


def fixed_costs(menu: Menu, signal: Signal, guess: Guess) -> Tensor:
    """(b,) the part of the score that a fit does not change."""
    sources = guess.present.sum(-1)
    used, (vectors, outputs) = used_by(signal, sources), signal.vectors.shape[2:]
    costs = torch.where(used, volumes(outputs, sources, vectors), signal.clutter).sum((1, 2))
    costs = costs + presence_cost(guess.present.sum(1), (signal.rank > 0).sum(1, keepdim=True))
    return costs + SOURCE_COST * guess.count + TERM_COST * (guess.switches & ~menu.required).sum(1)


def error_cost(signal: Signal, variances: Tensor, roughness: Tensor, widening: Tensor) -> Tensor:
    """(b,) the priors of the errors' sizes. `widening` is what the roughness has cost by lowering the weights."""
    cost = variances[:, RIPPLE:].sum(1) / USUAL_ERROR
    return cost + (roughness / USUAL_ERROR + widening.clamp(max=ROUGHNESS_COST) if signal.noise_known else 0)


def source_costs(menu: Menu, guess: Guess, amplitudes: Tensor, signal: Signal, weights: Tensor) -> Tensor:
    """(b,) the priors of the fitted sources, whose unit responses make up the vectors by (b, M, K, R) `amplitudes`."""
    chart, coordinates = menu.near.chart, guess.coordinates
    beyond = (coordinates[..., :-1].norm(dim=-1) - 1).clamp(min=0) / _BEYOND_ENDFIRE * (chart.rank < 3)
    hollow = coordinates[..., -1].clamp(max=0) / (_BEYOND_ENDFIRE * chart.beamwidth[-1])
    # These tails are heavy, so that a wrong speed shows as a direction that is not real, and not as a wrong one.
    unreal = (2 * (beyond.square() + hollow.square()).log1p() * guess.is_source).sum(1)
    return (
        unreal
        + _cancelling(amplitudes, signal.powers * (weights > 0))
        - _steadiness(guess, amplitudes, signal, weights)
    )


def _cancelling(amplitudes: Tensor, powers: Tensor) -> Tensor:
    """Each source's power has an exponential prior whose mean is that of all together. Two that fall onto each other
    and cancel could otherwise mimic any response.
    """
    total = powers.sum(-1)
    shares = (power(amplitudes) * powers[:, :, None]).sum((2, 3)) / (total + TINY)
    return (shares - 2).clamp(min=0).sum(1)


def _steadiness(guess: Guess, amplitudes: Tensor, signal: Signal, weights: Tensor) -> Tensor:
    """What coherent sources get back if their mixture changes slowly across the band, or turns at a steady rate.

    The score lets the vectors lie anywhere in the span at each subcarrier, which has f = n·(j − n) free dimensions.
    The other prior is a random walk with steps of the variance s in each, which costs 1 + log(j·s) more for each.
    """
    sources = guess.present.sum(-1)
    vectors = (weights > 0).sum(-1)
    free = (vectors * (sources - vectors))[:, 1:] * (guess.present[:, 1:] == guess.present[:, :-1]).all(-1)
    mixtures = amplitudes @ amplitudes.mH
    before, after = mixtures[:, :-1], mixtures[:, 1:]
    turn = (after * before.conj() * free[..., None, None]).sum(1, keepdim=True).sgn()
    total = free.sum(1).double()
    variance = (energy((after - before * turn).flatten(2)) * (free > 0)).sum(1) / (2 * total + TINY)
    noise = (free * weights[:, 1:, 0].clamp(min=1).reciprocal()).sum(1) / (total + TINY)
    refund = -total * (guess.count.clamp(min=1) * variance.maximum(noise) * math.e + TINY).log()
    return (refund - TERM_COST).clamp(min=0)
