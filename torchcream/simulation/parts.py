"""A user's own array terms and models of the noise, as faults of the true array."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchcream._algebra import identity
from torchcream.model.array import ArrayModel
from torchcream.model.manifold import Manifold
from torchcream.model.noises.base import NoiseModel
from torchcream.model.terms.base import ArrayTerm
from torchcream.simulation.draws import Draws

# A term's parameters have this share of the largest deviation that it allows: −20 dB, unless it lowers that.
_SHARE_OF_LARGEST = 0.1


def with_terms(
    terms: Sequence[ArrayTerm], draws: Draws, strength: float, response: Tensor, directions: Tensor
) -> Tensor:
    """A (B, M, N, K) response after terms with Gaussian parameters, for sources along (B, K, 3) unit vectors."""
    rows = response.mT[..., None, :]
    for term in terms:
        size = strength * _SHARE_OF_LARGEST * term.largest_std * math.sqrt(2)
        if term.smooth:
            profiles = term.profiles()
            coefficients = profiles @ (size * draws.normal(profiles.shape[1], term.size).real).to(profiles.dtype)
        else:
            coefficients = term.neutral() + size * draws.normal(response.shape[1], term.size)
        rows = term.apply(term.prepare(coefficients, directions[:, :, None]), rows)
    return rows[..., 0, :].mT


def noise_factor(model: ArrayModel, noises: Sequence[NoiseModel], draws: Draws, strength: float) -> Tensor:
    """(B, 1 or M, N, N) factor on the elements' noise, after which the whitened channels have exp(Σ θ·G)."""
    exponent = torch.zeros((), dtype=torch.complex128, device=draws.device)
    for noise in noises:
        basis = noise.basis().to(torch.complex128)
        parameters = strength * noise.prior_std * math.sqrt(2) * draws.normal(basis.shape[-3]).real
        exponent = exponent + (parameters[:, None, :, None, None] * basis).sum(2)
    factor = torch.linalg.matrix_exp(exponent / 2)
    if (rows := Manifold(model).combining) is None:
        return factor
    # The whitened combiner has orthonormal rows, and what it does not pass stays as it is.
    change = rows.mH @ (factor - identity(factor)) @ rows
    return identity(change) + change
