"""A table of responses from references at known directions, as smooth as held-out directions ask for.

The table is a kernel ridge regression (see `model/table.py`). For D responses Y, the kernel matrix K and a ridge λ,
let P = (K + λ·I)⁻¹. The weights are P·Y, and leaving direction d out of the fit misses it by (P·Y)_d / P_dd.

A reference gives its response only up to a complex factor c_d. The smoothest table takes the factors that minimise
Σ_n (c∘Y_n)ᴴ·P·(c∘Y_n) = cᴴ·Q·c, where Q = P∘(Y*·Yᵀ), with their mean held at 1.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchcream._algebra import TINY, eigh, energy, identity, inner, phasor, regularised, residual_rows, solve
from torchcream.calibration.uncertainty import probes_of
from torchcream.errors import IdentifiabilityError
from torchcream.fitting.problem import Captures
from torchcream.model.array import ArrayModel
from torchcream.model.calibration import Calibration, Uncertainty
from torchcream.model.chart import unit_vectors
from torchcream.model.manifold import Manifold
from torchcream.model.table import Table, kernel
from torchcream.model.view import wrap_deg

# With fewer directions, too few are left to judge the table by when one is held out.
_LEAST_DIRECTIONS = 8
# The fit costs the cube of the directions, and every estimate their number.
_MOST_DIRECTIONS = 1024
# The smoothness is judged on this many directions and frequencies, spread over all.
_MOST_HELD_OUT, _JUDGED_FREQUENCIES = 48, 3
_WIDTHS, _RIDGES = 10, (1e-10, 1e-8, 1e-6, 1e-4, 1e-3, 1e-2, 1e-1, 1.0)
# A kernel this wide is as flat as a low polynomial.
_WIDEST_RAD = 2.0
# Fitting the factors costs N·D³. It pays on a small array with few directions, whose ideal response is a poor guide.
_MOST_RESCALED_ELEMENTS, _MOST_RESCALED_DIRECTIONS = 16, 100
# A gap of more than this many of the usual steps in azimuth is not covered.
_WIDEST_GAP_STEPS = 2.5
# References that agree to this many decimals of a degree share their direction.
_DECIMALS = 3
# A table that misses this share of a held-out response's power knows less than the ideal array usually does.
_LARGEST_MISFIT = 0.2
_PROBES_ON_A_CIRCLE, _PROBES_ACROSS_A_SPHERE = 361, 37


@dataclass(frozen=True)
class _Measured:
    """Responses in D distinct directions at F frequencies."""

    angles_deg: Tensor
    """(D, 2)."""
    ratios: Tensor
    """(F, D, N) responses over the ideal ones, each up to a factor."""
    noise: Tensor
    """(F, D) variance of each value of the response, if that has unit norm; 0 where it is unknown."""
    has_phases: bool
    """Whether the factors may all be the same, as in a file of responses."""

    @property
    def vectors(self) -> Tensor:
        return unit_vectors(*self.angles_deg.unbind(-1))


@dataclass(frozen=True)
class _Smoother:
    """One choice of the smoothness, with the eigenvalues and eigenvectors of its kernel matrix."""

    width_rad: float
    ridge: float
    values: Tensor
    vectors: Tensor
    rescales: bool

    def precision(self, rows: Tensor | slice = slice(None)) -> Tensor:
        """Rows of P."""
        return (self.vectors[rows] / (self.values + self.ridge)) @ self.vectors.T

    def rescaled(self, responses: Tensor) -> tuple[Tensor, Tensor]:
        """(F, D, N) responses times their best factors, and the (F, D, D) inverse of Q for factors of fixed mean."""
        form = regularised(self.precision() * inner(responses, responses), 1e-14)
        inverse = solve(form, identity(form).expand_as(form))
        factors = inverse.sum(-1, keepdim=True)
        inverse = inverse - factors @ factors.mH / factors.sum(1, keepdim=True)
        factors = factors / factors.mean(1, keepdim=True)
        return responses * factors, inverse / (factors * factors.mH)

    def weights(self, responses: Tensor) -> Tensor:
        return self.precision().to(responses.dtype) @ (self.rescaled(responses)[0] if self.rescales else responses)

    def misses(self, responses: Tensor, rows: Tensor) -> Tensor:
        """(F, R, N) by how much a fit without each of the `rows` misses it, across the response; its norm is a sine."""
        if self.rescales:
            responses, inverse = self.rescaled(responses)
        precision, own = self.precision(rows), responses[:, rows, None]
        pivots = precision.gather(1, rows[:, None])
        shares = (precision / pivots).to(responses.dtype)
        misses = (shares @ responses)[:, :, None]
        across = residual_rows(own, misses)[0]
        along = energy(own - misses + across)
        if self.rescales:
            # The other factors have seen this direction too. Woodbury's identity takes that back.
            pulls = residual_rows(own, shares[..., None] * responses[:, None])[0]
            leverage = pivots[..., None] * (pulls.mT @ inverse[:, None] @ pulls.conj())
            across = solve(identity(leverage) - leverage, across.mT).mT
        # The miss counts against what was predicted, or a fit that predicts nothing would miss nothing.
        return (across / (along + energy(across)).clamp(min=TINY).sqrt()[..., None])[:, :, 0]


def fit_table(groups: Sequence[Captures], empty: Calibration) -> tuple[Calibration, float]:
    """The calibration, and the share of a response's power that it misses in a direction that was held out."""
    measured = _measured(groups, len(empty.frequencies_hz))
    vectors = measured.vectors
    held = _spread(len(vectors), _MOST_HELD_OUT, vectors.device)
    judged = _spread(len(measured.ratios), _JUDGED_FREQUENCIES, vectors.device)
    ideal = phasor(vectors @ empty.wave_vectors().mT)
    forms = [(False, _aligned(measured.ratios))] + ([(True, measured.ratios)] if measured.has_phases else [])
    candidates = [
        (smoother, centred, ratios)
        for smoother, centred, (has_phases, ratios) in itertools.product(_smoothers(measured), (False, True), forms)
        if not (has_phases and smoother.rescales)
    ]
    misfits = torch.stack(
        [
            energy(smoother.misses(ratios[judged] * (ideal[judged] if centred else 1), held)).mean(0)
            for smoother, centred, ratios in candidates
        ]
    ).nan_to_num(1)
    # The ends of a sector are held out by extrapolating, and would rule a mean of squares.
    best = int(misfits.sqrt().mean(1).argmin())
    smoother, centred, ratios = candidates[best]
    if misfits[best].mean() > _LARGEST_MISFIT:
        raise _refusal(
            f"it misses {float(misfits[best].mean()):.0%} of the power of a held-out reference; "
            "check the directions, or measure them closer together"
        )
    ratios = _in_step(ratios)
    responses = ratios * ideal if centred else ratios
    table = Table(vectors, smoother.weights(responses), smoother.width_rad, centred, *_coverage(measured.angles_deg))
    calibration = Calibration(
        empty.positions_m,
        empty.frequencies_hz,
        band_hz=empty.band_hz,
        speed_mps=empty.speed_mps,
        description="table",
        table=table,
    )
    misses = smoother.misses(responses, held) * (1 if centred else ideal[:, held])
    calibration.uncertainty = _uncertainty(calibration, measured, smoother, held, misses)
    return calibration, float(energy(misses).mean())


def _refusal(cause: str) -> IdentifiabilityError:
    return IdentifiabilityError(f"the captures cannot determine a table: {cause}")


def _spread(count: int, most: int, device: torch.device) -> Tensor:
    """At most `most` of `count` indices, evenly."""
    return ((torch.arange(min(count, most), device=device) + 0.5) * count / min(count, most)).long()


def on_the_table(group: Captures) -> Captures:
    """References as a table takes them: an elevation that is not given is that of the horizon."""
    if 1 not in group.free:
        return group
    coordinates = group.coordinates.clone()
    coordinates[..., 1] = 0
    return replace(group, coordinates=coordinates, free=tuple(axis for axis in group.free if axis != 1))


def _measured(groups: Sequence[Captures], knots: int) -> _Measured:
    """The references, pooled by direction and by frequency."""
    for group in groups:
        if 0 in group.free or group.coordinates.shape[2] != 1:
            raise _refusal("each reference must hold one source, at a known azimuth")
        if group.manifold.outputs != len(group.manifold.positions_m):
            raise _refusal("it needs a live channel for every element")
    groups = [on_the_table(group) for group in groups]
    angles_deg = torch.cat([group.coordinates[0, :, 0, :2] for group in groups]).rad2deg()
    keys = torch.stack([angles_deg[:, 0].round(decimals=_DECIMALS) % 360, angles_deg[:, 1]], -1)
    distinct, owner = keys.round(decimals=_DECIMALS).unique(dim=0, return_inverse=True)
    if len(distinct) < _LEAST_DIRECTIONS or len(distinct[:, 0].unique()) < 3:
        raise _refusal(
            f"too few references: it needs {_LEAST_DIRECTIONS} directions at several azimuths, "
            f"and there are {len(distinct)}"
        )
    count = len(distinct)
    owners = owner.split([group.data.shape[1] for group in groups])
    cells = torch.cat(
        [(group.knots * count + own[:, None]).flatten() for group, own in zip(groups, owners, strict=True)]
    )
    rows = torch.cat([_ratios(group).flatten(0, 1) for group in groups])
    ratios, strength = _pooled(rows, cells, knots * count)
    ratios, strength = ratios.unflatten(0, (knots, count)), strength.unflatten(0, (knots, count))
    # A direction that lacks a frequency borrows the nearest one that it has.
    steps = torch.arange(knots, device=rows.device)
    nearest = ((steps[:, None] - steps).abs()[..., None] + knots * (strength == 0)).argmin(1)
    ratios, strength = ratios.take_along_dim(nearest[..., None], 0), strength.gather(0, nearest)
    noise_known = all(group.noise_known for group in groups)
    first = owner.new_zeros(count).scatter_(0, owner, torch.arange(len(owner), device=owner.device))
    kept = _thinned(unit_vectors(*distinct.unbind(-1)))
    noise = 1 / strength if noise_known else torch.zeros_like(strength)
    return _Measured(angles_deg[first][kept], ratios[:, kept], noise[:, kept], not noise_known)


def _ratios(group: Captures) -> Tensor:
    """(C, M, N) signal vectors at the elements, over the ideal responses. Their phases refer to the origin."""
    manifold, rows = group.manifold, group.data[0, :, :, 0]
    if manifold.mixing is not None:
        rows = solve(manifold.mixing.expand(rows.shape[1], -1, -1), rows.permute(1, 2, 0)).permute(2, 0, 1)
    coordinates = group.coordinates[0]
    azimuth_deg, elevation_deg = manifold.chart.angles_deg(coordinates)
    range_m = manifold.chart.ranges_m(coordinates, None)[0]
    ideal = manifold.model.steering(azimuth_deg, elevation_deg, range_m=range_m)[..., 0]
    return rows / (ideal * rows.shape[-1] ** 0.5)


def _pooled(rows: Tensor, cells: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The (count, N) common direction of the rows of each cell, on the scale of its strongest, and their energy."""
    energies = energy(rows)
    best = energies.new_zeros(count).scatter_reduce(0, cells, energies, "amax")
    places = torch.where(energies == best[cells], torch.arange(len(rows), device=rows.device), 0)
    leader = rows[cells.new_zeros(count).scatter_reduce(0, cells, places, "amax")]
    # One step of the power iteration, from the strongest row.
    overlaps = torch.linalg.vecdot(rows, leader[cells])
    total = torch.zeros_like(leader).index_add_(0, cells, rows * overlaps[:, None])
    strength = torch.zeros_like(best).index_add_(0, cells, energies)
    return total / strength.clamp(min=TINY)[:, None], strength


def _thinned(vectors: Tensor) -> Tensor:
    """Indices of all the directions, or of the most that a table holds, each the farthest from those before."""
    if len(vectors) <= _MOST_DIRECTIONS:
        return torch.arange(len(vectors), device=vectors.device)
    chosen, nearness = [vectors[:, 2].argmin()], torch.full_like(vectors[:, 0], -1)
    for _ in range(_MOST_DIRECTIONS - 1):
        nearness = nearness.maximum(vectors @ vectors[chosen[-1]])
        chosen.append(nearness.argmin())
    return torch.stack(chosen).sort().values


def _aligned(ratios: Tensor) -> Tensor:
    """Ratios of unit norm, each in phase with what all directions share, which is the gain of each channel."""
    unit = ratios / energy(ratios).clamp(min=TINY).sqrt()[..., None]
    shared = eigh(unit.mT @ unit.conj())[1][..., -1]
    return unit * phasor(-torch.linalg.vecdot(shared[:, None], unit).angle())[..., None]


def _in_step(ratios: Tensor) -> Tensor:
    """Ratios of unit mean power, with each frequency in phase with the one before, so that they can be interpolated."""
    flat = ratios.flatten(1)
    turns = torch.linalg.vecdot(flat, torch.cat([flat[:1], flat[:-1]])).angle().cumsum(0)
    return ratios * (phasor(turns) * (flat.shape[1] / energy(flat)).sqrt())[:, None, None]


def _smoothers(measured: _Measured) -> Iterator[_Smoother]:
    """From a kernel as narrow as the step between the directions, to one that spans them all."""
    vectors = measured.vectors
    step = float(torch.cdist(vectors, vectors).topk(3, largest=False).values[:, 2].median())
    small = measured.ratios.shape[2] <= _MOST_RESCALED_ELEMENTS and len(vectors) <= _MOST_RESCALED_DIRECTIONS
    for width_rad in np.geomspace(step, _WIDEST_RAD, _WIDTHS).tolist():
        values, basis = eigh(kernel(vectors[:, None], vectors, width_rad)[:, 0])
        for ridge, rescales in itertools.product(_RIDGES, (False, True) if small else (False,)):
            yield _Smoother(width_rad, ridge, values.clamp(min=0), basis, rescales)


def _coverage(angles_deg: Tensor) -> tuple[list[list[float]], list[float]]:
    """The stretches of azimuth, and the limits of elevation. Each reaches half a step beyond its last reference."""
    azimuths, elevations = (np.unique(values.round(_DECIMALS)) for values in angles_deg.cpu().numpy().T)
    margin = np.median(np.diff(elevations)) / 2 if len(elevations) > 1 else 0
    heights = [max(-90, elevations[0] - margin), min(90, elevations[-1] + margin)]
    azimuths = np.unique(azimuths % 360)
    gaps = np.diff(azimuths, append=azimuths[0] + 360)
    # The usual step is one of the wider ones, so that uneven sampling leaves no holes.
    step = np.quantile(np.sort(gaps)[:-1], 0.9, method="lower")
    ends = np.flatnonzero(gaps > _WIDEST_GAP_STEPS * step)
    if len(ends) == 0:
        return [[-180.0, 180.0]], heights
    starts = (np.roll(ends, 1) + 1) % len(azimuths)
    limits = np.stack([azimuths[starts] - step / 2, azimuths[ends] + step / 2], -1)
    return sorted(wrap_deg(torch.as_tensor(limits)).tolist()), heights


def _uncertainty(
    calibration: Calibration, measured: _Measured, smoother: _Smoother, held: Tensor, misses: Tensor
) -> Uncertainty:
    """Read as a Gaussian process, the regression says how its variance changes with direction. The (F, R, N)
    `misses` of the `held` directions set its size, and the references' own noise is the least that it can be.
    """
    model = ArrayModel(calibration.positions_m, calibration.frequencies_hz, None, calibration.speed_mps, calibration)
    manifold = Manifold(model)
    chart = manifold.chart

    def inverse_information(coordinates: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """(G, A, A) at (G, A) coordinates, with the (F, G, A, N) slopes across the (F, G, N) unit responses."""
        rows = manifold.steering(coordinates[None], slopes=True)[0]
        rows = rows / energy(rows[..., :1, :]).clamp(min=TINY).sqrt()[..., None]
        slopes = residual_rows(rows[..., :1, :], rows[..., 1:, :])[0]
        information = regularised(inner(slopes, slopes).real.sum(0), 1e-9)
        return solve(information, identity(information).expand_as(information)), slopes, rows[..., 0, :]

    inverse, slopes, responses = inverse_information(chart.coordinates(*measured.angles_deg[held].unbind(-1)))
    pulls = inner(slopes, misses[:, :, None]).real.sum(0)
    sizes = torch.stack([energy(misses).mean(0), (pulls.mT @ inverse @ pulls)[:, 0, 0] / chart.axes], -1)
    scale = (sizes * smoother.precision(held).gather(1, held[:, None])).mean(0)
    floor = measured.noise.median() * sizes.new_tensor([responses.shape[-1] - 1, 0.5])

    probes = probes_of(chart, _PROBES_ON_A_CIRCLE, _PROBES_ACROSS_A_SPHERE)
    along = kernel(chart.vectors(probes)[:, None], measured.vectors, smoother.width_rad)[:, 0] @ smoother.vectors
    shape = smoother.ridge + (2 - (along.square() / (smoother.values + smoother.ridge)).sum(-1)).clamp(min=0)
    share, shift = (shape[:, None] * scale).maximum(floor).unbind(-1)
    spreads = torch.cat([inverse_information(part)[0].diagonal(dim1=-2, dim2=-1) for part in probes.split(256)])
    variances = torch.cat([share[:, None], shift[:, None] * spreads], -1)
    return Uncertainty(probes, variances.nan_to_num(1).clamp(max=1))
