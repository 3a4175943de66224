"""The search: each round makes every move from each capture's best explanation, and fits them all together."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchcream._devices import indices_where
from torchcream.fitting.descent import Stopping
from torchcream.fitting.evidence.averaging import margin, standings_of
from torchcream.fitting.evidence.explanation import Explanation, Guess, best_rows, joined, wanted, with_room
from torchcream.fitting.evidence.fit import fitted, unfitted
from torchcream.fitting.evidence.menu import ERRORS
from torchcream.fitting.evidence.moves import MOST_SOURCES, Moves
from torchcream.fitting.evidence.starts import ARRAY_SHARE, WORTHWHILE_SHARE, first_explanations

# Budgets: the steps of one round, and the rounds in which no count has grown.
_STEPS, _MOST_ROUNDS = 6, 5
# A new best that gains less than this is no more than a copy of the last.
_WORTH_A_ROUND = 1.0
# Of several coherent sources, the second gains little before the others are there. So the search looks this many
# sources ahead of the best.
_SOURCES_AHEAD = 4
# A source that is added is given up if it falls this far behind the explanation without it.
_UNPAID_COST = 12.0
# With less than this share of the signal left, no source is on a side lobe.
_ASTRAY_SHARE = 0.02
# A term or a source that leaves less than this share of the misfit has found something.
_USEFUL_SHARE = 0.5


class Search:
    """For the B captures of the `moves`, with K `sources` if that is given."""

    def __init__(self, moves: Moves, sources: int | None, stop: Stopping) -> None:
        self.moves, self.menu, self.signal, self.sources, self.stop = moves, moves.menu, moves.signal, sources, stop
        self.every = torch.arange(len(self.signal), device=self.signal.rank.device)

    @torch.no_grad()
    def run(self, start: Tensor | None = None) -> Explanation:
        """All the explanations that were tried. `start` is a (B, K, A) guess of the coordinates."""
        index = self.every if self.sources else indices_where(self.signal.rank.any(1))
        table = unfitted(self.menu, self.signal, self.moves.placed(self.every, 0 * self.every, 0, False))
        if len(index) == 0:
            return table
        newest = first_explanations(self.moves, index, self.sources, start, self.stop)
        table = joined([table, newest])
        best, is_parent = self.best(table), table.count > 0
        moved_from, rounds, most = torch.full_like(self.signal.freedom, torch.inf), 0, 0
        while rounds < _MOST_ROUNDS:
            moves, is_sure = self._moves(table, best, is_parent, len(newest))
            if not moves or len(guesses := wanted(moves)) == 0:
                break
            # A parent that had a sure switch has its other moves later, if it is still the best.
            moved_from = torch.where(is_parent[best], table.score[best], moved_from).masked_fill(is_sure, torch.inf)
            newest = self._raced(guesses, table, best)
            table = _with_successors(table, newest)
            best = self.best(table)
            is_parent = _marks(table, best) & (table.score < moved_from[table.capture] - _WORTH_A_ROUND)
            is_parent &= table.count > 0
            rounds, most = rounds + (newest.present.shape[2] <= most), max(most, newest.present.shape[2])
        return self._finished(table if self.sources is None else table[indices_where(table.count == self.sources)])

    def best(self, table: Explanation, among: Tensor | bool = True) -> Tensor:
        """(B,) each capture's best row that has sources and is `among` those marked, if it has such a row."""
        return best_rows(table.capture, torch.where((table.count > 0) & among, table.score, torch.inf), len(self.every))

    def _moves(self, table: Explanation, best: Tensor, is_parent: Tensor, newest: int) -> tuple[list[Guess], Tensor]:
        """Those of one round, and (B,) whether a switch promises so much that lesser moves wait for it."""
        table, leader, moves = replace(table, to_beat=table.score), best[table.capture], self.moves
        is_new = torch.arange(len(table), device=best.device) >= len(table) - newest
        has_errors, has_terms = table.switches[:, ERRORS], table.switches[:, :ERRORS].any(1)
        is_alike = (table.count == table.count[leader]) & ~has_errors & (table.count > 0)
        # Beside the best, two rows matter: the best of as many sources without errors, and the same without terms.
        is_smooth = _marks(table, self.best(table, is_alike)) & is_alike
        plain = self.best(table, is_alike & ~has_terms)
        is_plain = _marks(table, plain) & is_alike & ~has_terms

        guesses, is_sure, tried = [], self.every < 0, table.key
        if (parents := _chosen(table, is_parent)[0]) is not None:
            switched, sure = moves.switched(parents, tried)
            guesses, is_sure = [switched], is_sure.index_put((parents.capture,), sure, accumulate=True)
            tried = torch.cat([tried, switched.key.masked_fill(switched.to_beat == -torch.inf, -1)])
        is_parent = is_parent & ~is_sure[table.capture]
        # The errors are tried beside useful terms, and alone as their rival, once those have got as far as they can.
        is_useful = (
            is_smooth & table.is_finished & (table.leak_share < _USEFUL_SHARE * table.leak_share[plain[table.capture]])
        )
        is_rival = (is_useful | (is_plain & has_terms[leader])) & moves.may_be_rough(table) & ~is_sure[table.capture]
        is_rival &= ~torch.isin(table.key + 2 ** (self.menu.size + ERRORS), tried)
        # A fit gets a second round, and more only while it leads.
        is_first = ~torch.isin(table.key, table.key.masked_fill(table.score.isfinite(), -1))
        is_going = is_new & ~table.is_finished & (is_first | is_smooth | _marks(table, best))

        wishes = {Explanation.guess: is_going, moves.with_errors: is_rival & ~is_parent}
        wishes |= self._moves_of_sources(
            table, is_parent, is_new & (table.count < table.count[leader] + _SOURCES_AHEAD)
        )
        chosen = zip(wishes, _chosen(table, *wishes.values()), strict=True)
        return guesses + [move(rows) for move, rows in chosen if rows is not None], is_sure

    def _moves_of_sources(
        self, table: Explanation, is_parent: Tensor, may_go_ahead: Tensor
    ) -> dict[Callable[[Explanation], Guess], Tensor]:
        """Each move, and the (n,) rows from which it could gain."""
        moves, clear, sources = self.moves, self.signal.clear[table.capture], table.present.sum(-1)
        is_astray, has_spare = table.leak_share > _ASTRAY_SHARE, ((sources > clear) & (sources > 1)).any(1)
        is_partial = ((sources < table.count[:, None]) & (clear > 0)).any(1)
        wishes: dict[Callable[[Explanation], Guess], Tensor] = {
            moves.shifted: is_parent & (is_astray | self.menu.manifold.layout.can_alias),
            moves.reassigned: is_parent & (has_spare | is_partial | table.is_rough) & (clear.shape[1] > 1),
        }
        if self.sources is not None:
            return wishes
        has_errors, has_terms = table.switches[:, ERRORS], table.switches[:, :ERRORS].any(1)
        is_echoing = has_spare & (2 * (sources > clear).sum(1) > (clear > 0).sum(1))
        # Where only an array's errors may be left, any source takes a little by chance.
        may_leave = torch.where(table.leak_before > ARRAY_SHARE, 1 - WORTHWHILE_SHARE, _USEFUL_SHARE)
        is_ahead = may_go_ahead & ~has_errors & (table.leak_share < may_leave * table.leak_before)
        has_room = (clear > sources).any(1) | (table.roughness > 0) | has_errors
        return wishes | {
            moves.dropped: is_parent & (has_spare | table.is_rough | is_astray) & (table.count > 1),
            moves.traded: is_parent & is_echoing & ~has_terms & bool(self.menu.terms),
            moves.added: (is_parent | is_ahead) & has_room & (table.count < MOST_SOURCES),
        }

    def _raced(self, guesses: Guess, table: Explanation, best: Tensor) -> Explanation:
        """A guess is given up if it cannot come near its parent, or unless it adds a source, near the best."""
        new_lines = table.line.max() + 1 + torch.arange(len(guesses), device=best.device)
        near_enough = guesses.to_beat.minimum(table.score[best[guesses.capture]]) + margin(guesses)
        to_beat = torch.where(guesses.leak_before > 0, guesses.to_beat + _UNPAID_COST, near_enough)
        guesses = replace(guesses, line=torch.where(guesses.line < 0, new_lines, guesses.line), to_beat=to_beat)
        return fitted(self.menu, self.signal, guesses, self.stop.at_most(_STEPS))

    def _finished(self, table: Explanation) -> Explanation:
        """With each winner that has not converged fitted to the end."""
        winners = standings_of(table, self.menu, self.signal).rows[:, 0]
        if (rows := _chosen(table, _marks(table, winners) & ~table.converged)[0]) is None:
            return table
        guesses = replace(rows.guess(), to_beat=torch.full_like(rows.score, torch.inf))
        return _with_successors(table, fitted(self.menu, self.signal, guesses, self.stop.at_most(4 * _STEPS)))


def _with_successors(table: Explanation, newest: Explanation) -> Explanation:
    """A row that has been fitted on gives way to its successor."""
    return joined([replace(table, score=table.score.masked_fill(torch.isin(table.key, newest.key), torch.inf)), newest])


def _marks(table: Explanation, rows: Tensor) -> Tensor:
    """(n,) for the (B,) `rows`, one of each capture."""
    return rows[table.capture] == torch.arange(len(table), device=rows.device)


def _chosen(table: Explanation, *marks: Tensor) -> list[Explanation | None]:
    """The rows of each of the (n,) marks, or None. The host waits for all of them at once."""
    counts = (torch.stack(marks) * table.count).numpy(force=True)
    return [
        with_room(table[torch.as_tensor(own.nonzero()[0], device=table.count.device)], own.max()) if own.any() else None
        for own in counts
    ]
