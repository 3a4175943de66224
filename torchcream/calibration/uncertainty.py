"""How far a fitted calibration may be off, over the field of view."""

import math
from dataclasses import replace

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor
from torch.nn.functional import pad

from torchcream._algebra import TINY, diagonal, energy, identity, inner, inverse, regularised, residual_rows, solve
from torchcream._devices import chunk_length
from torchcream.calibration.references import References
from torchcream.fitting.equations import Normal
from torchcream.fitting.priors import Posterior
from torchcream.fitting.problem import Point, Problem
from torchcream.model.array import ArrayModel
from torchcream.model.calibration import Calibration, Uncertainty
from torchcream.model.chart import Chart
from torchcream.model.manifold import Manifold

# Each variance is then known to about a third, which is a sixth of an error bar.
_DRAWS = 16
# A draw is shrunk by this factor, so that the response is linear in it.
_SHRINKING = 1e-4
_PROBES_ON_A_LINE, _PROBES_ACROSS_A_PLANE = 33, 9
# The channels' errors that no reference shows, at half the band from where one does. A slope of 0.5 radians is a delay
# of a sixth of a sample. References that span the share `_WIDE` of the band measure it, and leave the curvature.
_UNSEEN_SLOPE, _UNSEEN_CURVATURE, _WIDE = 0.5, 0.15, 0.25


def uncertainty_of(problem: Problem, point: Point, normal: Normal, posterior: Posterior, noise: Tensor) -> Uncertainty:
    """Draw arrays from the posterior, and see how each changes the response to a source in G directions.

    The part of a change that lies along the response's derivatives moves the estimate. The rest is misfit.
    `noise` is the (1,) variance of the data, by which the free coefficients scatter.
    """
    chain, knots = problem.chain, problem.groups[0].knots
    chart = chain.manifold.model.chart()
    probes = probes_of(chart, _PROBES_ON_A_LINE, _PROBES_ACROSS_A_PLANE)
    angles = chain.manifold.chart.coordinates(*chart.angles_deg(probes))[:, None]
    local_draws, move_draws = _draws(normal, posterior, noise)
    variances = []
    size = chunk_length(64 * len(knots) * len(chain.manifold.positions_m), problem.device)
    for part, where in zip(angles.split(size), probes.split(size), strict=True):

        def responses(local: Tensor, moves: Tensor, part: Tensor = part) -> Tensor:
            # The probes are the sources of one capture, so that each matrix is factorised once.
            return chain.responses(part.transpose(0, 1), local[:, knots], moves[:, : problem.shared]).values[0]

        mean = responses(point.local, point.moves)
        changes = [
            (responses(point.local + _SHRINKING * local, point.moves + _SHRINKING * moves) - mean) / _SHRINKING
            for local, moves in zip(local_draws.split(1), move_draws.split(1), strict=True)
        ]
        steps = _SHRINKING * torch.eye(chart.axes, dtype=where.dtype, device=where.device)
        moved = (chain.manifold.chart.coordinates(*chart.angles_deg(where + step))[:, None] for step in steps)
        slopes = [(responses(point.local, point.moves, there) - mean) / _SHRINKING for there in moved]
        variances.append(_variances(mean, torch.stack(slopes, -2), torch.stack(changes, -2)))
    return Uncertainty(probes, torch.cat(variances).nan_to_num(0))


def _variances(mean: Tensor, slopes: Tensor, changes: Tensor) -> Tensor:
    """(G, 1 + A) from (M, G, P) responses, their (M, G, A, P) slopes and their (M, G, draws, P) changes."""
    size = energy(mean).clamp(min=TINY).sqrt()[..., None, None]
    slopes, changes = (residual_rows(mean[..., None, :], rows)[0] / size for rows in (slopes, changes))
    shifts = solve(regularised(inner(slopes, slopes).real.sum(0), 1e-9), inner(slopes, changes).real.sum(0))
    return torch.cat([energy(changes).mean((0, 2))[:, None], shifts.square().mean(-1)], -1)


def _draws(normal: Normal, posterior: Posterior, noise: Tensor) -> tuple[Tensor, Tensor]:
    """(draws, F, Q) and (draws, U) deviations from the fit. The seed is fixed, so that a calibration repeats."""
    generator = torch.Generator().manual_seed(0)
    covariance, own = posterior.scaled_covariance[0], normal.pinned()[0]
    white = torch.randn(len(covariance), _DRAWS, dtype=covariance.dtype, generator=generator).to(own.device)
    moves = posterior.deviations[0, :, None] * (torch.linalg.cholesky_ex(regularised(covariance, 1e-9)).L @ white)
    white = torch.randn(*own.shape[:2], _DRAWS, dtype=own.dtype, generator=generator).to(own.device)
    level = diagonal(own).mean(-1).nan_to_num(1)[:, None, None]
    factor = torch.linalg.cholesky_ex(own / level).L
    scatter = torch.linalg.solve_triangular(factor.mH, white, upper=True) * (noise / level).sqrt()
    local = scatter - normal.reduced()[0][0, ..., :-1] @ moves.to(own.dtype)
    return local.permute(2, 0, 1), moves.T


def manifold_of(calibration: Calibration) -> Manifold:
    """The calibrated array in mid-band."""
    centre_hz = calibration.frequencies_hz.new_tensor(calibration.band_hz).mean()
    return Manifold(ArrayModel(calibration.positions_m, centre_hz, None, calibration.speed_mps, calibration))


def sensitivities(manifold: Manifold, probes: Tensor) -> Tensor:
    """(G, 1 + A) `variances` at (G, A) coordinates, if the elements' phases err independently by a radian.

    That moves a direction twice as much, in variance, as errors of the same power in both gain and phase. Real errors
    are waves, which neighbours share, and do about as much.
    """
    rows = torch.cat([manifold.steering(part[None], slopes=True)[0, 0] for part in probes.split(256)])
    slopes = residual_rows(rows[:, :1], rows[:, 1:])[0] / energy(rows[:, :1]).clamp(min=TINY).sqrt()[..., None]
    information = rows.shape[-1] * inner(slopes, slopes).real
    return pad(diagonal(inverse(information + 1e-6 * identity(information))), (1, 0), value=1)


def add_drift(calibration: Calibration, references: References, is_smooth: bool) -> None:
    """Let the calibration's error grow with the distance from the subcarriers that the references measure."""
    every_hz, heard_hz, uncertainty = references.subcarriers_hz, references.heard_hz, calibration.uncertainty
    if uncertainty is None or len(heard_hz) == len(every_hz):
        return
    gaps = KDTree(heard_hz[:, None]).query(every_hz[:, None])[0] / (np.ptp(every_hz) / 2)
    has_slope = is_smooth and np.ptp(heard_hz) > _WIDE * np.ptp(every_hz)
    drifts = ((0 if has_slope else _UNSEEN_SLOPE * gaps) ** 2 + (_UNSEEN_CURVATURE * gaps**2) ** 2).clip(max=1)
    calibration.uncertainty = replace(
        uncertainty,
        frequencies_hz=uncertainty.variances.new_tensor(every_hz),
        drifts=uncertainty.variances.new_tensor(drifts),
        sensitivities=sensitivities(manifold_of(calibration), uncertainty.coordinates),
    )


def probes_of(chart: Chart, on_a_line: int, across_a_plane: int) -> Tensor:
    """(G, A) coordinates all over the chart, short of its rim, where a step would leave it."""
    count = on_a_line if chart.axes == 1 else across_a_plane
    line = torch.linspace(-0.97, 0.97, count, dtype=torch.float64, device=chart.frame.device)
    if chart.axes == 1:
        return line[:, None] * (math.pi / 0.97 if chart.rank == 3 else 1)
    square = torch.cartesian_prod(line, line)
    if chart.rank == 3:
        return square * square.new_tensor([math.pi, math.pi / 2])
    return square * (0.97 / square.norm(dim=-1, keepdim=True)).clamp(max=1)
