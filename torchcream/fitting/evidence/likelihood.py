"""The likelihood of Gaussian sources with given responses, and the rank that they have at each subcarrier.

Whiten by the noise's levels Q, and let b₁ ≥ … ≥ b_K be the eigenvalues of the covariance R within the span of the K
responses, with eigenvectors u_i. If the sources' own covariance has rank r there, its best value and the noise's leave

    σ² = (trace R − Σ_{i≤r} b_i)/(P − r),    cost = T·(Σ_{i≤r} log b_i + (P − r)·log σ² + log det Q).

With ρ_i = b_i/σ² − 1, Laplace's approximation charges each eigenvector for its power and for its place in the span:

    ½·log T + 1.5 + (K − i)·log(1 + T·ρ_i²/(K·(1 + ρ_i))).

Each subcarrier takes its cheapest r. That covers empty bins (r = 0), coherent sources (r = 1) and single snapshots.
The gradient and the Fisher matrix of this cost are those of the misfit ‖P⊥·V‖² in `fitting/equations.py`, for the rows

    v_i = √(T/(b_i·σ²))·(R − σ²·I)·u_i,

so the one fit minimises it, if the rows are renewed at each step.
"""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcream._algebra import TINY, diagonal, energy, identity, inner, orthonormal, power, small_eigh, solve
from torchcream.fitting.evidence.noise import WhiteNoise
from torchcream.fitting.evidence.samples import Samples
from torchcream.fitting.problem import Captures, Observed

# What a subcarrier pays for each eigenvector, beside ½·log T: the prior's width for its power.
_POWER_COST = 1.5
# Several times what a subcarrier of noise gains on average, and the surcharges that are tried.
_OCCUPANCY_COST, _MOST_SURCHARGE, _SURCHARGES = 0.1, 7.0, 8
# The logarithms of the levels are linear over this much.
_LONGEST_NOISE_STEP = 1.5
# A calibration's error differs from one direction to the next, and the stored figure is only its mean.
CALIBRATION_ALLOWANCE = 3.0


@dataclass(frozen=True, kw_only=True)
class Assessment(Observed):
    """`Observed`, with the parts from which it came. Vectors are whitened."""

    vectors: Tensor
    """(b, M, K, P) u."""
    images: Tensor
    """(b, M, K, P) R·u."""
    eigenvalues: Tensor
    """(b, M, K) b."""
    noise_variance: Tensor
    """(b, M) σ²."""
    rank: Tensor
    """(b, M) r."""
    rank_cost: Tensor
    """(b,) the part of the cost that the ranks are charged."""

    @property
    def used(self) -> Tensor:
        """(b, M, K) whether each eigenvector is within the rank."""
        return torch.arange(self.eigenvalues.shape[-1], device=self.rank.device) < self.rank[..., None]


def assess(samples: Samples, responses: Tensor, log_levels: Tensor | None, rank: Tensor | None = None) -> Assessment:
    """For (b, M, K, P) responses. With the (b, M) `rank` given, the cost is the likelihood alone."""
    sources, outputs = responses.shape[-2:]
    scale = None if log_levels is None else (-log_levels / 2).exp()
    if scale is None:
        basis, trace = orthonormal(responses), samples.powers.sum(-1)
        images = samples.times(basis)
    else:
        basis, trace = orthonormal(responses * scale[:, :, None]), (samples.powers * scale.square()).sum(-1)
        images = samples.times(basis * scale[:, :, None]) * scale[:, :, None]
    eigenvalues, turn = small_eigh(inner(basis, images))
    eigenvalues = eigenvalues.clamp(min=TINY)

    count = samples.count[:, None, None]
    ranks = torch.arange(sources + 1, device=basis.device)
    levels = (trace[..., None] - pad(eigenvalues.cumsum(-1), (1, 0))).clamp(min=1e-15 * trace[..., None]) / (
        outputs - ranks
    )
    costs = count * (pad(eigenvalues.log().cumsum(-1), (1, 0)) + (outputs - ranks) * levels.log())
    charges = torch.zeros_like(costs)
    if rank is None:
        charges = _rank_costs(eigenvalues, levels, count)
        surcharge, rate = _surcharge(costs + charges, samples.active) if sources else (0, 0)
        charges = charges + surcharge * (ranks > 0) + rate * samples.active[..., None]
        costs = costs + charges
        rank = costs.argmin(-1) * samples.active
    cost, charge, noise = (values.gather(2, rank[..., None])[..., 0] for values in (costs, charges, levels))
    if log_levels is not None:
        cost = cost + samples.count[:, None] * log_levels.sum(-1)

    vectors, images = turn.mT @ basis, turn.mT @ images
    used = ranks[:-1] < rank[..., None]
    weights = torch.where(used, count / (eigenvalues * noise[..., None]), 0).detach().sqrt()
    return Assessment(
        rows=weights[..., None] * (images - noise[..., None, None] * vectors),
        cost=(cost * samples.active).sum(1),
        values=rank.sum(1).double() * (outputs - sources),
        repeats=(rank > 0).sum(1).double(),
        rounding=1e-15 * samples.count * (samples.active * trace / noise).sum(1),
        scale=scale,
        vectors=vectors,
        images=images,
        eigenvalues=eigenvalues,
        noise_variance=noise,
        rank=rank,
        rank_cost=charge.sum(1),
    )


def _surcharge(costs: Tensor, active: Tensor) -> tuple[Tensor, Tensor]:
    """(b, 1, 1) what a subcarrier pays on top for holding anything, and what each pays for that being so low.

    Noise pays for a rank in about one subcarrier in a hundred, and over a thousand that adds up to a source. So how
    rarely a subcarrier is occupied is learned: for the surcharge λ, a Poisson prior charges each a·exp(−λ).
    """
    options = torch.linspace(0, _MOST_SURCHARGE, _SURCHARGES, dtype=costs.dtype, device=costs.device)
    rates = _OCCUPANCY_COST * (-options).exp()
    gains = (costs[..., :1] - costs[..., 1:].amin(-1, keepdim=True)).detach()
    best = (active[..., None] * (rates - (gains - options).clamp(min=0))).sum(1).argmin(-1)[:, None, None]
    return options[best], rates[best]


def place_costs(excess: Tensor, count: Tensor, sources: int) -> Tensor:
    """What an eigenvector with the `excess` ρ pays for each dimension of the span in which it is free to turn."""
    return torch.log1p(count * excess.square() / (max(sources, 1) * (1 + excess)))


def _rank_costs(eigenvalues: Tensor, levels: Tensor, count: Tensor) -> Tensor:
    """(b, M, K + 1) what each rank is charged; infinite if an eigenvalue is below the noise, or T is too small."""
    sources = eigenvalues.shape[-1]
    ranks = torch.arange(sources + 1, device=levels.device)
    excess = eigenvalues[..., None, :] / levels[..., None] - 1
    place = place_costs(excess, count[..., None], sources)
    each = count[..., None].log() / 2 + _POWER_COST + (sources - ranks[1:]) * place
    each = torch.where((excess > 0) & (ranks[1:] <= count[..., None]), each, torch.inf)
    return torch.where(ranks[:-1] < ranks[:, None], each, 0).sum(-1)


@dataclass(frozen=True, kw_only=True)
class SampledCaptures(Captures):
    """One capture in each of B problems, given by its covariances. `data` holds their factors."""

    samples: Samples
    noise_model: WhiteNoise
    rank: Tensor | None = None

    def problems(self, index: Tensor) -> Self:
        samples, rank = self.samples[index], None if self.rank is None else self.rank[index]
        return replace(
            self, data=samples.factor[:, None], coordinates=self.coordinates[index], samples=samples, rank=rank
        )

    def observe(self, responses: Tensor, noise: Tensor) -> Assessment:
        found = assess(self.samples, responses, self.noise_model.log_levels(noise), self.rank)
        cost = found.cost + noise.square().sum(-1) / (2 * self.noise_model.prior_std**2)
        loudness = energy(found.rows.flatten(2))
        allowance = CALIBRATION_ALLOWANCE * self.manifold.response_variance(self.coordinates[:, 0], loudness)
        return replace(found, cost=cost, values=found.values + allowance * energy(found.rows.flatten(1)))

    def noise_step(self, observed: Observed, noise: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Fisher scoring. With Π = σ²·(model's covariance)⁻¹, a level's logarithm has the gradient
        T·(Π − Π·R·Π/σ²)_pp, and two have the information T·|Π_pq|², less what σ² takes up.
        """
        if not self.noise_model.size:
            return super().noise_step(observed, noise)
        assert isinstance(observed, Assessment) and observed.scale is not None
        vectors, variance = observed.vectors, observed.noise_variance[..., None]
        shrink = torch.where(observed.used, 1 - variance / observed.eigenvalues, 0)[..., None]
        inverse = identity(vectors) - (shrink * vectors).mT @ vectors.conj()
        crossed = 2 * (vectors.conj() * observed.images).real - shrink * observed.eigenvalues[..., None] * power(
            vectors
        )
        left = self.samples.powers * observed.scale.square() - (shrink * crossed).sum(2)
        weight = (self.samples.count[:, None] * self.samples.active)[..., None]
        slopes, information = self.noise_model.slopes(noise), power(inverse)
        common = information.sum(-1, keepdim=True)
        information = information - common @ common.mT / common.sum(-2, keepdim=True)
        prior = self.noise_model.prior_std**-2
        pull = ((weight * (left / variance - diagonal(inverse)))[..., None] * slopes).sum((1, 2)) - prior * noise
        precision = (slopes.mT @ (weight[..., None] * information) @ slopes).sum(1) + prior * identity(noise)
        step = solve(precision, pull[..., None])[..., 0].nan_to_num(0, 0, 0)
        occam = torch.linalg.slogdet(precision / prior).logabsdet / 2
        return step.clamp(-_LONGEST_NOISE_STEP, _LONGEST_NOISE_STEP), (step * pull).sum(-1) / 2, occam
