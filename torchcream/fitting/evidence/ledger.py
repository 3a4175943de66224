"""The explanations that have been tried, and the choice among them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchcream.fitting.evidence.explanation import Explanation

RIVAL_COST = 3.0
"""An explanation within this of the winner's score, and so at least a twentieth as probable, is a rival."""
# What physical coupling or a receiver leaves after its terms is far below this share of the signal.
_LARGE_LEAK = 0.003
# Where even the closest explanation leaves more than noise, what is left is mostly made of plane waves too: a room's
# echoes, or the sky. Tempering takes it for shapeless, so each source more or fewer than the clear eigenvalues show
# pays this on top. The echoes in an office gain up to 3.
_CLUTTER_COST = 10.0
# With one or two snapshots, nothing tells a further source from an error of the array. Those of patches gain up to 30.
_POOLED_CLUTTER_COST = 40.0
# Clutter that holds this share of the signal has peaks of its own, which pass for sources.
_CLUTTERED_LEAK = 0.1
_FIGURES = (
    "cost",
    "penalty",
    "charges",
    "dispersion",
    "fits",
    "is_white",
    "is_faint",
    "pooled",
    "variance",
    "rank",
    "leak",
    "leak_share",
    "misfit",
    "loud_subcarriers",
    "subcarriers",
    "unevenness",
    "weakest_db",
    "sources",
    "terms",
    "gain_error",
    "phase_error",
    "overreaches",
    "has_range",
    "has_channels",
)


@dataclass(frozen=True)
class Entry:
    explanation: Explanation
    origin: Any
    """What made it: a `Hypothesis`, or the banded fit."""
    names: Sequence[str]
    """Of its terms and its model of the noise."""
    is_fallback: bool = False


class Ledger:
    """For a batch of B captures. Each entry covers some of them."""

    def __init__(self, batch: int, device: torch.device, clear_sources: Tensor | None = None) -> None:
        """`clear_sources` is the (B,) count of the eigenvalues that stand clear of the rest."""
        self._clear_sources = clear_sources
        self.every = torch.arange(batch, device=device)
        self.entries: list[Entry] = []
        self._figures = torch.zeros(len(_FIGURES), batch, 0, dtype=torch.float64, device=device)

    def add(self, explanation: Explanation, origin: Any, names: Sequence[str], is_fallback: bool = False) -> None:
        self.entries.append(Entry(explanation, origin, names, is_fallback))
        self._figures = torch.cat([self._figures, self._column(explanation)[..., None]], -1)

    def revise(self, number: int, explanation: Explanation) -> None:
        self.entries[number] = replace(self.entries[number], explanation=explanation)
        self._figures[..., number] = self._column(explanation)

    def _column(self, explanation: Explanation) -> Tensor:
        """(figures, B). Where the explanation was not tried, its penalty is infinite."""
        column = self._figures.new_zeros(len(_FIGURES), len(self.every))
        column[_FIGURES.index("penalty")] = torch.inf
        ones = torch.ones_like(explanation.cost)
        return column.index_copy(1, explanation.index, torch.stack([ones * getattr(explanation, n) for n in _FIGURES]))

    def require(self, name: str) -> None:
        """Rule out the explanations with sources that lack a term, wherever one that has it was tried."""
        has_term = self._marks([name in entry.names for entry in self.entries])
        tried = (self.scores().isfinite() & has_term).any(1, keepdim=True)
        self._all("penalty").masked_fill_(tried & ~has_term & (self._all("sources") > 0), torch.inf)
        self.entries = [replace(entry, is_fallback=False) for entry in self.entries]

    def _marks(self, flags: list[bool]) -> Tensor:
        return torch.tensor(flags, device=self.every.device)

    def _all(self, name: str) -> Tensor:
        return self._figures[_FIGURES.index(name)]

    def figure(self, name: str, chosen: Tensor | None = None) -> Tensor:
        """(B,) a figure of each capture's `chosen` entry, by default the winner."""
        return self._all(name).gather(1, (self.winner() if chosen is None else chosen)[:, None])[:, 0]

    def holds(self, name: str) -> Tensor:
        """(B,) a flag of each capture's winner."""
        return self.figure(name) > 0

    def scores(self, tempered: bool = True) -> Tensor:
        """(B, entries) negative logarithms of the evidence; infinite where an entry was not tried."""
        cost = self._all("cost")
        if tempered:
            closest = self.closest()
            cost = cost / self.figure("dispersion", closest)[:, None]
            if self._clear_sources is not None:
                unclear = (self._all("sources") - self._clear_sources[:, None]).abs()
                price = torch.where(self.figure("pooled", closest) > 0, _POOLED_CLUTTER_COST, _CLUTTER_COST)
                cost = cost + price[:, None] * unclear * (1 - self.figure("is_white", closest))[:, None]
        # What overreaches and still misfits has explained nothing.
        cost = cost.masked_fill(self.overreaching() & (self._all("fits") == 0), torch.inf)
        return (cost + self._all("penalty")).nan_to_num(torch.inf, torch.inf, torch.inf)

    def best_unjudged(self, sources: int) -> Tensor:
        """(B,) the entry with K sources that has the best evidence, whether or not it overreaches."""
        scores = (self._all("cost") + self._all("penalty")).nan_to_num(torch.inf, torch.inf, torch.inf)
        return scores.masked_fill(self._all("sources") != sources, torch.inf).argmin(1)

    def closest(self) -> Tensor:
        """(B,) the entry with the best evidence, if the likelihood is taken at its word."""
        return self.scores(tempered=False).argmin(1)

    def dispersion(self) -> Tensor:
        """(B,) how far the likelihood overstates, judged by what even the closest explanation leaves.

        A room's echoes, or an array that no term describes, repeat in every snapshot. The likelihood counts them T
        times over, and would buy any number of sources and terms with that. So every cost is divided by this.
        """
        return self.figure("dispersion", self.closest())

    def winner(self) -> Tensor:
        """(B,) the entry with the best evidence."""
        return self.scores().argmin(1)

    def won_by(self, origin: Any, with_terms: bool = True) -> Tensor:
        """(B,) whether the winner comes from `origin`; or the winner among those without array terms."""
        scores = self.scores()
        if not with_terms:
            has_terms = [entry.explanation.terms > 0 or "banded" in entry.names for entry in self.entries]
            scores = scores.masked_fill(self._marks(has_terms), torch.inf)
        return self._marks([entry.origin is origin for entry in self.entries])[scores.argmin(1)]

    def is_far_from_fitting(self) -> Tensor:
        """(B,) whether the winner misfits, and by enough that it may have missed a source altogether."""
        return ~self.holds("fits") & (self.figure("leak_share") > _LARGE_LEAK)

    def clear_sources(self) -> Tensor | None:
        """(B,) how many of the winner's sources stand clear of clutter: all, where there is little."""
        if self._clear_sources is None:
            return None
        cluttered = ~self.holds("is_white") & (self.figure("leak_share") > _CLUTTERED_LEAK)
        return torch.where(cluttered, self._clear_sources, self.figure("sources").long())

    def overreaching(self) -> Tensor:
        """(B, entries)."""
        return self._all("overreaches") > 0

    def choice(self) -> tuple[Tensor, Tensor]:
        """(B,) the entry to report, and whether that is only the strongest direction in data that it does not explain.

        That is the winner, with four exceptions. One that overreaches gives way to the best with as many sources
        that does not. One that misfits gives way to the simple fit, if that promises the smaller error. A fallback
        takes over where the ideal array's sources are too faint for the likelihood. And no source is no answer where
        the data are not noise.
        """
        winner, faint = self.winner(), self.holds("is_faint") & ~self.holds("terms")
        single = self.scores().masked_fill(self._all("sources") != 1, torch.inf)
        unexplained = ~self.holds("sources") & ~self.holds("fits") & single.amin(1).isfinite()
        same = self._all("sources") == self.figure("sources")[:, None]
        believed = self.scores().masked_fill(~same | self.overreaching(), torch.inf)
        modest = believed.min(1)
        # The paper's model has freedom enough for any coupling, so where it fits, it beats the remnants of the terms.
        banded = believed.masked_fill(~self._marks(["banded" in e.names for e in self.entries]), torch.inf).min(1)
        rescued = self.holds("overreaches") & banded.values.isfinite() & (self.figure("fits", banded.indices) > 0)
        rescued &= self.figure("has_channels", modest.indices) > 0
        winner = torch.where(modest.values.isfinite(), modest.indices, winner)
        winner = torch.where(rescued, banded.indices, winner)
        simple = believed.masked_fill(self._marks([len(e.names) > 0 for e in self.entries]), torch.inf)
        # Among these, a range must pay against their own misfit, and not that of a better explanation.
        closest = simple.argmin(1)
        tempered = self._all("cost") / self.figure("dispersion", closest)[:, None] + self._all("penalty")
        simplest = torch.where(simple.isfinite(), tempered, torch.inf).min(1)
        sharper = (self.figure("variance", simplest.indices) < self.figure("variance", winner)) | (winner == closest)
        gives_way = simplest.values.isfinite() & sharper & (self.figure("fits", winner) == 0)
        winner = torch.where(gives_way, simplest.indices, winner)
        for number, entry in enumerate(self.entries):
            if entry.is_fallback:
                covered = torch.zeros_like(faint).index_fill(0, entry.explanation.index, True)
                winner = torch.where(faint & covered, number, winner)
        return torch.where(unexplained, single.argmin(1), winner), unexplained
