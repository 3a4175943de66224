"""Bayesian model averaging within Occam's window (Madigan and Raftery; as R's `BMA::bicreg`, with its ratio of 20).

An explanation with the score s has a weight in proportion to exp(−s). A source's direction is the weighted mean over
the explanations that have it, and its variance the weighted mean of theirs plus that of their shifts.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchcream._algebra import TINY, diagonal
from torchcream._records import Batched
from torchcream._tensors import pick
from torchcream.fitting.evidence.explanation import Explanation, Guess, best_rows, ranked, with_room
from torchcream.fitting.evidence.menu import ERRORS, PARTS, RANGE, Menu
from torchcream.fitting.evidence.signal import Signal
from torchcream.model.chart import Chart

RIVAL_COST = 3.0
"""An explanation within this of the winner's score, and so at least a twentieth as probable, is a rival."""
SAME_SOURCE_BEAMWIDTHS = 0.25
"""Two explanations have the same source if they put it within this. An error bar wider than this says too little."""
GREATEST_LEAD = 50.0
"""Terms that do not describe an array have won by up to about this, on patches and among masts."""
LISTED = 8
"""A budget: so many of each capture's explanations are averaged and listed."""
# A source is agreed on if the explanations that have it hold this much of the probability.
_AGREED = 0.9
# Terms that leave this share of the errors' variance do not describe the array.
_UNDESCRIBED_SHARE = 0.3
# Terms that have won keep a tenth of the weight at least.
_GREATEST_DOUBT = 0.9


@dataclass(frozen=True)
class Standings(Batched):
    """The best explanations of B captures, in order."""

    rows: Tensor
    """(B, LISTED + 1) their places in the table, and last that of the best without terms."""
    probabilities: Tensor
    """NaN where a capture has no more, and for one that only repeats a better one."""
    weights: Tensor
    """The same within the window, and zero beyond it."""
    unguarded: Tensor
    """(B,) the row that has the best evidence if no lead is asked."""
    smooth: Tensor
    """(B,) the winner without its errors, or else the winner."""


def margin(guess: Guess) -> Tensor:
    """(n,) how far a row can be behind the best score, and still be a rival."""
    return RIVAL_COST + GREATEST_LEAD * ~guess.switches[:, :ERRORS].any(1)


def _guard(table: Explanation, menu: Menu, signal: Signal) -> tuple[Tensor, Tensor, Tensor]:
    """The one guard against terms and range, as (n,) figures: the best row without them, the lead that is asked over
    that row, and the weight that it keeps even so.

    No data show the part of a term that looks like a change of direction; the term's shape implies it from the rest.
    On an array that the term does not describe, that can move a source by ten times what ignoring the error would,
    and the evidence cannot tell. There are two signs. The term leaves the sources a good share of their own errors,
    or it moves them by z deviations of the fit without it, for which z² is asked. And terms that need errors beside
    them are followed only as far as they make the directions sharper.
    """
    table, has_own_terms = table.detach(), table.switches[:, :ERRORS].any(1) | table.is_banded
    has_terms = has_own_terms | (table.switches[:, RANGE] & menu.may_be_near)
    scores = table.score.masked_fill(has_terms | (table.count == 0), torch.inf)
    rows, best = (part[table.capture] for part in ranked(table.capture, scores, len(signal.rank), LISTED))
    # The best with as many sources, if there is one.
    place = ((table.count[rows] == table.count[:, None]) & best.isfinite()).long().argmax(1, keepdim=True)
    rows = rows.gather(1, place)[:, 0]
    plain, is_guarded = table[rows], has_terms & best[:, 0].isfinite()
    is_alike = plain.count == table.count
    offsets, _, nearest = _gaps(menu.near.chart, table.coordinates, plain.coordinates, plain.is_source)
    variances = diagonal(table.covariance.flatten(3).flatten(1, 2)).view_as(offsets)
    plain_variances = pick(variances[rows], nearest) + TINY
    squares = ((offsets.square() / plain_variances)[..., :-1].sum(-1) * table.is_source).sum(1)
    errors = table.variances[:, -PARTS:].sum(1) + table.roughness * signal.noise_known
    lead = squares * is_alike + GREATEST_LEAD * (errors / (_UNDESCRIBED_SHARE * errors[rows] + TINY)).sqrt()
    lead = lead.nan_to_num(0).clamp(max=GREATEST_LEAD) / signal.repeats[table.capture] * is_guarded
    blur = ((variances / plain_variances)[..., :-1].mean(-1) * table.is_source).sum(1) / table.count.clamp(min=1)
    needs_errors = table.switches[:, ERRORS] | table.is_rough
    return (
        rows,
        lead,
        blur.nan_to_num(0).clamp(max=_GREATEST_DOUBT) * (is_guarded & has_own_terms & is_alike & needs_errors),
    )


def standings_of(table: Explanation, menu: Menu, signal: Signal) -> Standings:
    batch, table = len(signal.rank), with_room(table, max(1, table.present.shape[2]))
    plain, leads, doubts = _guard(table, menu, signal)
    rows, scores = ranked(table.capture, table.score + leads, batch, LISTED)
    winner = rows[:, 0]
    is_source, count, switches = table.is_source[rows], table.count[rows], table.switches[rows]
    places = table.coordinates[rows].detach()
    gaps = _gaps(menu.near.chart, places[:, :, None], places[:, None], is_source[:, None])[1]
    is_same = ((gaps < SAME_SOURCE_BEAMWIDTHS) | ~is_source[:, :, None]).all(-1) & (count[..., None] == count[:, None])
    kinds = torch.cat([switches, table.is_banded[rows][..., None]], -1)
    repeats = (is_same & (kinds[:, :, None] == kinds[:, None]).all(-1)).tril(-1).any(-1)
    behind = (scores - scores[:, :1]).nan_to_num(torch.inf, torch.inf).masked_fill(repeats, torch.inf)
    behind[:, 0] = 0
    probabilities = (-behind).softmax(-1).masked_fill(behind.isinf(), torch.nan)
    weights, doubt = (-behind).masked_fill(behind > RIVAL_COST, -torch.inf).softmax(-1), doubts[winner, None]

    others = table.score.masked_fill(table.count != table.count[winner][table.capture], torch.inf)
    differences = table.switches != table.switches[winner][table.capture]
    lacks_errors = differences[:, ERRORS] & (differences.sum(1) == 1) & ~table.switches[:, ERRORS]
    smooth, score = ranked(table.capture, others.masked_fill(~lacks_errors, torch.inf), batch, 1)
    return Standings(
        torch.cat([rows, plain[winner, None]], 1),
        torch.cat([probabilities, torch.nan * doubt], 1),
        torch.cat([weights * (1 - doubt), doubt], 1),
        best_rows(table.capture, others, batch),
        torch.where(score.isfinite(), smooth, rows[:, :1])[:, 0],
    )


def _gaps(chart: Chart, own: Tensor, others: Tensor, is_source: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """From each of the (..., K, A) sources to the nearest of the others: the offset, its beamwidths, and its index."""
    offsets = chart.offsets(others[..., None, :, :], own[..., None, :])
    distances = (offsets.detach() / chart.beamwidth).norm(dim=-1).masked_fill(~is_source[..., None, :], torch.inf)
    distance, nearest = distances.nan_to_num(torch.inf).min(-1)
    return offsets.take_along_dim(nearest[..., None, None], -2)[..., 0, :], distance, nearest


def _half_way(chart: Chart, coordinates: Tensor, other: Explanation) -> Tensor:
    """(B, K, A) half the offset to the nearest of the `other` sources, or zero if that is on another lobe."""
    away, beamwidths, _ = _gaps(chart, coordinates.detach(), other.coordinates.detach(), other.is_source)
    return torch.where(beamwidths[..., None] < 1, away / 2, 0)


def averaged(table: Explanation, standings: Standings, chart: Chart, sources: int) -> tuple[Tensor, Tensor, Tensor]:
    """For the winners' K sources: their (B, K, A) coordinates, the (B, K·A, K·A) covariance of those, and (B, K)
    whether they are agreed on. The range is the winner's own.
    """
    rows = standings.rows
    coordinates, covariance = table.coordinates[rows], table.covariance[rows]
    own, whole = coordinates[:, 0, :sources], covariance[:, 0, :sources, :, :sources].flatten(3).flatten(1, 2)
    if sources == 0:
        return own, whole, own[..., 0] > 0
    is_direction = torch.arange(chart.axes, device=rows.device) < chart.direction_axes
    offsets, _, nearest = _gaps(chart, own[:, None], coordinates, table.is_source[rows])
    offsets = offsets * is_direction
    variances = pick(diagonal(covariance.flatten(4).flatten(2, 3)).view_as(coordinates), nearest, 2)
    is_same = (offsets.detach() / chart.beamwidth).norm(dim=-1) < SAME_SOURCE_BEAMWIDTHS
    is_same &= (table.count[rows] > 0)[..., None]
    weights = (standings.weights[..., None] * is_same)[..., None]
    all_weights = (standings.probabilities.nan_to_num(0)[..., None] * is_same)[..., None]
    agreement = weights.sum(1)
    shift = torch.where(weights > 0, weights * offsets, 0).sum(1) / (agreement + TINY)
    # An explanation beyond the window can still have so wide a bar that it counts.
    squares = variances + (offsets - shift[:, None]).detach().square()
    spread = torch.where(all_weights > 0, all_weights * squares, 0).sum(1) / (all_weights.sum(1) + TINY)
    # An explanation that lacks only the lead that was asked of it is not believed, but the interval must reach it.
    spread = spread.maximum(_half_way(chart, own + shift, table[standings.unguarded]).square())
    # The shape of the errors is a guess, so half of the move that they have made may be wrong.
    spread = spread + _half_way(chart, own, table[standings.smooth]).square()
    scale = torch.where(is_direction, spread / (variances[:, 0] + TINY), 1).sqrt().flatten(1)
    dissent = (standings.weights[..., None] * ~is_same)[:, :-1].sum(1) / standings.weights[:, :-1].sum(1, keepdim=True)
    return own + shift, whole * scale[:, :, None] * scale[:, None], dissent < 1 - _AGREED
