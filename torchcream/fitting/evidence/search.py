"""The search: each round makes every move from each capture's best explanation, and fits them all together."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcream._devices import indices_where
from torchcream.fitting.descent import Stopping
from torchcream.fitting.evidence.averaging import margin
from torchcream.fitting.evidence.explanation import Explanation, Guess, joined, ranked, trimmed
from torchcream.fitting.evidence.fit import fitted, unfitted
from torchcream.fitting.evidence.menu import ERRORS, RANGE, Menu
from torchcream.fitting.evidence.moves import Moves
from torchcream.fitting.evidence.ranks import TERM_COST
from torchcream.fitting.evidence.scanner import LOST_SHARE, Scanner
from torchcream.fitting.evidence.signal import Signal

# Budgets: the steps of one fit, the rounds in which no count has grown, and the turns of the start `_apart`.
_MOST_STEPS, _MOST_ROUNDS, _MOST_TURNS = 12, 7, 3
# Budgets: the sources that are counted, and the paths of a start.
_MOST_SOURCES, _MOST_PATHS = 256, 16
# Of several coherent sources, the second gains little before the others are there. So the search looks this many
# sources ahead of the best, while each takes this share of what is left, as one of five equal ones would.
_SOURCES_AHEAD, _WORTHWHILE_SHARE = 4, 0.2
# A source that is added is given up if it falls this far behind the explanation without it.
_UNPAID_COST = 12.0
# With less than this share of the signal left, no source is on a side lobe.
_ASTRAY_SHARE = 0.02
# An array's errors seldom leave more than this share. Enough sources with a few subcarriers each can follow any
# response, so they are believed only if they leave less.
_ARRAY_SHARE = 0.05


class Search:
    """For the B captures of a `signal`, with K `sources` if that is given."""

    def __init__(self, menu: Menu, signal: Signal, scanner: Scanner, sources: int | None, stop: Stopping) -> None:
        self.menu, self.signal, self.sources, self.most_steps = menu, signal, sources, stop.max_iterations
        self.stop = replace(stop, max_iterations=min(stop.max_iterations, _MOST_STEPS))
        self.most_sources = sources or _MOST_SOURCES
        self.moves = Moves(menu, signal, scanner)
        self.every = torch.arange(len(signal.rank), device=signal.rank.device)

    @torch.no_grad()
    def run(self, start: Tensor | None = None) -> Explanation:
        """All the explanations that were tried. `start` is a (B, K, A) guess of the coordinates."""
        index = self.every if self.sources else indices_where(self.signal.rank.any(1))
        table = unfitted(self.menu, self.signal, self.moves.placed(self.every, 0 * self.every, 0, False))
        if len(index) == 0:
            return table
        newest = self._starts(index, start)
        table = joined([table, newest])
        is_done, is_waiting, rounds, most = table.count == 0, table.count < 0, 0, 0
        while rounds < _MOST_ROUNDS:
            rows, scores = self.best(table)
            is_parent = ~is_done & (table.score == scores[table.capture]) & table.score.isfinite() if most else ~is_done
            is_hopeful = ~(is_done | is_parent | is_waiting) & self._is_hopeful(table, rows)
            table = replace(table, to_beat=table.score)
            guesses, is_sure = self._switched(table, is_parent)
            others, _ = self._switched(table, is_hopeful & table.converged)
            guesses += [guess[indices_where(~guess.switches[:, ERRORS])] for guess in others]
            guesses += _where(is_hopeful & ~table.converged, table, Explanation.guess)
            # A parent with a sure switch waits. It has its other moves later if it is still the best. If not, its
            # errors are still tried as a rival to the terms, once those have got as far as they can.
            is_parent &= ~is_sure
            is_due = is_waiting & ~is_parent & ~torch.isin(table.capture, table.capture.masked_fill(~is_sure, -1))
            is_plain = ~table.switches[:, :ERRORS].any(1)
            guesses += [*self._from(table, is_parent), *_where(is_due & is_plain, table, self.moves.with_errors)]
            guesses = [replace(guess, to_beat=guess.to_beat + margin(guess)) for guess in guesses]
            guesses += self._grown(table, is_parent, len(newest), table.count[rows])
            if not sum(map(len, guesses)):
                break
            newest = self._fitted(joined(guesses), (_MOST_PATHS + 1) * len(self.every) + len(table), scores)
            is_done = pad(is_done | is_parent | is_due | is_hopeful, (0, len(newest)))
            is_waiting = pad(is_waiting | is_sure, (0, len(newest))) & ~is_done
            table = joined([table, newest])
            rounds, most = rounds + (newest.present.shape[2] <= most), max(most, newest.present.shape[2])
        return table if self.sources is None else table[indices_where(table.count == self.sources)]

    def best(self, table: Explanation) -> tuple[Tensor, Tensor]:
        """Each capture's best row that has sources, and its score."""
        rows, scores = ranked(table.capture, table.score.masked_fill(table.count == 0, torch.inf), len(self.every), 1)
        return rows[:, 0], scores[:, 0]

    def _switched(self, table: Explanation, is_parent: Tensor) -> tuple[list[Guess], Tensor]:
        """`Moves.switched`, with a mark for every row of the table."""
        if len(parents := indices_where(is_parent)) == 0:
            return [], is_parent
        switched, is_sure = self.moves.switched(trimmed(table[parents]), table.key)
        return [switched], is_parent.index_copy(0, parents, is_sure)

    def _is_hopeful(self, table: Explanation, best_rows: Tensor) -> Tensor:
        """(n,) whether a row's terms leave far less than those of the best, whose errors may stand in for terms."""
        best, has_errors = best_rows[table.capture], table.switches[:, ERRORS]
        is_alike = (table.count == table.count[best]) & has_errors[best] & ~has_errors
        leaves_less = table.leak_share < _WORTHWHILE_SHARE * table.leak_share[best]
        return is_alike & leaves_less & (table.iterations < self.most_steps)

    def _fitted(self, guesses: Guess, first_line: int, lowest: Tensor) -> Explanation:
        """Unless it adds a source, a guess is given up if it cannot come near the (B,) `lowest` scores so far."""
        new_lines = first_line + torch.arange(len(guesses), device=guesses.count.device)
        near_enough = (lowest[guesses.capture] + margin(guesses)).masked_fill(guesses.leak_before > 0, torch.inf)
        to_beat = guesses.to_beat.minimum(near_enough)
        guesses = replace(guesses, line=torch.where(guesses.line < 0, new_lines, guesses.line), to_beat=to_beat)
        return fitted(self.menu, self.signal, guesses, self.stop)

    def _starts(self, index: Tensor, start: Tensor | None) -> Explanation:
        """The ideal array with as many sources as the signal has vectors, and then with K if that is given.

        Where that leaves much, steps may not lead to the truth, so there are more starts: near sources, the spectrum's
        peaks, and a source for each subcarrier that has a direction of its own. Each that does well is a line.
        """
        count, batch = usual_rank(self.signal)[index].clamp(max=self.most_sources), len(self.every)
        count = count if start is None else torch.full_like(count, start.shape[1])
        guess = self.moves.placed(index, count, int(count.max()), self.menu.always[RANGE], start)
        roots = fitted(self.menu, self.signal, replace(guess, line=index), self.stop)
        lost = roots[indices_where(roots.leak_share > LOST_SHARE)]
        if len(lost) and self.menu.may_be_near:
            near = self.moves.placed(lost.capture, lost.count, lost.present.shape[2], True)
            near = fitted(self.menu, self.signal, replace(near, line=near.capture + batch), self.stop)
            first = roots[torch.searchsorted(index, near.capture)]
            roots = joined([roots, near[indices_where(near.leak_share < first.leak_share / 2)]])
        if len(several := lost[indices_where(lost.count > 1)]):
            most, is_near = several.present.shape[2], self.menu.always[RANGE]
            peaks = self.moves.scanner.peaks(self.signal[several.capture], most)
            guess = self.moves.placed(several.capture, several.count, most, is_near, peaks)
            other = fitted(self.menu, self.signal, replace(guess, line=several.capture + 3 * batch), self.stop)
            roots = joined([roots, other[indices_where(other.score < several.score - TERM_COST)]])
        if len(lost) and lost.present.shape[1] > 1:
            roots = joined([roots, *self._apart(lost)])
        if self.sources is None and self.menu.near.chart.has_delay:
            roots = self._with_plain_paths(roots)
        while self.sources and len(short := indices_where(roots.count < self.sources)):
            grown = fitted(self.menu, self.signal, self.moves.added(roots[short], must=True), self.stop)
            roots = joined([roots[indices_where(roots.count == self.sources)], grown])
            rows, scores = ranked(roots.line, roots.score.clamp(max=1e300), 4 * batch, 1)
            roots = roots[rows[scores.isfinite()]]
        return replace(roots, leak_before=0 * roots.leak_before)

    def _apart(self, lost: Explanation) -> list[Explanation]:
        """Sources that keep to their own subcarriers. Those close to a stronger one are found in later turns."""
        none = self.moves.placed(lost.capture, 0 * lost.count, 0, self.menu.always[RANGE])
        guess = self.moves.apart(replace(none, line=lost.capture + 2 * len(self.every)), self.most_sources)
        guess = guess[indices_where(guess.count > lost.count)]
        found: list[Explanation] = []
        for turn in range(_MOST_TURNS):
            if len(guess) == 0:
                break
            if len(guess := self.moves.spread(fitted(self.menu, self.signal, guess, self.stop))) == 0:
                break
            rows = fitted(self.menu, self.signal, guess, self.stop)
            if len(rows := rows[indices_where(rows.leak_share < _ARRAY_SHARE)]) == 0:
                break
            guess = self.moves.apart(rows, self.most_sources)
            is_going = (guess.count > rows.count) & (turn + 1 < _MOST_TURNS)
            guess, found = guess[indices_where(is_going)], [*found, rows[indices_where(~is_going)]]
        return found

    def _with_plain_paths(self, roots: Explanation) -> Explanation:
        """All paths share one vector. Terms would bend to mimic any that are missing, so the plain ones come first.

        Paths can mimic terms too, so every stage that leaves no more than an array's errors might is a line of its own.
        """
        growing = roots
        while len(growing := growing[indices_where(growing.count < _MOST_PATHS)]):
            grown = self.moves.added(trimmed(growing), must=True)
            grown = replace(grown, line=grown.capture + grown.count * len(self.every))
            grown = fitted(self.menu, self.signal, grown, self.stop)
            before = growing[torch.searchsorted(growing.capture, grown.capture)]
            is_worthwhile = grown.leak_share < (1 - _WORTHWHILE_SHARE) * before.leak_share
            growing = grown[indices_where(is_worthwhile & (grown.score < before.score))]
            is_passed = torch.isin(roots.capture, growing.capture) & (roots.leak_share > _ARRAY_SHARE)
            roots = joined([roots[indices_where(~is_passed)], growing])
        return roots

    def _from(self, table: Explanation, is_parent: Tensor) -> Iterator[Guess]:
        """The moves that keep the switches and add no source, wherever they could gain."""
        moves, clear, sources = self.moves, self.signal.clear[table.capture], table.present.sum(-1)
        is_astray, has_spare = table.leak_share > _ASTRAY_SHARE, ((sources > clear) & (sources > 1)).any(1)
        wanted = [
            (~table.converged & (table.iterations < self.most_steps), Explanation.guess),
            (is_astray | self.menu.manifold.layout.can_alias, moves.shifted),
        ]
        if clear.shape[1] > 1:
            is_partial = ((sources < table.count[:, None]) & (clear > 0)).any(1)
            wanted += [(has_spare | is_partial | table.is_rough, moves.reassigned)]
        if self.sources is None:
            wanted += [((has_spare | table.is_rough | is_astray) & (table.count > 1), moves.dropped)]
            is_bare = ~table.switches[:, :ERRORS].any(1) & bool(self.menu.terms)
            wanted += [(is_bare & (2 * (sources > clear).sum(1) > (clear > 0).sum(1)) & has_spare, moves.traded)]
        for is_wanted, move in wanted:
            yield from _where(is_wanted & is_parent, table, move)

    def _grown(self, table: Explanation, is_parent: Tensor, newest: int, best_count: Tensor) -> list[Guess]:
        """One more source for the parents, and for those of the `newest` rows that are on the way to more."""
        if self.sources is not None:
            return []
        is_new = torch.arange(len(is_parent), device=is_parent.device) >= len(is_parent) - newest
        is_ahead = is_new & (table.leak_share < (1 - _WORTHWHILE_SHARE) * table.leak_before)
        is_ahead &= table.count < best_count[table.capture] + _SOURCES_AHEAD
        wanted = (is_parent | is_ahead) & self._has_room(table)
        return _where(
            wanted & (table.count < _MOST_SOURCES),
            table,
            lambda own: self.moves.added(replace(own, to_beat=own.score + _UNPAID_COST)),
        )

    def _has_room(self, rows: Explanation) -> Tensor:
        """(n,) whether there is anything for one more source to explain: a vector, roughness or errors."""
        has_free = (self.signal.clear[rows.capture] > rows.present.sum(-1)).any(1)
        return has_free | (rows.roughness > 0) | rows.switches[:, ERRORS]


def usual_rank(signal: Signal) -> Tensor:
    """(B,) the rank that half of the subcarriers with any signal reach, and at least 1."""
    places = torch.arange(signal.weights.shape[-1] if signal.noise_known else 1, device=signal.clear.device)
    reached = (signal.clear[..., None] > places).sum(1)
    return ((2 * reached >= reached[:, :1]) & (reached > 0)).sum(-1).clamp(min=1)


def _where(wanted: Tensor, rows: Explanation, move: Callable[[Explanation], Guess]) -> list[Guess]:
    index = indices_where(wanted)
    return [move(trimmed(rows[index]))] if len(index) else []
