"""A wavefront, some array terms and a model of the noise: fitting sources under them, and finding more."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Self

import torch
from torch import Tensor

from torchcream._algebra import TINY, power, residual_rows
from torchcream._devices import chunk_length, indices_where
from torchcream._records import concatenate, put_rows, select_rows, tensors_of
from torchcream._tensors import pick
from torchcream.fitting.descent import Stopping
from torchcream.fitting.evidence.explanation import (
    Explanation,
    direction_variance,
    goodness_of,
    range_gain,
)
from torchcream.fitting.evidence.likelihood import Assessment, SampledCaptures
from torchcream.fitting.evidence.noise import WhiteNoise
from torchcream.fitting.evidence.samples import Samples
from torchcream.fitting.evidence.scanner import Scanner
from torchcream.fitting.priors import KINDRED_VALUES, Prior
from torchcream.fitting.problem import Point, Problem
from torchcream.model.manifold import Manifold
from torchcream.model.terms.base import ArrayTerm
from torchcream.model.terms.chain import Chain
from torchcream.model.terms.channels import GainsPhasesAndDelays

SOURCE_COST, TERM_COST = 2.0, 3.0
"""Prior odds against one more source, and against one more term or model of the noise, as logarithms."""
COLLAPSED_DB = 15.0
"""Sources that fall onto each other and cancel can mimic any response. Two real ones, in opposite phase, cancel by
this much only within a tenth of a beamwidth."""
# Where the model misfits, such a pair is far more likely to be mimicking its error.
_COLLAPSED_IF_MISFIT_DB = 8.0
# For each decibel beyond that.
_COLLAPSE_COST = 10.0
# A model's error is smoother across the array than noise, and so moves a direction more for its size.
_SMOOTH_ERRORS = 1.5
# A source whose best place is nearer than this to where it stands is left there.
_SAME_PLACE_BEAMWIDTHS = 0.35
# An explanation that is right converges in about this many steps. One with ghosts would crawl on for ever.
_BRIEF_ITERATIONS, _BRIEF_ITERATIONS_WITH_TERMS = 10, 20


class Hypothesis:
    """Explanations of a batch's `samples` that differ only in their sources. See `Scanner` for `held_to_view`."""

    def __init__(
        self,
        manifold: Manifold,
        samples: Samples,
        stop: Stopping,
        noise: WhiteNoise | None = None,
        held_to_view: bool = False,
    ) -> None:
        self.noise, self.stop = noise or WhiteNoise(manifold), stop
        self.samples, self.manifold, self.unrotated = samples, manifold, manifold
        if self.noise.rotation is not None:
            self.samples, self.manifold = samples.rotated(self.noise.rotation), manifold.rotated(self.noise.rotation)
        self.chain, self.scanner = Chain(self.manifold), Scanner(self.manifold, held_to_view)

    def near(self) -> "Hypothesis":
        """The same with near sources."""
        near = copy.copy(self)
        near.manifold, near.unrotated = self.manifold.near(), self.unrotated.near()
        near.chain, near.scanner = Chain(near.manifold), Scanner(near.manifold, self.scanner.held_to_view, self.scanner)
        return near

    def with_terms(self, terms: Sequence[ArrayTerm]) -> Self:
        other = copy.copy(self)
        other.chain = Chain(self.manifold, terms)
        return other

    @property
    def names(self) -> list[str]:
        return [term.name for term in self.chain.terms] + ([self.noise.name] if self.noise.name else [])

    def problem(self, index: Tensor, sources: int, rank: Tensor | None = None) -> Problem:
        """The fit of K sources to the captures `index`. Its moves are the coordinates themselves."""
        samples, axes = self.samples, self.manifold.chart.axes
        samples = samples if len(index) == len(samples.count) else samples[index]
        group = SampledCaptures(
            self.manifold,
            samples.factor[:, None],
            samples.floor.new_zeros(len(index), 1, sources, axes),
            free=tuple(range(axes)),
            knots=index.new_zeros(samples.floor.shape[1]),
            noise_known=True,
            samples=samples,
            noise_model=self.noise,
            rank=rank,
        )
        return Problem([group], [self.chain])

    def point(self, problem: Problem, coordinates: Tensor, earlier: Explanation | None) -> Point:
        """Sources at the coordinates, with as many of an earlier explanation's other unknowns as it has."""
        point = replace(problem.neutral(), noise=coordinates.new_zeros(len(coordinates), self.noise.size))
        point.moves[:, problem.shared :] = coordinates.flatten(1)
        if earlier is not None:
            point.moves[:, : earlier.parameters.shape[1]] = earlier.parameters
            point.variances[:, : earlier.variances.shape[1]] = earlier.variances
            point.noise[:, : earlier.noise.shape[1]] = earlier.noise
        return point

    def assess(self, problem: Problem, point: Point) -> tuple[Samples, Tensor, Assessment]:
        """The problem's samples, the (b, M, K, P) responses at a point, and what the samples say of them."""
        ((group, chain, _),) = problem.parts(point, 1)
        assert isinstance(group, SampledCaptures)
        responses = problem.responses(point, group, chain).values
        return group.samples, responses, group.observe(responses, point.noise)

    def fit(
        self,
        index: Tensor,
        coordinates: Tensor,
        earlier: Explanation | None = None,
        steps: int | None = None,
        to_beat: Tensor | None = None,
    ) -> Explanation:
        """Descend from (b, K, A) coordinates. The terms of `earlier` must be the first of these.

        Unless the most `steps` are given, it takes as few as a search can afford. See `Problem.solve` for `to_beat`.
        """
        subcarriers, outputs = self.samples.powers.shape[1:]
        size = sum(term.size for term in self.chain.terms) + coordinates[0].numel() + outputs * bool(self.names)
        length = chunk_length(
            16 * subcarriers * (size + 4) * max(size, outputs * coordinates.shape[1]), index.device, 2**26
        )
        parts = [slice(first, first + length) for first in range(0, len(index), length)]
        steps = steps or (_BRIEF_ITERATIONS_WITH_TERMS if self.chain.terms else _BRIEF_ITERATIONS)
        stop = replace(self.stop, max_iterations=min(self.stop.max_iterations, steps))

        def fitted(part: slice) -> Explanation:
            start, bar = None if earlier is None else earlier[part], None if to_beat is None else to_beat[part]
            return self._fit(stop, index[part], coordinates[part], start, bar)

        return concatenate([fitted(part) for part in parts])

    def _fit(
        self, stop: Stopping, index: Tensor, coordinates: Tensor, earlier: Explanation | None, to_beat: Tensor | None
    ) -> Explanation:
        sources = coordinates.shape[1]
        problem = self.problem(index, sources)
        descent = problem.solve(self.point(problem, coordinates, earlier), stop, to_beat=to_beat)
        point, step = descent.point, descent.step
        goodness = goodness_of(*self.assess(problem, point), step.fitted)
        widening = (goodness.leak_dispersion / point.dispersion).clamp(min=1) * torch.where(
            goodness.fits, 1, _SMOOTH_ERRORS
        )
        covariance = step.covariance * self._predictive_factor() * widening[:, None, None]
        allowed_db = torch.where(goodness.fits, COLLAPSED_DB, _COLLAPSED_IF_MISFIT_DB)
        collapse = _COLLAPSE_COST * (goodness.cancellation_db - allowed_db).clamp(min=0)
        return Explanation(
            **tensors_of(goodness),
            index=index,
            coordinates=point.moves[:, problem.shared :].reshape(coordinates.shape),
            covariance=covariance,
            variance=direction_variance(self.manifold.chart, covariance),
            penalty=step.penalty + self._prior_odds(sources) + collapse,
            parameters=point.moves[:, : problem.shared],
            variances=point.variances,
            determined=step.determined,
            noise=point.noise,
            fit_dispersion=point.dispersion,
            iterations=descent.iterations + (0 if earlier is None else earlier.iterations),
            converged=descent.arrived,
            overreaches=torch.zeros_like(descent.arrived) if earlier is None else earlier.overreaches,
            **self._channel_errors(point),
            has_range=self.manifold.chart.has_range,
            has_channels=any(term.diagonal for term in self.chain.terms),
        )

    def _visible_phases(self) -> int:
        """The mean and the slopes of the channels' phases cannot be seen."""
        return max(1, len(self.manifold.positions_m) - 1 - self.manifold.chart.direction_axes)

    def _predictive_factor(self) -> float:
        """A variance that n values have set is itself uncertain, which adds about 2/n of it to the errors'."""
        values = self._visible_phases() + KINDRED_VALUES
        return 1 + 2 / values if any(term.diagonal for term in self.chain.terms) else 1.0

    def _channel_errors(self, point: Point) -> dict[str, Tensor]:
        if not (self.chain.terms and self.chain.terms[-1].diagonal):
            return dict.fromkeys(("gain_error", "phase_error"), 0 * point.dispersion)
        errors = self.chain.coefficients(self.chain.terms[-1], point.local, point.moves)
        errors = errors - errors.mean(-1, keepdim=True)
        phase_error = (errors.imag.square().sum(-1).mean(1) / self._visible_phases()).sqrt()
        return {"gain_error": errors.real.square().mean((1, 2)).sqrt(), "phase_error": phase_error}

    def _prior_odds(self, sources: int) -> float:
        extras = (
            sum(isinstance(term, GainsPhasesAndDelays) for term in self.chain.terms) + self.manifold.chart.has_range
        )
        return SOURCE_COST * sources + TERM_COST * (len(self.names) + extras)

    def afresh(self, before: Explanation, ideal: Explanation) -> tuple[Tensor, Explanation]:
        """Where to start a fit that has one more term than `before`, which began at the `ideal` array.

        Terms that misfit have been bent to mimic the missing one, so there the start is the ideal array again. Where
        they fit, the new term can only be as small as the noise, and its prior starts there.
        """
        first, fits = Prior(self.chain, self.chain.shared_size).first_variances(1), before.fits[:, None]
        noise = self.manifold.outputs / (2 * before.strength.sum(-1, keepdim=True) + TINY)
        small = torch.cat([before.variances, first[:, before.variances.shape[1] :].minimum(noise)], 1)
        earlier = replace(before, parameters=before.parameters * fits, variances=torch.where(fits, small, first))
        return torch.where(fits[..., None], before.coordinates, ideal.coordinates), earlier

    def continued(self, explanation: Explanation, wanted: Tensor) -> Explanation:
        """With the (b,) `wanted` captures followed to the end, where they have not converged."""
        rows = indices_where(wanted & ~explanation.converged)
        if len(rows) == 0:
            return explanation
        old = explanation[rows]
        new = self.fit(old.index, old.coordinates, old, self.stop.max_iterations)
        better = new.score(new.dispersion) < old.score(new.dispersion) + TERM_COST
        return put_rows(explanation, rows, select_rows(better, new, old))

    def without_sources(self, index: Tensor) -> Explanation:
        return self.fit(index, self.samples.floor.new_zeros(len(index), 0, self.manifold.chart.axes))

    def grown(self, explanation: Explanation, optional: bool = True) -> Explanation:
        """With one more source, where the residual is highest. An `optional` one is given up if it cannot pay."""
        coordinates = torch.cat([explanation.coordinates, self._best_place(explanation, explanation.coordinates)], 1)
        # One that does not fit may only be a step towards more sources.
        to_beat = explanation.cost.masked_fill(~explanation.fits, torch.inf) if optional else None
        return self.fit(explanation.index, coordinates, explanation, to_beat=to_beat)

    def pruned(self, explanation: Explanation) -> Explanation:
        """Without its weakest source."""
        kept = explanation.power_db.argsort(-1)[:, 1:]
        return self.fit(explanation.index, pick(explanation.coordinates, kept), explanation)

    def rescanned(self, explanation: Explanation, wanted: Tensor | bool = True) -> Explanation:
        """Where it misfits, take out each source in turn, and try the best place for one beside the others."""
        for source in range(explanation.sources if explanation.sources > 1 else 0):
            doubtful = indices_where(~explanation.fits & wanted, self.stop.fixed)
            if len(doubtful) == 0:
                break
            old = explanation[doubtful]
            others = torch.cat([old.coordinates[:, :source], old.coordinates[:, source + 1 :]], 1)
            place = self._best_place(old, others)
            distance = ((place[:, 0] - old.coordinates[:, source]) / self.manifold.chart.beamwidth).norm(dim=-1)
            moved = indices_where(distance > _SAME_PLACE_BEAMWIDTHS, self.stop.fixed)
            if len(moved):
                old, others = old[moved], others[moved]
                new = self.fit(old.index, torch.cat([others[:, :source], place[moved], others[:, source:]], 1), old)
                explanation = put_rows(explanation, doubtful[moved], select_rows(new.score() < old.score(), new, old))
        return explanation

    def second_best(self, explanation: Explanation, source: int) -> Tensor:
        """Its (b, K, A) coordinates with one source moved to the best place that is clear of where they all are."""
        coordinates = explanation.coordinates
        others = torch.cat([coordinates[:, :source], coordinates[:, source + 1 :]], 1)
        return torch.cat([others, self._best_place(explanation, others, clear_of=coordinates)], 1)

    def range_gain(self, explanation: Explanation) -> Tensor:
        """(b,) the most that a range for one of its far sources would lower the leak, to first order."""
        problem = self.problem(explanation.index, explanation.sources)
        point = self.point(problem, explanation.coordinates, explanation)
        near = Chain(self.manifold.near(), self.chain.terms)
        far = torch.nn.functional.pad(explanation.coordinates, (0, 1))
        responses = near.responses(far, point.local, explanation.parameters, slopes=True)
        found = problem.groups[0].observe(responses.values, point.noise)
        rows = torch.cat([responses.values[..., None, :], responses.source_slopes], -2)
        return range_gain(rows if found.scale is None else rows * found.scale[:, :, None, None], found.rows)

    def channel_excess(self, explanation: Explanation) -> Tensor:
        """(b,) by how many standard deviations what it leaves looks more like errors of the channels than noise does.

        To first order, a factor on channel n of the fitted data X gains |Σ conj(X_n)·residual_n|²/Σ |X_n|², summed over
        the band. Of noise, each gains 1 with a variance of 1. The outputs must be the channels themselves.
        """
        problem = self.problem(explanation.index, explanation.sources)
        _, responses, found = self.assess(problem, self.point(problem, explanation.coordinates, explanation))
        whitened = responses if found.scale is None else responses * found.scale[:, :, None]
        residual, _ = residual_rows(whitened, found.rows)
        fitted = found.rows - residual
        gains = power((fitted.conj() * residual).sum((1, 2))) / (power(fitted).sum((1, 2)) + TINY)
        return (gains - 1).sum(-1) / gains.shape[-1] ** 0.5

    def _best_place(self, explanation: Explanation, coordinates: Tensor, clear_of: Tensor | None = None) -> Tensor:
        """(b, 1, A) for one more source beside those at the coordinates, under the explanation's other unknowns."""
        problem = self.problem(explanation.index, coordinates.shape[1])
        samples, _, found = self.assess(problem, self.point(problem, coordinates, explanation))
        return self.scanner.best_place(samples, found, clear_of)
