"""Gaussian priors whose variances come from the data, and the posterior of one Gauss-Newton step.

Let F(x) = F₀ − 2·gᵀ·x + xᵀ·H·x be the misfit, which noise of unit variance makes a negative log-likelihood. Where
more is left over than noise explains, it is divided by a dispersion s. With prior standard deviations S, the
posterior precision of the scaled unknowns S⁻¹·x is

    A = I + (2/s)·S·H·S,

and by Laplace's approximation, the negative logarithm of the evidence is F/s + |S⁻¹·x|²/2 + log det A/2.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torchcream._algebra import TINY, diagonal, identity, regularised
from torchcream.model.terms.chain import Chain

# A prior starts at this share of its largest standard deviation: wide enough for the data to speak first.
_FIRST_SHARE = 0.15
# Far below any noise. A variance that stays above zero can grow again.
_LEAST_VARIANCE = 1e-16
# One update changes a variance by at most this factor, because the update is itself a linearisation.
_LARGEST_FACTOR = 30.0
# A misfit within this share of the expected one, plus these standard deviations, is put down to chance. The share
# allows for the error of the noise level itself.
_CHANCE_SHARE, _CHANCE_DEVIATIONS = 0.15, 6.0


def within_noise(cost: Tensor, expected: Tensor) -> Tensor:
    """Whether a misfit is the one `expected` of noise, which adds 1 for each complex value that is not fitted."""
    return cost < (1 + _CHANCE_SHARE) * expected + _CHANCE_DEVIATIONS * expected.sqrt()


def dispersion_of(cost: Tensor, expected: Tensor, repeats: Tensor | float) -> Tensor:
    """The factor on the variance for a misfit above chance: 1 + repeats·excess.

    A model's error is much the same at every subcarrier, so unlike noise it does not average over the `repeats`.
    The excess starts at half the limit of `within_noise`, so that the factor does not jump there.
    """
    expected = expected.clamp(min=1)
    excess = cost / expected - 1 - (_CHANCE_SHARE + _CHANCE_DEVIATIONS * expected.rsqrt()) / 2
    return 1 + repeats * excess.clamp(min=0)


class Prior:
    """The groups of U real unknowns: first a chain's smooth terms, and then some that have no prior.

    Those without a prior, such as directions, count as spread evenly over about ±1 in the evidence, and are not
    pulled towards zero.
    """

    def __init__(self, chain: Chain, unknowns: int) -> None:
        device = chain.manifold.device
        labels: list[int] = []
        largest: list[float] = []
        for term, profiles in chain.profiles.items():
            if not term.has_prior:
                labels += [-1] * (term.size * profiles.shape[1])
                continue
            labels += [len(largest) + group for group in term.groups() for _ in range(term.size)]
            largest += [term.largest_std**2] * (max(term.groups()) + 1)
        labels += [-1] * (unknowns - len(labels))
        self.largest = torch.tensor(largest, dtype=torch.float64, device=device)
        """(G,) variances."""
        marks = one_hot(torch.tensor(labels, dtype=torch.long, device=device) + 1, len(largest) + 2).double()
        self.members, self.has_prior = marks[:, 1:-1], 1 - marks[:, 0]
        """(U, G) and (U,) marks."""

    def first_variances(self, batch: int) -> Tensor:
        return (_FIRST_SHARE**2 * self.largest).expand(batch, -1).clone()

    def deviations(self, variances: Tensor) -> Tensor:
        """(B, U) from (B, G)."""
        return (variances @ self.members.T + (1 - self.has_prior)).sqrt()

    def cost(self, values: Tensor, variances: Tensor) -> Tensor:
        """(B,) |S⁻¹·x|²/2."""
        return (self.has_prior * values / self.deviations(variances)).square().sum(-1) / 2


@dataclass(frozen=True)
class Posterior:
    """The minimum of the quadratic model with its prior."""

    step: Tensor
    """(B, U)."""
    deviations: Tensor
    """(B, U) S."""
    scaled_covariance: Tensor
    """(B, U, U) A⁻¹."""
    occam: Tensor
    """(B,) log det A/2."""
    misfit_fall: Tensor
    """(B,) F₀ − F(step)."""

    def covariance(self, part: slice = slice(None)) -> Tensor:
        deviations = self.deviations[:, part]
        return deviations[..., None] * self.scaled_covariance[:, part, part] * deviations[:, None]

    @property
    def determined(self) -> Tensor:
        """(B, U) how far the data, and not the prior, set each unknown: from 0 to 1."""
        return (1 - diagonal(self.scaled_covariance)).clamp(min=0)


def posterior_of(equations: Tensor, values: Tensor, prior: Prior, variances: Tensor, dispersion: Tensor) -> Posterior:
    """For (B, U, U + 1) equations [H, g] at the (B, U) `values`."""
    normal, gradient = equations[..., :-1], equations[..., -1]
    deviations, weight = prior.deviations(variances), 2 / dispersion[:, None]
    precision = (weight * deviations)[..., None] * normal * deviations[:, None] + identity(normal)
    factor = torch.linalg.cholesky_ex(regularised(precision, 1e-12)).L
    root = torch.linalg.solve_triangular(factor, identity(factor), upper=False)
    scaled_covariance = root.mT @ root
    pull = weight * deviations * gradient - prior.has_prior * values / deviations
    step = (deviations * (root.mT @ (root @ pull[..., None]))[..., 0]).nan_to_num(0, 0, 0)
    fall = (step * (2 * gradient - (normal @ step[..., None])[..., 0])).sum(-1)
    return Posterior(step, deviations, scaled_covariance, diagonal(factor).log().sum(-1), fall)


def learned_variances(posterior: Posterior, values: Tensor, prior: Prior, variances: Tensor) -> tuple[Tensor, Tensor]:
    """One step of the (B, G) variances towards the greatest evidence, and the (B,) gain that it promises.

    With Γ = I − A⁻¹, the evidence is stationary where a group's Σ (x/S)² equals its trace of Γ. The curvature in the
    logarithms of the variances is |Γ_gh|²/2. Its row sums stand in for it, so that groups that explain the same thing
    do not both overshoot. Where the data determine every unknown, the step is v ← Σ x²/Σ Γ_ii.
    """
    squares = ((values + posterior.step) / posterior.deviations).square() @ prior.members
    surplus = squares - posterior.determined @ prior.members
    shares = (identity(posterior.scaled_covariance) - posterior.scaled_covariance).square()
    curvature = (shares @ prior.has_prior) @ prior.members
    factor = (1 + surplus / (curvature + TINY)).nan_to_num(1).clamp(1 / _LARGEST_FACTOR, _LARGEST_FACTOR)
    learned = torch.minimum(variances * factor, prior.largest).clamp(min=_LEAST_VARIANCE)
    return learned, (surplus * (learned / variances - 1).clamp(max=1)).abs().sum(-1) / 4
