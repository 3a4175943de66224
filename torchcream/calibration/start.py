"""A start for channel errors of any size. Gauss-Newton steps alone stick where a phase wraps across the band."""

from dataclasses import replace

import torch
from torch import Tensor

from torchcream._algebra import TINY, phasor
from torchcream.fitting.closed_form import starting_point
from torchcream.fitting.problem import Point, Problem
from torchcream.fitting.structure import Structure
from torchcream.model.terms.channels import ChannelErrors
from torchcream.model.terms.matrices import Gains

# Slopes of the phase are tried in these steps, in radians over half the band. A delay of one sample gives about π.
_SLOPE_STEP, _MOST_STEPS = torch.pi / 8, 512
# Of slopes that fit alike, as aliases do and any slope across a tone, the least is taken.
_COST_OF_A_STEP = 2e-4
# A dead channel has no gain to start from.
_WEAKEST_GAIN = 1e-3


def channel_start(problem: Problem, knots_hz: Tensor) -> Point | None:
    """The channels' gains in closed form, and no coupling. Smooth ones take their phase and delay from the peak of
    the periodogram of those. None where the model has no such start, or no other.
    """
    term = next(reversed(problem.chain.terms), None)
    is_on_top = isinstance(term, Gains) and problem.chain.local_size > term.size
    if not (is_on_top or isinstance(term, ChannelErrors)) or all(0 in group.free for group in problem.groups):
        return None
    assert term is not None
    free = Structure(problem.chain.manifold.layout, "gain-phase").problem(problem.groups, problem.knots)
    gains, point = starting_point(free).local[0], problem.neutral()
    if is_on_top:
        point.local[0, :, problem.chain.places[term]] = gains
        return point
    sizes = gains.abs() / gains.abs().amax(-1, keepdim=True).clamp(min=TINY)
    turns = (gains * gains[:, sizes.mean(0).argmax(), None].conj()).sgn()
    steps = torch.arange(-_MOST_STEPS, _MOST_STEPS + 1, dtype=torch.float64, device=gains.device)
    detuning = (knots_hz - term.centre_hz) / (term.half_width_hz or 1.0)
    sums = phasor(-_SLOPE_STEP * steps[:, None] * detuning) @ turns
    best = (sums.abs() * (1 - _COST_OF_A_STEP * steps.abs())[:, None]).argmax(0)
    peaks, slopes = sums.gather(0, best[None])[0], _SLOPE_STEP * steps[best]
    sizes = sizes.median(0).values
    alive = sizes > _WEAKEST_GAIN
    levels, phases = sizes.clamp(min=TINY).log(), (peaks * peaks[alive].sum().conj()).angle()
    values = alive * torch.stack(
        [levels - levels[alive].mean(), phases, 0 * slopes, 0 * slopes, slopes - slopes[alive].mean()]
    )
    point.moves[0, problem.chain.places[term]] = values[: len(term.groups())].flatten()
    # The priors start wide enough to hold these.
    squares = point.moves.square() @ problem.prior.members / problem.prior.members.sum(0)
    return replace(point, variances=squares.clamp(point.variances, problem.prior.largest))
