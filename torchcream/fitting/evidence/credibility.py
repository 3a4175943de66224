"""Whether to believe the directions of an explanation with array terms.

A channel's phase differs from a direction only in fine detail: across the band, or from one source to the next. On
an array that the terms do not describe, such as one with a mast beside it, they read its error as such detail, and
can move a source by ten times what ignoring the error would. The evidence cannot tell, because the fit is good. What
gives it away is the size of the terms, which have to cancel each other and the move.
"""

from dataclasses import replace

import torch

from torchcream.fitting.evidence.explanation import Explanation
from torchcream.fitting.evidence.hypothesis import Hypothesis
from torchcream.model.terms.physical import PhysicalCoupling

# Real channel errors have about the power of the misfit that they cause. Errors this much larger mostly cancel.
_LARGEST_CHANNEL_SHARE = 3.0
# Beside coupling, which causes much of that misfit itself, the limit is lower.
_LARGEST_SHARE_BESIDE_COUPLING = 1.5
# Loaded dipoles give coefficients of 0.04 to 0.14 RMS. Beside channel errors, larger ones mimic something else.
_LARGEST_COUPLING_STD = 0.17
# The error bars, as a share of the ideal array's widened ones: above the first, the terms risk more than they
# promise, and below the second, the data have tested them finely enough to outweigh any doubt.
_LEAST_PROMISE, _CLEAR_PROMISE = 0.7, 0.07
# Nor may both come near their limits at once. Real errors make the product of share and promise about 0.2.
_LARGEST_RISK = 0.45
# Where terms fit with this many complex values at each subcarrier to test them by, the last two limits are wider.
_TESTING_VALUES, _LEEWAY = 12, 1.6
# Beyond this the ideal array's fit is lost, and says nothing of the errors' size.
_LARGEST_LEAK = 0.5
# Coupling alone has described the array if it leaves less than this share of the ideal array's misfit.
_DESCRIBED_SHARE = 0.15


def judged(hypothesis: Hypothesis, explanation: Explanation, ideal: Explanation) -> Explanation:
    """The explanation with `overreaches` set. `ideal` is the ideal array's, from which it began."""
    terms = hypothesis.chain.terms
    coupled = bool(terms) and isinstance(terms[0], PhysicalCoupling)
    if not explanation.has_channels:
        if not coupled:
            return explanation
        # Coupling that is too large to be real may still lower the error, but its own bars say nothing.
        unreal = explanation.variances[:, 0] > _LARGEST_COUPLING_STD**2
        unreal &= explanation.variance > _CLEAR_PROMISE**2 * ideal.variance
        bent = ~explanation.fits & (unreal | (explanation.leak_share > _DESCRIBED_SHARE * ideal.leak_share))
        widening = torch.where(unreal, ideal.variance / explanation.variance, 1).clamp(min=1)
        covariance, variance = explanation.covariance * widening[:, None, None], explanation.variance * widening
        return replace(explanation, overreaches=bent, covariance=covariance, variance=variance)
    promise = (explanation.variance / ideal.variance).sqrt()
    channel_power = explanation.variances[:, -len(set(terms[-1].groups())) :].sum(-1)
    # Errors of variance v leave the share exp(−v) of a response within the ideal one.
    caused = torch.where(explanation.fits, -torch.log1p(-ideal.leak_share.clamp(max=_LARGEST_LEAK)), ideal.leak_share)
    doubtful = channel_power > (_LARGEST_SHARE_BESIDE_COUPLING if coupled else _LARGEST_CHANNEL_SHARE) * caused
    if not (coupled or terms[-1].is_wideband):
        # With one subcarrier there is no fine detail to misread, but the channels can still mimic other sources.
        doubtful &= ~explanation.fits
    if coupled:
        values = explanation.sources * (hypothesis.manifold.outputs - explanation.sources)
        leeway = torch.where(explanation.fits & (values >= _TESTING_VALUES), _LEEWAY, 1)
        doubtful |= (explanation.variances[:, 0] > _LARGEST_COUPLING_STD**2) | (promise > leeway * _LEAST_PROMISE)
        doubtful |= promise * channel_power > leeway * _LARGEST_RISK * caused
    described = explanation.fits | (explanation.spread <= _DESCRIBED_SHARE * ideal.spread)
    return replace(explanation, overreaches=doubtful & ~(described & (promise < _CLEAR_PROMISE)))
