"""`joint` with every explanation competing: the route that each capture takes to its solution."""

import torch
from torch import Tensor

from torchcream._devices import indices_where
from torchcream._records import concatenate
from torchcream._tensors import rows_of
from torchcream.estimators.joint.call import Call
from torchcream.estimators.joint.outcome import Groups, Outcome
from torchcream.estimators.joint.paper import Paper, paper_fit
from torchcream.estimators.result import Start
from torchcream.fitting.count import count_and_floor
from torchcream.fitting.evidence import banded
from torchcream.fitting.evidence.beams import with_beams
from torchcream.fitting.evidence.explanation import Explanation, joined, ranked
from torchcream.fitting.evidence.menu import ERRORS, RANGE
from torchcream.fitting.evidence.ranks import TERM_COST
from torchcream.fitting.evidence.scanner import Scanner
from torchcream.fitting.evidence.search import Search, usual_rank
from torchcream.fitting.evidence.signal import factor_of, signal_of
from torchcream.fitting.subspace import Subspace, whitened_chunks
from torchcream.fitting.votes import TALKER_DENSITY, find_talkers, is_sparse

# Budgets. From this many channels on, the search is so dear that the paper's model is given the first try.
_PAPER_FIRST = 32
_MOST_TALKERS = 6
# Coherent sources share a vector, so the paper's model is tried with up to this many more than there are vectors.
_MOST_HIDDEN_SOURCES = 3


class Auto:
    """Solves a call for K `sources`, or for the number that the evidence gives."""

    def __init__(self, call: Call, sources: int | None, start: Start | None = None) -> None:
        self.call, self.sources, self.start, self.outcome = call, sources, start, Outcome(call)

    def solutions(self, subspace: Subspace | None = None) -> Groups:
        """`subspace` is that of the K sources, if it is at hand."""
        call, groups = self.call, self._talkers()
        call.drop_leakage()
        if call.tries_banded and call.manifold.outputs >= _PAPER_FIRST:
            groups += self._paper_first(subspace)
        is_left = call.every >= 0
        for index, _ in groups:
            is_left[index] = False
        index = indices_where(is_left) if groups else call.every
        if len(index):
            call.take_offsets(index[indices_where(call.offsets_in(index, thorough=True))])
            groups += self._searched(index)
        return groups

    def _paper_first(self, subspace: Subspace | None) -> Groups:
        """The captures on which the paper's model fits so plainly that the search could not beat it."""
        call, groups = self.call, []
        if self.sources is None:
            counts, is_flat = count_and_floor(call.manifold, call.snapshots, call.snapshot_count)
        else:
            counts, is_flat = torch.full_like(call.every, self.sources), call.every >= 0
        # The errors of a measured noise are rough too, and only the search allows for them.
        if call.manifold.model.noise is not None or (self.sources or 0) >= call.manifold.outputs:
            return []
        is_flat &= ~call.offsets_in(call.every, thorough=False)
        for sources in sorted(set((counts * is_flat).tolist()) - {0}):
            index = indices_where((counts == sources) & is_flat)
            own = (
                call.subspace(index, sources)
                if subspace is None
                else subspace[index]
                if len(index) < len(counts)
                else subspace
            )
            paper = paper_fit(call, index, sources, own, self.start)
            with torch.no_grad():
                signs = banded.is_beyond_terms(paper.problem, paper.fit)
                paper = paper.persisted(signs.any(-1))
                # The paper's coupling marks every source. If only one shows it, that may be noise.
                settled = signs.all(-1) & banded.is_well_tested(paper.problem, paper.fit)
                if not call.options.terms:
                    settled |= banded.is_plainly_ideal(paper.problem, paper.fit)
                if call.options.near_field is None and settled.any():
                    settled &= banded.curvature_gain(paper.problem, paper.fit) < 2 * TERM_COST
            if len(rows := indices_where(settled)):
                groups.append((index[rows], self.outcome.of_paper(paper.part(rows).persisted(rows >= 0))))
        return groups

    def _searched(self, index: Tensor) -> Groups:
        call = self.call
        factor, count = factor_of(rows_of(call.snapshots, index), call.manifold.whitener), call.counts[index]
        signal = signal_of(call.manifold, factor, count, call.noise_models, self.sources)
        with torch.no_grad():
            scanner = Scanner(call.menu, held_to_view=self.sources is not None)
            # A beam's vector has no gradient.
            signal = signal if call.options.gradients else with_beams(scanner, signal, factor, count, self.sources)
        search = Search(call.menu, signal, scanner, self.sources, call.stop)
        table = search.run(None if self.start is None else self.start[index]._coordinates(call.menu.near.chart))
        papers = self._papers(search, table, index) if call.tries_banded else []
        table = joined([table, *(paper.explanation(search.moves, index) for paper in papers)])
        return self.outcome.of_table(table, signal, index, papers)

    def _papers(self, search: Search, table: Explanation, index: Tensor) -> list[Paper]:
        """The paper's model, wherever the best explanation has something that could be standing in for it."""
        call, menu = self.call, self.call.menu
        rows = ranked(table.capture, table.score.masked_fill(table.count == 0, torch.inf), len(index), 1)[0][:, 0]
        best, rank = table[rows], usual_rank(search.signal)
        switches = best.switches & ~menu.required
        # On one subcarrier the channels can mimic any response.
        is_doubtful = best.is_rough | switches[:, ERRORS] | (switches.any(1) & (menu.errors.profiles.shape[1] == 1))
        is_doubtful |= (
            (best.count > rank) | (search.signal.rank > search.signal.clear).any(1) | (not search.signal.noise_known)
        )
        least = best.count if self.sources else rank.minimum(best.count)
        most = best.count.minimum(least + _MOST_HIDDEN_SOURCES) * is_doubtful
        papers = []
        for sources in range(max(1, int(least.min())), min(int(most.max()), call.manifold.outputs - 2) + 1):
            is_tried = (least <= sources) & (sources <= most)
            is_near = is_tried & switches[:, RANGE] & (best.count >= sources)
            for own, near in ((is_tried, False), (is_near, True)):
                if len(rows := indices_where(own)):
                    strongest = best.strengths[rows].sum(1).topk(min(sources, best.present.shape[2])).indices
                    places = best.coordinates[rows].take_along_dim(strongest[..., None], 1) if near else None
                    paper = paper_fit(
                        call, index[rows], sources, call.subspace(index[rows], sources), self.start, places
                    )
                    with torch.no_grad():
                        papers.append(
                            paper.persisted(
                                banded.is_beyond_terms(paper.problem, paper.fit).any(-1) | (best.leak_share[rows] > 0.1)
                            )
                        )
        return papers

    def _talkers(self) -> Groups:
        """The captures of speech in a room, which are settled by votes. Those pass no gradient, and see no range."""
        call, options = self.call, self.call.options
        is_raw = call.snapshot_count == call.snapshots.shape[-1]
        if (
            not (call.manifold.layout.is_sound and is_raw)
            or options.required
            or options.gradients
            or options.near_field
        ):
            return []
        index = indices_where(is_sparse(call.snapshots))
        if len(index) == 0:
            return []
        parts = whitened_chunks(call.snapshots[index], call.manifold.whitener)
        talkers = concatenate([find_talkers(call.manifold, part, self.sources or _MOST_TALKERS) for part in parts])
        counts = (
            (talkers.density > TALKER_DENSITY).sum(-1) if self.sources is None else torch.full_like(index, self.sources)
        )
        owns = {count: talkers.applies & (counts == count) for count in set(counts[talkers.applies].tolist())}
        return [(index[own], self.outcome.of_talkers(talkers[own], index[own], count)) for count, own in owns.items()]
