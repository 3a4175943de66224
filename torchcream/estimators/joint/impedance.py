"""`joint` with the impedance model, fitted blind within each capture."""

from dataclasses import replace

import torch
from torch import Tensor

from torchcream._algebra import TINY, diagonal, eigh, inverse, regularised, solve
from torchcream._devices import chunk_length
from torchcream._records import concatenate, select_rows
from torchcream.errors import OptionError
from torchcream.estimators.result import Solution
from torchcream.fitting.banded.band import repetitions
from torchcream.fitting.descent import Stopping
from torchcream.fitting.implicit import attached
from torchcream.fitting.priors import within_noise
from torchcream.fitting.problem import Captures, Point, Problem
from torchcream.fitting.starts import start_angles, starting_point, visible_angles
from torchcream.fitting.structure import Structure
from torchcream.fitting.subspace import Subspace
from torchcream.model.chart import sphere_tangents
from torchcream.model.manifold import Manifold

# Each subcarrier's system has a row for every lag, and costs their cube.
_MOST_LAGS = 1024
# The directions must move by more than this many of the blind fit's variances, or it would add more than it removes.
_REQUIRED_SHIFT = 3.0
_REQUIRED_FALL = 0.5
# Directions that keep less of their information than this, once the lags are free, keep only rounding.
_LEAST_INFORMATION_SHARE = 1e-9


def with_impedance(
    manifold: Manifold, subspace: Subspace, plain: Solution, stop: Stopping, gradients: bool
) -> Solution:
    """`plain`, a solution without coupling, replaced where the model earns its place.

    Its `band` is then the number of lags, and otherwise stays 1.
    """
    calibration, lags = manifold.model.calibration, manifold.pairs.count
    if calibration is not None and calibration.sector_coupling is not None:
        raise OptionError("--coupling impedance cannot be added to a banded calibration")
    if manifold.chart.has_range:
        raise OptionError("--coupling impedance is for far sources; leave it out, or leave out --near-field")
    if manifold.model.element_pattern is not None or manifold.model.table is not None:
        raise OptionError("--coupling impedance is for elements without a pattern or a table; leave it out")
    if lags > _MOST_LAGS:
        raise OptionError(f"this array has {lags} lags, too many for a blind impedance fit")
    batch, subcarriers, sources, _ = plain.coupling.shape
    plain = replace(plain, impedance=no_impedance(manifold, batch), response=None)
    # With one source, the model can explain any direction.
    if sources < 2:
        return plain
    size = chunk_length(16 * sources * subcarriers * lags * len(manifold.positions_m), manifold.device, 2**25)
    parts = [slice(first, first + size) for first in range(0, batch, size)]
    return concatenate([_refined(manifold, subspace[part], plain[part], stop, gradients) for part in parts])


def no_impedance(manifold: Manifold, batch: int) -> Tensor:
    """(B, M, lags) first row of the identity."""
    first = torch.arange(manifold.pairs.count, device=manifold.device) == 0
    return first.to(torch.complex128).repeat(batch, len(manifold.wavenumbers), 1)


def _refined(manifold: Manifold, subspace: Subspace, plain: Solution, stop: Stopping, gradients: bool) -> Solution:
    chart, free = manifold.chart, visible_angles(manifold)
    start = start_angles(manifold, *chart.angles_deg(plain.coordinates.detach()))
    knots = torch.arange(len(manifold.wavenumbers), device=manifold.device)
    data = subspace.weighted()[:, None]
    group = Captures(manifold.in_angles(), data, start[:, None], free, knots, subspace.noise_known)
    problem = Structure(manifold.layout, "impedance").problem([group], len(knots))
    with torch.no_grad():
        descent = problem.solve(starting_point(problem), stop)
        point, normal = descent.point, problem.linearise(descent.point)
        cost, information = problem.cost(point), normal.reduced()[1][..., :-1]
        left = problem.values - subspace.active.sum(1) * (manifold.pairs.count - 1) - problem.unknowns / 2
        noise = torch.where(left >= 1, cost / left, 1).clamp(min=1 if subspace.noise_known else 1e-30)
        mismatch = ~within_noise(cost, left.clamp(min=1)) & subspace.noise_known
        covariance = inverse(2 * information) * (noise * repetitions(noise, mismatch, subspace.active))[:, None, None]
        scale = diagonal(normal.shared[..., :-1]).clamp(min=TINY).rsqrt()
        share = eigh(information * scale[:, None] * scale[..., None])[0][:, 0]
        earned = point.moves.square().sum(1) > _REQUIRED_SHIFT * diagonal(covariance).sum(1)
        earned &= (share > _LEAST_INFORMATION_SHARE) & (left >= 1)
        earned &= cost < _REQUIRED_FALL * problem.cost(problem.neutral())
    if gradients:
        point = _attached(problem, point)

    angles = start.clone()
    angles[..., list(free)] += point.moves.view(*start.shape[:2], -1)
    # Through the chart, a direction that has crossed the array's plane comes back to its front.
    coordinates = chart.coordinates(*angles.rad2deg().unbind(-1))
    slopes = sphere_tangents(angles.detach()) @ chart.frame[: chart.axes].T
    if chart.rank == 3:
        slopes = torch.eye(2, dtype=slopes.dtype, device=slopes.device).expand_as(slopes)
    by_source = torch.diag_embed(slopes[..., list(free), :].movedim(1, -1))
    jacobian = by_source.permute(0, 3, 2, 4, 1).flatten(3).flatten(1, 2)
    refined = replace(
        plain,
        coordinates=coordinates,
        covariance=jacobian @ covariance @ jacobian.mT,
        impedance=point.local / point.local[..., :1],
        band=torch.full_like(plain.band, manifold.pairs.count),
        converged=descent.arrived,
        misfit=cost / left.clamp(min=1) if subspace.noise_known else plain.misfit,
        mismatch=mismatch,
        reliable=(descent.arrived & plain.resolved & ~mismatch)[:, None].expand(start.shape[:2]),
    )
    return select_rows(earned, refined, plain)


def _attached(problem: Problem, point: Point) -> Point:
    """The minimum with gradients. Each subcarrier's first lag is held, because the scale changes nothing."""
    shape, count = point.local[..., 1:].shape, point.moves.shape[1]
    with torch.no_grad():
        normal = problem.linearise(point)
        own, cross = regularised(normal.own[..., 1:, 1:]), normal.cross[..., 1:, :-1]
        follow = solve(own, cross)
        reduced = regularised(normal.shared[..., :-1] - (cross.mH @ follow).real.sum(1))

    def as_complex(values: Tensor) -> Tensor:
        return torch.complex(*values[:, count:].reshape(*shape, 2).unbind(-1))

    def as_vector(moves: Tensor, lags: Tensor) -> Tensor:
        return torch.cat([moves, torch.view_as_real(lags).flatten(1)], 1)

    def as_point(values: Tensor) -> Point:
        return replace(point, moves=values[:, :count], local=torch.cat([point.local[..., :1], as_complex(values)], -1))

    def precondition(values: Tensor) -> Tensor:
        lags = solve(own, as_complex(values)[..., None])
        moves = solve(reduced, values[:, :count, None] - (cross.mH @ lags).real.sum(1))
        return as_vector(moves[..., 0], (lags - follow @ moves[:, None].to(follow.dtype))[..., 0])

    minimum = as_vector(point.moves, point.local[..., 1:])
    return as_point(attached(lambda values: problem.cost(as_point(values)), minimum, precondition))
