"""The search: each round makes every move from each capture's best explanation, and fits them all together."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import torch
from torch import Tensor

from torchcream._devices import indices_where
from torchcream.fitting.descent import Stopping
from torchcream.fitting.evidence.averaging import RIVAL_COST
from torchcream.fitting.evidence.explanation import Explanation, Guess, joined, ranked, trimmed
from torchcream.fitting.evidence.fit import fitted, unfitted
from torchcream.fitting.evidence.menu import ERRORS, RANGE, Menu
from torchcream.fitting.evidence.moves import Moves
from torchcream.fitting.evidence.score import USUAL_ERROR
from torchcream.fitting.evidence.signal import Signal

# Budgets: the steps of one fit, the rounds in which no count has grown, and the sources that are counted.
_MOST_STEPS, _MOST_ROUNDS, _MOST_SOURCES = 12, 6, 256
# Of several coherent sources, the second gains little before the others are there. So the search looks this many
# sources ahead of the best, while each takes this share of what is left, as one of five equal ones would.
_SOURCES_AHEAD, _WORTHWHILE_SHARE = 4, 0.2
# A source that is added is given up if it falls this far behind the explanation without it.
_UNPAID_COST = 12.0
# With less than this share of the signal left, no source is on a side lobe.
_ASTRAY_SHARE = 0.02


class Search:
    """For the B captures of a `signal`, with K `sources` if that is given."""

    def __init__(self, menu: Menu, signal: Signal, sources: int | None, stop: Stopping) -> None:
        self.menu, self.signal, self.sources, self.most_steps = menu, signal, sources, stop.max_iterations
        self.stop = replace(stop, max_iterations=min(stop.max_iterations, _MOST_STEPS))
        self.moves = Moves(menu, signal, held_to_view=sources is not None)
        self.every = torch.arange(len(signal.rank), device=signal.rank.device)

    @torch.no_grad()
    def run(self, start: Tensor | None = None) -> Explanation:
        """All the explanations that were tried. `start` is a (B, K, A) guess of the coordinates."""
        table = unfitted(self.menu, self.signal, self.moves.placed(self.every, 0 * self.every, 0, False))
        index = self.every if self.sources else indices_where(self.signal.rank.any(1))
        if len(index) == 0:
            return table
        newest = self._first(index, start)
        table, extra = joined([table, newest]), self._as_near(newest)
        is_done, rounds, most = table.count == 0, 0, 0
        while rounds < _MOST_ROUNDS:
            rows, scores = self._best(table)
            places = indices_where(~is_done[rows] & scores.isfinite())
            is_parent = torch.zeros_like(is_done).index_fill(0, rows[places], True)
            guesses = [*extra, *self._from(trimmed(table[rows[places]]), table)] if len(places) else []
            guesses = [replace(guess, to_beat=scores[guess.capture] + RIVAL_COST) for guess in guesses]
            guesses += self._grown(table, is_parent, len(newest.count), table.count[rows])
            if not sum(len(guess.count) for guess in guesses):
                break
            newest = self._fitted(joined(guesses), len(is_done))
            table, is_done, extra = joined([table, newest]), torch.cat([is_done | is_parent, newest.count < 0]), []
            rounds, most = rounds + (newest.present.shape[2] <= most), max(most, newest.present.shape[2])
        return table if self.sources is None else table[indices_where(table.count == self.sources)]

    def _best(self, table: Explanation) -> tuple[Tensor, Tensor]:
        """Each capture's best row that has sources, and its score."""
        rows, scores = ranked(table.capture, table.score.masked_fill(table.count == 0, torch.inf), len(self.every), 1)
        return rows[:, 0], scores[:, 0]

    def _fitted(self, guesses: Guess, first_line: int) -> Explanation:
        new_lines = first_line + torch.arange(len(guesses.count), device=guesses.count.device)
        guesses = replace(guesses, line=torch.where(guesses.line < 0, new_lines, guesses.line))
        return fitted(self.menu, self.signal, guesses, self.stop)

    def _first(self, index: Tensor, start: Tensor | None) -> Explanation:
        """The ideal array with as many sources as the signal has vectors, and then with K if that is given."""
        count = usual_rank(self.signal)[index].clamp(max=self.sources or _MOST_SOURCES)
        count = count if start is None else torch.full_like(count, start.shape[1])
        found = self._fitted(self.moves.placed(index, count, int(count.max()), self.menu.always[RANGE], start), 0)
        while self.sources and len(short := indices_where(found.count < self.sources)):
            grown = fitted(self.menu, self.signal, self.moves.added(found[short], must=True), self.stop)
            found = joined([found[indices_where(found.count == self.sources)], grown])
            found = found[self._best(found)[0]]
        return replace(found, line=found.capture, leak_before=0 * found.leak_before)

    def _as_near(self, roots: Explanation) -> list[Guess]:
        """A wavefront that is strongly curved has no direction from which a range could be found by steps."""
        is_lost = (roots.leak_share > USUAL_ERROR) & self.menu.allowed[RANGE] & ~self.menu.required[RANGE]
        is_lost &= roots.count < self.menu.manifold.outputs
        return _where(is_lost, roots, lambda own: self.moves.placed(own.capture, own.count, own.present.shape[2], True))

    def _from(self, parents: Explanation, table: Explanation) -> Iterator[Guess]:
        """Every move but that of one more source, where it could gain."""
        moves, clear = self.moves, self.signal.clear[parents.capture]
        switched = moves.switched(parents)
        yield switched[indices_where(~torch.isin(switched.key, table.key))]
        yield from _where(~parents.converged & (parents.iterations < self.most_steps), parents, Explanation.guess)
        is_astray = parents.leak_share > _ASTRAY_SHARE
        yield from _where(is_astray | self.menu.manifold.layout.can_alias, parents, moves.shifted)
        sources = parents.present.sum(-1)
        has_spare = ((sources > clear) & (sources > 1)).any(1)
        if clear.shape[1] > 1:
            is_partial = ((sources < parents.count[:, None]) & (clear > 0)).any(1)
            yield from _where(has_spare | is_partial | parents.is_rough, parents, moves.reselected)
        if self.sources is None:
            yield from _where((has_spare | parents.is_rough | is_astray) & (parents.count > 1), parents, moves.dropped)

    def _grown(self, table: Explanation, is_parent: Tensor, newest: int, best_count: Tensor) -> list[Guess]:
        """One more source for the parents, and for those of the `newest` rows that are on the way to more."""
        if self.sources is not None:
            return []
        is_new = torch.arange(len(is_parent), device=is_parent.device) >= len(is_parent) - newest
        is_ahead = is_new & (table.leak_share < (1 - _WORTHWHILE_SHARE) * table.leak_before)
        is_ahead &= table.count < best_count[table.capture] + _SOURCES_AHEAD
        has_free = (self.signal.clear[table.capture] > table.present.sum(-1)).any(1)
        wanted = (is_parent | is_ahead) & (has_free | (table.roughness > 0) | table.switches[:, ERRORS])
        return _where(
            wanted & (table.count < _MOST_SOURCES),
            table,
            lambda own: self.moves.added(replace(own, to_beat=own.score + _UNPAID_COST)),
        )


def usual_rank(signal: Signal) -> Tensor:
    """(B,) the rank that half of the subcarriers with any signal reach, and at least 1."""
    places = torch.arange(signal.weights.shape[-1] if signal.noise_known else 1, device=signal.clear.device)
    reached = (signal.clear[..., None] > places).sum(1)
    return ((2 * reached >= reached[:, :1]) & (reached > 0)).sum(-1).clamp(min=1)


def _where(wanted: Tensor, rows: Explanation, move: Callable[[Explanation], Guess]) -> list[Guess]:
    index = indices_where(wanted)
    return [move(trimmed(rows[index]))] if len(index) else []
