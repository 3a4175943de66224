"""`joint` with every explanation competing: which captures are settled early, and which go through it all."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchcream._devices import indices_where
from torchcream._records import concatenate, put_rows, select_rows
from torchcream.estimators.joint.call import Call
from torchcream.estimators.joint.outcome import Outcome
from torchcream.estimators.joint.schedule import Schedule
from torchcream.estimators.joint.scouting import scout_step, scouted
from torchcream.estimators.result import Solution, Start
from torchcream.fitting.count import count_and_floor
from torchcream.fitting.evidence.banded import BandedOrigin
from torchcream.fitting.evidence.samples import Samples
from torchcream.fitting.subspace import SMALLEST_ITERATED, Subspace, whitened_chunks
from torchcream.fitting.votes import TALKER_DENSITY, find_talkers, is_sparse

_MOST_TALKERS = 6

Groups = list[tuple[Tensor, Solution]]
"""Indices of captures, and their solution."""


class Auto:
    """Solves a call.

    The paper's model goes first. Where it fits with coefficients that jump from one subcarrier to the next, no
    smooth term can compete, and the capture is settled. The others go through the whole competition.
    """

    def __init__(self, call: Call, near_field: bool | None, gradients: bool) -> None:
        self.call, self._options = call, (near_field, gradients)
        self.outcome = Outcome(call, near_field, gradients)

    def with_sources(self, sources: int, subspace: Subspace, start: Start | None) -> Solution:
        """With K given, and its subspace."""
        call = self.call
        subspace = call.subspace(call.every, sources) if call.is_changed else subspace
        guess = (None, None) if start is None else (start._coordinates(call.manifold.chart), start.coupling)
        banded, settled = call.banded(call.manifold, call.every, sources, subspace, *guess)
        rest = indices_where(~settled, call.stop.fixed)
        if len(rest) == 0:
            return self.outcome.of_banded(banded, call.every)
        solution = self.outcome.blank(sources)
        done = indices_where(settled, call.stop.fixed)
        if len(done):
            solution = put_rows(solution, done, self.outcome.of_banded(banded, done))
        for index, found in self._talkers(sources):
            solution, settled = put_rows(solution, index, found), settled.index_fill(0, index, True)
            rest = indices_where(~settled)
        if len(rest) == 0:
            return solution
        # With K given, the subspace of a large array holds all that matters, at a small part of the cost.
        small = call.manifold.outputs < SMALLEST_ITERATED or self.outcome.exact or not subspace.noise_known
        samples = call.samples(rest) if small else Samples.of_subspace(subspace[rest], self.outcome.counts[rest])
        for index, found, wins in self._winners(rest, samples, sources, torch.full_like(rest, sources), [banded]):
            solution = put_rows(solution, index, select_rows(wins & ~settled[index], found, solution[index]))
        return solution

    def counting(self) -> Groups:
        """With the count left to the evidence. The eigenvalues only say where to look."""
        call = self.call
        hint, flat = count_and_floor(call.manifold, call.snapshots, call.snapshot_count)
        groups, origins, settled = self._talkers(None), [], call.every < 0
        for index, _ in groups:
            settled[index] = True
        for sources in sorted(set(hint.tolist()) - {0}) if not call.is_sound else ():
            index = indices_where(hint == sources)
            banded, fits = call.banded(call.manifold, index, sources, call.subspace(index, sources))
            origins.append(banded)
            # The banded fit tests only the signal subspace, so the eigenvalues must vouch for the rest.
            fits = fits & flat[index]
            settled[index], done = fits, indices_where(fits)
            if len(done):
                groups.append((index[done], self.outcome.of_banded(banded, done)))
        rest = indices_where(~settled)
        if call.finds_more_offsets(rest):
            return Auto(call, *self._options).counting()
        if len(rest):
            winners = self._winners(rest, call.samples(rest), None, hint[rest], origins)
            groups += [(index[wins], found[wins]) for index, found, wins in winners if wins.any()]
        return groups

    def _winners(
        self, index: Tensor, samples: Samples, sources: int | None, hint: Tensor, banded: list[BandedOrigin]
    ) -> Iterator[tuple[Tensor, Solution, Tensor]]:
        """Hold the competition on the captures `index`. The results are those of `Outcome.of_winners`."""
        if scout_step(self.call) > 1:
            ledger, settled = scouted(self.call, index, samples, sources, hint)
            is_settled = torch.zeros_like(self.call.offsets).index_copy(0, index, settled)
            rest = indices_where(~settled)
            if len(rest) < len(index):
                for own, found, wins in self.outcome.of_winners(ledger, index):
                    yield own, found, wins & is_settled[own]
            index, samples, hint = index[rest], samples[rest], hint[rest]
        if len(index):
            yield from self.outcome.of_winners(Schedule(self.call, index, samples, sources, hint).run(banded), index)

    def _talkers(self, sources: int | None) -> Groups:
        """The captures of speech in a room, which are settled by votes. Those pass no gradient, and see no range."""
        call = self.call
        raw = call.snapshot_count == call.snapshots.shape[-1] and not (call.stop.fixed or call.snapshots.is_meta)
        if not (call.is_sound and raw) or call.physical or self.outcome.gradients or call.manifold.chart.has_range:
            return []
        index = indices_where(is_sparse(call.snapshots))
        if len(index) == 0:
            return []
        parts = whitened_chunks(call.snapshots[index], call.manifold.whitener)
        talkers = concatenate([find_talkers(call.manifold, part, sources or _MOST_TALKERS) for part in parts])
        counts = (talkers.density > TALKER_DENSITY).sum(-1) if sources is None else torch.full_like(index, sources)
        owns = {count: talkers.applies & (counts == count) for count in set(counts[talkers.applies].tolist())}
        return [(index[own], self.outcome.of_talkers(talkers[own], index[own], count)) for count, own in owns.items()]
