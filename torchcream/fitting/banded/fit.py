"""One descent over the angles and the banded coefficients together."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from torchcream._algebra import TINY, energy
from torchcream._records import Batched
from torchcream._tensors import rows_of
from torchcream.fitting.banded.linearisation import at_band, linearised
from torchcream.fitting.descent import Step, Stopping, Unknowns, descend
from torchcream.model.manifold import Manifold

# The step of the angles can be trusted only once the coefficients have settled too: when all that they still
# promise is this share of the noise's misfit, plus this much.
_SETTLED_SHARE, _SETTLED_FALL = 0.005, 0.1
# The misfit is a difference of the data's energy and a projection's, and so is rounded to this share of it.
_ROUNDING = 1e-14
# A short step is the last only if the cost after it is predicted to this share.
_NEGLECTED_SHARE = 1e-3


@dataclass(frozen=True)
class Fit(Batched):
    """Where a descent ended."""

    coordinates: Tensor
    """(B, K, A)."""
    coupling: Tensor
    """(B, M, K, L), on an arbitrary scale."""
    band: Tensor
    cost: Tensor
    """(B,) as predicted for the last step, if the descent finished."""
    information: Tensor
    """(B, K·A, K·A) half the Fisher matrix."""
    strength: Tensor
    """(B, K) rise in cost without each source."""
    iterations: Tensor
    converged: Tensor


@dataclass(frozen=True)
class _Point(Unknowns):
    coordinates: Tensor
    coupling: Tensor

    def halfway_to(self, other: Self) -> Self:
        return type(self)((self.coordinates + other.coordinates) / 2, (self.coupling + other.coupling) / 2)


@dataclass(frozen=True)
class _Step(Step):
    predicted: Tensor
    information: Tensor
    strength: Tensor
    settled: Tensor


def fit_banded(
    manifold: Manifold,
    data: Tensor,
    expected: Tensor,
    coordinates: Tensor,
    coupling: Tensor,
    band: Tensor,
    stop: Stopping,
) -> Fit:
    """Minimise from the given point, with each capture's own (B,) `band`. `expected` is the cost of noise alone."""
    beamwidth, whole = manifold.chart.beamwidth, energy(data.flatten(1))
    rounding = _ROUNDING * whole

    def propose(index: Tensor, point: _Point) -> tuple[_Point, _Step]:
        part, own = rows_of(data, index), band[index]
        model = linearised(manifold, point.coordinates, point.coupling, part)
        move, moved_coupling = model.step(own, beamwidth)
        noise = ((model.cost.clamp(min=0) + rounding[index]) / expected[index]).clamp(min=TINY)
        squared_deviations = 2 * at_band(model.angle_gain, own) / noise
        predicted = at_band(model.predicted, own)
        settled = squared_deviations < Stopping.deviations**2
        settled &= (model.cost - predicted) / noise < _SETTLED_SHARE * expected[index] + _SETTLED_FALL
        length = (move / beamwidth).norm(dim=-1).amax(-1)
        # The predicted cost lacks the response's second order over the step, which is (π·length)⁴/180 of the energy.
        neglected = (torch.pi * length) ** 4 / 180 * whole[index]
        short = (length < stop.beamwidths) & (neglected < _NEGLECTED_SHARE * predicted)
        close = squared_deviations + model.coupling_gain / noise < stop.deviations**2 if stop.is_exact else settled
        return _Point(point.coordinates + move, moved_coupling), _Step(
            cost=model.cost,
            ceiling=model.cost + rounding[index],
            last=close | short,
            predicted=predicted,
            information=at_band(model.information, own),
            strength=model.strength,
            settled=settled | short,
        )

    descent = descend(propose, _Point(coordinates, coupling), torch.arange(len(data), device=data.device), stop)
    point, step = descent.point, descent.step
    cost = torch.where(step.last, step.predicted, step.cost).clamp(min=0)
    return Fit(
        point.coordinates, point.coupling, band, cost, step.information, step.strength, descent.iterations, step.settled
    )
