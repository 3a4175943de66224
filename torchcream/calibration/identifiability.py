"""Refusing a calibration that its captures do not determine."""

import torch
from torch import Tensor

from torchcream._algebra import TINY, diagonal, eigh
from torchcream.errors import IdentifiabilityError, OptionError
from torchcream.fitting.equations import Normal
from torchcream.fitting.priors import Posterior
from torchcream.fitting.problem import Point, Problem
from torchcream.fitting.structure import Structure
from torchcream.model.calibration import Uncertainty
from torchcream.model.terms.matrices import SectorCoupling
from torchcream.model.terms.positions import PositionErrors

MOST_REFINED = 1100
"""Past this many coefficients at one frequency, only a closed form is affordable."""
# An unknown that keeps less of its information than this, once the others are free too, keeps only rounding.
_LEAST_INFORMATION_SHARE = 1e-7
# A response that is 22% off is no better than that of most uncalibrated arrays.
_LARGEST_RESPONSE_VARIANCE = 0.05
# In beamwidths for an angle, and in wavelengths for a position.
_LARGEST_DEVIATION = 0.1
_CHANCE_DEVIATIONS = 3


class Checks:
    """The checks of one fit. Each raises `IdentifiabilityError`, with the cause."""

    def __init__(self, structure: Structure, problem: Problem) -> None:
        self.structure, self.problem = structure, problem
        first = next(iter(problem.chain.terms), None)
        self._offsets = first if isinstance(first, PositionErrors) else None
        self.values = int(problem.values)
        self.left = self.values - problem.local_unknowns - float((1 - problem.prior.has_prior).sum()) / 2
        """The misfit that noise alone would leave."""

    def noise(self, point: Point) -> Tensor:
        """(1,) variance of each value of the data, with the model's error counted in."""
        cost = self.problem.cost(point)
        measured = cost / self.left if self.left >= 1 else torch.ones_like(cost)
        return measured.clamp(min=1 if self.problem.groups[0].noise_known else 1e-30)

    def expected_misfit(self, fitted: Tensor) -> float | None:
        """The most that noise would leave, with `fitted` real unknowns that all frequencies share; 0 if it is unknown.

        None if the fit took most of the values, and so was hardly checked.
        """
        left = self.values - self.problem.local_unknowns - float(fitted) / 2
        if 2 * left < self.values:
            return None
        return (left + _CHANCE_DEVIATIONS * left**0.5) * self.problem.groups[0].noise_known

    def _refusal(self, cause: str) -> IdentifiabilityError:
        return IdentifiabilityError(f"the captures cannot determine the {self.structure.name} model: {cause}")

    def require_enough_data(self) -> None:
        structure, problem, groups = self.structure, self.problem, self.problem.groups
        blind = all(0 in group.free for group in groups)
        if blind and (structure.kind == "full" or (structure.has_gains and structure.layout.rank < 3)):
            raise self._refusal(
                "blind, a phase slope across the elements looks exactly like a shift of every direction; "
                "add references with known azimuth_deg"
            )
        angles = torch.cat([group.coordinates[..., :2].flatten(0, 2) for group in groups]).unique(dim=0)
        if structure.kind == "full" and len(angles) <= structure.elements:
            raise self._refusal(
                f"too few references: it needs {structure.elements + 1} directions, and there are {len(angles)}"
            )
        if self.left < 0:
            raise self._refusal("too few references: there are more unknowns than measured values")
        for term in problem.chain.terms:
            if not isinstance(term, SectorCoupling):
                continue
            seen = len(term.sector(problem.chain.manifold.chart.vectors(angles)).unique())
            if seen < structure.sectors:
                raise self._refusal(f"too few references: only {seen} of the {structure.sectors} sectors hold a source")
        has_closed_form = structure.kind == "full" and not problem.unknowns
        has_closed_form &= all(g.manifold.mixing is None and len(g.knots) == problem.knots for g in groups)
        if problem.chain.local_size > MOST_REFINED and not has_closed_form:
            raise OptionError(
                f"the {structure.name} model has {problem.chain.local_size} coefficients here, too many to fit"
            )

    def require_separable(self, normal: Normal, posterior: Posterior | None) -> None:
        """The unknown angles and positions must not trade off against the coefficients, or each other."""
        problem, offsets = self.problem, 0 if self._offsets is None else self._offsets.size
        if not (offsets or problem.unknowns > problem.shared):
            return
        flat = problem.prior.has_prior == 0
        whole, reduced = (block[0, :, :-1][flat][:, flat] for block in (normal.shared, normal.reduced()[1]))
        scale = diagonal(whole).clamp(min=TINY).rsqrt()
        shares = eigh(reduced * scale * scale[:, None])[0]
        # Moving all elements together changes nothing, and is no loss.
        lost = shares[0 if self._offsets is None else self._offsets.axes] < _LEAST_INFORMATION_SHARE
        if posterior is not None:
            covariance = posterior.covariance()[0]
            angles = diagonal(covariance)[problem.shared :].sqrt() / float(self.structure.layout.beamwidths.max())
            # Typical angles count: one near endfire is always poor, and does no harm.
            lost |= len(angles) > 0 and angles.min() > _LARGEST_DEVIATION
            if self._offsets is not None:
                axes = self._offsets.axes
                own = covariance[:offsets, :offsets].reshape(-1, axes, offsets // axes, axes)
                centred = own - own.mean(0, keepdim=True)
                centred = (centred - centred.mean(2, keepdim=True)).reshape(offsets, offsets)
                lost |= diagonal(centred).max() > _LARGEST_DEVIATION**2
        if lost:
            what = "position errors" if offsets else "unknown directions"
            raise self._refusal(f"it trades off against the {what}; add references in more known directions")

    def require_certain(self, uncertainty: Uncertainty) -> str | None:
        """Returns a doubt, if there is one."""
        variance = uncertainty.variances[:, 0].median()
        if not variance < _LARGEST_RESPONSE_VARIANCE:
            raise self._refusal("too few references, or too weak or too alike, to know the response in most directions")
        # A prior already keeps a term from adding more error than it removes.
        if self.problem.chain.local_size and variance * self.problem.power > self.problem.cost(self.problem.neutral()):
            return f"the {self.structure.name} model is less certain than the error it removes; add references"
        return None
