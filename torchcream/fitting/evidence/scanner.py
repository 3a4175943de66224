"""Where on the mesh one more source would explain most of what the others leave."""

import torch
from torch import Tensor

from torchcream._algebra import energy, orthonormal
from torchcream.fitting.eigen import mixtures
from torchcream.fitting.evidence.explanation import outside_rows
from torchcream.fitting.evidence.likelihood import Assessment
from torchcream.fitting.evidence.samples import Samples
from torchcream.fitting.search import SCAN_GUARD, Grid
from torchcream.model.manifold import Manifold

# A scan reads this many rows of the residual in full, over all subcarriers. Of more, it reads a sketch of each.
_MOST_SCANNED_ROWS, _SKETCH_ROWS = 512, 6
# The brightest points of a far search, along each axis in a plane twice as many, that hold a near source.
_BLURRED_POINTS = 48
# A place this far from a source is outside its main lobe.
_CLEAR_BEAMWIDTHS = 0.8
# A place outside the field of view is taken if it gains twice what any inside does. An alias gains the same.
_OUTSIDE_WEIGHT = 0.5
# About what the likelihood charges a subcarrier for holding a source. Chance gains below it would outweigh a tone.
_SUBCARRIER_CHARGE = 4.0
# Small weights that rank the places where no subcarrier gains as much as that charge, or anything at all.
_UNPAID_WEIGHT, _POWER_WEIGHT = 0.03, 1e-3
# Below this, the rounding of single precision would take over from the guard.
_LEAST_GUARD = 1e-5


class Scanner:
    """Unless `held_to_view`, it also finds sources outside the field of view, which would distort those inside.

    A scanner for near sources takes the `far` one of the same array as its guide.
    """

    def __init__(self, manifold: Manifold, held_to_view: bool, far: "Scanner | None" = None) -> None:
        self.held_to_view = held_to_view
        self._chart, self._grid = manifold.chart, Grid(manifold)
        self._squared_sizes = manifold.wavenumbers.square() * manifold.positions_m.detach().square().sum(-1).mean() / 2
        self._far_grid: Grid | None = None if far is None else far._grid

    def best_place(self, samples: Samples, found: Assessment, clear_of: Tensor | None = None) -> Tensor:
        """(b, 1, A) beside the sources that were assessed, or the best in view that is `clear_of` (b, K, A) places.

        Of the residual's n dimensions, let the place take the share s of the power. As a source of its own, it then
        gains −log(n·s) − (n − 1)·log((1 − s)·n/(n − 1)) for each snapshot, if n·s exceeds 1.
        """
        rows, left = outside_rows(samples, found), samples.powers.shape[-1] - found.vectors.shape[2]
        total = energy(rows.flatten(2)) + left * samples.floor
        rows = _leading(rows * total.rsqrt()[..., None, None])
        length, floor = rows.shape[2], (samples.floor / total).T[..., None].float()

        charge = (_SUBCARRIER_CHARGE / samples.count).float()[:, None]

        # Where the array is small against the wavelength, all responses are alike, and the others leave little of any.
        room_left = self._squared_sizes.clamp(max=1) ** (2 * found.vectors.shape[2])
        guard = 1 + ((SCAN_GUARD - 1) * room_left).clamp(min=_LEAST_GUARD)[:, None, None].float()

        def gain(squares: Tensor, norms: Tensor) -> Tensor:
            room = (guard * norms - squares[:, :, length:].sum(2)).clamp(min=1e-30)
            taken = squares[:, :, :length].sum(2)
            share = (taken / room + floor).clamp(1 / left, 1 - 1e-6)
            gains = -(left * share).log() - (left - 1) * ((1 - share) * left / (left - 1)).log()
            return (gains - charge).clamp(min=0) + _UNPAID_WEIGHT * gains + _POWER_WEIGHT * taken / room

        probes, grid = torch.cat([rows, found.vectors], 2), self._grid
        directions = self._far_grid or grid
        weights = (
            torch.where(directions.visible, 1, 0.0 if self.held_to_view else _OUTSIDE_WEIGHT) * directions.possible
        )
        if self._far_grid is not None:
            # A near source is blurred to a far search, but it is still there. Ranges are tried only within the blur.
            blurred = directions.scan(probes, gain, found.scale).nan_to_num(0) * weights
            best = blurred.topk(min(blurred.shape[1], _BLURRED_POINTS * self._chart.direction_axes**2)).indices
            cells = best.unique()
            weights = torch.zeros_like(blurred).scatter(1, best, 1) * weights
            grid, weights = grid.at_directions(cells), weights[:, cells].repeat(1, grid.shape[0])
        scores, allowed = grid.scan(probes, gain, found.scale) * weights, weights > 0
        if clear_of is not None:
            gaps = self._chart.offsets(grid.points, clear_of[:, :, None]) / self._chart.beamwidth
            in_view = weights == 1
            allowed = in_view & (gaps.norm(dim=-1).amin(1) > _CLEAR_BEAMWIDTHS)
        return grid.points[scores.nan_to_num(0).masked_fill(~allowed, -torch.inf).argmax(-1, keepdim=True)]


def _leading(rows: Tensor) -> Tensor:
    """A few rows that hold the leading part of the covariance of (b, M, J, P) rows, by two steps of power iteration."""
    if rows.shape[2] <= 2 * _SKETCH_ROWS or rows.shape[1] * rows.shape[2] <= _MOST_SCANNED_ROWS:
        return rows
    rows = rows.to(torch.complex64)
    vectors = mixtures(rows.shape[2], _SKETCH_ROWS, rows).T @ rows
    for _ in range(2):
        vectors = orthonormal(vectors @ rows.mH) @ rows
    return vectors.to(torch.complex128)
