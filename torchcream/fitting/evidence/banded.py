"""The paper's banded model as one of the explanations."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcream._algebra import TINY, energy, inverse, power, residual_rows
from torchcream._devices import in_chunks, indices_where
from torchcream._records import put_rows, tensors_of
from torchcream.fitting.banded.fit import Fit
from torchcream.fitting.banded.stages import BandedFit
from torchcream.fitting.evidence.explanation import Explanation, direction_variance, goodness_of, range_gain
from torchcream.fitting.evidence.hypothesis import SOURCE_COST, TERM_COST
from torchcream.fitting.evidence.ledger import Ledger
from torchcream.fitting.evidence.likelihood import assess
from torchcream.fitting.evidence.samples import Samples
from torchcream.fitting.subspace import SMALLEST_ITERATED

# Neighbouring subcarriers share nearly all of a smooth term's effect. Below this share, the misfit is not of one.
_SMOOTH_SHARE = 0.65
# An excess must be this many deviations of what noise leaves before its smoothness means anything.
_EXCESS_DEVIATIONS = 4.0
# On a small array, noise that is not white leaves a rough misfit too, of up to a few times what white noise does.
_DECISIVE_EXCESS = 8.0
# The tests of a residual hold about this many tensors of the size of the data.
_WORKING_COPIES = 8


@dataclass(frozen=True)
class BandedOrigin:
    """A banded fit to the captures `index` of a call, and on which of them other starts have been `tried`."""

    problem: BandedFit
    fit: Fit
    index: Tensor
    tried: Tensor
    is_complete: bool = False

    def persisted(self, wanted: Tensor) -> Self:
        if self.problem.stop.fixed:
            return self if self.is_complete else replace(self, fit=self.problem.persist(self.fit), is_complete=True)
        rows = indices_where(wanted & ~self.tried)
        if len(rows) == 0:
            return self
        new = (self.problem if len(rows) == len(self.index) else self.problem.part(rows)).persist(self.fit[rows])
        return replace(self, fit=put_rows(self.fit, rows, new), tried=self.tried | wanted)

    def part(self, rows: Tensor) -> Self:
        if len(rows) == len(self.index):
            return self
        return type(self)(self.problem.part(rows), self.fit[rows], self.index[rows], self.tried[rows])

    def enter(self, ledger: Ledger, index: Tensor, samples: Samples, as_fallback: bool = False) -> None:
        """Add it to the ledger of the captures `index`, which ascend.

        Without coupling it is no explanation of its own. But it pools faint sources over the band, which the
        likelihood's ranks do not, so it is entered all the same `as_fallback`.
        """
        place = torch.searchsorted(index, self.index).clamp(max=len(index) - 1)
        rows = indices_where(
            (index[place] == self.index) & ((self.fit.band > 1) | as_fallback), self.problem.stop.fixed
        )
        if len(rows):
            own = self.part(rows)
            ledger.add(own._explanation(samples[place[rows]], place[rows]), own, ["banded"], as_fallback)

    def _explanation(self, samples: Samples, index: Tensor) -> Explanation:
        """The n coefficients share a prior whose variance the data set. If they lower the cost by g, that charges
        them n·(1 + log(g/n)). The prior's variance is at most 1, so what lies beyond that is charged on top.
        """
        fit, manifold = self.fit, self.problem.manifold
        sources = fit.coordinates.shape[1]
        responses = manifold.response(fit.coordinates, fit.coupling)
        found = assess(samples, responses, None)
        count = (found.repeats * sources * (fit.band - 1)).clamp(min=TINY)
        goodness = goodness_of(samples, responses, found, 2 * count + fit.coordinates[0].numel())
        plain = assess(samples, manifold.response(fit.coordinates), None)
        dispersion = goodness.dispersion
        gain = ((plain.cost - found.cost) / dispersion).clamp(min=0)
        occam = torch.where(gain > count, count * (1 + (gain / count).log()), count)
        # The leading coefficient is itself uncertain, by about this share of them all.
        blur = (count / fit.strength.amin(-1).clamp(min=TINY))[:, None, None] * energy(fit.coupling)
        relative = power(fit.coupling[..., 1:]) / (power(fit.coupling[..., 0]) + blur + TINY)[..., None]
        excess = ((relative - 1).clamp(min=0).log1p().sum((2, 3)) * (found.rank > 0)).sum(1)
        precision = 2 * fit.information / dispersion[:, None, None]
        penalty = occam + excess + torch.linalg.slogdet(precision).logabsdet.clamp(min=0) / 2
        nothing = penalty.new_zeros(len(index), 0)
        return Explanation(
            **tensors_of(goodness),
            index=index,
            coordinates=fit.coordinates,
            covariance=inverse(precision),
            penalty=torch.where(fit.band > 1, penalty + SOURCE_COST * sources + TERM_COST, torch.inf),
            parameters=nothing,
            variances=nothing,
            determined=nothing,
            noise=nothing,
            fit_dispersion=dispersion,
            iterations=fit.iterations,
            converged=fit.converged,
            variance=direction_variance(manifold.chart, inverse(precision)),
            overreaches=fit.band < 0,
            gain_error=0 * dispersion,
            phase_error=0 * dispersion,
            has_range=manifold.chart.has_range,
            has_channels=False,
        )


def is_rough(problem: BandedFit, fit: Fit) -> Tensor:
    """(B, K) whether the ideal array leaves each source a significant misfit that changes at every subcarrier."""
    manifold = problem.manifold
    if len(manifold.wavenumbers) < 2:
        return torch.zeros_like(fit.strength, dtype=torch.bool)
    frequencies_hz = manifold.layout.frequencies_hz
    order = np.argsort(frequencies_hz) if (np.diff(frequencies_hz) < 0).any() else slice(None)

    def misfit(coordinates: Tensor, data: Tensor) -> Tensor:
        """(b, K, 2) its energy, and the part that neighbouring subcarriers share."""
        responses = manifold.response(coordinates)
        residual, amplitudes = residual_rows(responses, data)
        # What each source leaves at each channel, in units of the noise, and with its steering phase taken out.
        left = (amplitudes.conj() * (energy(amplitudes) + TINY).rsqrt()[..., None]) @ residual
        phases = responses * manifold.outputs**0.5 if manifold.plain else responses.sgn()
        relative = torch.view_as_real(left.mul_(phases.conj_physical_())[:, order]).flatten(3)
        shared = torch.linalg.vecdot(relative[:, 1:], relative[:, :-1])
        return torch.stack([torch.linalg.vector_norm(relative, dim=(1, 3)).square(), shared.sum(1)], -1)

    found = in_chunks(misfit, _WORKING_COPIES * problem.data[0].nbytes, fit.coordinates, problem.data)
    if not problem.subspace.noise_known:
        # What the banded fit leaves then stands in for the noise.
        found = found * (problem.freedom.left(fit.band) / (fit.cost + TINY))[:, None, None]
    noise = problem.freedom.per_lag[:, None] / problem.sources * (manifold.outputs - problem.sources)
    excess, shared = found[..., 0] - noise, found[..., 1]
    significant = excess > _EXCESS_DEVIATIONS * noise.sqrt()
    if manifold.outputs < SMALLEST_ITERATED:
        significant &= excess > _DECISIVE_EXCESS * noise
    return significant & (shared < _SMOOTH_SHARE * excess * (1 - 1 / len(frequencies_hz)))


def curvature_gain(problem: BandedFit, fit: Fit) -> Tensor:
    """(B,) the most that a range for one of the sources would lower the cost, to first order."""
    near = problem.manifold.near()
    coupling = fit.coupling if fit.band.is_meta else fit.coupling[..., : int(fit.band.max())]

    def gain(coordinates: Tensor, coupling: Tensor, data: Tensor) -> Tensor:
        # The response and its derivative by the range. Rounding to single precision is far below the noise.
        rows = near.steering(pad(coordinates, (0, 1)), slopes=True)[..., :: near.chart.axes, :].to(torch.complex64)
        rows = near.mix(near.pairs.couple(rows, coupling[..., None, :].to(rows.dtype)))
        return range_gain(rows, data.to(rows.dtype)).double()

    gains = in_chunks(gain, _WORKING_COPIES * problem.data[0].nbytes, fit.coordinates, coupling, problem.data)
    return gains / (1.0 if problem.subspace.noise_known else fit.cost / problem.freedom.left(fit.band))
