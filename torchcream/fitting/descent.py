"""The loop of every fit: Gauss-Newton steps, each halved while it raises the cost."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Generic, Self, TypeVar

import torch
from torch import Tensor

from torchcream._devices import indices_where
from torchcream._records import Batched, Record, put_rows, select_rows, take_rows

LONGEST_STEP_BEAMWIDTHS = 0.3
"""A response is about linear in the direction over this much."""
# A step that still raises the cost at a thousandth of its length is lost in rounding, or at a kink of the cost.
_MOST_HALVINGS = 10
# Halving a step that overshoots leaves less than a quarter of the rise. If a small rise shrinks less than to this
# share, the step points uphill, which it can at a kink, and no length will do.
_UPHILL_SHARE, _SMALL_RISE = 0.35, 5.0


@dataclass(frozen=True)
class Stopping:
    """When a descent ends."""

    max_iterations: int
    fixed: bool
    """Run every iteration, and never wait for the device to test convergence."""
    deviations: float = 0.1
    """A step of fewer standard deviations than this is the last."""
    beamwidths: float = 0.0
    """So is a step shorter than this."""

    @property
    def is_exact(self) -> bool:
        return self.deviations < Stopping.deviations

    def at_most(self, iterations: int) -> Self:
        return replace(self, max_iterations=min(self.max_iterations, iterations))

    def exact(self) -> Self:
        """Stop only at rounding error, as finite differences of the result need."""
        return replace(self, deviations=1e-8, max_iterations=4 * self.max_iterations)


@dataclass(frozen=True)
class Unknowns(Batched):
    """A point of a descent."""

    def halfway_to(self, other: Self) -> Self:
        raise NotImplementedError


@dataclass(frozen=True)
class Step(Batched):
    """What a linearisation says about its point. Each figure is (B,)."""

    cost: Tensor
    ceiling: Tensor
    """The cost that the proposed point must not exceed: this one's, with room for rounding."""
    last: Tensor
    """Whether the step is so small that the proposed point is the minimum."""


PointType = TypeVar("PointType", bound=Unknowns)
StepType = TypeVar("StepType", bound=Step)


@dataclass(frozen=True)
class Descent(Generic[PointType, StepType]):
    """Where a descent ended, the last step that was accepted, and the (B,) count of steps and whether it arrived."""

    point: PointType
    step: StepType
    iterations: Tensor
    arrived: Tensor


def descend(
    propose: Callable[[Tensor, PointType], tuple[PointType, StepType]], start: PointType, batch: Tensor, stop: Stopping
) -> Descent[PointType, StepType]:
    """Minimise B independent costs, which drop out as they converge. `batch` is the indices 0 to B − 1.

    `propose(index, point)` linearises the problems `index` at their point, and gives the next point and the step.
    """
    trial, step = propose(batch, start)
    best, arrived = start, step.last.clone()
    iterations, halvings = torch.ones_like(batch), torch.zeros_like(batch)
    rises = torch.full_like(step.cost, torch.inf)
    for _ in range(stop.max_iterations - 1):
        index = indices_where(~arrived, stop.fixed)
        if len(index) == 0:
            break
        here, before, old_step = take_rows(trial, index), take_rows(best, index), take_rows(step, index)
        proposal, new_step = propose(index, here)
        fell = new_step.cost <= old_step.ceiling
        best = _with_rows(best, index, select_rows(fell, here, before))
        step = _with_rows(step, index, select_rows(fell, new_step, old_step))
        trial = _with_rows(trial, index, select_rows(fell, proposal, here.halfway_to(before)))
        halvings[index] = halved = torch.where(fell, 0, halvings[index] + 1)
        rise = torch.where(fell, torch.inf, new_step.cost - old_step.ceiling)
        uphill = (rise < _SMALL_RISE) & (rise > _UPHILL_SHARE * rises[index]) & (not stop.is_exact)
        rises[index] = rise
        arrived[index] = torch.where(fell, new_step.last, old_step.last | uphill | (halved >= _MOST_HALVINGS))
        iterations[index] += 1
    return Descent(select_rows(arrived, trial, best), step, iterations, arrived)


def _with_rows(record: Record, index: Tensor, part: Record) -> Record:
    return part if len(index) == len(record) else put_rows(record, index, part)
