"""One descent over the angles and the banded coefficients together."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torchcream._algebra import TINY
from torchcream._records import Batched
from torchcream._tensors import rows_of
from torchcream.fitting.banded.linearisation import Linearisation, at_band, linearised
from torchcream.fitting.descent import Step, Stopping, Unknowns, descend
from torchcream.model.manifold import Manifold

# The step of the angles can be trusted only once the coefficients have settled too: when all that they still
# promise is this share of the noise's misfit, plus this much.
_SETTLED_SHARE, _SETTLED_FALL = 0.005, 0.1
# What a step leaves is known only in its order of magnitude, and is seldom near this bound.
_LEFT_DEVIATIONS = 0.3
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


def _stepped(
    model: Linearisation, coordinates: Tensor, band: Tensor, expected: Tensor, beamwidth: Tensor, stop: Stopping
) -> tuple[_Point, _Step]:
    move, coupling = model.step(band, beamwidth)
    rounding, predicted = _ROUNDING * model.whole, at_band(model.predicted, band)
    noise = ((model.cost.clamp(min=0) + rounding) / expected).clamp(min=TINY)
    squared_deviations, fall = 2 * at_band(model.angle_gain, band) / noise, (model.cost - predicted) / noise
    close = squared_deviations + model.coupling_gain / noise < stop.deviations**2
    settled = (squared_deviations < Stopping.deviations**2) & (fall < _SETTLED_SHARE * expected + _SETTLED_FALL)
    length = (move / beamwidth).norm(dim=-1).amax(-1)
    # The predicted cost lacks the response's second order over the step, which is (π·length)⁴/180 of the energy.
    neglected = (torch.pi * length) ** 4 / 180 * model.whole
    short = (length < stop.beamwidths) & (neglected < _NEGLECTED_SHARE * predicted)
    return _Point(coordinates + move, coupling), _Step(
        cost=model.cost,
        ceiling=model.cost + rounding,
        last=(close if stop.is_exact else settled) | short,
        predicted=predicted,
        information=at_band(model.information, band),
        strength=model.strength,
        settled=settled | short,
    )


def _ended(point: _Point, step: _Step, band: Tensor, iterations: Tensor) -> Fit:
    cost = torch.where(step.last, step.predicted, step.cost).clamp(min=0)
    return Fit(point.coordinates, point.coupling, band, cost, step.information, step.strength, iterations, step.settled)


def one_step(model: Linearisation, coordinates: Tensor, band: Tensor, expected: Tensor, beamwidth: Tensor) -> Fit:
    """The fit after the step of a linearisation at those coordinates.

    Where only noise remains, the step leaves about this share of itself: its own length, and that noise, both against
    what the weakest source explains by itself. So a step of a few deviations can be the last.
    """
    point, step = _stepped(model, coordinates, band, expected, beamwidth, Stopping(1, False))
    weakest = model.strength.amin(-1).clamp(min=TINY)
    left_share = ((model.cost - step.predicted).abs() / weakest).sqrt() + model.cost / weakest
    is_last = step.last | (left_share * (2 * at_band(model.angle_gain, band)).sqrt().clamp(min=1) < _LEFT_DEVIATIONS)
    return _ended(point, replace(step, last=is_last, settled=is_last), band, torch.ones_like(band))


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

    def propose(index: Tensor, point: _Point) -> tuple[_Point, _Step]:
        model = linearised(manifold, point.coordinates, point.coupling, rows_of(data, index))
        return _stepped(model, point.coordinates, band[index], expected[index], manifold.chart.beamwidth, stop)

    descent = descend(propose, _Point(coordinates, coupling), torch.arange(len(data), device=data.device), stop)
    return _ended(descent.point, descent.step, band, descent.iterations)
