"""The steps of the competition: each tries more explanations where the winner so far leaves room for them."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchcream._devices import indices_where
from torchcream._records import put_rows, select_rows
from torchcream.fitting.evidence.credibility import judged
from torchcream.fitting.evidence.explanation import Explanation
from torchcream.fitting.evidence.growth import Growth
from torchcream.fitting.evidence.hypothesis import Hypothesis
from torchcream.fitting.evidence.ledger import RIVAL_COST, Ledger
from torchcream.fitting.evidence.noise import WhiteNoise
from torchcream.fitting.subspace import SMALLEST_ITERATED
from torchcream.model.terms.base import ArrayTerm
from torchcream.model.terms.channels import GainsAndPhases, GainsPhasesAndDelays, GainsPhasesAndSkews

# Unequal noise can pass for a source that is up to about this far above the mean level at each element.
_NOISE_LIKE_DB = 3.0
# A ghost that stood in for an array's error falls at least this far below the others once the terms are fitted.
_GHOST_DB = 10.0
# Side lobes reach half of the main one up to about this many channels. More sources than this are not worth moving.
_SMALL_ARRAY, _MOST_MOVED = 10, 3
# From the right start, the terms leave less than this share of the signal on any array that they describe.
_LOST_LEAK = 3e-4
_TRIAL_STEPS, _HOPEFUL_SHARE = 2, 0.5
# A fit that has removed all but this share of the misfit is worth following to its end.
_PROMISING_SHARE = 0.02
# An excess of z deviations gains about z²/2 in the evidence, which below this is less than a term costs.
_CHANNEL_DEVIATIONS = 2.0
# With fewer complex values than this left over at a subcarrier, a wrong term fits by chance too often.
_TESTING_VALUES = 3
# Coefficients this small are a quarter of those of the most weakly coupled antennas.
_NEGLIGIBLE_STD = 0.01


class Competition:
    """Fills a ledger. `sources` is K if it is given; otherwise `hint` is the (B,) count of the large eigenvalues."""

    def __init__(self, ledger: Ledger, sources: int | None, hint: Tensor, most: int, fixed: bool) -> None:
        self.ledger, self.sources, self.most, self.fixed = ledger, sources, most, fixed
        self.hint = hint.clamp(1, most)
        self._with_terms: dict[tuple[Growth, int], Tensor] = {}

    def rows(self, wanted: Tensor) -> Tensor:
        return indices_where(wanted, self.fixed)

    def winners(self, first: int = 0, closest: bool = False) -> Iterator[tuple[int, Tensor, Explanation, Hypothesis]]:
        """Each entry with sources from `first` on, where it wins: its number, those rows, and its hypothesis.

        With `closest` it need only win if the likelihood is taken at its word.
        Entries that are added meanwhile are visited too. With fixed iterations, none is looked at twice.
        """
        number = first
        while number < len(self.ledger.entries) and not self.fixed:
            entry = self.ledger.entries[number]
            if entry.explanation.sources and isinstance(entry.origin, Hypothesis):
                best = self.ledger.closest() if closest else self.ledger.winner()
                rows = self.rows((best == number)[entry.explanation.index])
                if len(rows):
                    yield number, rows, entry.explanation[rows], entry.origin
            number += 1

    def is_plain(self) -> Tensor:
        """(B,) whether the winner fits with independent sources. An array's errors make coherent ghosts."""
        return self.ledger.holds("fits") & (self.ledger.figure("rank") == self.ledger.figure("sources"))

    def range_gains(self) -> Tensor:
        """(B,) what a range would gain each winner that has far sources, to first order."""
        gains = self.ledger.every.double() * 0
        for _, _, explanation, hypothesis in self.winners():
            if not explanation.has_range:
                gains[explanation.index] = hypothesis.range_gain(explanation)
        return gains

    def could_be_noise(self, noise: WhiteNoise, outputs: int) -> Tensor:
        """(B,) whether the winner leaves noise that is not white, or has a source that may be such noise."""
        ledger = self.ledger
        sources = ledger.figure("sources")
        # A diffuse field can be far above the white noise, and so can anything that leaves no channel to test it by.
        loud = (sources > 1) & ((sources >= outputs - 1) | (noise.rotation is not None))
        return ~ledger.holds("is_white") | (ledger.figure("weakest_db") < _NOISE_LIKE_DB) | loud

    def started(self, hypothesis: Hypothesis, index: Tensor, guess: Tensor | None = None) -> Growth:
        """The ideal array with K sources, or with as many as the eigenvalues hint at."""
        growth = Growth(self.ledger, hypothesis)
        if self.sources is not None:
            growth.exactly(index, self.sources, guess)
        else:
            growth.begin(index)
            growth.extend(self.hint, self.hint)
            # Terms would bend to mimic a source that is missing, so those that are plainly there come first.
            growth.extend(self.hint, torch.full_like(self.hint, self.most), independent=True)
        return growth

    def start_again(self, first: Growth, terms: Sequence[ArrayTerm], wanted: Tensor) -> None:
        """With K given, where the guess has led to no fit, add the sources one at a time instead."""
        if self.sources is None or self.sources < 2 or self.fixed:
            return
        old = first.levels[self.sources]
        misfits = torch.zeros_like(wanted).index_copy(0, old.index, ~old.fits)
        rows = self.rows(wanted & misfits & ~self.is_plain())
        if len(rows):
            second = self.started(first.hypothesis, rows)
            new = second.levels[self.sources]
            better = new.score() < old[first.rows_of(old)[rows]].score() - RIVAL_COST * new.dispersion.sqrt()
            self.with_terms(second, terms, torch.zeros_like(wanted).index_copy(0, rows, better))

    def start_from(self, first: Growth, terms: Sequence[ArrayTerm], wanted: Tensor, guess: Tensor) -> None:
        """With K left open, a strong source's ghost can take a weak source's place. The sign is a rank below the
        hinted count. Start again there, from a (B, K, A) guess that the signal subspace gave.
        """
        level = first.levels.get(guess.shape[1])
        if level is None or self.sources is not None:
            return
        short = torch.zeros_like(wanted).index_copy(0, level.index, level.rank < level.sources)
        rows = self.rows(wanted & short & ~self.is_plain())
        if len(rows):
            second = Growth(self.ledger, first.hypothesis)
            second.exactly(rows, level.sources, guess[rows])
            self.with_terms(second, terms, wanted & short)

    def go_on(self, growth: Growth, terms: Sequence[ArrayTerm], wanted: Tensor, beyond: int | None = None) -> None:
        """Look for sources that the eigenvalues hide: coherent ones, and those in few subcarriers.

        It stops at `beyond` more than the winner has, if that is given.
        """
        if self.sources is not None:
            return
        most = torch.full_like(self.hint, self.most)
        if beyond is not None:
            most = most.minimum(self.ledger.figure("sources").long().maximum(self.hint) + beyond)
        growth.extend(self.hint, most * wanted)
        self.with_terms(growth, terms, wanted & self.ledger.won_by(growth.hypothesis))

    def with_terms(self, growth: Growth, terms: Sequence[ArrayTerm], wanted: Tensor) -> None:
        """Fit the terms for the (B,) `wanted` captures, at the winner's count. If its sources may be ghosts, fit them
        also at the hinted count, and at its rank.
        """
        ledger = self.ledger
        count, rank, first = ledger.figure("sources"), ledger.figure("rank"), len(ledger.entries)
        for sources, level in growth.levels.items() if terms else ():
            tried = self._with_terms.get((growth, sources), wanted & ~wanted)
            fewer = (self.hint == sources) | ((rank == sources) & (self.sources is None))
            needed = wanted & ~tried & ((count == sources) | (fewer & ~self.is_plain()))
            rows = self.rows(needed[level.index] & (level.rank > 0))
            if sources and len(rows):
                self._with_terms[growth, sources] = tried | needed
                self._terms_on(growth.hypothesis, level[rows], terms)
                self._elsewhere(growth.hypothesis, level[rows], terms)
        self._judge(growth, first)
        middle = len(ledger.entries)
        self._revisit(first)
        self.with_delays(first)
        self._judge(growth, middle)

    def enter_from(self, hypothesis: Hypothesis, start: Explanation, steps: int | None = None) -> None:
        self.ledger.add(hypothesis.fit(start.index, start.coordinates, start, steps), hypothesis, hypothesis.names)

    def _terms_on(self, ideal: Hypothesis, start: Explanation, terms: Sequence[ArrayTerm]) -> None:
        """Each term joins those before it. It is also fitted alone, where it helped or they did not fit."""
        together, is_large = start, ideal.manifold.outputs >= SMALLEST_ITERATED
        for number, term in enumerate(terms):
            hypothesis, before = ideal.with_terms(terms[: number + 1]), together
            if term.diagonal and is_large and ideal.manifold.combining is None and not self.fixed:
                # So many channels are dear to fit, and one look at the residual tells whether they could pay.
                excess = ideal.with_terms(terms[:number]).channel_excess(before)
                rows = self.rows(~before.fits | (excess > _CHANNEL_DEVIATIONS))
                if len(rows) == 0:
                    return
                start, before = start[rows], before[rows]
            together = self._joined(hypothesis, before, start)
            self.ledger.add(together, hypothesis, hypothesis.names)
            if number:
                self._afresh_if_untested(hypothesis, before, start)
            helped = together.score(together.dispersion) < before.score(together.dispersion) + RIVAL_COST / 2
            # On a large array, terms that fit by themselves cannot have mimicked the next one.
            rows = self.rows(helped & ~(before.fits & ~start.fits & is_large)) if number else start.index[:0]
            if len(rows):
                self.enter_from(ideal.with_terms([term]), start[rows])
        self._with_skews(ideal, start, terms, together)

    def _afresh_if_untested(self, hypothesis: Hypothesis, before: Explanation, ideal: Explanation) -> None:
        """On a tiny array the earlier terms can fit nearly anything, so that they fit says little against the last.
        Fit them all again from the ideal array, with no prior shrunk. Nothing tests that fit either, so it is entered
        only as a rival, which widens the bars.
        """
        manifold, sources = hypothesis.manifold, ideal.sources
        unknowns = sum(term.size for term in hypothesis.chain.terms[:-1]) + sources * manifold.chart.axes / 2
        if self.fixed or sources * (manifold.outputs - sources) - unknowns >= _TESTING_VALUES:
            return
        rows = self.rows(before.fits & ~ideal.fits)
        if len(rows):
            rival = hypothesis.fit(ideal.index[rows], ideal.coordinates[rows], ideal[rows])
            lead = (before[rows].score() + RIVAL_COST / 2 - rival.score()).clamp(min=0).nan_to_num(0, 0, 0)
            self.ledger.add(replace(rival, penalty=rival.penalty + lead), hypothesis, hypothesis.names)

    def _with_skews(
        self, ideal: Hypothesis, start: Explanation, terms: Sequence[ArrayTerm], together: Explanation
    ) -> None:
        """Where all the terms `together` leave much, the channels' phases may turn across the band."""
        if self.fixed or not (isinstance(terms[-1], GainsAndPhases) and terms[-1].is_wideband):
            return
        lost = ~together.fits & (together.excess_leak > _PROMISING_SHARE * start.excess_leak)
        rows = self.rows(lost & ~self.ledger.holds("fits")[start.index])
        if len(rows) == 0:
            return
        skewed = ideal.with_terms([*terms[:-1], GainsPhasesAndSkews(terms[-1].model)])
        trial = skewed.fit(start.index[rows], start.coordinates[rows], start[rows], _TRIAL_STEPS + 1)
        # Skews that are real remove most of what was left, and at once.
        trial = trial[self.rows(trial.excess_leak < _HOPEFUL_SHARE * together.excess_leak[rows])]
        if len(trial.index):
            self._enter_also_alone(skewed, skewed.fit(trial.index, trial.coordinates, trial))

    def _enter_also_alone(self, hypothesis: Hypothesis, explanation: Explanation) -> None:
        """Enter it. Where its other terms have shrunk away, they only stood in for the last, so fit that alone too."""
        self.ledger.add(explanation, hypothesis, hypothesis.names)
        *others, last = hypothesis.chain.terms
        own = explanation[self.rows(explanation.variances[:, : len(others)].sum(-1) < _NEGLIGIBLE_STD**2)]
        if others and len(own.index):
            alone = hypothesis.with_terms([last])
            self.ledger.add(alone.fit(own.index, own.coordinates), alone, alone.names)

    def _joined(self, hypothesis: Hypothesis, before: Explanation, ideal: Explanation) -> Explanation:
        """The fit of one more term than `before` has."""
        coordinates, earlier = hypothesis.afresh(before, ideal)
        # Where nothing is left to explain, the first steps show whether a term pays. It is finished if it wins.
        joined = hypothesis.fit(ideal.index, coordinates, earlier, None if self.fixed else _TRIAL_STEPS)
        if self.fixed:
            return joined
        # On a large array each step is dear, and a term that is right removes most of the misfit at once.
        hopeful = joined.excess_leak < _HOPEFUL_SHARE * before.excess_leak
        rows = self.rows(
            ~before.fits & ~joined.converged & (hopeful | (hypothesis.manifold.outputs < SMALLEST_ITERATED))
        )
        if len(rows):
            old = joined[rows]
            joined = put_rows(joined, rows, hypothesis.fit(old.index, old.coordinates, old))
        # Terms that trade off against the directions make a long and curved valley.
        promising = joined.excess_leak < _PROMISING_SHARE * ideal.excess_leak
        return hypothesis.continued(joined, promising & ~before.fits)

    def _elsewhere(self, ideal: Hypothesis, start: Explanation, terms: Sequence[ArrayTerm]) -> None:
        """On a small array with large errors, a side lobe can outdo a source. So where the terms leave a large misfit,
        start them again with each source in its second-best place.
        """
        is_small = ideal.manifold.outputs <= _SMALL_ARRAY and not ideal.manifold.chart.has_range
        if len(terms) < 2 or not is_small or self.fixed or not 1 < start.sources <= _MOST_MOVED:
            return
        hypothesis = ideal.with_terms(terms)
        for source in range(start.sources):
            closest = self.ledger.closest()
            lost = (self.ledger.figure("leak_share", closest) > _LOST_LEAK) & (self.ledger.figure("fits", closest) == 0)
            own = start[self.rows(lost[start.index])]
            if len(own.index):
                self.enter_from(hypothesis, ideal.fit(own.index, ideal.second_best(own, source)))

    def try_aliases(self, wanted: Tensor) -> None:
        """Enter the winners of the (B,) `wanted` captures again, with each source in turn in its second-best place."""
        for _, _, explanation, hypothesis in list(self.winners()):
            own = explanation[self.rows(wanted[explanation.index])]
            for source in range(min(own.sources, _MOST_MOVED) if len(own.index) else 0):
                moved = hypothesis.fit(own.index, hypothesis.second_best(own, source), own, _TRIAL_STEPS + 1)
                self.ledger.add(moved, hypothesis, hypothesis.names)

    def with_delays(self, first: int) -> None:
        """Where the channels' phases win, they may be those of delays, which tell less about the directions."""
        for _, _, old, hypothesis in list(self.winners(first)):
            terms = hypothesis.chain.terms
            if terms and isinstance(terms[-1], GainsAndPhases) and terms[-1].is_wideband:
                delayed = hypothesis.with_terms([*terms[:-1], GainsPhasesAndDelays(terms[-1].model)])
                self._enter_also_alone(delayed, delayed.fit(old.index, old.coordinates, old))

    def _revisit(self, first: int) -> None:
        """Terms can show a source to be a ghost, or uncover one, so look again where they have won."""
        ledger = self.ledger
        for number, rows, old, hypothesis in self.winners(first):
            new = hypothesis.rescanned(old, (old.weakest_db < old.power_db.amax(-1) - _GHOST_DB) | ~old.is_white)
            ledger.revise(number, put_rows(ledger.entries[number].explanation, rows, new))
            if self.sources is not None:
                continue
            if new.sources < self.most and not self._has_neighbour(hypothesis, new, +1):
                ledger.add(hypothesis.grown(new), hypothesis, hypothesis.names)
            weak = self.rows(new.weakest_db < new.power_db.amax(-1) - _GHOST_DB)
            if len(weak) and not self._has_neighbour(hypothesis, new, -1):
                ledger.add(hypothesis.pruned(new[weak]), hypothesis, hypothesis.names)

    def _has_neighbour(self, hypothesis: Hypothesis, explanation: Explanation, step: int) -> bool:
        """Whether the explanation was itself made from one with `step` more sources, so that going back is no use."""
        return any(
            entry.origin is hypothesis and entry.explanation.sources == explanation.sources + step
            for entry in self.ledger.entries
        )

    def _judge(self, growth: Growth, first: int) -> None:
        """Mark the entries from `first` on that overreach, against the ideal array's with the same count."""
        for number, entry in enumerate(self.ledger.entries[first:], first):
            explanation, ideal = entry.explanation, growth.levels.get(entry.explanation.sources)
            if ideal is not None:
                own = growth.rows_of(ideal)[explanation.index]
                marked = judged(entry.origin, explanation, ideal[own.clamp(min=0)])
                self.ledger.revise(number, select_rows(own >= 0, marked, explanation))

    def finish(self) -> None:
        """The search takes few steps with each explanation. Follow the winners to the end."""
        for number, rows, old, hypothesis in list(self.winners()):
            new = hypothesis.continued(old, ~old.converged)
            self.ledger.revise(number, put_rows(self.ledger.entries[number].explanation, rows, new))
