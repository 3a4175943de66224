"""The steps of the competition: each tries more explanations where the winner so far leaves room for them."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torchcream._devices import indices_where
from torchcream._records import put_rows, select_rows
from torchcream.fitting.evidence.explanation import Explanation
from torchcream.fitting.evidence.growth import Growth
from torchcream.fitting.evidence.hypothesis import Hypothesis
from torchcream.fitting.evidence.ledger import RIVAL_COST, Ledger
from torchcream.fitting.evidence.noise import WhiteNoise
from torchcream.model.terms.base import ArrayTerm

# Unequal noise can pass for a source that is up to about this far above the mean level at each element.
_NOISE_LIKE_DB = 3.0
# A ghost that stood in for an array's error falls at least this far below the others once the terms are fitted.
_GHOST_DB = 10.0


class Competition:
    """Fills a ledger. `sources` is K if it is given; otherwise `hint` is the (B,) count of the large eigenvalues."""

    def __init__(self, ledger: Ledger, sources: int | None, hint: Tensor, most: int, fixed: bool) -> None:
        self.ledger, self.sources, self.most, self.fixed = ledger, sources, most, fixed
        self.hint = hint.clamp(1, most)
        self._with_terms: dict[tuple[Hypothesis, int], Tensor] = {}

    def rows(self, wanted: Tensor) -> Tensor:
        return indices_where(wanted, self.fixed)

    def winners(self, first: int = 0) -> Iterator[tuple[int, Tensor, Explanation, Hypothesis]]:
        """Each entry with sources from `first` on, where it wins: its number, those rows, and its hypothesis.

        Entries that are added meanwhile are visited too. With fixed iterations, none is looked at twice.
        """
        number = first
        while number < len(self.ledger.entries) and not self.fixed:
            entry = self.ledger.entries[number]
            if entry.explanation.sources and isinstance(entry.origin, Hypothesis):
                rows = self.rows((self.ledger.winner() == number)[entry.explanation.index])
                if len(rows):
                    yield number, rows, entry.explanation[rows], entry.origin
            number += 1

    def could_be_near(self) -> Tensor:
        """(B,) whether the winner misfits, has coherent sources, or would gain from a range to first order."""
        ledger = self.ledger
        doubtful = ~ledger.holds("fits") | (ledger.figure("rank") < ledger.figure("sources"))
        for _, _, explanation, hypothesis in self.winners():
            doubtful[explanation.index] |= hypothesis.range_gain(explanation) > RIVAL_COST
        return doubtful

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
            growth.exactly(index, self.sources, guess, persist=not self.fixed)
        else:
            growth.begin(index)
            growth.extend(self.hint, self.hint)
        return growth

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
        """Fit the terms for the (B,) `wanted` captures, at the winner's count and at the hinted one."""
        ledger = self.ledger
        count, first = ledger.figure("sources"), len(ledger.entries)
        for sources, level in growth.levels.items() if terms else ():
            tried = self._with_terms.get((growth.hypothesis, sources), wanted & ~wanted)
            needed = wanted & ~tried & ((count == sources) | ((self.hint == sources) & ~ledger.holds("fits")))
            rows = self.rows(needed[level.index] & (level.rank > 0))
            if sources and len(rows):
                self._with_terms[growth.hypothesis, sources] = tried | needed
                self._terms_on(growth.hypothesis, level[rows], terms)
        self._revisit(first)

    def _terms_on(self, ideal: Hypothesis, start: Explanation, terms: Sequence[ArrayTerm]) -> None:
        """Each term joins those before it. It is also fitted alone, where it helped or they did not fit."""
        together = start
        for number, term in enumerate(terms):
            hypothesis = ideal.with_terms(terms[: number + 1])
            before, together = together, hypothesis.fit(start.index, together.coordinates, together)
            self.ledger.add(together, hypothesis, hypothesis.names)
            helped = together.score(together.dispersion) < before.score(together.dispersion) + RIVAL_COST / 2
            rows = self.rows(helped) if number else start.index[:0]
            if len(rows):
                alone = ideal.with_terms([term])
                self.ledger.add(alone.fit(start.index[rows], start.coordinates[rows], start[rows]), alone, alone.names)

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

    def finish(self) -> None:
        """The search takes few steps with each explanation. Follow the winners to the end."""
        for number, rows, old, hypothesis in list(self.winners()):
            going = self.rows(~old.converged)
            if len(going):
                old, whole = old[going], self.ledger.entries[number].explanation
                new = hypothesis.fit(old.index, old.coordinates, old, brief=False)
                better = new.score(new.dispersion) < old.score(new.dispersion) + RIVAL_COST
                self.ledger.revise(number, put_rows(whole, rows[going], select_rows(better, new, old)))
