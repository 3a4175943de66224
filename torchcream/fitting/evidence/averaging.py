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
from torchcream.fitting.evidence.explanation import Explanation, ranked, with_room
from torchcream.model.chart import Chart

RIVAL_COST = 3.0
"""An explanation within this of the winner's score, and so at least a twentieth as probable, is a rival."""
SAME_SOURCE_BEAMWIDTHS = 0.25
"""Two explanations have the same source if they put it within this. An error bar wider than this says too little."""
LISTED = 8
"""A budget: so many of each capture's explanations are averaged and listed."""
# A source is agreed on if the explanations that have it hold this much of the probability.
_AGREED = 0.9


@dataclass(frozen=True)
class Standings(Batched):
    """The best explanations of B captures, in order."""

    rows: Tensor
    """(B, LISTED) their places in the table."""
    probabilities: Tensor
    """(B, LISTED); NaN where a capture has no more, and for one that only repeats a better one."""
    weights: Tensor
    """(B, LISTED) the same within the window, and zero beyond it."""


def standings_of(table: Explanation, chart: Chart, batch: int) -> Standings:
    rows, scores = ranked(table.capture, table.score, batch, LISTED)
    table = with_room(table, max(1, table.present.shape[2]))
    is_source, count, switches = table.is_source[rows], table.count[rows], table.switches[rows]
    places = table.coordinates[rows].detach()
    gaps = _gaps(chart, places[:, :, None], places[:, None], is_source[:, None])[1]
    is_same = ((gaps < SAME_SOURCE_BEAMWIDTHS) | ~is_source[:, :, None]).all(-1) & (count[..., None] == count[:, None])
    kinds = torch.cat([switches, table.is_banded[rows][..., None]], -1)
    repeats = (is_same & (kinds[:, :, None] == kinds[:, None]).all(-1)).tril(-1).any(-1)
    behind = (scores - scores[:, :1]).nan_to_num(torch.inf, torch.inf).masked_fill(repeats, torch.inf)
    behind[:, 0] = 0
    probabilities = (-behind).softmax(-1).masked_fill(behind.isinf(), torch.nan)
    return Standings(rows, probabilities, (-behind).masked_fill(behind > RIVAL_COST, -torch.inf).softmax(-1))


def _gaps(chart: Chart, own: Tensor, others: Tensor, is_source: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """From each of the (..., K, A) sources to the nearest of the others: the offset, its beamwidths, and which it is."""
    offsets = chart.offsets(others[..., None, :, :], own[..., None, :])
    distances = (offsets.detach() / chart.beamwidth).norm(dim=-1).masked_fill(~is_source[..., None, :], torch.inf)
    distance, nearest = distances.nan_to_num(torch.inf).min(-1)
    return offsets.take_along_dim(nearest[..., None, None], -2)[..., 0, :], distance, nearest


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
    weights = (standings.weights * (table.count[rows] > 0))[..., None, None] * is_same[..., None]
    agreement = weights.sum(1)
    weights = weights / (agreement[:, None] + TINY)
    shift = torch.where(weights > 0, weights * offsets, 0).sum(1)
    spread = torch.where(weights > 0, weights * (variances + (offsets - shift[:, None]).detach().square()), 0).sum(1)
    scale = torch.where(is_direction, spread / (variances[:, 0] + TINY), 1).sqrt().flatten(1)
    return own + shift, whole * scale[:, :, None] * scale[:, None], agreement[..., 0] > _AGREED
