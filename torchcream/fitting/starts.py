"""Where a `Problem` starts: its angles, its free coefficients in closed form, and channel errors of any size.

Its coordinates are azimuth and elevation, because known directions can lie on either side of the array. Each closed
form solves a homogeneous linear system: some linear function of the coefficients must lie in a known subspace.
"""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchcream._algebra import TINY, diagonal, eigh, energy, identity, inner, orthonormal, phasor, regularised, solve
from torchcream._records import select_rows
from torchcream.fitting.problem import Captures, Point, Problem
from torchcream.fitting.structure import Structure
from torchcream.model.manifold import Manifold
from torchcream.model.terms.base import ArrayTerm
from torchcream.model.terms.channels import ChannelErrors
from torchcream.model.terms.matrices import FreeTerm, FullMatrix, Gains, Impedance, SectorCoupling

# In the plane of a planar array, the response does not change with elevation at first order.
_LEAST_START_ELEVATION_DEG = 5.0
# A line that is steeper than 45° measures elevation, and not azimuth.
_STEEP = 0.7
# Shares of a diagonal that keep a system regular where the references leave part of it open.
_RIDGE, _FULL_RIDGE = 1e-9, 1e-8
# Slopes of the phase are tried in these steps, in radians over half the band. A delay of one sample gives about π.
_SLOPE_STEP, _MOST_STEPS = torch.pi / 8, 512
# Of slopes that fit alike, as aliases do and any slope across a tone, the least is taken.
_COST_OF_A_STEP = 2e-4
# A dead channel has no gain to start from.
_WEAKEST_GAIN = 1e-3


def visible_angles(manifold: Manifold) -> tuple[int, ...]:
    """Which of azimuth (0) and elevation (1) the array measures."""
    return (0, 1) if manifold.layout.rank > 1 else (int(abs(manifold.layout.frame[0, 2]) > _STEEP),)


def start_angles(manifold: Manifold, azimuth_deg: Tensor, elevation_deg: Tensor | None) -> Tensor:
    """(..., 2) radians from which a fit can move in both angles."""
    elevation_deg = torch.zeros_like(azimuth_deg) if elevation_deg is None else elevation_deg
    if manifold.layout.is_level:
        elevation_deg = elevation_deg.clamp(min=_LEAST_START_ELEVATION_DEG)
    return torch.stack([azimuth_deg, elevation_deg], -1).deg2rad()


def starting_point(problem: Problem) -> Point:
    """The closed form of the first free term, unless the ideal array fits better. Gains on top start at 1."""
    neutral = problem.neutral()
    place = next((place for place, term in enumerate(problem.chain.terms) if isinstance(term, FreeTerm)), None)
    solved = None if place is None else _closed_form(problem, place)
    if solved is None:
        return neutral
    point = replace(neutral, local=torch.cat([solved, neutral.local[..., solved.shape[-1] :]], -1))
    return select_rows(problem.cost(point) < problem.cost(neutral), point, neutral)


def _steering(group: Captures) -> Tensor:
    """(B·C, M, K, N)."""
    return group.manifold.steering(group.coordinates.flatten(0, 1))


def _closed_form(problem: Problem, place: int) -> Tensor | None:
    """(B, F, Q) coefficients of the term at `place` in each chain, or None where it has no closed form."""
    term, groups = problem.chain.terms[place], problem.groups
    at_elements = all(group.manifold.mixing is None for group in groups)
    if isinstance(term, FullMatrix):
        every = torch.arange(problem.knots, device=problem.device)
        shared = all(torch.equal(group.knots.sort().values, every) for group in groups)
        return _full(groups).flatten(-2) if shared and at_elements else None
    if isinstance(term, Impedance) and not at_elements:
        return None
    ideal = term.neutral()
    gram = ideal.new_zeros(problem.batch, problem.knots, term.size, term.size)
    for whole, chain in zip(groups, problem.chains, strict=True):
        for group in whole.chunks(term.size):
            vectors, basis = _confined(group, chain.terms[place])
            vectors = vectors - (vectors @ basis.mH[..., None, :, :]) @ basis[..., None, :, :]
            vectors = vectors.unflatten(0, (problem.batch, -1)).permute(0, 2, 4, 1, 3, 5).flatten(3)
            gram.index_add_(1, group.knots, inner(vectors, vectors))
    # The least misfit with the mean of the matrix's diagonal held at 1.
    solved = solve(regularised(gram, _RIDGE), ideal.expand(*gram.shape[:-1])[..., None])[..., 0]
    if isinstance(term, SectorCoupling):
        bands = solved.unflatten(-1, (-1, term.band))
        return (bands / bands[..., :1]).flatten(-2)
    return solved * ideal.sum() / (solved @ ideal)[..., None]


def _confined(group: Captures, term: ArrayTerm) -> tuple[Tensor, Tensor]:
    """(b, M, n, Q, P) vectors, whose sum by the true coefficients lies in the span of a (b, M, ·, P) basis."""
    steering, data = _steering(group), group.rows
    if isinstance(term, Impedance):
        # Z·v lies in the span of the steering vectors, for each signal vector v.
        return term.pairs.expand(data, term.size), orthonormal(steering)
    # C·a lies in the signal subspace, which is known as well as its weakest vector is.
    directions = group.manifold.chart.directions(group.coordinates.flatten(0, 1), slopes=False)
    prepared = term.prepare(term.neutral().expand(1, steering.shape[1], -1), directions)
    vectors = group.manifold.mix(term.slopes(prepared, steering[..., None, :], steering[..., None, :]))
    return vectors * energy(data[..., -1, :]).sqrt()[..., None, None, None], orthonormal(data)


def _full(groups: Sequence[Captures]) -> Tensor:
    """(1, F, N, N). Each response is an unknown mixture of its capture's vectors; C is eliminated to find those."""
    vectors, directions, owners, count = [], [], [], 0
    for group in groups:
        order = group.knots.argsort()
        captures, sources, rank = *group.coordinates.shape[1:3], group.data.shape[3]
        directions.append(_steering(group)[None, :, order].transpose(1, 2).flatten(2, 3))
        unit = orthonormal(group.data[:, :, order]).transpose(1, 2)
        vectors.append(unit[:, :, :, None].expand(-1, -1, -1, sources, -1, -1).flatten(2, 4))
        owners.append(count + torch.arange(captures * sources * rank, device=order.device) // rank)
        count += captures * sources
    candidates, plain, owner = torch.cat(vectors, 2), torch.cat(directions, 2), torch.cat(owners)
    gram = plain.mH @ plain
    ridged = gram + _FULL_RIDGE * identity(gram) * diagonal(gram).mean(-1)[..., None, None]
    outside = torch.eye(count, dtype=gram.dtype, device=gram.device) - plain @ solve(ridged, plain.mH)
    weights = eigh(inner(candidates, candidates) * outside[..., owner[:, None], owner])[1][..., :1]
    coupled = torch.zeros_like(plain).index_add_(2, owner, weights * candidates)
    return regress(coupled.mT, plain.mT, _FULL_RIDGE)


def regress(coupled: Tensor, uncoupled: Tensor, ridge: float) -> Tensor:
    """C = Z⁻¹ for (..., N, D) responses. Where they say nothing, C is a multiple of the identity."""
    gram, cross = uncoupled @ uncoupled.mH, coupled @ uncoupled.mH
    ridged = ridge * identity(gram) * diagonal(gram).mean(-1)[..., None, None]
    level = (cross.diagonal(dim1=-2, dim2=-1).sum(-1) / diagonal(gram).sum(-1))[..., None, None]
    return solve(gram + ridged, (cross + level * ridged).mH).mH


def channel_start(problem: Problem, knots_hz: Tensor) -> Point | None:
    """The channels' gains in closed form, and no coupling. Smooth ones take their phase and delay from the peak of
    the periodogram of those. None where the model has no such start, or no other.

    Gauss-Newton steps alone stick where a phase wraps across the band.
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
    levels, slopes = levels - levels[alive].mean(), slopes - slopes[alive].mean()
    values = alive * torch.stack([levels, phases, 0 * slopes, 0 * slopes, slopes])
    point.moves[0, problem.chain.places[term]] = values[: len(term.groups())].flatten()
    # The priors start wide enough to hold these.
    squares = point.moves.square() @ problem.prior.members / problem.prior.members.sum(0)
    return replace(point, variances=squares.clamp(point.variances, problem.prior.largest))
