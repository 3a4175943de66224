"""Finding the peaks of any smooth spectrum, off the grid, with gradients."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchcream._algebra import TINY, identity, solve
from torchcream._devices import chunk_length
from torchcream._tensors import pick
from torchcream.fitting.search import Grid
from torchcream.model.manifold import Manifold

# Half-widths of the stencil, in beamwidths. The first is half the coarse grid's step. At the last, the error of the
# differences, which goes with its square, meets that of rounding.
_WIDEST, _NARROWEST = 0.15, 1e-4
_MOST_STEPS = 30
# The points of central differences, in one coordinate and in two.
_STENCILS = {1: [[0], [1], [-1]], 2: [[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1], [1, 1], [-1, -1]]}
# Two peaks that end closer than this many beamwidths are one.
_SAME_PEAK = 1e-3


@dataclass(frozen=True)
class Peaks:
    """K directions for each of B captures."""

    coordinates: Tensor
    """(B, K, A)."""
    converged: Tensor
    resolved: Tensor


@dataclass(frozen=True)
class Spectrum:
    """A positive function of direction for each of B captures.

    Attributes:
        terms: maps (B, G, A) points, or (1, G, A) shared ones, to (B, S, G) terms whose sum is the spectrum. S is M
            for a method that sums over subcarriers, and otherwise 1.
        bytes_per_point: about how much memory `terms` needs for each point.
        quick_scan: gives the (B, G) spectrum on a grid, where there is a quicker way than `terms`.
        sharp: whether peaks can lie closer than a beamwidth, which calls for a finer grid.
    """

    terms: Callable[[Tensor], Tensor]
    bytes_per_point: int
    quick_scan: Callable[[Grid], Tensor] | None = None
    sharp: bool = True

    def at(self, points: Tensor) -> Tensor:
        """`terms` at many points, a part at a time."""
        size = chunk_length(self.bytes_per_point, points.device, 2**24)
        return torch.cat([self.terms(part) for part in points.split(size, 1)], -1)

    def peaks(self, manifold: Manifold, sources: int, hints: Tensor | None = None) -> Peaks:
        """The K highest peaks on a grid, each followed to its top.

        (B, H, A) `hints` are followed too, for a spectrum whose peaks can fall between the grid's points unseen.
        """
        grid = Grid(manifold, fine=self.sharp)
        with torch.no_grad():
            heights = self.at(grid.points[None]).sum(1) if self.quick_scan is None else self.quick_scan(grid)
            index, enough = grid.peaks(heights, sources)
            starts = grid.points[index]
            # A stencil wider than the grid's step could reach over into the next peak.
            width = (grid.points[1, 0] - grid.points[0, 0]) / manifold.chart.beamwidth[0] / 2
            if hints is not None:
                tops = self.climb(manifold, torch.cat([hints, starts], 1), width).coordinates
                repeated = _coincide(tops, manifold).tril(-1).any(-1)
                starts = pick(tops, self.terms(tops).sum(1).masked_fill(repeated, -1).topk(sources).indices)
                enough = torch.ones_like(enough)
        found = self.climb(manifold, starts, width)
        return Peaks(found.coordinates, found.converged, found.resolved & enough)

    def climb(self, manifold: Manifold, start: Tensor, width: Tensor | float = _WIDEST) -> Peaks:
        """The peaks nearest to (B, K, A) points."""
        beamwidth = manifold.chart.beamwidth
        # A peak can be far narrower than the stencil, but its reciprocal is close to a parabola.
        coordinates, arrived = descend(lambda points: 1 / (self.terms(points).sum(1) + TINY), start, beamwidth, width)
        return Peaks(coordinates, arrived.all(-1), (_coincide(coordinates, manifold).sum(-1) == 1).all(-1))


def _coincide(points: Tensor, manifold: Manifold) -> Tensor:
    """(B, K, K) which of (B, K, A) points are the same peak."""
    return ((points[:, :, None] - points[:, None]).detach() / manifold.chart.beamwidth).norm(dim=-1) < _SAME_PEAK


def descend(
    cost: Callable[[Tensor], Tensor],
    start: Tensor,
    beamwidth: Tensor,
    widest: Tensor | float = _WIDEST,
    most_steps: int = _MOST_STEPS,
) -> tuple[Tensor, Tensor]:
    """The minima nearest to (B, K, A) points of a cost that maps (B, G, A) to (B, G), and (B, K) whether they arrived.

    Newton's method takes its derivatives from a stencil, so that it serves every method and every kind of response.
    A step never leaves the stencil, which reaches `widest` beamwidths and narrows once it holds the minimum. There the
    slope g vanishes, so the minimum moves with the cost's inputs as −H⁻¹·dg, which gives the gradients.
    """
    here, axes = start.detach(), start.shape[-1]
    stencil = here.new_tensor(_STENCILS[axes])
    width = widest * torch.ones_like(here[..., :1])
    arrived = torch.zeros_like(width, dtype=torch.bool)

    def sample() -> Tensor:
        points = here[:, :, None] + (width * beamwidth)[:, :, None] * stencil
        return cost(points.flatten(1, 2)).view(points.shape[:3])

    with torch.no_grad():
        for _ in range(most_steps):
            values = sample().nan_to_num(torch.inf)
            newton, convex = _newton_step(values, axes)
            step = torch.where(convex, newton, stencil[values.argmin(-1)])
            length = step.abs().amax(-1, keepdim=True)
            here = torch.where(arrived, here, here + width * beamwidth * step / length.clamp(min=1))
            inside = length < 1
            arrived = arrived | (inside & (width <= _NARROWEST))
            # Newton's error is about the square of its step, in beamwidths, so the next stencil can be far narrower.
            narrower = (width * (length / 4).clamp(min=0.01)).clamp(min=_NARROWEST)
            width = torch.where(inside | arrived, narrower, (3 * width).clamp(max=widest))
            if arrived.is_meta or arrived.all():
                break
    if torch.is_grad_enabled() and (values := sample()).requires_grad:
        newton, _ = _newton_step(values, axes)
        here = here + width * beamwidth * (newton - newton.detach())
    return here, arrived[..., 0]


def _newton_step(values: Tensor, axes: int) -> tuple[Tensor, Tensor]:
    """The (..., A) step in units of the stencil, and (..., 1) whether the cost is convex. Elsewhere it is zero."""
    ahead, behind = values[..., 1::2], values[..., 2::2]
    slope = ((ahead - behind) / 2)[..., :axes]
    bends = (ahead + behind - 2 * values[..., :1]).detach()
    if axes == 1:
        hessian, convex = bends[..., None], bends > 0
    else:
        first, second, both = bends.unbind(-1)
        mixed = (both - first - second) / 2
        hessian = torch.stack([first, mixed, mixed, second], -1).unflatten(-1, (2, 2))
        convex = ((first > 0) & (first * second > mixed.square()))[..., None]
    convex = convex & bends.isfinite().all(-1, keepdim=True)
    hessian = torch.where(convex[..., None], hessian, identity(hessian))
    return -solve(hessian, torch.where(convex, slope, 0)[..., None])[..., 0], convex
