"""Adding sources one at a time, under one hypothesis."""

import torch
from torch import Tensor

from torchcream._devices import indices_where
from torchcream._records import concatenate
from torchcream.fitting.evidence.explanation import Explanation
from torchcream.fitting.evidence.hypothesis import COLLAPSED_DB, Hypothesis
from torchcream.fitting.evidence.ledger import Ledger

# Sources are added until this many in a row have not paid. One is not enough: of three coherent sources, the second
# gains little before the third is there.
_MOST_UNPAID = 2
# It goes on for up to this many while each takes this much of what is left, as one of four equal sources would.
_MOST_UNPAID_IF_WORTHWHILE, _WORTHWHILE_DB = 4, 0.7
# An explanation that fits leaves noise. Another can undercut its cost by chance, but by no more than about this.
_CHANCE_GAIN = 10.0


class Growth:
    """The explanations with each count of sources, for some captures of a ledger. It can pause, and go on later."""

    def __init__(self, ledger: Ledger, hypothesis: Hypothesis) -> None:
        self.ledger, self.hypothesis = ledger, hypothesis
        self.levels: dict[int, Explanation] = {}
        self._reached = torch.full_like(ledger.every, -1)
        self._paid, self._tempered_paid = torch.zeros_like(ledger.every), torch.zeros_like(ledger.every)
        self._best = ledger.every.double() + torch.inf
        self._worthwhile = ledger.every >= 0

    def _enter(self, explanation: Explanation) -> None:
        sources = explanation.sources
        level = concatenate([self.levels[sources], explanation] if sources in self.levels else [explanation])
        self.levels[sources] = level[level.index.argsort()]
        self._reached[explanation.index] = sources
        self.ledger.add(explanation, self.hypothesis, self.hypothesis.names)

    def rows_of(self, level: Explanation) -> Tensor:
        """(B,) each capture's row in a level, or −1."""
        return torch.full_like(self._reached, -1).index_copy(0, level.index, self.ledger.every[: len(level.index)])

    def exactly(self, index: Tensor, sources: int, guess: Tensor | None) -> None:
        """K sources from a (b, K, A) guess, or else added one at a time."""
        self._enter(self._built(index, sources) if guess is None else self.hypothesis.fit(index, guess))

    def _built(self, index: Tensor, sources: int) -> Explanation:
        built = self.hypothesis.without_sources(index)
        for _ in range(sources):
            built = self.hypothesis.grown(built, optional=False)
        return self.hypothesis.rescanned(built)

    def begin(self, index: Tensor) -> None:
        self._enter(self.hypothesis.without_sources(index))
        self._best[index] = self.levels[0].score()

    def extend(self, least: Tensor, most: Tensor, independent: bool = False) -> None:
        """Go on to the (B,) `least` count unless noise is all that is left, and towards `most` while there is hope.

        With `independent`, it goes on only while each new source pays and raises the rank.
        """
        sources = 0
        while sources in self.levels:
            level = self.levels[sources]
            wanted = (self._reached == sources) & (sources < most) & self._is_hopeful(level, least)
            if independent:
                rank = torch.zeros_like(least).index_copy(0, level.index, level.rank)
                wanted &= (rank == sources) & (self._tempered_paid == sources)
            rows = indices_where(wanted[level.index])
            if len(rows):
                self._add_one(level[rows], least)
            sources += 1

    def _is_hopeful(self, level: Explanation, least: Tensor) -> Tensor:
        """(B,). More sources only cost more, so they cannot beat a winner that fits and is charged less."""
        ledger, sources = self.ledger, level.sources

        def spread(values: Tensor) -> Tensor:
            return values.new_zeros(len(least)).index_copy(0, level.index, values)

        charges, fits = spread(level.charges), spread(level.fits & level.tests_noise)
        beaten = (
            ledger.holds("fits") & (charges > ledger.figure("charges") + _CHANCE_GAIN) & (ledger.figure("rank") > 0)
        )
        beaten &= ~ledger.won_by(self.hypothesis) | fits
        patience = torch.where(self._worthwhile, _MOST_UNPAID_IF_WORTHWHILE, _MOST_UNPAID)
        unpaid, cluttered = sources - self._paid, sources - self._tempered_paid
        done = (unpaid >= patience) | ((unpaid > 0) & fits) | spread(level.cancellation_db > COLLAPSED_DB)
        return ~done & ~beaten & ((sources < least) | (cluttered < patience))

    def _add_one(self, last: Explanation, least: Tensor) -> None:
        new, index = self.hypothesis.grown(last), last.index
        # Sources that are still missing pull the others aside, so moving them pays only near the end.
        ready = (new.sources >= least[index]) & (new.sources <= least[index] + _MOST_UNPAID)
        new = self.hypothesis.rescanned(new, ready)
        self._enter(new)
        pays = new.score(new.dispersion) < last.score(new.dispersion)
        self._paid[index] = torch.where(new.score() < self._best[index], new.sources, self._paid[index])
        self._tempered_paid[index] = torch.where(pays, new.sources, self._tempered_paid[index])
        self._best[index] = torch.minimum(self._best[index], new.score())
        self._worthwhile[index] = last.noise_db - new.noise_db > _WORTHWHILE_DB
