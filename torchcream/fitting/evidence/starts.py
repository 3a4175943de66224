"""Where a search begins: the ideal array with as many sources as the signal has vectors.

Where that leaves much, steps may not lead to the truth, so there are more starts. Each that does well is a line.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchcream._devices import indices_where
from torchcream.fitting.descent import Stopping
from torchcream.fitting.evidence.explanation import Explanation, Guess, best_rows, joined, trimmed, wanted
from torchcream.fitting.evidence.fit import fitted
from torchcream.fitting.evidence.menu import RANGE
from torchcream.fitting.evidence.moves import MOST_SOURCES, Moves
from torchcream.fitting.evidence.ranks import TERM_COST
from torchcream.fitting.evidence.scanner import LOST_SHARE
from torchcream.fitting.evidence.score import is_far_out
from torchcream.fitting.evidence.signal import Signal

WORTHWHILE_SHARE = 0.2
"""Each of five equal sources takes at least this share of what is left."""
ARRAY_SHARE = 0.05
"""An array's errors seldom leave more than this share of the signal."""
# Budgets: the steps of one fit, the turns of `_apart`, and the paths.
_STEPS, _MOST_TURNS, _MOST_PATHS = 12, 3, 16


def usual_rank(signal: Signal) -> Tensor:
    """(B,) the rank that half of the subcarriers with any signal reach, and at least 1."""
    places = torch.arange(signal.weights.shape[-1] if signal.noise_known else 1, device=signal.clear.device)
    reached = (signal.clear[..., None] > places).sum(1)
    return ((2 * reached >= reached[:, :1]) & (reached > 0)).sum(-1).clamp(min=1)


def first_explanations(
    moves: Moves, index: Tensor, sources: int | None, start: Tensor | None, stop: Stopping
) -> Explanation:
    """For the captures `index`, with K `sources` if that is given, and from a (B, K, A) `start` if there is one."""
    menu, most = moves.menu, sources or MOST_SOURCES
    count = usual_rank(moves.signal)[index].clamp(max=most) if start is None else 0 * index + start.shape[1]
    guess = moves.placed(index, count, int(count.max()), menu.always[RANGE], start)
    roots = fitted(menu, moves.signal, guess, stop.at_most(_STEPS))
    if len(lost := roots[indices_where((roots.leak_share > LOST_SHARE) | is_far_out(menu, roots).any(1))]):
        roots = joined([roots, *_elsewhere(moves, lost, stop), *_apart(moves, lost, most, stop)])
    if sources is None and menu.near.chart.has_delay:
        roots = _with_plain_paths(moves, roots, stop)
    roots = replace(roots, line=torch.arange(len(roots), device=index.device))
    while sources and len(short := indices_where(roots.count < sources)):
        grown = _fitted(moves, stop, moves.added(roots[short], must=True))
        roots = joined([roots[indices_where(roots.count == sources)], grown])
        lines = roots.line.unique(return_inverse=True)
        roots = roots[best_rows(lines[1], roots.score, len(lines[0]))]
    return replace(roots, leak_before=0 * roots.leak_before)


def _fitted(moves: Moves, stop: Stopping, *guesses: Guess) -> Explanation:
    return fitted(moves.menu, moves.signal, wanted(guesses), stop.at_most(_STEPS))


def _elsewhere(moves: Moves, lost: Explanation, stop: Stopping) -> list[Explanation]:
    """Near sources, if they leave half as much, and the spectrum's peaks, if they score better. Either is kept if it
    is real and the first start is not.
    """
    most, is_near = lost.present.shape[2], moves.menu.always[RANGE]
    guesses = [moves.placed(lost.capture, lost.count, most, True)] if moves.menu.may_be_near else []
    if most > 1:
        peaks = moves.scanner.peaks(moves.signal[lost.capture], most)
        guesses += [moves.placed(lost.capture, lost.count, most, is_near, peaks)]
    if not guesses:
        return []
    rows = _fitted(moves, stop, *guesses)
    first = lost[torch.searchsorted(lost.capture, rows.capture)]
    is_nearer, leaves_half = rows.switches[:, RANGE] != is_near, rows.leak_share < first.leak_share / 2
    is_better = torch.where(is_nearer, leaves_half, rows.score < first.score - TERM_COST)
    is_back = is_far_out(moves.menu, first).any(1) & ~is_far_out(moves.menu, rows).any(1)
    return [rows[indices_where(is_better | is_back)]]


def _apart(moves: Moves, lost: Explanation, most: int, stop: Stopping) -> list[Explanation]:
    """Sources that keep to their own subcarriers. Those close to a stronger one are found in later turns.

    Enough such sources can follow any response, so they are believed only if they leave less than an array's errors.
    """
    found: list[Explanation] = []
    if lost.present.shape[1] == 1:
        return found
    guess = moves.apart(moves.placed(lost.capture, 0 * lost.count, 0, moves.menu.always[RANGE]), most)
    guess = guess[indices_where(guess.count > lost.count)]
    for turn in range(_MOST_TURNS):
        if len(guess) == 0 or len(guess := moves.spread(_fitted(moves, stop, guess))) == 0:
            break
        rows = _fitted(moves, stop, guess)
        if len(rows := rows[indices_where(rows.leak_share < ARRAY_SHARE)]) == 0:
            break
        guess = moves.apart(rows, most)
        is_going = (guess.count > rows.count) & (turn + 1 < _MOST_TURNS)
        guess, found = guess[indices_where(is_going)], [*found, rows[indices_where(~is_going)]]
    return found


def _with_plain_paths(moves: Moves, roots: Explanation, stop: Stopping) -> Explanation:
    """All paths share one vector. Terms would bend to mimic any that are missing, so the plain ones come first.

    Paths can mimic terms too, so every stage that leaves no more than an array's errors might is a start of its own.
    """
    growing = roots
    while len(growing := growing[indices_where(growing.count < _MOST_PATHS)]):
        grown = _fitted(moves, stop, moves.added(trimmed(growing), must=True))
        before = growing[torch.searchsorted(growing.capture, grown.capture)]
        is_worthwhile = grown.leak_share < (1 - WORTHWHILE_SHARE) * before.leak_share
        growing = grown[indices_where(is_worthwhile & (grown.score < before.score))]
        is_passed = torch.isin(roots.capture, growing.capture) & (roots.leak_share > ARRAY_SHARE)
        roots = joined([roots[indices_where(~is_passed)], growing])
    return roots
