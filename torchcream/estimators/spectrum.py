"""The MUSIC pseudo-spectrum Σ_m 1/‖P⊥·e_m(θ)‖², and the climb to its peaks.

The paper leaves the coupled response e as it is. With `unit`, it is scaled to unit norm.
"""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcream._algebra import TINY, energy, inner, power, regularised, solve
from torchcream._devices import chunk_length, indices_where
from torchcream._tensors import pick
from torchcream.estimators.result import Estimate
from torchcream.fitting.descent import LONGEST_STEP_BEAMWIDTHS
from torchcream.fitting.search import Grid
from torchcream.fitting.subspace import Subspace
from torchcream.model.combiner import apply_blocks
from torchcream.model.manifold import Manifold

_MOST_CLIMBS = 40
_FIXED_CLIMBS = 6
# A source's peak is reached in this many steps. One of noise is flatter than its model, so later steps are stretched.
_PLAIN_CLIMBS, _MOST_STRETCH = 2, 30.0
# Responses that differ by less than this share of their power are corrected as one.
_CLOSEST_SHARE = 1e-4
# Points of a spectrum that is drawn, on a line and in a plane: for each beamwidth, and at least for each unit.
_DRAWN_POINTS = {1: (16, 400), 2: (5, 40)}


def grid_spectrum(grid: Grid, manifold: Manifold, subspace: Subspace) -> Tensor:
    """(B, G) spectrum without coupling, for responses of the mean norm.

    Where the combiner's gain is low, the spectrum's floor can stand above the flanks of a narrow peak elsewhere,
    and the flanks are all that a grid sees.
    """
    active = subspace.active.T[..., None]
    spectrum = grid.scan(subspace.basis, lambda squares, norms: active / (1 - squares.sum(2) / norms).clamp(min=1e-6))
    return spectrum if manifold.mixing is None else spectrum / energy(manifold.mixing.mT).mean()


def subcarrier_spectra(
    manifold: Manifold,
    subspace: Subspace,
    points: Tensor,
    coupling: Tensor,
    unit: bool = False,
    dtype: torch.dtype = torch.float64,
    corrected: Callable[[Tensor], Tensor] = lambda responses: responses,
) -> Tensor:
    """(B, M, G) terms of the spectrum at (B, G, A) points, each with its own (B, M, G, L) coupling."""
    size = chunk_length(16 * coupling[:, :, 0, 0].numel() * manifold.outputs, manifold.device)
    basis = subspace.basis.to(dtype.to_complex())
    terms = []
    for where, coefficients in zip(points.split(size, 1), coupling.split(size, 2), strict=True):
        coupled = manifold.pairs.couple(manifold.steering(where, dtype=dtype), coefficients.to(basis.dtype))
        responses = corrected(manifold.mix(coupled))
        norms = energy(responses)
        null = norms - power(inner(basis, responses)).sum(2)
        least = 8 * torch.finfo(dtype).eps * norms
        terms.append(subspace.active[..., None] * (norms if unit else 1) / null.clamp(least))
    return torch.cat(terms, -1).double()


def _local_model(
    manifold: Manifold, subspace: Subspace, coordinates: Tensor, coupling: Tensor, unit: bool
) -> tuple[Tensor, ...]:
    """Value, half the gradient and half the curvature of each subcarrier's ‖P⊥·e‖², as (B, M, K, ...)."""
    rows = manifold.response(coordinates, coupling, slopes=True)
    if unit:
        rows = rows * energy(rows[..., :1, :]).clamp(min=TINY).rsqrt()[..., None]
        growth = (rows[..., 1:, :] * rows[..., :1, :].conj()).real.sum(-1, keepdim=True)
        rows = torch.cat([rows[..., :1, :], rows[..., 1:, :] - growth * rows[..., :1, :]], -2)
    inside = inner(subspace.basis, rows.flatten(2, 3)).mT.unflatten(2, rows.shape[2:4])
    pairs = torch.view_as_real(rows).flatten(-2)
    whole = pairs @ pairs.mT
    outside = whole - inner(inside, inside).real
    norm = whole[..., 0, 0].clamp(min=TINY)
    value = torch.maximum(outside[..., 0, 0], 1e-15 * norm)
    # A response that lies only partly in the subspace has a flatter null than Gauss-Newton assumes.
    curvature = outside[..., 1:, 1:] * (1 - value / norm).clamp(min=0.02)[..., None, None]
    return value.masked_fill(~subspace.active[..., None], 1e100), outside[..., 0, 1:], curvature


def spectrum_slope(manifold: Manifold, subspace: Subspace, coordinates: Tensor, coupling: Tensor, unit: bool) -> Tensor:
    """(B, K, A) values that vanish at the spectrum's peaks, in proportion to its gradient."""
    value, gradient, _ = _local_model(manifold, subspace, coordinates, coupling, unit)
    return (gradient * (value.detach().amin(1, keepdim=True) / value).square()[..., None]).sum(1)


def climb(
    manifold: Manifold,
    subspace: Subspace,
    coordinates: Tensor,
    coupling: Tensor,
    unit: bool,
    tolerance: float,
    fixed: bool,
) -> tuple[Tensor, Tensor]:
    """Move (B, K, A) coordinates to the nearest peaks, to `tolerance` beamwidths. Also says which captures arrived.

    The peaks can be far narrower than any grid, but each denominator is smooth. So the denominators are
    modelled as quadratics, and the peak of the model is found by reweighted least squares.
    """
    beamwidth = manifold.chart.beamwidth
    best, trial = coordinates.clone(), coordinates.clone()
    height = coordinates.new_zeros(coordinates.shape[:2])
    arrived = torch.zeros_like(height[:, 0], dtype=torch.bool)
    index = indices_where(~arrived, True)
    modelled_step = torch.zeros_like(coordinates)
    for number in range(_FIXED_CLIMBS if fixed or coordinates.is_meta else _MOST_CLIMBS):
        here = trial[index]
        value, gradient, curvature = _local_model(manifold, subspace[index], here, coupling[index], unit)
        step = torch.zeros_like(here)
        for _ in range(5):
            bend = (curvature * step[:, None, :, None]).sum(-1)
            modelled = torch.maximum(value + ((2 * gradient + bend) * step[:, None]).sum(-1), 1e-2 * value)
            weight = (modelled.amin(1, keepdim=True) / modelled).square()[..., None]
            step = -solve(regularised((weight[..., None] * curvature).sum(1)), (weight * gradient).sum(1)).nan_to_num(0)
            step = step * (LONGEST_STEP_BEAMWIDTHS / (step / beamwidth).norm(dim=-1, keepdim=True)).clamp(max=1)
        reached = value.reciprocal().sum(1)
        rose = reached >= height[index] * (1 - 1e-9 - 1e-14 * reached)
        change = step - modelled_step[index]
        modelled_step[index] = torch.where(rose[..., None], step, modelled_step[index])
        if number >= _PLAIN_CLIMBS:
            step = _stretched(step / beamwidth, change / beamwidth, (here - best[index]) / beamwidth) * beamwidth
        height[index] = torch.where(rose, reached, height[index])
        best[index] = torch.where(rose[..., None], here, best[index])
        trial[index] = torch.where(rose[..., None], here + step, (here + best[index]) / 2)
        arrived[index] = (((trial[index] - here) / beamwidth).norm(dim=-1) < tolerance).all(-1)
        index = indices_where(~arrived, fixed)
        if len(index) == 0:
            break
    return trial, arrived


def _stretched(step: Tensor, change: Tensor, move: Tensor) -> Tensor:
    """The secant's correction of a (B, K, A) step, in beamwidths, which the last `move` has changed by `change`."""
    shrinking = -(change * move).sum(-1, keepdim=True)
    factor = torch.where(shrinking > 0, shrinking / change.square().sum(-1, keepdim=True), _MOST_STRETCH)
    step = step * factor.clamp(max=_MOST_STRETCH)
    # After a peak has been overshot, the move is short, and the next must not be much longer.
    longest = (4 * move.norm(dim=-1, keepdim=True)).clamp(max=LONGEST_STEP_BEAMWIDTHS)
    return step * (longest / (step.norm(dim=-1, keepdim=True) + TINY)).clamp(max=1)


def _towards_fitted(estimate: Estimate, manifold: Manifold, found: Tensor) -> Callable[[Tensor], Tensor]:
    """The least change of (B, M, G, P) responses that turns the model's, A, into the sources' fitted ones, D.

    It is the linear map I + (D − A)·A⁺, so the spectrum stays smooth, and far from the sources is the model's own.
    """
    assert estimate.response is not None and estimate.presence is not None
    # A method that gives no presence has fitted nothing but the coupling, which A holds.
    is_there = (estimate.presence > 0.5)[..., None]
    modelled = manifold.response(found.nan_to_num(0), estimate.coupling.detach().nan_to_num(0)) * is_there
    fitted = estimate.response.detach().nan_to_num(0) * is_there
    if manifold.whitener is not None:
        fitted = apply_blocks(manifold.whitener, fitted.mT).mT
    # A response's scale is free, and the nearest to the model's needs the least change.
    fitted = fitted * (torch.linalg.vecdot(fitted, modelled) / (energy(fitted) + TINY))[..., None]
    gram = modelled @ modelled.mH
    change = solve(regularised(gram + torch.diag_embed(~is_there[..., 0]), _CLOSEST_SHARE), fitted - modelled)
    return lambda responses: responses + responses @ modelled.mH @ change


def with_spectrum(estimate: Estimate, manifold: Manifold, subspace: Subspace) -> Estimate:
    """`estimate` with its spectrum on a fine grid. It passes through each source's fitted response, at unit norm."""
    assert estimate.range_m is not None and estimate.presence is not None
    if not manifold.chart.has_range and estimate.range_m.isfinite().any():
        manifold = manifold.near()
    chart = manifold.chart
    points = drawn_mesh(manifold).expand(len(estimate.band), -1, -1)
    found = chart.coordinates(estimate.azimuth_deg, estimate.elevation_deg, estimate.range_m).detach()
    offsets = (points[:, :, None] - found[:, None, :, : chart.direction_axes]) / chart.beamwidth[: chart.direction_axes]
    distance = offsets.norm(dim=-1).nan_to_num(torch.inf)
    if chart.has_range:
        # Each direction is focused at the range of the source nearest to it.
        focus = pad(found[..., -1].nan_to_num(0), (0, 1))
        nearest = pad(distance, (0, 1), value=1e30).argmin(-1)
        points = torch.cat([points, focus.gather(1, nearest)[..., None]], -1)
    # A peak can be far narrower than the grid, so each estimate takes the place of its nearest point.
    nearest = distance.argmin(1)[..., None].expand_as(found)
    points = points.scatter(1, nearest, torch.where(found.isnan(), points.gather(1, nearest), found))
    owner = pad(distance, (1, 0), value=1).argmin(-1)
    table = pad(estimate.coupling.detach(), (0, 0, 1, 0))
    table[:, :, 0, 0] = 1
    # A subcarrier's signal has a vector for each source that is in it, and leaves at least one to the noise.
    ranks = (estimate.presence.nan_to_num(1) > 0.5).sum(-1, keepdim=True).clamp(1, manifold.outputs - 1)
    is_signal = torch.arange(subspace.basis.shape[2], device=ranks.device) < ranks
    subspace = replace(subspace, basis=subspace.basis * is_signal[..., None])
    corrected = _towards_fitted(estimate, manifold, found)
    spectra = subcarrier_spectra(manifold, subspace, points, pick(table, owner[:, None], 2), True, corrected=corrected)
    has_elevation = chart.has_elevation and (chart.rank, chart.direction_axes) != (3, 1)
    return drawn(estimate, manifold, points, spectra, has_elevation)


def drawn_mesh(manifold: Manifold) -> Tensor:
    """The (G, A) directions at which a spectrum is drawn."""
    chart = manifold.chart
    per_beamwidth, per_unit = _DRAWN_POINTS[chart.direction_axes]
    mesh = chart.mesh(max(per_beamwidth, per_unit * float(manifold.layout.beamwidths[0])))[0].flatten(0, 1)
    return mesh / mesh.norm(dim=-1, keepdim=True).clamp(min=1) if chart.rank == 2 else mesh


def drawn(estimate: Estimate, manifold: Manifold, points: Tensor, terms: Tensor, has_elevation: bool) -> Estimate:
    """`estimate` with the spectrum that is the sum of (B, M or 1, G) terms at (B, G, A) points."""
    azimuth_deg, elevation_deg = manifold.chart.angles_deg(points)
    return replace(
        estimate,
        spectrum=terms.sum(1),
        subcarrier_spectra=terms if terms.shape[1] == len(manifold.wavenumbers) else None,
        spectrum_azimuth_deg=azimuth_deg,
        spectrum_elevation_deg=elevation_deg if has_elevation else None,
    )
