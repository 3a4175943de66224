"""A winning explanation solved to rounding error, and its gradients."""

from dataclasses import replace

import torch
from torch import Tensor

from torchcream.fitting.evidence.explanation import Explanation
from torchcream.fitting.evidence.hypothesis import Hypothesis
from torchcream.fitting.evidence.samples import Samples
from torchcream.fitting.implicit import attached
from torchcream.fitting.problem import Point


def refined(
    hypothesis: Hypothesis, explanation: Explanation, snapshots: Tensor, exact: bool, gradients: bool
) -> Tensor:
    """The (b, K, A) coordinates for the explanation's own (b, M, P, T) snapshots.

    What was chosen stays chosen: the ranks, the priors' variances and the dispersion. With `exact` the last two are
    rounded to powers of two, so that a small change of the data leaves them as they are, and the gradient is that of
    the result.
    """
    every = torch.arange(len(snapshots), device=snapshots.device)
    with torch.no_grad():
        problem = hypothesis.problem(explanation.index, explanation.sources)
        point = hypothesis.point(problem, explanation.coordinates, explanation)
        point = replace(point, dispersion=explanation.fit_dispersion)
        samples, _, found = hypothesis.assess(problem, point)
        problem = hypothesis.problem(explanation.index, explanation.sources, found.rank)
        if exact:
            point = replace(point, variances=_rounded(point.variances), dispersion=_rounded(point.dispersion))
            point = problem.solve(point, hypothesis.stop.exact(), learn=False).point
        if not gradients:
            return point.moves[:, problem.shared :].reshape_as(explanation.coordinates)
        covariance = problem.posterior(point)[1].covariance()
        noise_variance = point.dispersion / (samples.count * samples.active.sum(1).clamp(min=1))

    # Terms keep what they derive from the model, so they are made anew, now with gradients.
    manifold = hypothesis.unrotated
    tracked = Hypothesis(
        manifold, Samples.of_snapshots(snapshots, manifold.whitener, samples.count), hypothesis.stop, hypothesis.noise
    )
    tracked = tracked.with_terms([type(term)(manifold.model) for term in hypothesis.chain.terms])
    problem = tracked.problem(every, explanation.sources, found.rank)

    def as_point(values: Tensor) -> Point:
        return replace(point, moves=values[:, : problem.unknowns], noise=values[:, problem.unknowns :])

    def cost(values: Tensor) -> Tensor:
        moved = as_point(values)
        return problem.cost(moved) / point.dispersion + problem.prior_cost(moved.moves, point.variances)

    def precondition(values: Tensor) -> Tensor:
        pull = as_point(values)
        return torch.cat([(covariance @ pull.moves[..., None])[..., 0], noise_variance[:, None] * pull.noise], 1)

    minimum = as_point(attached(cost, torch.cat([point.moves, point.noise], 1), precondition))
    return minimum.moves[:, problem.shared :].reshape_as(explanation.coordinates)


def _rounded(values: Tensor) -> Tensor:
    return values.log2().round().exp2()
