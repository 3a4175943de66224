"""Choosing among the directions that give the same data: aliases, mirror images and the field of view."""

import torch
from torch import Tensor

from torchcream._algebra import TINY, diagonal, energy, inverse, power
from torchcream._tensors import pick
from torchcream.model.ambiguity import ENDFIRE_BEAMWIDTHS, grating_shifts
from torchcream.model.array import ArrayModel
from torchcream.model.chart import Chart, angle_deviations_deg, angles_of, sphere_tangents, unit_vectors
from torchcream.model.manifold import Manifold
from torchcream.model.view import View, wrap_deg

# An alias fits as well if the data could lose this much likelihood to it, the margin of a rival, times a safety of 3.
_EQUAL_COST = 9.0
# A method without error bars takes aliases as equal only if they differ by no more than rounded positions do.
_EQUAL_LOSS = 1e-4
# An estimate is outside the view if it lies this many deviations, and this many beamwidths, beyond it.
_OUTSIDE_DEVIATIONS, _OUTSIDE_BEAMWIDTHS = 4.0, 0.05
_PROJECTION_STEPS = 4
# A move onto the view's edge must lie within the 95% interval.
_COVERED_DEVIATIONS = 2.0
# An elevation in a file is rounded by less than this.
_EDGE_RAD = 1e-4
# An image that is nearer than this lies in the source's own lobe.
_DISTINCT_BEAMWIDTHS = 0.25


def nearest_boresight(
    model: ArrayModel, chart: Chart, coordinates: Tensor, covariance: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Of each source's aliases within the view that fit equally, the nearest boresight, and (B, K) if there are two.

    An error of one beamwidth costs the share π²/3 of a source's strength, to second order, so its strength is
    3/(2π²·σ²) for a standard error σ in beamwidths. Moving to an alias costs the strength times the share of the
    response's power that the alias lacks.
    """
    shifts, in_angles = grating_shifts(model), chart.rank > model.layout.rank
    if (len(shifts) == 0 and not in_angles) or coordinates.shape[1] == 0:
        return coordinates, coordinates[..., 0] > torch.inf
    if in_angles:
        options = _images_in_angles(model, chart, coordinates.detach(), shifts)
        apart = (chart.offsets(options, options[:, :, :1]) / chart.beamwidth).norm(dim=-1) > _DISTINCT_BEAMWIDTHS
        possible = apart & (model.view.images(chart, options)[1].amin(-1) <= ENDFIRE_BEAMWIDTHS * chart.beamwidth.min())
        return coordinates, (possible & _fit_equally(model, chart, options, covariance)).any(-1)
    shifts = torch.nn.functional.pad(shifts, (0, chart.axes - shifts.shape[1], 1, 0))
    options = coordinates.detach()[:, :, None] + shifts
    used = slice(chart.direction_axes)
    margin = ENDFIRE_BEAMWIDTHS * chart.beamwidth.min()
    distance = options[..., used].norm(dim=-1)
    possible = (distance <= 1 + margin) & (model.view.images(chart, options)[1].amin(-1) <= 2 * margin)
    equal = possible & _fit_equally(model, chart, options, covariance)
    # The two ends of a line are equally far from boresight; the positive one is taken.
    ranking = torch.where(equal, distance - margin * options[..., 0].sign() * (distance > 1 - margin), torch.inf)
    return coordinates + shifts[ranking.argmin(-1)], equal.sum(-1) > 1


def _images_in_angles(model: ArrayModel, chart: Chart, coordinates: Tensor, shifts: Tensor) -> Tensor:
    """(B, K, n, A) each source, and then its mirror image and grating lobes, which only the elements tell apart."""
    flat = model.layout.chart(coordinates.device)
    cosines = flat.cosines(*chart.angles_deg(coordinates))[:, :, None] + torch.nn.functional.pad(shifts, (0, 0, 1, 0))
    images = View().images(flat, cosines)[0].flatten(2, 3)
    range_m = chart.ranges_m(coordinates, None)[0][..., None]
    return torch.cat([coordinates[:, :, None], chart.coordinates(*angles_of(images), range_m)], 2)


def _fit_equally(model: ArrayModel, chart: Chart, options: Tensor, covariance: Tensor | None) -> Tensor:
    """(B, K, n) whether each of the (B, K, n, A) options fits as well as the first, which is the source."""
    with torch.no_grad():
        manifold = Manifold(model).near() if chart.has_range else Manifold(model)
        manifold = manifold.every(1 + model.subcarriers // 16)
        responses = manifold.response(options.flatten(1, 2).nan_to_num(0)).unflatten(2, options.shape[1:3])
        shared = power(torch.linalg.vecdot(responses[..., :1, :], responses))
        loss = 1 - (shared / (energy(responses[..., :1, :]) * energy(responses) + TINY)).mean(1)
    used = slice(chart.direction_axes)
    allowed: Tensor | float = _EQUAL_LOSS
    if covariance is not None:
        variance = (diagonal(chart.own_blocks(covariance)) / chart.beamwidth.square())[..., used].mean(-1, keepdim=True)
        allowed = (_EQUAL_COST * 2 * torch.pi**2 / 3 * variance).clamp(min=1e-9)
    return loss <= allowed


def within_view(model: ArrayModel, chart: Chart, coordinates: Tensor, covariance: Tensor | None) -> tuple[Tensor, ...]:
    """Azimuth, elevation, their deviations, and whether the source is clearly outside the view; each (B, K).

    A source takes its mirror image if only that is in the view. One that is just outside moves to the most
    likely place on the view's edge. One that is clearly outside stays there, and is not reliable. A method without
    error bars cannot mark it so, and moves it too.
    """
    unknown = torch.full_like(coordinates[..., 0], torch.nan)
    deviations = (unknown, unknown)
    if covariance is not None:
        deviations = chart.deviations_deg(coordinates.detach(), covariance, True)
    view, used = model.view, slice(chart.direction_axes)
    if view.is_whole:
        return (*chart.angles_deg(coordinates), *deviations, unknown > 0)
    images, gaps = view.images(chart, coordinates)
    side = (gaps[..., 1] < gaps[..., 0] - 1e-9).long()
    free_deg = angles_of(pick(images, side[..., None], 2)[:, :, 0])
    gap, beamwidth = pick(gaps, side[..., None], 2)[..., 0], chart.beamwidth[used]
    blocks = torch.diag_embed(beamwidth.square()) * 1e-6
    if covariance is not None:
        blocks = chart.own_blocks(covariance)[..., used, used]
    outside = gap > _OUTSIDE_BEAMWIDTHS * beamwidth.min() + _OUTSIDE_DEVIATIONS * diagonal(blocks).sum(-1).sqrt()
    # Beyond a table's edge the response is a guess.
    outside = outside | (view.uncovered(images[..., 0, :]) > _EDGE_RAD)
    stays = outside & (covariance is not None)
    if chart.rank == 3 and chart.direction_axes == 1:
        azimuth_deg = torch.where(stays, free_deg[0], view.clamped(*free_deg)[0])
        return azimuth_deg, free_deg[1], _covering(deviations[0], azimuth_deg, free_deg[0]), deviations[1], outside

    free, angles = (torch.stack(pair, -1).deg2rad() for pair in (free_deg, view.clamped(*free_deg)))
    held = (angles - free).abs() > 1e-12
    knows_elevation = view.elevation_deg is not None and view.elevation_deg[0] == view.elevation_deg[1]
    if knows_elevation or not chart.has_elevation:
        held = held | torch.tensor([False, True], device=held.device)
    precision, moved = inverse(blocks), held.any(-1)
    axes = chart.frame[: chart.rank].T
    for _ in range(_PROJECTION_STEPS):
        if chart.rank == 3:
            slopes, miss = torch.diag_embed(torch.ones_like(angles)), free - angles
        else:
            slopes = sphere_tangents(angles) @ axes
            miss = coordinates[..., used] - unit_vectors(*angles.rad2deg().unbind(-1)) @ axes
        slopes = slopes * ~held[..., None]
        information = slopes @ precision @ slopes.mT
        step = (inverse(information) @ slopes @ precision @ miss[..., None])[..., 0]
        step = torch.where(moved[..., None], step.nan_to_num(0).clamp(-0.2, 0.2), 0)
        angles = torch.stack(view.clamped(*(angles + step).rad2deg().unbind(-1)), -1).deg2rad()
    angles_deg = torch.where(stays[..., None], torch.stack(free_deg, -1), angles.rad2deg()).unbind(-1)
    if covariance is not None and knows_elevation:
        # A known elevation sharpens the azimuth.
        sharpened = information[..., 0, 0].detach().rsqrt().rad2deg().clamp(max=180)
        deviations = (torch.where(outside, deviations[0], sharpened), torch.where(outside, deviations[1], 0))
    elif covariance is not None and chart.rank < 3:
        tangents = chart.tangents(coordinates.detach())[..., used, :]
        normal = chart.frame[chart.rank]
        mirrored = [v - 2 * (v @ normal)[..., None] * normal for v in (chart.vectors(coordinates.detach()), tangents)]
        behind = angle_deviations_deg(mirrored[0], mirrored[1], blocks)
        deviations = (
            torch.where(side > 0, behind[0].clamp(max=180), deviations[0]),
            torch.where(side > 0, behind[1].clamp(max=90), deviations[1]),
        )
    return (*angles_deg, _covering(deviations[0], angles_deg[0], free_deg[0]), deviations[1], outside)


def _covering(deviation_deg: Tensor, kept_deg: Tensor, free_deg: Tensor) -> Tensor:
    """The data may disagree with the limits by more than the bar, which then has to cover the move."""
    return deviation_deg.maximum(wrap_deg(kept_deg - free_deg).detach().abs() / _COVERED_DEVIATIONS)
