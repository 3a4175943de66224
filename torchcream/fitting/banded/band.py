"""How many coupling coefficients a capture supports, and whether the model then fits."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchcream._algebra import TINY, diagonal, inverse
from torchcream._records import Batched
from torchcream.fitting.priors import within_noise

# Where no band explains the data, coupling must cut the predicted variance this many times to be used.
_REQUIRED_GAIN = 8.0
# A lag must gain this share of its coefficients' count, plus this many deviations of what noise would give it.
_LAG_SHARE, _LAG_DEVIATIONS = 1.05, 3.0
# Added to the values that a band leaves, so that one that leaves almost none does not look perfect by chance.
_SPARE_VALUES = 8


def above_chance(strength: Tensor, chance: Tensor) -> Tensor:
    """Whether a source explains clearly more than the `chance` of one that is fitted to noise.

    The search picks the best of many directions, so the margin is wide: half as much again, and six deviations.
    """
    return strength > 1.5 * chance + 6 * chance.sqrt() + 6


def repetitions(misfit: Tensor, mismatch: Tensor, active: Tensor) -> Tensor:
    """(B,) factor on the variance: a model's error repeats at all (B, M) `active` subcarriers, and does not average."""
    return 1 + (active.sum(1) - 1) * (1 - 1 / misfit) * mismatch


@dataclass(frozen=True)
class Freedom(Batched):
    """Counts of complex values: with unit weights, noise adds 1 to the cost for each that is not fitted."""

    values: Tensor
    """(B,) left over without coupling."""
    per_lag: Tensor
    """(B,) coefficients that one more lag adds."""
    noise_known: bool

    def left(self, band: Tensor) -> Tensor:
        """The expected cost for (B,) or (B, L) bands."""
        shape = (-1, *[1] * (band.ndim - 1))
        return (self.values.view(shape) - self.per_lag.view(shape) * (band - 1)).clamp(min=0.5)

    def fits(self, cost: Tensor, band: Tensor) -> Tensor:
        """Whether noise accounts for the (B,) cost."""
        return within_noise(cost, self.left(band)) & self.noise_known

    def penalised(self, cost: Tensor, band: Tensor) -> Tensor:
        """The cost, plus more for each lag than fitting noise with it would gain."""
        per_lag = self.per_lag.view(-1, *[1] * (band.ndim - 1))
        return cost + (band - 1) * (_LAG_SHARE * per_lag + _LAG_DEVIATIONS * per_lag.sqrt())


def choose_band(
    freedom: Freedom, costs: Tensor, information: Tensor, beamwidth: Tensor, calibrated: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """From (B, L) costs and their information: the band to use, whether it fits, and the best one with coupling.

    Among bands that explain the data, a lag must lower the cost significantly. If none does, every lag is
    significant and most are harmful, so the band must instead earn its place by a smaller error. So it
    must on a `calibrated` array, where what is left is mostly the calibration's own noise.
    """
    bands = torch.arange(1, costs.shape[1] + 1, device=costs.device).expand_as(costs)
    costs = costs.nan_to_num(torch.inf).clamp(min=0)
    if not freedom.noise_known:
        costs = costs * freedom.left(bands)[:, -1:] / costs[:, -1:].clamp(min=TINY)
    significant = freedom.penalised(costs, bands).argmin(1, keepdim=True)
    fits = freedom.fits(costs.gather(1, significant)[:, 0], significant[:, 0] + 1)
    if not freedom.noise_known:
        # The widest band stood in for the noise. That is fair if the cost levels off, with much data to spare.
        fits = (significant[:, 0] < costs.shape[1] - 2) & (freedom.values > 4 * costs.shape[1] * freedom.per_lag)
    variances = diagonal(inverse(information)).unflatten(-1, (-1, len(beamwidth))) / beamwidth.square()
    left = freedom.left(bands)
    error = (variances.abs().sum((-2, -1)) * costs / left * (1 + _SPARE_VALUES / left)).nan_to_num(torch.inf)
    least, coupled = error[:, 1:].min(1)
    earned = torch.where(_REQUIRED_GAIN * least < error[:, 0], coupled + 2, 1)
    needed = (least < error[:, 0]) | (not calibrated)
    return torch.where(fits, torch.where(needed, significant[:, 0] + 1, 1), earned), fits, coupled + 2
