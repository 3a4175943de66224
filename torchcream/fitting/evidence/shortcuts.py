"""When the banded fit of a large array can stand without the competition, whose terms cost N³ at each step."""

import torch
from torch import Tensor

from torchcream._algebra import TINY, energy, power, residual_rows
from torchcream.fitting.banded.fit import Fit
from torchcream.fitting.banded.stages import BandedFit
from torchcream.fitting.subspace import SMALLEST_ITERATED

# Physical coupling gives the other coefficients about a tenth of the leading one's power, and the paper's 1.5 times it.
_STRONG_POWER = 0.5
# From this M·N³ on, the terms take about a second for each capture, even where they find nothing.
_DEAR_TERMS = 2**25
_CHANCE_DEVIATIONS = 4.0


def is_too_strong_for_terms(problem: BandedFit, fit: Fit) -> Tensor:
    """(B, K) whether the coefficients are larger than antennas have. On a small array, noise can make them so."""
    if problem.manifold.outputs < SMALLEST_ITERATED:
        return torch.zeros_like(fit.strength, dtype=torch.bool)
    relative = energy(fit.coupling[..., 1:]) / (power(fit.coupling[..., 0]) + TINY)
    return relative.median(1).values > _STRONG_POWER


def is_plainly_ideal(problem: BandedFit, fit: Fit) -> Tensor:
    """(B,) whether the terms are dear, and a fit without coupling leaves nothing that repeats across the band.

    Of the sum over M subcarriers of what each source leaves, with its steering phases taken out, noise makes M times
    the power of one. An error of the channels would make M² times.
    """
    manifold = problem.manifold
    if len(manifold.wavenumbers) * len(manifold.positions_m) ** 3 < _DEAR_TERMS or not problem.subspace.noise_known:
        return fit.band < 0
    responses = manifold.response(fit.coordinates)
    residual, amplitudes = residual_rows(responses, problem.data)
    left = (amplitudes.conj() * (energy(amplitudes) + TINY).rsqrt()[..., None]) @ residual
    relative = left * torch.sgn(responses).conj()
    repeated = energy(relative.sum(1).flatten(1)) / (energy(relative.flatten(1)) + TINY)
    return (fit.band == 1) & (repeated < 1 + _CHANCE_DEVIATIONS / relative[0, 0].numel() ** 0.5)
