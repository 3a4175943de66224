"""A table of responses from references at known directions: the mean of the Gaussian process in `prior.py`."""

import itertools
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchcream._algebra import TINY, diagonal, eigh, energy, identity, phasor, power, solve
from torchcream._devices import chunk_length
from torchcream.calibration.prior import Measured, most_evident
from torchcream.calibration.references import (
    DECIMALS,
    References,
    binned,
    distinct_directions,
    nearest_knots,
    on_the_horizon,
)
from torchcream.calibration.uncertainty import manifold_of, probes_of, sensitivities
from torchcream.errors import IdentifiabilityError
from torchcream.fitting.problem import Captures
from torchcream.model.calibration import Calibration, Uncertainty
from torchcream.model.chart import unit_vectors
from torchcream.model.table import CloudTable
from torchcream.model.view import wrap_deg

LEAST_DIRECTIONS = 8
"""Fewer directions cannot say what a table covers."""
# The fit takes N·D³ operations and N·D² values at each frequency. These bound its operations, those of one step of the
# search for its prior, and its values.
_MOST_WORK, _MOST_JUDGED_WORK, _MOST_VALUES = 2e10, 3.3e7, 2**23
_MOST_FREQUENCIES = 64
# The prior and the uncertainty are judged on this many, spread over all.
_JUDGED_FREQUENCIES, _JUDGED_ELEMENTS, _JUDGED_DIRECTIONS = 2, 4, 6
# A variance that is far above any gain that a fit leaves, and one that stands for no measurement.
_FLAT, _UNHEARD = 0.1, 1e6
# The kernels tried across the band: their width in half bands, their variance, and that of each frequency alone.
_SMOOTHNESS = tuple(itertools.product((0.1, 0.3, 1.0, 3.0), (1e-4, 1e-2, 1.0), (1e-10, 1e-8, 1e-6, 1e-4, 1e-2)))
# A gap of more than this many of the usual steps in azimuth is not covered.
_WIDEST_GAP_STEPS = 2.5
# A reference is before the array if it is this far out of the array's own line or plane, as a cosine.
_IN_FRONT = 0.02
_PROBES_ON_A_CIRCLE, _PROBES_ACROSS_A_SPHERE = 361, 37


def refusal(cause: str) -> IdentifiabilityError:
    return IdentifiabilityError(f"the captures cannot determine a table: {cause}")


class TableFit:
    """A table on top of the matrix of a `base` calibration, if there is one, with its prior chosen from all references.

    A table that `is_named` covers its references alone. Another falls back on its prior, and so serves everywhere.
    """

    def __init__(self, references: References, base: Calibration | None, is_named: bool) -> None:
        for group in references.groups:
            if 0 in group.free or group.coordinates.shape[2] != 1:
                raise refusal("each reference must hold one source, at a known azimuth")
            if group.manifold.outputs != len(group.manifold.positions_m):
                raise refusal("it needs a live channel for every element")
        self._empty = references.empty
        self._knots_hz = binned(references.heard_hz, references.bins or _MOST_FREQUENCIES)
        layout, device = references.groups[0].manifold.layout, references.groups[0].data.device
        frame = torch.as_tensor(layout.frame, device=device)
        angles_deg = distinct_directions([on_the_horizon(group) for group in references.groups])[0]
        is_many = len(angles_deg) >= LEAST_DIRECTIONS and len(angles_deg[:, 0].unique()) > 2
        if is_named and not is_many:
            raise refusal(
                f"too few references: it needs {LEAST_DIRECTIONS} directions at several azimuths, "
                f"and there are {len(angles_deg)}"
            )
        # The ideal array's own search sees one side of a plane, and one half-plane about a line.
        local = unit_vectors(*angles_deg.unbind(-1)) @ frame.T
        is_in_front = layout.rank < 3 and bool((local[:, layout.rank] > _IN_FRONT).all())
        is_in_front &= layout.rank > 1 or bool((local[:, 2].abs() < _IN_FRONT).all())
        self._coverage: tuple[list[list[float]], list[float]] = ([], [-90.0, 90.0])
        if is_named or (is_many and not is_in_front):
            sectors, heights = _coverage(angles_deg)
            everywhere = [[-180.0, 180.0]], heights if heights[0] == heights[1] else [-90.0, 90.0]
            self._coverage = (sectors, heights) if is_named else everywhere
        measured = self._measured(references.groups, base)
        count, elements, _ = measured.ratios.shape
        judged = measured.part(_spread(count, _JUDGED_FREQUENCIES, device))
        most = int((_MOST_JUDGED_WORK / judged.ratios[..., 0].numel()) ** (1 / 3))
        judged = judged.part(directions=_thinned(judged.directions, most))
        axes = frame * (torch.arange(3, device=device) < layout.rank)[:, None]
        self._prior = most_evident(judged, axes, 0.0 if base is None else _FLAT)
        self._elements = _spread(elements, _JUDGED_ELEMENTS, device)

    def calibration(self, groups: Sequence[Captures], base: Calibration | None) -> Calibration:
        """From some of the references, and a base that was fitted to the same ones."""
        measured, prior, under = self._measured(groups, base), self._prior, base or self._empty
        count, elements, directions = measured.ratios.shape
        device = measured.ratios.device
        size = chunk_length(16 * elements * directions**2, device)
        weights = torch.cat([prior.weights(measured.part(slice(row, row + size))) for row in range(0, count, size)])
        ideal = measured.ideal(measured.directions)
        table = CloudTable(
            measured.directions,
            weights.mT,
            *self._coverage,
            frequencies_hz=weights.real.new_tensor(self._knots_hz),
            coupling=prior.coupling * ((weights * ideal) @ ideal.mH),
            variances=prior.variances,
            sizes=prior.sizes,
            box=prior.box,
        )
        calibration = Calibration(
            under.positions_m,
            under.frequencies_hz,
            matrix=under(under.frequencies_hz)[0],
            band_hz=self._empty.band_hz,
            speed_mps=under.speed_mps,
            description="table",
            table=table,
        )
        manifold = manifold_of(calibration)
        probes = probes_of(manifold.chart, _PROBES_ON_A_CIRCLE, _PROBES_ACROSS_A_SPHERE)
        judged = measured.part(_spread(count, _JUDGED_FREQUENCIES, device))
        shares = prior.variance(judged, manifold.chart.vectors(probes), self._elements)
        calibration.uncertainty = Uncertainty(probes, (shares[:, None] * sensitivities(manifold, probes)).clamp(max=1))
        return calibration

    def _measured(self, groups: Sequence[Captures], base: Calibration | None) -> Measured:
        """The references, pooled by direction and by frequency."""
        groups = [on_the_horizon(group) for group in groups] if self._coverage[0] else groups
        angles_deg, owners = distinct_directions(groups)
        knots, count = len(self._knots_hz), len(angles_deg)
        cells = [
            nearest_knots(group, self._knots_hz) * count + own[:, None]
            for group, own in zip(groups, owners, strict=True)
        ]
        rows, levels = (torch.cat(parts) for parts in zip(*(_ratios(group, base) for group in groups), strict=True))
        ratios, noise = _pooled(rows, levels, torch.cat([own.flatten() for own in cells]), knots * count)
        ratios, noise = ratios.unflatten(0, (knots, count)), noise.unflatten(0, (knots, count))
        if not all(group.noise_known for group in groups):
            noise = noise * (noise >= _UNHEARD)
        vectors, knots_hz = unit_vectors(*angles_deg.unbind(-1)), noise.new_tensor(self._knots_hz)
        elements = ratios.shape[-1]
        kept = _thinned(vectors, int(min((_MOST_WORK / knots / elements) ** (1 / 3), (_MOST_VALUES / elements) ** 0.5)))
        ratios, noise = _across_the_band(ratios[:, kept], noise[:, kept], knots_hz)
        # The search for the factors starts from the ideal array's phase.
        ratios = ratios * phasor(-ratios.mean(-1, keepdim=True).angle())
        positions_m = self._empty.positions_m - self._empty.positions_m.mean(0)
        wave_vectors = (2 * torch.pi * knots_hz / self._empty.speed_mps)[:, None, None] * positions_m
        return Measured(vectors[kept], wave_vectors, ratios.mT, noise.mT)


def _spread(count: int, most: int, device: torch.device) -> Tensor:
    """At most `most` of `count` indices, evenly."""
    return ((torch.arange(min(count, most), device=device) + 0.5) * count / min(count, most)).long()


def _ratios(group: Captures, base: Calibration | None) -> tuple[Tensor, Tensor]:
    """(C·M, N) signal vectors before the base's matrix, over the ideal responses, and the variances of their noise."""
    manifold, rows = group.manifold, group.data[0, :, :, 0]
    unmixing = torch.eye(rows.shape[-1], dtype=rows.dtype, device=rows.device).expand(rows.shape[1], -1, -1)
    for matrix in (manifold.mixing, None if base is None else base(manifold.frequencies_hz)[0]):
        unmixing = unmixing if matrix is None else solve(matrix.expand_as(unmixing), unmixing)
    coordinates = group.coordinates[0]
    range_m = manifold.chart.ranges_m(coordinates, None)[0]
    ideal = manifold.model.steering(*manifold.chart.angles_deg(coordinates), range_m=range_m)[..., 0]
    ratios = torch.einsum("mnp,cmp->cmn", unmixing, rows) / ideal
    return ratios.flatten(0, 1), (energy(unmixing) / power(ideal)).flatten(0, 1)


def _pooled(rows: Tensor, levels: Tensor, cells: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The (count, N) common direction of the rows of each cell, of unit mean power, and the variances of its noise."""
    energies = energy(rows)
    best = energies.new_zeros(count).scatter_reduce(0, cells, energies, "amax")
    places = torch.where(energies == best[cells], torch.arange(len(rows), device=rows.device), 0)
    leaders = cells.new_zeros(count).scatter_reduce(0, cells, places, "amax")
    # One step of the power iteration, from the strongest row.
    overlaps = torch.linalg.vecdot(rows, rows[leaders][cells])
    total = rows.new_zeros(count, rows.shape[-1]).index_add_(0, cells, rows * overlaps[:, None])
    strength = torch.zeros_like(best).index_add_(0, cells, energies)[:, None] / rows.shape[-1]
    size = power(total).mean(-1, keepdim=True).clamp(min=TINY).sqrt()
    return total / size, (levels[leaders] / strength).clamp(max=_UNHEARD)


def _across_the_band(ratios: Tensor, noise: Tensor, knots_hz: Tensor) -> tuple[Tensor, Tensor]:
    """Each direction's (F, D, N) ratios as a Gaussian process over frequency, and the variances that it leaves.

    That takes out noise, and fills the frequencies that a reference lacks. Its smoothness has the greatest evidence.
    """
    if len(knots_hz) == 1:
        return ratios, noise
    rows, levels = ratios.transpose(0, 1), noise.mean(-1).T
    usual = eigh(rows.mT @ rows.conj())[1][..., -1]
    rows = rows * phasor(-torch.linalg.vecdot(usual[:, None], rows).angle())[..., None]
    gaps = 2 * (knots_hz[:, None] - knots_hz) / (knots_hz[-1] - knots_hz[0])
    widths, variances, roughness = gaps.new_tensor(_SMOOTHNESS).T[..., None, None]
    kernels = 1 + variances * (-(gaps / widths).square() / 2).exp() + roughness * identity(gaps)
    pairs, judged = torch.view_as_real(rows).flatten(2), _spread(len(rows), _JUDGED_DIRECTIONS, rows.device)
    factors = torch.linalg.cholesky_ex(kernels[:, None] + torch.diag_embed(levels[judged])).L
    misfits = torch.linalg.solve_triangular(factors, pairs[judged], upper=False).square().sum((1, 2, 3))
    kernel = kernels[(misfits + pairs.shape[-1] * diagonal(factors).log().sum((1, 2))).nan_to_num(torch.inf).argmin()]
    smoother = solve(kernel + torch.diag_embed(levels), kernel.expand(len(rows), -1, -1)).mT
    left = (diagonal(smoother) * levels).T[..., None].clamp(min=0)
    smooth = (smoother.to(rows.dtype) @ rows).transpose(0, 1)
    return smooth, left * (noise + TINY) / (noise.mean(-1, keepdim=True) + TINY)


def _thinned(vectors: Tensor, most: int) -> Tensor:
    """Indices of all the directions, or of the `most` that are each the farthest from those before."""
    if len(vectors) <= most:
        return torch.arange(len(vectors), device=vectors.device)
    chosen, nearness = [vectors[:, 2].argmin()], torch.full_like(vectors[:, 0], -1)
    for _ in range(most - 1):
        nearness = nearness.maximum(vectors @ vectors[chosen[-1]])
        chosen.append(nearness.argmin())
    return torch.stack(chosen).sort().values


def _coverage(angles_deg: Tensor) -> tuple[list[list[float]], list[float]]:
    """The stretches of azimuth, and the limits of elevation. Each reaches half a step beyond its last reference."""
    azimuths, elevations = (np.unique(values.round(DECIMALS)) for values in angles_deg.cpu().numpy().T)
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
