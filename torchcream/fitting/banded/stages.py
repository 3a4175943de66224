"""The stages of one joint fit: start, band, descent, and other starts where the first is doubtful."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import torch
from torch import Tensor

from torchcream._algebra import orthonormal
from torchcream._devices import indices_where
from torchcream._records import put_rows, select_rows, take_rows
from torchcream._tensors import rows_of
from torchcream.fitting.banded.band import Freedom, above_chance, choose_band
from torchcream.fitting.banded.fit import Fit, fit_banded, one_step
from torchcream.fitting.banded.linearisation import at_band, linearised_nearest, nearest_coupling
from torchcream.fitting.banded.pursuit import pursue
from torchcream.fitting.descent import Stopping
from torchcream.fitting.search import SCAN_GUARD, Grid
from torchcream.fitting.subspace import Subspace
from torchcream.model.manifold import Manifold
from torchcream.model.pairs import widen
from torchcream.model.products import rows_at

_MOST_PROBES = 5
# A start gets this many steps to prove itself; only the best one is followed to the end.
_TRIAL_ITERATIONS = 10
# A descent that takes longer than this began far from the solution, where the band is predicted poorly.
_QUICK_ITERATIONS = 6
_PURSUIT_BAND = 6
# A scout has about this many subcarriers, if that is at most one in so many.
_SCOUTED_SUBCARRIERS, _LEAST_SCOUT_STEP = 5, 5
# A fit without coupling is only a start, so it stops after this many steps, or at a step this short.
_ROUGH_ITERATIONS, _ROUGH_BEAMWIDTHS = 8, 0.03
# Sources this close have fallen onto each other, and a probe that moves less has found its place.
_CLOSE_BEAMWIDTHS = 0.02
_STILL_BEAMWIDTHS = 1e-4
# Even a vector that is all noise keeps this share of its weight in a search.
_LEAST_SIGNAL_SHARE = 0.01


def scout_step(manifold: Manifold, stop: Stopping) -> int:
    """A scout takes one in so many subcarriers. Zero where none is worth its calls."""
    step = math.ceil(len(manifold.wavenumbers) / _SCOUTED_SUBCARRIERS)
    return 0 if stop.fixed or step < _LEAST_SCOUT_STEP or manifold.positions_m.is_meta else step


class BandedFit:
    """Fits K sources to the captures of one subspace. `band` is the widest to try, or with `choose` off, the one."""

    def __init__(
        self, manifold: Manifold, subspace: Subspace, sources: int, band: int, choose: bool, stop: Stopping
    ) -> None:
        self.manifold, self.subspace, self.sources = manifold, subspace, sources
        self.widest, self.choose, self.stop = band, choose, stop
        self.brief = stop.at_most(_TRIAL_ITERATIONS)
        self.data = subspace.weighted()
        rank, outputs = subspace.basis.shape[-2:]
        weights = subspace.weights()
        # The share of each vector that is signal: it keeps noise out of the start, and lets no source dominate.
        self.confidence = ((1 - (outputs - rank) / weights).clamp(min=_LEAST_SIGNAL_SHARE) / weights).sqrt()
        used = subspace.active.sum(1).double()
        values = used * rank * (outputs - sources) - sources * manifold.chart.axes / 2
        # On a line, a lag changes only the two ends of each vector, however many sources share that vector.
        per_lag = min(sources, 2 * rank) if manifold.pairs.in_line else sources
        self.freedom, self.subcarriers = Freedom(values, used * per_lag, subspace.noise_known), used

    def part(self, index: Tensor) -> "BandedFit":
        if len(index) == len(self.data):
            return self
        return BandedFit(self.manifold, self.subspace[index], self.sources, self.widest, self.choose, self.stop)

    def first(self, coordinates: Tensor | None, coupling: Tensor | None, lead: Fit | None = None) -> Fit:
        """A fit from the given start, or else from the `lead` that a few subcarriers give, or from the spectrum."""
        if coordinates is not None:
            return self._fit_from(coordinates, coupling)
        step = scout_step(self.manifold, self.stop)
        if lead is None and step and self.widest > 1 and self.subspace.noise_known and coupling is None:
            few = (self.manifold.every(step), self.subspace.every(step))
            lead = BandedFit(*few, self.sources, self.widest, self.choose, self.stop).lead()
        if lead is None or not lead.converged.any():
            return self._fit_from(self._peaks(), coupling)
        fit = self._followed(lead)
        rest = indices_where(~(lead.converged & self.trusted(fit)))
        if len(rest) == 0:
            return fit
        part, is_sure = self.part(rest), lead.converged[rest]
        starts = torch.where(is_sure[:, None, None], lead.coordinates[rest], part._peaks())
        return put_rows(fit, rest, part._fit_from(starts, None, anchored=is_sure))

    def lead(self) -> Fit:
        """The fit of a scout, which has a few of the subcarriers. It counts as `converged` where it is trusted."""
        fit = self._fit_from(self._peaks(), None, is_rough=True)
        # Coupling copies a source round a ring, so its highest peak is often wrong.
        if self.manifold.pairs.on_a_circle and self.widest > 1:
            fit = self._retry(fit, ~self.trusted(fit), BandedFit._pursue)
        return replace(fit, converged=self.trusted(fit))

    def _followed(self, lead: Fit) -> Fit:
        """A lead is within a few deviations of the minimum, so one step mostly ends the fit. The whole band may show
        more lags than the scout did, so one more is tried, and all of them if that one pays.
        """
        beamwidth, band = self.manifold.chart.beamwidth, torch.full_like(lead.band, self.widest)
        for widest in sorted({min(self.widest, int((lead.band * lead.converged).max()) + 1), self.widest}):
            model = linearised_nearest(self.manifold, lead.coordinates, widest, self.data, self.confidence, None)
            if self.choose and widest > 1:
                band = choose_band(
                    self.freedom, model.predicted, model.information, beamwidth, self.manifold.calibrated
                )[0]
            if not ((band == widest) & lead.converged).any():
                break
        fit = one_step(model, lead.coordinates, band, self.freedom.left(band), beamwidth)
        fit = replace(fit, coupling=widen(fit.coupling, self.widest), iterations=lead.iterations + 1)
        return self._retry(fit, lead.converged & ~fit.converged, BandedFit._finish, margin=torch.inf)

    def excess_at(self, coordinates: Tensor) -> Tensor:
        """(B, 2) each value's cost beyond the noise's after one step from there: without coupling, and with all."""
        model = linearised_nearest(self.manifold, coordinates, self.widest, self.data, self.confidence, None)
        bands = torch.arange(1, self.widest + 1, device=coordinates.device).expand_as(model.predicted)
        return (model.predicted / self.freedom.left(bands) - float(self.subspace.noise_known))[:, [0, -1]]

    def _peaks(self) -> Tensor:
        spectrum = self.grid.beam_power(self.data * self.confidence[..., None])
        return self.grid.summits(spectrum, self.grid.peaks(spectrum, self.sources)[0])

    def persist(self, fit: Fit) -> Fit:
        """Try other starts where `fit` is doubtful, drop the lags that do not pay, and finish the descent."""
        if self.sources > 1:
            fit = self._retry(
                fit, ~self.trusted(fit), lambda part, _: part._fit_from(part._one_by_one(self.grid), None)
            )
        if self.widest > 1:
            fit = self._retry(fit, ~self.trusted(fit), BandedFit._pursue)
        if self.choose:
            fit = self._prune(fit)
        return self._retry(fit, ~fit.converged, BandedFit._finish, margin=torch.inf)

    @cached_property
    def grid(self) -> Grid:
        return Grid(self.manifold)

    def _retry(self, fit: Fit, wanted: Tensor, attempt: Callable[["BandedFit", Fit], Fit], margin: float = -1) -> Fit:
        """Make another `attempt` at the `wanted` captures, and keep it where it is better."""
        index = indices_where(wanted & self.subspace.active.any(1), self.stop.fixed)
        if len(index) == 0:
            return fit
        part, old = self.part(index), fit[index]
        new = attempt(part, old)
        better = part.freedom.penalised(new.cost, new.band) < part.freedom.penalised(old.cost, old.band) + margin
        kept = select_rows(better & wanted[index], new, old)
        return put_rows(fit, index, replace(kept, iterations=old.iterations + new.iterations))

    def _prune(self, fit: Fit) -> Fit:
        """Drop lags while that pays. A band is predicted too wide far from the solution, or for coherent sources."""
        doubtful = (fit.iterations > _QUICK_ITERATIONS) | (fit.band >= self.widest - 1)
        doubtful &= self.freedom.fits(fit.cost, fit.band) & self.subspace.active.any(1)
        if len(indices_where(doubtful, self.stop.fixed)):
            for band in range(self.widest - 1, 0, -1):
                fit = self._retry(fit, doubtful & (fit.band == band + 1), partial(BandedFit._narrowed, band=band))
        return fit

    def _narrowed(self, fit: Fit, band: int) -> Fit:
        rows = rows_at(self.manifold, fit.coordinates, band, self.data)
        coupling = nearest_coupling(rows, self.confidence, fit.coupling[..., :band])
        return self._descend(fit.coordinates, coupling, torch.full_like(fit.band, band), self.brief)

    def _finish(self, fit: Fit) -> Fit:
        return self._descend(fit.coordinates, fit.coupling, fit.band, self.stop)

    def _descend(self, coordinates: Tensor, coupling: Tensor, band: Tensor, stop: Stopping) -> Fit:
        if not (stop.fixed or band.is_meta):
            coupling = coupling[..., : int(band.max())]
        fit = fit_banded(self.manifold, self.data, self.freedom.left(band), coordinates, coupling, band, stop)
        return replace(fit, coupling=widen(fit.coupling, self.widest))

    def detected(self, fit: Fit, noise: Tensor | float = 1.0) -> Tensor:
        """(B,) whether every source explains clearly more than a source fitted to noise would."""
        chance = self.subcarriers * (self.subspace.basis.shape[-2] + fit.band - 1)
        return above_chance(fit.strength.amin(-1) / noise, chance)

    def trusted(self, fit: Fit) -> Tensor:
        return self.freedom.fits(fit.cost, fit.band) & self.detected(fit)

    def _uncoupled(self, coordinates: Tensor, data: Tensor) -> Fit:
        """A rough fit without coupling."""
        ones = torch.ones_like(self.freedom.values, dtype=torch.long)
        coupling = data.new_ones(*data.shape[:2], coordinates.shape[1], 1)
        rough = replace(self.stop.at_most(_ROUGH_ITERATIONS), beamwidths=_ROUGH_BEAMWIDTHS)
        return fit_banded(self.manifold, data, self.freedom.left(ones), coordinates, coupling, ones, rough)

    def _one_by_one(self, grid: Grid) -> Tensor:
        """Add the source that explains most of what the others leave, K times.

        Unlike peaks of the spectrum, this finds a source that merges with another, or hides in its side lobes.
        """
        data = self.data * self.confidence[..., None]
        rank = data.shape[2]

        def gain(squares: Tensor, norms: Tensor) -> Tensor:
            return squares[:, :, :rank].sum(2) / (SCAN_GUARD * norms - squares[:, :, rank:].sum(2)).clamp(min=1e-30)

        coordinates = grid.points[grid.peaks(grid.beam_power(data), 1)[0]]
        for _ in range(1, self.sources):
            coordinates = self._uncoupled(coordinates, data).coordinates
            taken = orthonormal(self.manifold.response(coordinates))
            left = data - (data @ taken.mH) @ taken
            scores = grid.scan(torch.cat([left, taken], 2), gain)
            coordinates = torch.cat([coordinates, grid.points[grid.peaks(scores, 1)[0]]], 1)
        return coordinates

    def _pursue(self, old: Fit) -> Fit:
        data = self.data * self.confidence[..., None]
        new = self._fit_from(
            pursue(self.manifold, data, self.sources, min(self.widest, _PURSUIT_BAND)), None, anchored=True
        )
        # So free a search can find anything in data that no band explains.
        return replace(new, cost=new.cost.masked_fill(~self.freedom.fits(new.cost, new.band), torch.inf))

    def _fit_from(
        self, coordinates: Tensor, seed: Tensor | None, anchored: Tensor | bool = False, is_rough: bool = False
    ) -> Fit:
        """Choose the band and descend a little. Unless `anchored`, first move to the best fit without coupling.

        A fit that `is_rough` may end a few deviations from the minimum.
        """
        fit = plain = self._uncoupled(coordinates, self.data)
        if self.widest > 1:
            # Without coupling to explain the misfit, two close sources can fall onto each other.
            gaps = (plain.coordinates[:, :, None] - plain.coordinates[:, None]) / self.manifold.chart.beamwidth
            apart = (gaps.norm(dim=-1) < _CLOSE_BEAMWIDTHS).sum((1, 2)) == self.sources
            coordinates = torch.where((anchored | ~apart)[:, None, None], coordinates, plain.coordinates)
            fit = self._probe(coordinates, plain, None if seed is None else widen(seed, self.widest))
        index = indices_where(~(self.trusted(fit) & is_rough), self.stop.fixed)
        if len(index):
            own, part = take_rows(fit, index), self.part(index)
            fit = put_rows(fit, index, part._descend(own.coordinates, own.coupling, own.band, self.brief))
        return replace(fit, iterations=fit.iterations + plain.iterations)

    def _probe(self, coordinates: Tensor, plain: Fit, seed: Tensor | None) -> Fit:
        """Linearise with the widest band, which predicts the cost of every narrower one, and choose."""
        beamwidth, band = self.manifold.chart.beamwidth, torch.full_like(plain.band, self.widest)
        plain = replace(plain, coupling=widen(plain.coupling, self.widest))
        if not self.choose:
            coupling = nearest_coupling(
                rows_at(self.manifold, coordinates, self.widest, self.data), self.confidence, seed
            )
            return replace(plain, coordinates=coordinates, coupling=coupling, band=band)
        fit, finished = replace(plain, coordinates=coordinates), band < 0
        index = indices_where(~finished, True)
        for _ in range(min(_MOST_PROBES, self.stop.max_iterations)):
            start, guide = fit.coordinates[index], (self.confidence[index], None if seed is None else seed[index])
            model = linearised_nearest(self.manifold, start, self.widest, rows_of(self.data, index), *guide)
            costs = torch.cat([plain.cost[index, None], model.predicted[:, 1:]], 1)
            information = torch.cat([plain.information[index, None], model.information[:, 1:]], 1)
            freedom = self.freedom[index]
            band, fits, promising = choose_band(freedom, costs, information, beamwidth, self.manifold.calibrated)
            new = one_step(model, start, torch.where(fits, band, promising), freedom.left(band), beamwidth)
            fit = put_rows(fit, index, replace(new, band=band, cost=at_band(costs, band)))
            length = ((new.coordinates - start) / beamwidth).norm(dim=-1).amax(-1)
            finished[index] = (length < _STILL_BEAMWIDTHS) | (fits & ((length < _CLOSE_BEAMWIDTHS) | (band == 1)))
            index = indices_where(~finished, self.stop.fixed)
            if len(index) == 0:
                break
        return select_rows(fit.band == 1, plain, fit)
