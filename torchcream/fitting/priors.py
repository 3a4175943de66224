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

from torchcream._algebra import TINY, diagonal, identity, regularised
from torchcream.model.terms.chain import Chain

# A prior starts at this share of its largest standard deviation: wide enough for the data to speak first.
_FIRST_SHARE = 0.15
# A variance stops shrinking once the data determine this little of each unknown, so that it can grow again.
_LEAST_FELT = 1e-4
# One update changes a variance by at most this factor, because the update is itself a linearisation.
_LARGEST_FACTOR = 30.0
LONGEST_TERM_STEP = 0.7
"""A term's response is about linear in its coefficients over this much."""
# Kindred groups borrow this many values from each other. Another group must beat chance by this many deviations.
KINDRED_VALUES, _EARNED_DEVIATIONS = 2.0, 2.0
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


class Prior:
    """The groups of U real unknowns: first a chain's smooth terms, and then some that have no prior.

    Those without a prior, such as directions, count as spread evenly over about ±1 in the evidence, and are not
    pulled towards zero.
    """

    def __init__(self, chain: Chain, unknowns: int) -> None:
        device = chain.manifold.device
        labels: list[int] = []
        largest: list[float] = []
        families: list[list[int]] = []
        for term, profiles in chain.profiles.items():
            if not term.has_prior:
                labels += [-1] * (term.size * profiles.shape[1])
                continue
            labels += [len(largest) + group for group in term.groups() for _ in range(term.size)]
            families.append([len(largest) + group for group in term.kindred])
            largest += [term.largest_std**2] * (max(term.groups()) + 1)
        labels += [-1] * (unknowns - len(labels))
        self.largest = torch.tensor(largest, dtype=torch.float64, device=device)
        """(G,) variances."""
        kin = torch.zeros(len(largest), len(largest), dtype=torch.float64)
        for family in families:
            kin[torch.tensor(family)[:, None], family] = 1 / len(family)
        self.kin = kin.to(device)
        """(G, G) takes the mean over each group's kindred; a row of zeros for a group that must earn its place."""
        own = torch.tensor(labels, dtype=torch.long, device=device)
        self.members = (own[:, None] == torch.arange(len(largest), device=device)).double()
        self.has_prior = (own >= 0).double()
        """(U, G) and (U,) marks."""

    def first_variances(self, batch: int) -> Tensor:
        return (_FIRST_SHARE**2 * self.largest).expand(batch, -1).clone()

    def deviations(self, variances: Tensor) -> Tensor:
        """(B, U) from (B, G)."""
        return (variances @ self.members.T + (1 - self.has_prior)).sqrt()

    def cost(self, values: Tensor, variances: Tensor) -> Tensor:
        """(B,) |S⁻¹·x|²/2."""
        return (self.has_prior * values / self.deviations(variances)).square().sum(-1) / 2

    def posterior(self, equations: Tensor, values: Tensor, variances: Tensor, dispersion: Tensor) -> Posterior:
        """For (B, U, U + 1) equations [H, g] at the (B, U) `values`."""
        normal, gradient = equations[..., :-1], equations[..., -1]
        deviations, weight = self.deviations(variances), 2 / dispersion[:, None]
        precision = (weight * deviations)[..., None] * normal * deviations[:, None] + identity(normal)
        factor = torch.linalg.cholesky_ex(regularised(precision, 1e-12)).L
        root = torch.linalg.solve_triangular(factor, identity(factor), upper=False)
        scaled_covariance = root.mT @ root
        pull = weight * deviations * gradient - self.has_prior * values / deviations
        step = (deviations * (root.mT @ (root @ pull[..., None]))[..., 0]).nan_to_num(0, 0, 0)
        fall = (step * (2 * gradient - (normal @ step[..., None])[..., 0])).sum(-1)
        return Posterior(step, deviations, scaled_covariance, diagonal(factor).log().sum(-1), fall)

    def learned_variances(self, posterior: Posterior, values: Tensor, variances: Tensor) -> tuple[Tensor, Tensor]:
        """One step of the (B, G) variances towards the greatest evidence, and the (B,) gain that it promises.

        With Γ = I − A⁻¹, the evidence is stationary where a group's Σ (x/S)² equals its trace of Γ. The curvature in
        the logarithms of the variances is |Γ_gh|²/2. Its row sums stand in for it, so that groups that explain the same
        thing do not both overshoot. Where the data determine every unknown, the step is v ← Σ x²/Σ Γ_ii.

        A small array shows too few values to set a variance by. So kindred groups borrow from each other, and any
        other group must exceed chance by a margin, which fades as the data come to determine it.
        """
        squares = ((values + posterior.step) / posterior.deviations).square() @ self.members
        determined = posterior.determined @ self.members
        shares = (identity(posterior.scaled_covariance) - posterior.scaled_covariance).square()
        curvature = (shares @ self.has_prior) @ self.members
        is_kin = self.kin.sum(-1) > 0
        doubt = (2 * curvature).sqrt() * (1 - curvature / (determined + TINY)).clamp(min=0)
        borrowed = KINDRED_VALUES * (variances @ self.kin / variances - 1)
        surplus = squares - determined + torch.where(is_kin, borrowed, -_EARNED_DEVIATIONS * doubt)
        curvature = curvature + KINDRED_VALUES * (is_kin & (self.kin.diagonal() < 1))
        # A variance that the data hardly feel may jump at once to where they do.
        felt = (curvature / (determined + TINY)).clamp(TINY, 1)
        change = (surplus / (curvature + TINY)).nan_to_num(0)
        factor = torch.minimum((1 + change).clamp(min=1 / _LARGEST_FACTOR), _LARGEST_FACTOR / felt)
        factor = torch.maximum(factor, (_LEAST_FELT / felt).clamp(max=_LARGEST_FACTOR))
        learned = torch.minimum(variances * factor, self.largest)
        return learned, (surplus * (learned / variances - 1)).abs().sum(-1) / 4
