"""Algorithm 1 of the paper: peaks of the spectrum and closed-form coupling, in turn."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.utils.checkpoint import checkpoint

from torchcream._algebra import diagonal, inner, power, regularised, solve
from torchcream._devices import indices_where
from torchcream._tensors import pick
from torchcream.estimators.result import Solution, Start
from torchcream.estimators.spectrum import climb, grid_spectrum, spectrum_slope, subcarrier_spectra
from torchcream.fitting.eigen import dominant_eigenpair
from torchcream.fitting.search import Grid
from torchcream.fitting.subspace import Subspace
from torchcream.model.manifold import Manifold
from torchcream.model.pairs import widen

# An alternation is given up when its peaks have jumped this far so many times since their shortest move.
_JUMP_BEAMWIDTHS, _PATIENCE = 0.25, 8
# Two peaks are one if they lie this close, or if their responses share this much of their power.
_SAME_BEAMWIDTHS, _SAME_RESPONSE = 0.01, 1 - 1e-6


def closed_form_coupling(
    manifold: Manifold, subspace: Subspace, coordinates: Tensor, band: int, prior: Start | None = None
) -> Tensor:
    """(B, M, K, L) coefficients that minimise cᴴ·Σ·c with c₁ = 1, where Σ = Tᴴ·P⊥·T.

    A `prior` with standard deviations adds its Gaussian penalty, against the noise that Σ carries.
    """
    if band == 1:
        return subspace.basis.new_ones(*subspace.active.shape, coordinates.shape[1], 1)
    span = manifold.span(coordinates, band)
    inside = inner(subspace.basis, span.flatten(2, 3)).mT.unflatten(2, span.shape[2:4])
    gram = inner(span, span)
    sigma, pull = gram - inner(inside, inside), 0 * gram[..., 0]
    if prior is not None and prior.coupling_std is not None and prior.azimuth_deg is not None:
        anchors = manifold.chart.coordinates(prior.azimuth_deg, prior.elevation_deg)
        offsets = (coordinates[:, :, None] - anchors[:, None])[..., : manifold.chart.direction_axes]
        nearest = offsets.norm(dim=-1).argmin(-1)[:, None]
        mean, deviation = pick(prior.coupling, nearest, 2), pick(prior.coupling_std, nearest, 2)
        # Noise leaves a share of even the best response outside the subspace. Left in Σ, that share pays for
        # shrinking the response, and at low SNR it would outweigh any prior.
        overlap = inside.mT @ solve(regularised(gram, 1e-10), inside.conj())
        share = 1 - dominant_eigenpair(overlap, 8)[0][..., None, None]
        # Noise turns each signal vector by a known variance per dimension, and the response along with it.
        along = power((mean[..., None] * inside).sum(-2))
        noise = (along / subspace.weights()[:, :, None]).sum(-1, keepdim=True)
        precision = noise / deviation.square().clamp(min=1e-24)
        sigma, pull = sigma - share * gram + torch.diag_embed(precision), precision * mean
    block, target = sigma[..., 1:, 1:], pull[..., 1:] - sigma[..., 1:, 0]
    rest = solve(regularised(block), target[..., None])[..., 0]
    return pad(torch.where(subspace.active[..., None, None], rest, 0), (1, 0), value=1)


@dataclass(frozen=True)
class _Pass:
    """One iteration, for the captures `index`: the peaks, and the table entry whose coupling each used."""

    index: Tensor
    coordinates: Tensor
    entry: Tensor


class Alternation:
    """One run on B captures.

    Coupling is kept in a table. Entry 0 is no coupling, and each round appends K entries: first the start,
    then each iteration's estimates. Every grid point names the entry that its sector holds.
    """

    def __init__(
        self,
        manifold: Manifold,
        subspace: Subspace,
        sources: int,
        band: int,
        sectors: int | None,
        exact: bool,
        fixed: bool,
    ) -> None:
        self.manifold, self.subspace, self.sources, self.band = manifold, subspace, sources, band
        self.fixed = fixed
        self.precision = 1e-11 if exact else 1e-4
        self.grid = Grid(manifold, fine=True)
        self.band_edges = manifold.every(max(1, len(manifold.wavenumbers) - 1))
        self.sector, self.members = self.grid.sectors(sectors)
        self.passes: list[_Pass] = []
        self.start: Start | None = None

    @torch.no_grad()
    def run(self, start: Start | None, tolerance: float, max_iterations: int) -> Solution:
        subspace, sources = self.subspace, self.sources
        batch, subcarriers = subspace.active.shape
        # Unscaled, the spectrum trusts weak responses most, which would undo what a prior gains at low SNR.
        self.unit = start is not None and start.coupling_std is not None
        self.spectrum = grid_spectrum(self.grid, self.manifold, subspace)
        self.entry = torch.zeros_like(self.spectrum, dtype=torch.long)
        self.launch = self.grid.points.expand(batch, -1, -1).clone()
        self.table = widen(subspace.basis.new_ones(batch, subcarriers, 1 + sources, 1), self.band)
        coordinates = self.launch.new_full((batch, sources, self.launch.shape[-1]), torch.inf)
        coupling = self.table[:, :, 1:].clone()
        iterations = torch.zeros_like(self.entry[:, 0])
        converged, resolved = iterations > 0, iterations > 0
        jump = _JUMP_BEAMWIDTHS * self.manifold.chart.beamwidth.min()
        least, stalled = torch.full_like(coordinates[:, 0, 0], torch.inf), torch.zeros_like(iterations)
        index = indices_where(~converged, True)
        if start is not None:
            anchors = start._coordinates(self.manifold.chart)
            anchors = self._peaks(index)[0] if anchors is None else anchors
            self.start = Start(start.coupling, *self.manifold.chart.angles_deg(anchors), start.coupling_std)
            self._assign(index, anchors, start.coupling, 1)
        for iteration in range(max_iterations):
            peaks, entry, arrived, resolved[index] = self._peaks(index)
            self.passes.append(_Pass(index, peaks, entry))
            solved = closed_form_coupling(self.manifold, subspace[index], peaks, self.band, self._prior(index))
            moved = (peaks[:, :, None] - coordinates[index][:, None]).norm(dim=-1).amin(-1).sum(-1)
            converged[index] = arrived if self.band == 1 else moved <= tolerance
            coordinates[index], coupling[index], iterations[index] = peaks, solved, iteration + 1
            if self.band == 1 or iteration == max_iterations - 1:
                break
            stalled[index] = torch.where(moved < least[index], 0, stalled[index] + (moved > jump))
            least[index] = least[index].minimum(moved)
            index = indices_where(~converged & (stalled < _PATIENCE) & subspace.active.any(1), self.fixed)
            if len(index) == 0:
                break
            self._assign(index, coordinates[index], coupling[index], 1 + sources * (iteration + 1))
        return Solution(coordinates, coupling, torch.full_like(iterations, self.band), iterations, converged, resolved)

    def _prior(self, index: Tensor) -> Start | None:
        return None if self.start is None else self.start[index]

    def _peaks(self, index: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The K highest peaks in ascending azimuth, their entries, and whether they were reached and are distinct."""
        chart = self.manifold.chart
        spectrum, entries = self.spectrum[index], self.entry[index]
        # A source's coupling accounts for one peak. Its side lobes, which can outgrow another source, do not count.
        owners = torch.where(entries > 0, 1 + (entries - 1) % self.sources, 0)
        tops = spectrum.new_zeros(len(index), 1 + self.sources)
        tops.scatter_reduce_(1, owners, spectrum.masked_fill(~self.grid.visible, 0), "amax")
        cells, enough = self.grid.peaks(spectrum, self.sources, (owners == 0) | (spectrum == tops.gather(1, owners)))
        entry = entries.gather(1, cells)
        coupling = self.table[index[:, None], :, entry].transpose(1, 2)
        if not self.passes and self.start is None:
            coupling = coupling[..., :1]
        subspace, launch = self.subspace[index], self.launch[index[:, None], cells]
        peaks, arrived = climb(self.manifold, subspace, launch, coupling, self.unit, self.precision, self.fixed)
        gaps = ((peaks[:, :, None] - peaks[:, None]) / chart.beamwidth).norm(dim=-1)
        # A climb beyond endfire can end on a grating lobe of another peak, which has the same response.
        responses = self.band_edges.steering(peaks)
        products = power(inner(responses, responses))
        sizes = diagonal(products).sqrt()
        alike = (products > _SAME_RESPONSE * sizes[..., None] * sizes[..., None, :]).all(1)
        distinct = ((gaps < _SAME_BEAMWIDTHS) | alike).sum((1, 2)) == self.sources
        order = chart.angles_deg(peaks)[0].argsort(-1)
        return pick(peaks, order), pick(entry, order), arrived, enough & distinct

    def _assign(self, index: Tensor, coordinates: Tensor, coupling: Tensor, first_entry: int) -> None:
        """Give each estimate's sector its coupling, and bring the spectrum there up to date."""
        if first_entry + self.sources > self.table.shape[2]:
            self.table = pad(self.table, (0, 0, 0, self.table.shape[2]))
        self.table[index, :, first_entry : first_entry + self.sources] = coupling
        subspace, points, rows = self.subspace[index], self.grid.points, index[:, None]
        home = (coordinates[:, :, None] - points).norm(dim=-1).masked_fill(~self.grid.visible, torch.inf).argmin(-1)
        cells = self.members[self.sector[home]].flatten(1)
        # Estimates that share a sector split it between them.
        distance = (points[cells][:, :, None] - coordinates[:, None]).norm(dim=-1)
        owner = distance.masked_fill(self.sector[cells][..., None] != self.sector[home][:, None], torch.inf).argmin(-1)
        owned = pick(coupling, owner[:, None], 2)
        around = subcarrier_spectra(self.manifold, subspace, points[cells], owned, self.unit, torch.float32)
        self.spectrum[rows, cells] = around.sum(1)
        self.entry[rows, cells] = first_entry + owner
        self.launch[rows, cells] = points[cells]
        # A peak can be far narrower than the grid, so the estimate stands in for its nearest point.
        self.spectrum[rows, home] = subcarrier_spectra(self.manifold, subspace, coordinates, coupling, self.unit).sum(1)
        self.launch[rows, home] = coordinates

    def attach(self, start: Start | None) -> tuple[Tensor, Tensor]:
        """The final coordinates and coupling, with gradients.

        Each peak is differentiated implicitly. The alternation stops short of its fixed point, so the
        iterations are chained; each is recomputed in the backward pass, and only its peaks are kept.
        """
        batch, sources = len(self.subspace.active), self.sources
        given = self.table[:, :, : 1 + sources]
        if start is not None and self.start is not None:
            given = torch.cat([given[:, :, :1], start.coupling], 2)
            self.start = replace(self.start, coupling=start.coupling, coupling_std=start.coupling_std)
        latest = self.passes[0].coordinates
        history = [latest.new_zeros(batch, 1 + sources, latest.shape[-1])]

        def slope(step: _Pass, anchors: Tensor) -> Tensor:
            subspace = self.subspace[step.index]
            fresh = closed_form_coupling(self.manifold, subspace, anchors, self.band, self._prior(step.index))
            fixed = pick(given[step.index], step.entry.clamp(max=sources)[:, None], 2)
            coupling = torch.where((step.entry > sources)[:, None, :, None], fresh, fixed)
            return spectrum_slope(self.manifold, subspace, step.coordinates, coupling, self.unit)

        for step in self.passes:
            anchors = pick(torch.cat(history, 1)[step.index], step.entry)
            anchors = torch.where((step.entry > sources)[..., None], anchors, step.coordinates)
            residual = checkpoint(slope, step, anchors, use_reentrant=False)
            shift = solve(self._curvature(step), (residual - residual.detach())[..., None])[..., 0]
            latest = latest.index_copy(0, step.index, step.coordinates - shift)
            history.append(latest)
        return latest, closed_form_coupling(self.manifold, self.subspace, latest, self.band, self.start)

    def _curvature(self, step: _Pass) -> Tensor:
        """(B, K, A, A) derivative of `spectrum_slope` at a pass's peaks."""
        coupling = pick(self.table[step.index], step.entry[:, None], 2)
        peaks = step.coordinates.clone().requires_grad_()
        slope = spectrum_slope(self.manifold, self.subspace[step.index], peaks, coupling, self.unit)
        rows = [torch.autograd.grad(axis.sum(), peaks, retain_graph=True)[0] for axis in slope.unbind(-1)]
        return regularised(torch.stack(rows, -2))
