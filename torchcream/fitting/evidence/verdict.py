"""What can be trusted of each capture's winning explanation."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchcream._algebra import diagonal
from torchcream._records import Batched
from torchcream._tensors import pick
from torchcream.fitting.evidence.explanation import Explanation
from torchcream.fitting.evidence.hypothesis import TERM_COST
from torchcream.fitting.evidence.ledger import RIVAL_COST, Ledger
from torchcream.model.chart import Chart

# Two explanations have the same source if they put it within this. An error bar wider than this says too little.
SAME_SOURCE_BEAMWIDTHS = 0.25
# The best of some hundred directions gains up to about this from noise, beside 1 for each amplitude.
_LEAST_STRENGTH = 10.0
_FEW_SPARE_CHANNELS = 3
# The ghosts of errors that are left after the terms lie further than this below their source.
_GHOST_DB = 15.0
# Noise with a correlation of 0.8 between neighbours peaks at about this far above its mean.
_COLOURED_NOISE_DB = 10.0


@dataclass(frozen=True)
class Rivalry(Batched):
    """How the winner's K sources fare under the other explanations."""

    agreed: Tensor
    """(b, K) whether every rival has a source there too."""
    variances: Tensor
    """(b, K, A) of the directions about the winner's, averaged over the explanations by their probability."""


class Rivals:
    """Every entry's sources and weight, side by side."""

    def __init__(self, ledger: Ledger, chart: Chart) -> None:
        self.chart, axes = chart, chart.direction_axes
        explanations = [entry.explanation for entry in ledger.entries]
        most = max(1, *(explanation.sources for explanation in explanations))

        def table(figures: list[Tensor], absent: float) -> Tensor:
            """(B, entries, most, A)."""
            whole = figures[0].new_full((len(ledger.every), len(figures), most, axes), absent)
            for number, (explanation, values) in enumerate(zip(explanations, figures, strict=True)):
                whole[explanation.index, number, : explanation.sources] = values[..., :axes]
            return whole

        self._places = table([e.coordinates for e in explanations], torch.inf)
        self._variances = table([diagonal(e.covariance).reshape(e.coordinates.shape) for e in explanations], 0)
        self._scores, self._overreaching = ledger.scores(), ledger.overreaching()

    def _offsets(self, index: Tensor, coordinates: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """From each source to every entry's, and then (b, entries, K) the beamwidths to the nearest, and its place."""
        beamwidth = self.chart.beamwidth[: self.chart.direction_axes]
        offsets = self.chart.offsets(self._places[index][:, :, None], coordinates[:, None, :, None, : len(beamwidth)])
        distance, nearest = (offsets / beamwidth).norm(dim=-1).nan_to_num(torch.inf).min(-1)
        return offsets, distance, nearest

    def contradict(self, explanation: Explanation, other: Tensor) -> Tensor:
        """(b,) whether one of its sources is a beamwidth from all those of each capture's entry `other`."""
        distance = self._offsets(explanation.index, explanation.coordinates)[1]
        return (pick(distance, other[explanation.index, None])[:, 0] > 1).any(-1)

    def of(self, index: Tensor, number: int, coordinates: Tensor) -> Rivalry:
        """For the captures `index`, whose winner is the entry `number`, with sources at (b, K, A) coordinates."""
        offsets, distance, nearest = self._offsets(index, coordinates)
        shifts = pick(offsets, nearest[..., None], 3)[:, :, :, 0]
        variances = pick(self._variances[index], nearest, 2) + shifts.square()
        behind = (self._scores[index] - self._scores[index, number, None]).nan_to_num(torch.inf)[..., None]
        same = distance < SAME_SOURCE_BEAMWIDTHS
        weights = ((-behind.clamp(min=0)).exp() * same)[..., None]
        averaged = torch.where(weights > 0, weights * variances, 0).sum(1) / weights.sum(1)
        # The sources of an explanation that overreaches are not believed. But if it fits, the bars must allow for it.
        return Rivalry((same | (behind > RIVAL_COST) | self._overreaching[index, :, None]).all(1), averaged)


def separate(chart: Chart, coordinates: Tensor, covariance: Tensor) -> Tensor:
    """(B, K) whether each source lies further from every other than twice their errors."""
    spread = diagonal(chart.own_blocks(covariance)).sum(-1).sqrt()
    gaps = chart.offsets(coordinates[:, :, None], coordinates[:, None]).norm(dim=-1)
    return (gaps > 2 * (spread[:, :, None] + spread[:, None])).sum(-1) == coordinates.shape[1] - 1


def without_needless_range(chart: Chart, coordinates: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
    """Make far each source whose range does not pay for itself, and move the other coordinates as that implies.

    A range pays if z²/2, for its inverse z deviations from zero, exceeds the cost of a term plus the logarithm of
    its prior's width over its error.
    """
    nearness, variance = coordinates[..., -1].detach(), chart.own_blocks(covariance)[..., -1, -1].clamp(min=1e-200)
    price = TERM_COST + (chart.nearest / variance.sqrt()).log().clamp(min=0)
    return chart.made_far(coordinates, covariance, (nearness <= 0) | (nearness.square() / (2 * variance) < price))


def is_detected(explanation: Explanation) -> Tensor:
    """(b, K) whether each source explains clearly more than one that is fitted to noise would, and more than all
    that the explanation leaves unexplained. Below that, it may be a part of the model's error.
    """
    by_noise = explanation.loud_subcarriers * explanation.rank + _LEAST_STRENGTH
    by_model = torch.where(explanation.fits | explanation.pooled, 0, explanation.leak - explanation.expected_leak)
    return explanation.strength > torch.maximum(by_noise, by_model)[:, None]


def is_crowded(explanation: Explanation, outputs: int) -> Tensor:
    """(b,) whether there may be more sources than the channels can count.

    Such sources fill every dimension, and pass for noise with a few faint peaks. With one channel to spare nothing
    can show that. With a few, the sign is a noise that is stronger than a source, and not quite white.

    Coherent sources need more room. Any two sets of K sources with rank r span at most 2·K − r dimensions if they
    give the same signals. Once that reaches the number of channels, another set can fit as well.
    """
    spare = outputs - explanation.sources
    ambiguous = (explanation.rank > 0) & (2 * explanation.sources - explanation.rank >= outputs)
    if spare > _FEW_SPARE_CHANNELS or spare <= 1:
        return ambiguous | (spare <= 1)
    return ambiguous | ((explanation.dispersion > 1) & (explanation.weakest_db < 0))


def is_blurred(chart: Chart, explanation: Explanation, coordinates: Tensor) -> Tensor:
    """(b, K) whether a source may be one slice of noise that comes from a wide sector.

    Such noise is cut into weak sources less than a beamwidth apart, and what they leave is still not white.
    """
    gaps = (chart.offsets(coordinates[:, :, None], coordinates[:, None]) / chart.beamwidth).norm(dim=-1)
    return ~explanation.is_white[:, None] & ((gaps < 1).sum(-1) > 1) & (explanation.power_db < _COLOURED_NOISE_DB)


def may_be_ghost(explanation: Explanation) -> Tensor:
    """(b, K) whether a source is a faint copy of another's signal, on an array that has errors.

    Whatever part of those errors the terms do not describe looks just like that.
    """
    faint = explanation.power_db < explanation.power_db.amax(-1, keepdim=True) - _GHOST_DB
    has_errors = ~explanation.fits | (explanation.terms > 0)
    return faint & (has_errors & (explanation.rank < explanation.sources))[:, None]


def is_sharp(chart: Chart, spread: Tensor) -> Tensor:
    """Whether (b, K) standard errors of the coordinates say where within its beam a source is."""
    return spread < SAME_SOURCE_BEAMWIDTHS * chart.beamwidth[: chart.direction_axes].norm()
