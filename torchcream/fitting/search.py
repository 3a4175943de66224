"""The coarse search over a mesh of directions."""

import copy
import math
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor
from torch.nn.functional import pad

from torchcream._algebra import energy, phasor, power
from torchcream._devices import chunk_length
from torchcream.model.manifold import Manifold
from torchcream.model.view import View

SCAN_GUARD = 1.02
"""A scan of what other sources leave divides by this, less the share in their span, and so stays finite on them."""
# Points for each beamwidth, in direction and in range. A source between them loses a tenth or a fifth of its power.
_DENSITY, _RANGE_DENSITY = 3, 2
# The points across a fine grid of a small array, on a line and in a plane.
_FINE_POINTS = {1: 192, 2: 24}
_REMEMBERED_BYTES = 2**26
# From this many elements on, a panel is scanned along one axis at a time.
_PANEL = 64
# Elements whose places along an axis differ by less than this stand in one row.
_SAME_PLACE_WAVELENGTHS = 1e-6


class Grid:
    """G directions, a third of a beamwidth apart, that all captures of a batch share.

    A `fine` grid is denser on small arrays, where MUSIC's peaks can lie much closer than a beamwidth.
    """

    def __init__(self, manifold: Manifold, fine: bool = False) -> None:
        self._manifold = manifold
        self._remembered: Tensor | None = None
        chart, beamwidth = manifold.chart, float(manifold.layout.beamwidths.min())
        self._density = max(_DENSITY, _FINE_POINTS[chart.direction_axes] * beamwidth if fine else 0)
        mesh, visible = chart.mesh(self._density)
        self.points, self.visible = mesh.flatten(0, 1), visible.flatten()
        """(G, A), and (G,) whether a source can be there."""
        self.possible = self.visible
        """(G,) the same without the user's limits, beyond which there can still be an interferer."""
        if not manifold.model.view.is_whole:
            # A view can be narrower than the mesh, so the points beside it count too.
            step = (mesh[0, 1, 0] - mesh[0, 0, 0]).maximum(mesh[-1, 0, -1] - mesh[max(0, len(mesh) - 2), 0, -1])
            self.visible, self.possible = (
                visible.flatten() & (view.images(chart, self.points)[1].amin(-1) <= 0.75 * step)
                for view in (manifold.model.view, View(covered=manifold.model.view.covered))
            )
        shells = chart.shells(_RANGE_DENSITY) if chart.has_range else None
        self.shape = (1 if shells is None else len(shells), *mesh.shape[:2])
        if shells is not None:
            nearness = shells.repeat_interleave(len(self.points))[:, None]
            self.points = torch.cat([self.points.repeat(len(shells), 1), nearness], 1)
            self.visible, self.possible = self.visible.repeat(len(shells)), self.possible.repeat(len(shells))

    def at_directions(self, cells: Tensor) -> "Grid":
        """The points of a grid with range that lie in the directions `cells`, shell by shell. It can only `scan`."""
        part = copy.copy(self)
        part.points = self.points.unflatten(0, (self.shape[0], -1))[:, cells].flatten(0, 1)
        part._remembered = None
        return part

    def at_subcarriers(self, index: Tensor) -> "Grid":
        part = copy.copy(self)
        part._manifold, part._remembered = self._manifold.at_subcarriers(index), None
        return part

    def responses(self, size: int) -> Iterable[Tensor]:
        """The (M, g, P) responses, `size` points at a time. A search scans many times, so a small grid keeps them."""
        manifold = self._manifold
        parts = (manifold.mix(manifold.steering(p[None], dtype=torch.float32))[0] for p in self.points.split(size))
        if 8 * len(manifold.wavenumbers) * len(self.points) * manifold.outputs > _REMEMBERED_BYTES:
            return parts
        if self._remembered is None:
            self._remembered = torch.cat(list(parts), 1).detach()
        return self._remembered.split(size, 1)

    def scan(self, rows: Tensor, score: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
        """(B, G) sum over subcarriers of a score for (B, M, R, P) rows.

        `score` maps the (M, B, R, G) squared products of the rows with the uncoupled responses, and the responses'
        (M, 1, G) energies, to (M, B, G). It may see a part of the grid at a time.
        """
        return torch.cat([score(*part).sum(0) for part in self.products(rows)], -1).double()

    def products(self, rows: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """What the score of a `scan` sees, for one part of the grid after the other."""
        manifold = self._manifold
        batch, subcarriers, rank, _ = rows.shape
        probes = rows.conj().transpose(0, 1).flatten(1, 2).to(torch.complex64).resolve_conj()
        unit = probes.real.new_ones(1, 1, 1)
        if manifold.shift_invariant:
            yield self._chirp_z(probes).unflatten(1, (batch, rank)), unit
        elif self._lattice is not None:
            yield from ((part.unflatten(1, (batch, rank)), unit) for part in self._separable(probes, *self._lattice))
        else:
            size = chunk_length(8 * subcarriers * max(len(manifold.positions_m), batch * rank), rows.device, 2**22)
            for responses in self.responses(max(size, 16)):
                energies = unit if manifold.plain else energy(responses)[:, None]
                yield power(probes @ responses.mT).unflatten(1, (batch, rank)), energies

    @cached_property
    def _lattice(self) -> tuple[Tensor, Tensor, Tensor] | None:
        """The X and Y distinct places of a panel's elements along its axes, and each one's cell among the Y·X."""
        manifold, chart = self._manifold, self._manifold.chart
        if (
            not (manifold.plain and manifold.may_wait)
            or chart.rank != 2
            or manifold.positions_m.is_meta
            or len(manifold.positions_m) < _PANEL
        ):
            return None
        local_m = (manifold.positions_m @ chart.frame.T).numpy(force=True)
        steps = np.rint(local_m / (_SAME_PLACE_WAVELENGTHS * manifold.layout.wavelength_m))
        (_, first_x, column), (_, first_y, row) = (np.unique(steps[:, axis], True, True) for axis in (0, 1))
        if steps[:, 2].any() or len(first_x) * len(first_y) > 2 * len(steps):
            return None
        found = (local_m[first_x, 0], local_m[first_y, 1], row * len(first_x) + column)
        x_m, y_m, cells = (torch.as_tensor(values, device=manifold.device) for values in found)
        return x_m, y_m, cells

    def _separable(self, probes: Tensor, x_m: Tensor, y_m: Tensor, cells: Tensor) -> Iterable[Tensor]:
        """Squared products of (M, n, N) probes with a panel's steering vectors, a few rows of the mesh at a time.

        The vector exp(j·k·(u·x + v·y)) has a factor for each axis, so the sum runs over x and then over y.
        """
        subcarriers, count, elements = probes.shape
        mesh, wavenumbers = self.points.unflatten(0, self.shape[1:]), self._manifold.wavenumbers[:, None, None]
        along_x = phasor(wavenumbers * x_m[:, None] * mesh[0, :, 0]).to(probes.dtype) / math.sqrt(elements)
        along_y = phasor(wavenumbers * mesh[:, 0, 1, None] * y_m).to(probes.dtype)
        panel = probes.new_zeros(subcarriers, len(y_m) * len(x_m), count).index_add_(1, cells, probes.mT)
        panel = panel.unflatten(1, (len(y_m), -1)).mT.flatten(1, 2)
        lines = (panel @ along_x).view(subcarriers, len(y_m), -1)
        for part in along_y.split(chunk_length(lines[:, 0].nbytes, probes.device, 2**22), 1):
            yield power(part @ lines).unflatten(2, (count, -1)).transpose(1, 2).flatten(2)

    def _chirp_z(self, probes: Tensor) -> Tensor:
        """Squared products of (M, n, N) probes with an evenly spaced line's steering vectors, in N·log N steps.

        With n·g = (n² + g² − (g − n)²)/2, the sum over elements n for point g is a convolution with a chirp.
        """
        manifold, elements, points = self._manifold, probes.shape[-1], len(self.points)
        pitch_m = (manifold.positions_m[1] - manifold.positions_m[0]) @ manifold.chart.frame[0]
        first = (manifold.wavenumbers * pitch_m * self.points[0, 0])[:, None, None]
        rate = (manifold.wavenumbers * pitch_m * (self.points[1, 0] - self.points[0, 0]))[:, None, None] / 2
        length = next_fast_len(elements + points - 1)
        index = torch.arange(length, dtype=torch.float64, device=probes.device)
        own = index[:elements]
        before = phasor(first * own + rate * own.square()).to(probes.dtype) / math.sqrt(elements)
        chirp = phasor(-rate * torch.where(index < points, index, index - length).square()).to(probes.dtype)
        size = chunk_length(8 * probes.shape[1] * length, probes.device, 2**20)
        parts = zip((probes * before).split(size), torch.fft.fft(chirp).split(size), strict=True)
        return torch.cat([power(torch.fft.ifft(torch.fft.fft(x, length).mul_(h))[..., :points]) for x, h in parts])

    def beam_power(self, rows: Tensor) -> Tensor:
        """(B, G) power of the rows along each unit-norm response. Of a basis, M minus the summed null spectrum."""
        return self.scan(rows, lambda squares, energies: squares.sum(2) / energies.clamp(min=1e-30))

    def peaks(self, spectrum: Tensor, count: int, allowed: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """(B, count) indices of the highest local maxima of a positive spectrum, and whether there are that many."""
        spectrum = spectrum.nan_to_num(0).masked_fill(~self.visible, -1)
        image = spectrum.unflatten(1, (1, *self.shape))
        if self._manifold.chart.rank == 3:
            # Azimuth wraps round.
            padded = pad(torch.cat([image[..., -1:], image, image[..., :1]], -1), (0, 0, 1, 1, 1, 1), value=-2)
        else:
            padded = pad(image, (1,) * 6, value=-2)
        tops = padded
        for axis in (-1, -2, -3):
            tops = tops.unfold(axis, 3, 1).amax(-1)
        # A source midway between two points makes them equal; only the first counts.
        level = pad(image, (1, 0), value=-2)[..., :-1] == image
        level |= pad(image, (0, 0, 1, 0), value=-2)[..., :-1, :] == image
        is_peak = ((image == tops) & ~level).flatten(1) & (self.visible if allowed is None else allowed & self.visible)
        ranked = torch.where(is_peak, spectrum, -1 / spectrum.clamp(min=1e-30))
        return ranked.topk(count).indices, is_peak.sum(-1) >= count

    def summits(self, spectrum: Tensor, cells: Tensor) -> Tensor:
        """(B, K, A) coordinates of the peaks at (B, K) `cells`, from parabolas through the logarithm."""
        levels, points = spectrum.log(), self.points[cells]
        for stride, length in ((1, self.shape[2]), (self.shape[2], self.shape[1])):
            place = cells // stride % length
            reach = stride * ((place > 0) & (place < length - 1))
            before, here, after = (levels.gather(1, cells + side * reach) for side in (-1, 0, 1))
            is_top = (here >= before) & (here > after) & self.visible[cells - reach] & self.visible[cells + reach]
            steps = torch.where(is_top, (after - before) / (4 * here - 2 * (before + after)), 0).nan_to_num(0)
            points = points + steps[..., None] * (self.points[cells + reach] - self.points[cells - reach]) / 2
        return points

    def sectors(self, count: int | None) -> tuple[Tensor, Tensor]:
        """Each point's sector, (G,), and each sector's points, (S, C), for `count` sectors along each axis.

        By default a sector is two beamwidths wide: the main lobe.
        """
        device = self.points.device
        tiles = []
        for length in self.shape[1:]:
            width = min(length, round(2 * self._density)) if count is None else math.ceil(length / count)
            cells = torch.arange(math.ceil(length / width) * width, device=device).view(-1, width)
            tiles.append((torch.arange(length, device=device) // width, cells.clamp(max=length - 1)))
        (row_sector, rows), (column_sector, columns) = tiles
        members = rows[:, None, :, None] * self.shape[2] + columns[None, :, None, :]
        sector, members = (
            (row_sector[:, None] * len(columns) + column_sector).flatten(),
            members.flatten(2).flatten(0, 1),
        )
        # A sector reaches through all ranges.
        shells = len(sector) * torch.arange(self.shape[0], device=device)
        return sector.repeat(self.shape[0]), (members[:, None] + shells[:, None]).flatten(1)
