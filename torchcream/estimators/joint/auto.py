"""`joint` with every explanation competing: which are tried on which captures."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchcream._devices import indices_where
from torchcream._records import concatenate, put_rows, select_rows
from torchcream.estimators.joint.banded import widest_band
from torchcream.estimators.joint.outcome import Outcome
from torchcream.estimators.result import Solution, Start
from torchcream.fitting.banded.stages import BandedFit
from torchcream.fitting.count import count_and_floor
from torchcream.fitting.descent import Stopping
from torchcream.fitting.evidence.banded import BandedOrigin, curvature_gain, is_rough
from torchcream.fitting.evidence.competition import Competition
from torchcream.fitting.evidence.explanation import FEWEST_FOR_A_SHAPE
from torchcream.fitting.evidence.growth import Growth
from torchcream.fitting.evidence.hypothesis import TERM_COST, Hypothesis
from torchcream.fitting.evidence.ledger import RIVAL_COST, Ledger
from torchcream.fitting.evidence.noise import ChannelLevels, DiffuseField, WhiteNoise
from torchcream.fitting.evidence.offsets import has_offsets
from torchcream.fitting.evidence.samples import Samples
from torchcream.fitting.evidence.shortcuts import is_plainly_ideal, is_too_strong_for_terms
from torchcream.fitting.subspace import SMALLEST_ITERATED, Subspace, signal_subspace, whitened_chunks
from torchcream.fitting.votes import TALKER_DENSITY, find_talkers, is_sparse
from torchcream.model.array import ArrayModel
from torchcream.model.manifold import Manifold
from torchcream.model.terms.base import ArrayTerm
from torchcream.model.terms.channels import GainsAndPhases
from torchcream.model.terms.physical import PhysicalCoupling

# Sound travels at between these speeds in air, water and rock. It has a diffuse field, and no mutual coupling.
_SOUND_MPS = (100.0, 10_000.0)
# The terms cost N³ at each step, which is seconds beyond this many elements.
_MOST_ELEMENTS_WITH_TERMS = 300
# A search that has found this many sources in clutter will not find an end to them.
_MOST_COUNTED, _MOST_TALKERS = 12, 6
# Coherent sources share an eigenvalue, so the banded model is tried with up to this many more than are counted.
_MOST_HIDDEN_SOURCES = 3

# Terms are tried with near sources only where those leave less than this share of what far ones do.
_CLEARLY_NEAR = 0.4
# A wavefront is plainly curved if a range would remove this share of the leak, or the leak is this share of all.
_CURVED_SHARE = 0.25

Groups = list[tuple[Tensor, Solution]]
"""Indices of captures, and their solution."""


class Auto:
    """One call on (B, M, P, T) snapshots.

    The paper's model goes first. Where it fits with coefficients that jump from one subcarrier to the next, no
    smooth term can compete, and the capture is settled. The others go through the whole competition.
    """

    def __init__(
        self,
        manifold: Manifold,
        snapshots: Tensor,
        snapshot_count: int,
        stop: Stopping,
        physical: bool,
        terms: Sequence[Callable[[ArrayModel], ArrayTerm]],
        near_field: bool | None,
        gradients: bool,
    ) -> None:
        self.manifold, self.snapshot_count, self.stop, self.physical = manifold, snapshot_count, stop, physical
        self.is_sound = _SOUND_MPS[0] < manifold.layout.speed_mps < _SOUND_MPS[1]
        self.tries_banded, self.tries_range = not (physical or self.is_sound), near_field is None and not stop.fixed
        kinds = list(terms)
        if physical or len(manifold.positions_m) <= _MOST_ELEMENTS_WITH_TERMS:
            kinds = [*([PhysicalCoupling] if physical or not self.is_sound else []), *kinds, GainsAndPhases]
        self.kinds, self.has_own_terms = kinds, bool(terms)
        self.every = torch.arange(len(snapshots), device=snapshots.device)
        self.offsets = self.every < 0
        if not (stop.fixed or snapshots.is_meta):
            self.offsets = has_offsets(manifold, snapshots, snapshot_count, stop)
        self.centred = not (stop.fixed or snapshots.is_meta) and bool(self.offsets.any())
        if self.centred:
            snapshots = snapshots - self.offsets[:, None, None, None] * snapshots.mean(-1, keepdim=True)
        self.snapshots = snapshots
        self.outcome = Outcome(manifold, snapshots, self._counts(), self.offsets, kinds, stop, near_field, gradients)

    def _counts(self) -> Tensor:
        """(B,) snapshots that the likelihood counts. Measured noise has errors of its own, which add to theirs."""
        count, noise = self.snapshot_count - self.offsets.double(), self.manifold.model.noise
        return count if noise is None else (1 / (1 / count + 1 / noise.snapshot_count)).clamp(min=1)

    def with_sources(self, sources: int, subspace: Subspace, start: Start | None) -> Solution:
        """With K given, and its subspace."""
        subspace = self._subspace(self.every, sources) if self.centred else subspace
        guess = (None, None) if start is None else (start._coordinates(self.manifold.chart), start.coupling)
        banded, settled = self._banded(self.manifold, self.every, sources, subspace, *guess)
        rest = indices_where(~settled, self.stop.fixed)
        if len(rest) == 0:
            return self.outcome.of_banded(banded, self.every)
        solution = self.outcome.blank(sources)
        done = indices_where(settled, self.stop.fixed)
        if len(done):
            solution = put_rows(solution, done, self.outcome.of_banded(banded, done))
        for index, found in self._talkers(sources):
            solution, settled = put_rows(solution, index, found), settled.index_fill(0, index, True)
            rest = indices_where(~settled)
        if len(rest) == 0:
            return solution
        # With K given, the subspace of a large array holds all that matters, at a small part of the cost.
        small = self.manifold.outputs < SMALLEST_ITERATED or self.outcome.exact or not subspace.noise_known
        samples = self._samples(rest) if small else Samples.of_subspace(subspace[rest], self.outcome.counts[rest])
        ledger = self._compete(rest, samples, sources, torch.full_like(rest, sources), [banded])
        for index, found, wins in self.outcome.of_winners(ledger, rest):
            solution = put_rows(solution, index, select_rows(wins & ~settled[index], found, solution[index]))
        return solution

    def counting(self) -> Groups:
        """With the count left to the evidence. The eigenvalues only say where to look."""
        hint, flat = count_and_floor(self.manifold, self.snapshots, self.snapshot_count)
        groups, origins, settled = self._talkers(None), [], self.every < 0
        for index, _ in groups:
            settled[index] = True
        for sources in sorted(set(hint.tolist()) - {0}) if not self.is_sound else ():
            index = indices_where(hint == sources)
            banded, fits = self._banded(self.manifold, index, sources, self._subspace(index, sources))
            origins.append(banded)
            # The banded fit tests only the signal subspace, so the eigenvalues must vouch for the rest.
            fits = fits & flat[index]
            settled[index], done = fits, indices_where(fits)
            if len(done):
                groups.append((index[done], self.outcome.of_banded(banded, done)))
        rest = indices_where(~settled)
        if len(rest):
            samples = self._samples(rest)
            ledger = self._compete(rest, samples, None, hint[rest], origins)
            groups += [
                (index[wins], found[wins]) for index, found, wins in self.outcome.of_winners(ledger, rest) if wins.any()
            ]
        return groups

    def _talkers(self, sources: int | None) -> Groups:
        """The captures of speech in a room, which are settled by votes. Those pass no gradient, and see no range."""
        raw = self.snapshot_count == self.snapshots.shape[-1] and not (self.stop.fixed or self.snapshots.is_meta)
        if not (self.is_sound and raw) or self.physical or self.outcome.gradients or self.manifold.chart.has_range:
            return []
        index = indices_where(is_sparse(self.snapshots))
        if len(index) == 0:
            return []
        parts = whitened_chunks(self.snapshots[index], self.manifold.whitener)
        talkers = concatenate([find_talkers(self.manifold, part, sources or _MOST_TALKERS) for part in parts])
        counts = (talkers.density > TALKER_DENSITY).sum(-1) if sources is None else torch.full_like(index, sources)
        owns = {count: talkers.applies & (counts == count) for count in set(counts[talkers.applies].tolist())}
        return [(index[own], self.outcome.of_talkers(talkers[own], index[own], count)) for count, own in owns.items()]

    def _part(self, index: Tensor) -> Tensor:
        return self.snapshots if len(index) == len(self.every) else self.snapshots[index]

    def _subspace(self, index: Tensor, sources: int) -> Subspace:
        return signal_subspace(self._part(index), sources, self.manifold.whitener, self.snapshot_count, self.stop.fixed)

    @torch.no_grad()
    def _samples(self, index: Tensor) -> Samples:
        return Samples.of_snapshots(self._part(index).detach(), self.manifold.whitener, self.outcome.counts[index])

    @torch.no_grad()
    def _banded(
        self,
        manifold: Manifold,
        index: Tensor,
        sources: int,
        subspace: Subspace,
        coordinates: Tensor | None = None,
        coupling: Tensor | None = None,
    ) -> tuple[BandedOrigin, Tensor]:
        """The paper's model on the captures `index`, and which of them that settles."""
        widest = widest_band(manifold, subspace, sources) if self.tries_banded else 1
        problem = BandedFit(manifold, subspace, sources, widest, True, self.stop)
        fit = problem.first(coordinates, coupling)
        rough = (is_rough(problem, fit) | is_too_strong_for_terms(problem, fit)) & (widest > 1)
        origin = BandedOrigin(problem, fit, index, rough & ~rough).persisted(rough)
        # Where the noise is unknown nothing tests the fit, but a band is chosen only if the cost levels off with it.
        fits = problem.trusted(origin.fit) if subspace.noise_known else origin.fit.converged
        # The errors of measured noise are rough too, and only the competition allows for them.
        fits = fits & (manifold.model.noise is None)
        settled = rough & fits & (origin.fit.band > 1)
        if widest > 1 and not self.has_own_terms and len(indices_where(fits & ~settled, self.stop.fixed)):
            settled |= fits & is_plainly_ideal(problem, origin.fit)
        if self.tries_range and not manifold.chart.has_range and len(indices_where(settled, self.stop.fixed)):
            settled &= curvature_gain(problem, origin.fit) < 2 * TERM_COST
        return origin, settled

    @torch.no_grad()
    def _compete(
        self, index: Tensor, samples: Samples, sources: int | None, hint: Tensor, banded: list[BandedOrigin]
    ) -> Ledger:
        """The ledger of the captures `index`, whose samples these are."""
        ledger = Ledger(len(index), index.device, hint if sources is None else None)
        most = min(self.manifold.outputs - 1, max(_MOST_COUNTED, 0 if sources else int(hint.max()) + 2))
        competition = Competition(ledger, sources, hint, most, self.stop.fixed)
        terms = [kind(self.manifold.model) for kind in self.kinds]
        usable = samples.active.any(1)
        white = Hypothesis(self.manifold, samples, self.stop)
        guess = None if sources is None else banded[0].fit.coordinates[index]
        far = competition.started(white, ledger.every, guess)
        leak_share, wanted, curved = ledger.figure("leak_share"), usable, usable & ~usable
        if self.tries_range:
            # The terms are dear, so range goes first where the wavefront is plainly curved, or far from any.
            curved = competition.range_gains() > _CURVED_SHARE * ledger.figure("leak")
            curved = usable & ~ledger.holds("fits") & (curved | (leak_share > _CURVED_SHARE))
            near = self._near(competition, index, white, curved)
            # So many channels do not fit by chance.
            if self.manifold.outputs >= SMALLEST_ITERATED:
                wanted = usable & ~(ledger.holds("fits") & ledger.holds("has_range"))
            clearly = ledger.holds("has_range") & (ledger.figure("leak_share") < _CLEARLY_NEAR * leak_share)
        calibration = self.manifold.model.calibration
        # What a fitted calibration leaves within its own uncertainty, terms would misread as a slope of the phases.
        calibrated = calibration is not None and calibration.uncertainty is not None and not self.physical
        competition.with_terms(far, terms, wanted & ~(ledger.holds("fits") & calibrated))
        competition.start_again(far, terms, wanted)
        for origin in banded:
            covered = torch.zeros_like(self.offsets).index_fill(0, origin.index, True)
            places = origin.fit.coordinates.new_zeros(len(covered), *origin.fit.coordinates.shape[1:])
            places = places.index_copy(0, origin.index, origin.fit.coordinates)
            competition.start_from(far, terms, wanted & covered[index], places[index])
        if self.tries_range:
            # Channel errors can mimic one source's range, and range can mimic the coupling of a small array.
            self._near_with_terms(competition, near, terms, wanted & clearly)
            doubtful = ~competition.is_plain() | (competition.range_gains() > RIVAL_COST)
            slightly = ledger.holds("fits") & ledger.holds("terms")
            near = self._near(competition, index, white, usable & doubtful & ~curved)
            self._near_with_terms(
                competition, near, terms, slightly & competition.is_plain() & doubtful & ~curved, surely=True
            )
        self._enter_banded(competition, index, white, banded)
        if samples.is_whole and samples.factor.shape[2] >= FEWEST_FOR_A_SHAPE and not self.stop.fixed:
            for noise in [ChannelLevels(self.manifold), *([DiffuseField(self.manifold)] if self.is_sound else [])]:
                self._with_noise(competition, samples, noise, terms, usable)
        competition.go_on(far, () if calibrated else terms, wanted)
        self._with_hidden_sources(competition, index, white)
        if self.physical:
            ledger.require(PhysicalCoupling.name)
        competition.finish()
        return ledger

    def _near_with_terms(
        self,
        competition: Competition,
        near: Growth | None,
        terms: list[ArrayTerm],
        wanted: Tensor,
        surely: bool = False,
    ) -> None:
        ledger = competition.ledger
        if near is not None:
            competition.with_terms(
                near, terms, wanted & (~ledger.holds("fits") | ledger.holds("has_channels") | surely)
            )
            competition.go_on(near, terms, ledger.won_by(near.hypothesis), beyond=2)

    def _near(self, competition: Competition, index: Tensor, far: Hypothesis, wanted: Tensor) -> Growth | None:
        """Try near sources on the (B,) `wanted` captures, and the paper's model with them where they win."""
        ledger, rows = competition.ledger, competition.rows(wanted)
        if len(rows) == 0:
            return None
        near = competition.started(far.near(), rows)
        wins, count = ledger.won_by(near.hypothesis), ledger.figure("sources")
        for sources, level in near.levels.items() if self.tries_banded else ():
            start = level[competition.rows((wins & (count == sources))[level.index])]
            if len(start.index) and sources:
                own, manifold = index[start.index], near.hypothesis.manifold
                origin, _ = self._banded(manifold, own, sources, self._subspace(own, sources), start.coordinates)
                origin.enter(ledger, index, far.samples)
        return near

    def _enter_banded(
        self, competition: Competition, index: Tensor, white: Hypothesis, origins: list[BandedOrigin]
    ) -> None:
        """Enter the banded fits, after trying harder on the captures that nothing else has fitted."""
        ledger = competition.ledger
        for origin in origins:
            unfitted = torch.zeros_like(self.offsets).index_copy(0, index, ledger.is_far_from_fitting())
            origin.persisted(unfitted[origin.index]).enter(
                ledger, index, white.samples, competition.sources is not None
            )

    def _with_hidden_sources(self, competition: Competition, index: Tensor, white: Hypothesis) -> None:
        """The paper's model with more sources than the eigenvalues show, where nothing fits and the winner has more."""
        if competition.sources is not None or not self.tries_banded:
            return
        ledger, hint = competition.ledger, competition.hint
        most = min(int(hint.max()) + _MOST_HIDDEN_SOURCES, self.manifold.outputs // 2, self.snapshot_count - 1)
        for sources in range(2, most + 1):
            hidden = (sources > hint) & (sources <= hint + _MOST_HIDDEN_SOURCES)
            own = index[hidden & ledger.is_far_from_fitting() & (ledger.figure("sources") >= sources)]
            if len(own):
                self._banded(self.manifold, own, sources, self._subspace(own, sources))[0].enter(
                    ledger, index, white.samples
                )

    def _with_noise(
        self, competition: Competition, samples: Samples, noise: WhiteNoise, terms: list[ArrayTerm], usable: Tensor
    ) -> None:
        """Search again under another model of the noise, where white noise leaves a doubt."""
        ledger = competition.ledger
        wanted = usable & competition.could_be_noise(noise, self.manifold.outputs)
        near = ledger.holds("has_range") & (not self.manifold.chart.has_range)
        for with_range, own in ((False, wanted & ~near), (True, wanted & near)):
            rows = competition.rows(own)
            if len(rows) == 0:
                continue
            hypothesis = Hypothesis(self.manifold, samples, self.stop, noise)
            growth = competition.started(hypothesis.near() if with_range else hypothesis, rows)
            competition.go_on(growth, (), own, beyond=1)
            better = ledger.won_by(growth.hypothesis, with_terms=False)
            competition.with_terms(growth, terms, better & ~(ledger.holds("fits") & ledger.holds("terms")))
            competition.go_on(growth, terms, ledger.won_by(growth.hypothesis))
