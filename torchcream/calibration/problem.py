"""The least-squares problem behind a calibration, and its solution by Levenberg-Marquardt.

The unknowns are Q complex coefficients at each of F frequencies, and real `moves` that all frequencies share:
offsets of the positions in wavelengths, then changes of the unknown angles in radians.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchcream._algebra import (
    TINY,
    diagonal,
    energy,
    identity,
    inner,
    inverse,
    orthonormal,
    regularised,
    residual_rows,
    solve,
)
from torchcream._devices import indices_where
from torchcream._records import Batched, select_rows
from torchcream.calibration.closed_form import closed_form, observed, slices, steering
from torchcream.calibration.references import References
from torchcream.calibration.structure import Structure
from torchcream.model.chart import sphere_tangents, unit_vectors

_LEAST_DAMPING = 1e-11


@dataclass(frozen=True)
class Point(Batched):
    coefficients: Tensor
    """(B, F, Q)."""
    moves: Tensor
    """(B, U)."""


@dataclass(frozen=True)
class Normal:
    """The Gauss-Newton equations, in blocks. The last column of `cross` and of `shared` is the right-hand side."""

    own: Tensor
    """(B, F, Q, Q)."""
    cross: Tensor
    """(B, F, Q, U + 1)."""
    shared: Tensor
    """(B, U, U + 1)."""

    def damped(self, damping: Tensor) -> Tensor:
        level = diagonal(self.own).mean(-1).nan_to_num(0) * damping[:, None] + TINY
        return self.own + level[..., None, None] * identity(self.own)

    def reduced(self, damping: Tensor) -> tuple[Tensor, Tensor]:
        """How the coefficients follow the moves, and `shared` with the coefficients eliminated."""
        follow = solve(self.damped(damping), self.cross)
        return follow, self.shared - (self.cross[..., :-1].mH @ follow).real.sum(1)


class Problem:
    """B independent fits of one structure to their references."""

    def __init__(self, structure: Structure, groups: Sequence[References], knots: int, offset_axes: int = 0) -> None:
        """Positions move along the first `offset_axes` of x, y and z."""
        self.structure, self.groups, self.knots = structure, groups, knots
        self.wavelength_m = groups[0].manifold.layout.wavelength_m
        self.offset_axes = offset_axes
        self.offsets = self.offset_axes * structure.elements
        self.moves = self.offsets + sum(group.angles[0, ..., 0].numel() * len(group.free) for group in groups)
        self.power = torch.stack([energy(group.data.flatten(1)) for group in groups]).sum(0)
        self.values = torch.stack([group.values for group in groups]).sum(0)
        self.left = self.values - knots * structure.unknowns - self.moves / 2
        """(B,) the cost that noise alone would leave."""

    def neutral(self) -> Point:
        data = self.groups[0].data
        coefficients = self.structure.neutral(data.device).repeat(len(data), self.knots, 1)
        return Point(coefficients, data.real.new_zeros(len(data), self.moves))

    def start(self) -> Point:
        """The closed form, unless no calibration at all fits better."""
        neutral, solved = self.neutral(), closed_form(self.structure, self.groups, self.knots)
        if solved is None:
            return neutral
        point = replace(neutral, coefficients=solved)
        return select_rows(self.cost(point) < self.cost(neutral), point, neutral)

    def offsets_m(self, point: Point) -> Tensor:
        """(B, N, 3)."""
        own = point.moves[:, : self.offsets].view(len(point.moves), self.structure.elements, self.offset_axes)
        return self.wavelength_m * torch.nn.functional.pad(own, (0, 3 - self.offset_axes))

    def parts(self, point: Point, rows_each: int) -> Iterator[tuple[References, slice]]:
        """The references with their angles moved, a few at a time, and the moves that belong to them."""
        first = self.offsets
        for whole in self.groups:
            for group in map(whole.captures, slices(whole, rows_each)):
                own = slice(first, first + group.angles[0, ..., 0].numel() * len(group.free))
                first, angles = own.stop, group.angles.clone()
                angles[..., list(group.free)] += point.moves[:, own].view(*angles.shape[:3], len(group.free))
                yield replace(group, angles=angles), own

    def cost(self, point: Point) -> Tensor:
        """(B,) weighted subspace misfit Σ‖P⊥(D)·V‖²."""
        dense = self.structure.dense(point.coefficients)
        costs = [
            energy(residual_rows(self._rows(point, dense, group, False)[..., 0, :], group.data)[0].flatten(1))
            for group, _ in self.parts(point, self.structure.band)
        ]
        return torch.stack(costs).sum(0)

    def _rows(self, point: Point, dense: Tensor | None, group: References, slopes: bool) -> Tensor:
        """(B, C, M, K, n, P): each response and, with `slopes`, its derivatives by coefficient, offset and angle."""
        structure, manifold = self.structure, group.manifold
        coefficients = point.coefficients[:, None, group.knots]
        dense = None if dense is None else dense[:, None, group.knots]
        offsets_m = self.offsets_m(point)[:, None]
        rows = steering(group, offsets_m)[..., None, :]
        sector = structure.sector(group.angles[:, :, None, :, 0])
        if slopes:
            azimuth, elevation = group.angles.rad2deg().unbind(-1)
            tangents = sphere_tangents(group.angles)[..., list(group.free), :]
            toward = self.wavelength_m * unit_vectors(azimuth, elevation)[..., None, : self.offset_axes, None]
            each = torch.eye(structure.elements, dtype=toward.dtype, device=toward.device)[:, None]
            paths_m = torch.cat(
                [(toward * each).flatten(-3, -2), tangents @ (manifold.positions_m + offsets_m).mT[:, None]], -2
            )
            rows = torch.cat([rows, 1j * manifold.wavenumbers[:, None, None, None] * paths_m[:, :, None] * rows], -2)
        coupled = structure.couple(coefficients, dense, rows, sector)
        result = coupled * structure.gains(coefficients)[..., None, None, :]
        if slopes:
            by_coefficient = structure.slopes(coefficients, dense, rows[..., 0, :], coupled[..., 0, :], sector)
            result = torch.cat([result[..., :1, :], by_coefficient, result[..., 1:, :]], -2)
        return observed(group, result)

    def linearise(self, point: Point) -> Normal:
        size, offsets, batch = self.structure.size, self.offsets, len(point.moves)
        own = point.coefficients.new_zeros(batch, self.knots, size, size)
        cross = own.new_zeros(batch, self.knots, size, self.moves + 1)
        shared = point.moves.new_zeros(batch, self.moves, self.moves + 1)
        dense = self.structure.dense(point.coefficients)
        columns = [*range(offsets), -1]
        for group, angles in self.parts(point, size + offsets + 3):
            rows = self._rows(point, dense, group, True)
            residual, amplitudes = residual_rows(rows[..., 0, :], group.data)
            basis, flat = orthonormal(rows[..., 0, :]), rows.flatten(3, 4)
            across = (flat - (flat @ basis.mH) @ basis).view(rows.shape)[..., 1:, :]
            common = torch.einsum("bcmkr,bcmkqp->bcmqrp", amplitudes, across[..., : size + offsets, :])
            common = torch.cat([common, residual[..., None, :, :]], 3).flatten(-2)
            pooled = common.permute(0, 2, 3, 1, 4).flatten(3)
            gram = inner(pooled, pooled)
            own.index_add_(1, group.knots, gram[..., :size, :size])
            cross[..., columns] += torch.zeros_like(cross[..., columns]).index_add_(
                1, group.knots, gram[..., :size, size:]
            )
            shared[:, :offsets, columns] += gram[..., size:-1, size:].real.sum(1)
            if group.free:
                turns = (
                    (amplitudes[..., None, :, None] * across[..., size + offsets :, None, :]).flatten(-2).flatten(3, 4)
                )
                mixed = inner(common, turns).permute(0, 2, 3, 1, 4).flatten(3)
                cross[..., angles].index_add_(1, group.knots, mixed[:, :, :size])
                with_shared = mixed[:, :, size:].real.sum(1)
                shared[:, :offsets, angles], shared[:, angles, columns] = with_shared[:, :-1], with_shared.mT
                blocks = torch.diag_embed(inner(turns, turns).real.sum(2).movedim(1, -1))
                shared[:, angles, angles] = blocks.permute(0, 3, 1, 4, 2).flatten(1, 2).flatten(2)
        if offsets:
            # Moving all elements together changes nothing, so their mean is held.
            axis = torch.arange(offsets, device=own.device) % self.offset_axes
            stiffness = diagonal(shared[:, :offsets, :offsets]).mean(-1) / self.structure.elements
            shared[:, :offsets, :offsets] += stiffness[:, None, None] * (axis == axis[:, None])
        return Normal(own, cross, shared)

    def refine(self, point: Point, max_iterations: int) -> tuple[Point, Tensor, Tensor]:
        """The nearest minimum, its (B,) cost, and whether it was reached."""
        cost = self.cost(point)
        damping, done = torch.full_like(cost, 1e-7), torch.zeros_like(cost, dtype=torch.bool)
        floor = 1e-15 * self.power
        for _ in range(max_iterations):
            normal = self.linearise(point)
            follow, reduced = normal.reduced(damping)
            system = reduced[..., :-1] + torch.diag_embed(damping[:, None] * diagonal(normal.shared[..., :-1]))
            move = solve(regularised(system), reduced[..., -1:])
            change = follow[..., -1:] - follow[..., :-1] @ move[:, None].to(follow.dtype)
            trial = Point(point.coefficients + change[..., 0], point.moves + move[..., 0])
            new = self.cost(trial)
            fell = (new < cost) & ~done
            # A fall of 0.01 is a tenth of a standard deviation.
            small = (cost - new).abs() < 0.01 * cost / self.left.clamp(min=1) + floor
            done |= (small & (damping < 1e-5)) | (damping > 1e3)
            point, cost = select_rows(fell, trial, point), torch.where(fell, new, cost)
            damping = torch.where(fell, damping / 10, damping * 30).clamp(min=_LEAST_DAMPING)
            if len(indices_where(~done)) == 0:
                break
        return point, cost, done

    def noise(self, cost: Tensor) -> Tensor:
        """(B,) variance of each value of the data, with the model's error counted in."""
        measured = torch.where(self.left >= 1, cost / self.left, 1)
        return measured.clamp(min=1 if self.groups[0].noise_known else 1e-30)

    def move_covariance(self, normal: Normal) -> tuple[Tensor, Tensor]:
        """(B, U, U) for unit noise, and the (B,) least share of information that the coefficients leave the moves."""
        information = normal.reduced(normal.shared.new_full((len(normal.shared),), _LEAST_DAMPING))[1][..., :-1]
        scale = diagonal(normal.shared[..., :-1]).clamp(min=TINY).rsqrt()
        share = torch.linalg.eigvalsh((information * scale[:, None] * scale[..., None]).nan_to_num(0, 0, 0))[:, 0]
        return inverse(2 * information), share

    def response_variance(self, point: Point, normal: Normal) -> Tensor:
        """(B,) relative variance of the calibrated response for unit noise: its median over the field of view."""
        first = self.groups[0]
        step = math.ceil(len(first.knots) / 4)
        chart = first.manifold.chart
        line = torch.linspace(-0.9, 0.9, 16 if chart.axes == 1 else 4, dtype=torch.float64, device=chart.frame.device)
        points = (
            line[:, None] if chart.axes == 1 else torch.cartesian_prod(line, line) * (0.75 if chart.rank == 2 else 1.7)
        )
        angles = torch.stack(chart.angles_deg(points), -1).deg2rad()[None, :, None].expand(len(point.moves), -1, -1, -1)
        data = first.data[:, :1, ::step].expand(-1, len(points), -1, -1, -1)
        probe = References(first.manifold.every(step), data, angles, (), first.knots[::step], True)
        covariance = inverse(normal.damped(point.moves.new_full((len(point.moves),), _LEAST_DAMPING))[:, probe.knots])
        dense, variances = self.structure.dense(point.coefficients), []
        for group in map(probe.captures, slices(probe, self.structure.size)):
            rows = self._rows(point, dense, group, True)[:, :, :, 0, : 1 + self.structure.size]
            rows = rows / energy(rows[..., 0, :]).sqrt()[..., None, None]
            across = rows[..., 1:, :] - (rows[..., 1:, :] @ rows[..., :1, :].mH) * rows[..., :1, :]
            variances.append(((covariance[:, None].mT @ across) * across.conj()).real.sum((-2, -1)).mean(-1))
        return torch.cat(variances, 1).median(1).values
