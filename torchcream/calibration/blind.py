"""The impedance model, fitted blind within each capture."""

from dataclasses import replace

import torch
from torch import Tensor

from torchcream._algebra import diagonal
from torchcream._devices import chunk_length
from torchcream._records import put_rows, select_rows
from torchcream._tensors import pick
from torchcream.calibration.problem import Problem
from torchcream.calibration.references import References, start_angles, visible_angles
from torchcream.calibration.structure import Structure
from torchcream.errors import OptionError
from torchcream.estimators.joint import Joint
from torchcream.estimators.result import Estimate
from torchcream.fitting.band import repetitions, within_noise
from torchcream.model.array import ArrayModel
from torchcream.model.manifold import Manifold

_MOST_LAGS = 1024
# The directions must move by more than this many of the blind fit's variances, or it would add more than it removes.
_REQUIRED_SHIFT = 3.0
_REQUIRED_FALL = 0.5


@torch.no_grad()
def refine_impedance(model: ArrayModel, snapshots: Tensor, plain: Estimate, count: int | None) -> Estimate:
    """`plain`, a joint estimate of (B, M, P, T) snapshots without coupling, replaced where the model earns its place.

    Its `band` is then the number of lags, and otherwise stays 1.
    """
    if model.calibration is not None and model.calibration.sector_coupling is not None:
        raise OptionError("--coupling impedance cannot be added to a banded calibration")
    structure = Structure(model.layout, "impedance", False, None, 1)
    if structure.size > _MOST_LAGS:
        raise OptionError(f"this array has {structure.size} lags, too many for a blind impedance fit")
    neutral = structure.neutral(snapshots.device).repeat(len(snapshots), model.subcarriers, 1)
    result = replace(plain, impedance=neutral)
    # With one source, the model can explain any direction.
    for sources in set(plain.sources.tolist()) - {0, 1}:
        rows = ((plain.sources == sources) & plain.azimuth_deg[:, 0].isfinite()).nonzero()[:, 0]
        size = chunk_length(16 * sources * model.subcarriers * structure.size * model.elements, snapshots.device, 2**25)
        for part in rows.split(size) if len(rows) else ():
            result = put_rows(result, part, _refined(model, structure, snapshots[part], result[part], sources, count))
    return result


def _refined(
    model: ArrayModel, structure: Structure, snapshots: Tensor, plain: Estimate, sources: int, count: int | None
) -> Estimate:
    manifold, subspace = Manifold(model), Joint(model).subspace(snapshots, sources, snapshot_count=count)
    free, start = visible_angles(manifold), start_angles(manifold, plain)[:, :sources]
    knots = torch.arange(model.subcarriers, device=snapshots.device)
    group = References(manifold, subspace.weighted()[:, None], start[:, None], free, knots, subspace.noise_known)
    problem = Problem(structure, [group], model.subcarriers)
    problem.left += (~subspace.active).sum(1) * structure.unknowns
    point, cost, converged = problem.refine(problem.start(), 50)
    misfit = problem.noise(cost)
    mismatch = ~within_noise(cost, problem.left.clamp(min=1)) & subspace.noise_known
    repeats = repetitions(misfit, mismatch, subspace.active)
    covariance, share = problem.move_covariance(problem.linearise(point))
    variances = diagonal(covariance) * (misfit * repeats)[:, None]
    earned = (point.moves.square().sum(1) > _REQUIRED_SHIFT * variances.sum(1)) & (share > 1e-9) & (problem.left >= 1)
    earned &= cost < _REQUIRED_FALL * problem.cost(problem.neutral())

    angles, deviations = start.clone(), torch.zeros_like(start)
    angles[..., list(free)] += point.moves.view(len(start), sources, -1)
    deviations[..., list(free)] = variances.sqrt().view(len(start), sources, -1)
    # Through the chart, a direction that has crossed the array's plane comes back to its front.
    angles_deg = torch.stack(manifold.chart.angles_deg(manifold.chart.coordinates(*angles.rad2deg().unbind(-1))), -1)
    order = angles_deg[..., 0].argsort(-1)
    missing = (0, 0, 0, plain.azimuth_deg.shape[1] - sources)
    angles_deg, deviations_deg = (
        torch.nn.functional.pad(pick(t, order), missing, value=torch.nan) for t in (angles_deg, deviations.rad2deg())
    )
    planar = plain.elevation_deg is not None
    refined = replace(
        plain,
        azimuth_deg=angles_deg[..., 0],
        azimuth_std_deg=deviations_deg[..., 0],
        elevation_deg=angles_deg[..., 1] if planar else None,
        elevation_std_deg=deviations_deg[..., 1] if planar else None,
        beam_split=model.beam_split(*angles_deg.unbind(-1)),
        impedance=point.coefficients / point.coefficients[..., :1],
        band=torch.full_like(plain.band, structure.size),
        converged=converged,
        misfit=cost / problem.left.clamp(min=1) if subspace.noise_known else plain.misfit,
        mismatch=mismatch,
    )
    return select_rows(earned, refined, plain)
