"""The order in which explanations are tried. The cheap ones go first, and the dear ones only where a doubt is left."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchcream.estimators.joint.call import Call
from torchcream.fitting.evidence.banded import BandedOrigin
from torchcream.fitting.evidence.competition import Competition
from torchcream.fitting.evidence.explanation import FEWEST_FOR_A_SHAPE
from torchcream.fitting.evidence.growth import Growth
from torchcream.fitting.evidence.hypothesis import Hypothesis
from torchcream.fitting.evidence.ledger import RIVAL_COST, Ledger
from torchcream.fitting.evidence.noise import ChannelLevels, DiffuseField, WhiteNoise
from torchcream.fitting.evidence.samples import Samples
from torchcream.fitting.evidence.verdict import Rivals
from torchcream.fitting.subspace import SMALLEST_ITERATED
from torchcream.model.ambiguity import grating_shifts
from torchcream.model.terms.physical import PhysicalCoupling

# A search that has found this many sources in clutter will not find an end to them.
_MOST_COUNTED = 12
# Coherent sources share an eigenvalue, so the banded model is tried with up to this many more than are counted.
_MOST_HIDDEN_SOURCES = 3
# Terms are tried with near sources only where those leave less than this share of what far ones do.
_CLEARLY_NEAR = 0.4
# A wavefront is plainly curved if a range would remove this share of the leak, or the leak is this share of all.
_CURVED_SHARE = 0.25
# Aliases begin at this spacing. They move with the frequency, so a signal that fills more than this share has none.
_ALIASING_WAVELENGTHS, _NARROW_SHARE = 0.5, 0.1


class Schedule:
    """One competition, on the captures `index` of a call. Masks are (b,), over those captures.

    `sources` is K if it is given; otherwise `hint` is each capture's count of large eigenvalues.
    """

    def __init__(self, call: Call, index: Tensor, samples: Samples, sources: int | None, hint: Tensor) -> None:
        self.call, self.index, self.samples = call, index, samples
        self.ledger = Ledger(len(index), index.device, hint if sources is None else None)
        most = min(call.manifold.outputs - 1, max(_MOST_COUNTED, 0 if sources else int(hint.max()) + 2))
        self.competition = Competition(self.ledger, sources, hint, most, call.stop.fixed)
        self.terms = [kind(call.manifold.model) for kind in call.kinds]
        self.usable = samples.active.any(1)
        self.white = self._hypothesis(WhiteNoise(call.manifold))

    def _hypothesis(self, noise: WhiteNoise) -> Hypothesis:
        """K sources that are asked for are wanted within the field of view."""
        return Hypothesis(
            self.call.manifold, self.samples, self.call.stop, noise, held_to_view=self.competition.sources is not None
        )

    @torch.no_grad()
    def run(self, banded: list[BandedOrigin]) -> Ledger:
        """The filled ledger. `banded` holds the fits of the paper's model, which give the first guesses."""
        call, ledger, competition, terms = self.call, self.ledger, self.competition, self.terms
        guess = None if competition.sources is None or not banded else banded[0].fit.coordinates[self.index]
        far = competition.started(self.white, ledger.every, guess)
        leak_share, wanted = ledger.figure("leak_share"), self.usable
        if call.tries_range:
            # The terms are dear, so range goes first where the wavefront is plainly curved, or far from any.
            curved = competition.range_gains() > _CURVED_SHARE * ledger.figure("leak")
            if call.manifold.outputs >= SMALLEST_ITERATED:
                # On a large array, a curved wavefront passes for several coherent plane ones.
                curved |= ledger.figure("sources") > competition.hint
            curved = self.usable & ~ledger.holds("fits") & (curved | (leak_share > _CURVED_SHARE))
            near = self._near(curved)
            # So many channels do not fit by chance.
            if call.manifold.outputs >= SMALLEST_ITERATED:
                wanted = self.usable & ~(ledger.holds("fits") & ledger.holds("has_range"))
            clearly = ledger.holds("has_range") & (ledger.figure("leak_share") < _CLEARLY_NEAR * leak_share)

        calibration = call.manifold.model.calibration
        # What a fitted calibration leaves within its own uncertainty, terms would misread as a slope of the phases.
        calibrated = calibration is not None and calibration.uncertainty is not None and not call.physical
        competition.with_terms(far, terms, wanted & ~(ledger.holds("fits") & calibrated))
        competition.start_again(far, terms, wanted)
        for origin in banded:
            self._start_from(origin, far, wanted)

        if call.tries_range:
            # Channel errors can mimic one source's range, and range can mimic the coupling of a small array.
            self._near_with_terms(near, wanted & clearly & (~ledger.holds("fits") | ledger.holds("has_channels")))
            doubtful = ~curved & (~competition.is_plain() | (competition.range_gains() > RIVAL_COST))
            slightly = ledger.holds("fits") & ledger.holds("terms")
            near = self._near(self.usable & doubtful)
            self._near_with_terms(near, slightly & competition.is_plain() & doubtful)

        self._enter_banded(banded)
        if self.samples.is_whole and self.samples.factor.shape[2] >= FEWEST_FOR_A_SHAPE and not call.stop.fixed:
            self._with_noise(ChannelLevels(call.manifold))
            if call.is_sound:
                self._with_noise(DiffuseField(call.manifold))
        competition.go_on(far, () if calibrated else terms, wanted)
        self._with_hidden_sources()
        if call.physical:
            ledger.require(PhysicalCoupling.name)
        competition.finish()
        self._with_aliases()
        self._judge_banded()
        return ledger

    def _start_from(self, origin: BandedOrigin, far: Growth, wanted: Tensor) -> None:
        covered = torch.zeros_like(self.call.offsets).index_fill(0, origin.index, True)
        places = origin.fit.coordinates.new_zeros(len(covered), *origin.fit.coordinates.shape[1:])
        places = places.index_copy(0, origin.index, origin.fit.coordinates)
        self.competition.start_from(far, self.terms, wanted & covered[self.index], places[self.index])

    def _near(self, wanted: Tensor) -> Growth | None:
        """Try near sources on the `wanted` captures, and the paper's model with them where they win."""
        call, ledger, competition = self.call, self.ledger, self.competition
        rows = competition.rows(wanted)
        if len(rows) == 0:
            return None
        near = competition.started(self.white.near(), rows)
        wins, count = ledger.won_by(near.hypothesis), ledger.figure("sources")
        for sources, level in near.levels.items() if call.tries_banded else ():
            # Until the coupling is fitted, ghosts stand in for it, so the eigenvalues' count is tried too.
            own_count = (count == sources) | (competition.hint == sources)
            start = level[competition.rows((wins & own_count)[level.index])]
            if len(start.index) and sources:
                own, manifold = self.index[start.index], near.hypothesis.manifold
                origin, _ = call.banded(manifold, own, sources, call.subspace(own, sources), start.coordinates)
                origin.enter(ledger, self.index, self.samples)
        return near

    def _near_with_terms(self, near: Growth | None, wanted: Tensor) -> None:
        if near is not None:
            self.competition.with_terms(near, self.terms, wanted)
            self.competition.go_on(near, self.terms, self.ledger.won_by(near.hypothesis), beyond=2)

    def _enter_banded(self, origins: list[BandedOrigin]) -> None:
        """Enter the banded fits, after trying harder on the captures that nothing else has fitted."""
        is_fallback = self.competition.sources is not None
        for origin in origins:
            unfitted = torch.zeros_like(self.call.offsets).index_copy(0, self.index, self.ledger.is_far_from_fitting())
            origin.persisted(unfitted[origin.index]).enter(self.ledger, self.index, self.samples, is_fallback)

    def _with_aliases(self) -> None:
        """Elements far apart give a narrowband source places that fit almost equally, so the next best must compete.

        The exact aliases of a lattice over its whole band are known beforehand, and are dealt with in `placement.py`.
        """
        model, ledger = self.call.manifold.model, self.ledger
        if self.call.stop.fixed or model.layout.spacing_m < _ALIASING_WAVELENGTHS * model.layout.wavelength_m:
            return
        frequencies_hz = model.layout.frequencies_hz
        is_narrow = np.ptp(frequencies_hz) < _NARROW_SHARE * frequencies_hz.max() and not len(grating_shifts(model))
        is_sparse = ledger.figure("loud_subcarriers") < _NARROW_SHARE * ledger.figure("subcarriers")
        self.competition.try_aliases(is_sparse | bool(is_narrow))

    def _judge_banded(self) -> None:
        """The paper's model can fit a small array with a source anywhere. Where terms that overreach explain the data
        better and put the sources elsewhere, it overreaches too.
        """
        ledger = self.ledger
        banded = [number for number, entry in enumerate(ledger.entries) if "banded" in entry.names]
        if self.call.stop.fixed or not banded:
            return
        rivals = Rivals(ledger, self.call.manifold.chart)
        for number in banded:
            own = ledger.entries[number].explanation
            ledger.revise(number, replace(own, overreaches=rivals.contradict(own, ledger.best_unjudged(own.sources))))

    def _with_hidden_sources(self) -> None:
        """The paper's model with more sources than the eigenvalues show, where nothing fits and the winner has more."""
        call, ledger, hint = self.call, self.ledger, self.competition.hint
        if self.competition.sources is not None or not call.tries_banded:
            return
        most = min(int(hint.max()) + _MOST_HIDDEN_SOURCES, call.manifold.outputs // 2, call.snapshot_count - 1)
        for sources in range(2, most + 1):
            hidden = (sources > hint) & (sources <= hint + _MOST_HIDDEN_SOURCES)
            own = self.index[hidden & ledger.is_far_from_fitting() & (ledger.figure("sources") >= sources)]
            if len(own):
                origin, _ = call.banded(call.manifold, own, sources, call.subspace(own, sources))
                origin.enter(ledger, self.index, self.samples)

    def _with_noise(self, noise: WhiteNoise) -> None:
        """Search again under another model of the noise, where white noise leaves a doubt.

        The sources are near wherever the winner's are.
        """
        manifold, ledger, competition = self.call.manifold, self.ledger, self.competition
        wanted = self.usable & competition.could_be_noise(noise, manifold.outputs)
        with_terms = [(own, origin) for _, _, own, origin in competition.winners(closest=True) if own.terms]
        near = ledger.holds("has_range") & (not manifold.chart.has_range)
        for with_range, own in ((False, wanted & ~near), (True, wanted & near)):
            rows = competition.rows(own)
            if len(rows) == 0:
                continue
            hypothesis = self._hypothesis(noise)
            growth = competition.started(hypothesis.near() if with_range else hypothesis, rows)
            competition.go_on(growth, (), own, beyond=1)
            better = ledger.won_by(growth.hypothesis, with_terms=False)
            competition.with_terms(growth, self.terms, better & ~(ledger.holds("fits") & ledger.holds("terms")))
            competition.go_on(growth, self.terms, ledger.won_by(growth.hypothesis))
        # An array's errors can hide the noise's shape until their terms are fitted.
        for closest, origin in with_terms:
            start = closest[competition.rows(closest.dispersion > 1)]
            if len(start.index) and not origin.noise.size and not origin.manifold.chart.has_range:
                competition.enter_from(self._hypothesis(noise).with_terms(origin.chain.terms), start)
