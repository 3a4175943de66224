"""What one call of the default estimator works on: the captures, and which explanations they allow."""

import copy
from collections.abc import Callable, Sequence
from typing import Self

import torch
from torch import Tensor

from torchcream._devices import indices_where
from torchcream._tensors import rows_of
from torchcream.estimators.joint.banded import widest_band
from torchcream.fitting.banded.stages import BandedFit
from torchcream.fitting.descent import Stopping
from torchcream.fitting.evidence.banded import BandedOrigin, curvature_gain, is_rough
from torchcream.fitting.evidence.hypothesis import TERM_COST
from torchcream.fitting.evidence.leakage import tone_leakage
from torchcream.fitting.evidence.offsets import has_offsets
from torchcream.fitting.evidence.samples import Samples
from torchcream.fitting.evidence.shortcuts import is_plainly_ideal, is_too_strong_for_terms
from torchcream.fitting.subspace import SMALLEST_ITERATED, Subspace, signal_subspace
from torchcream.model.array import ArrayModel
from torchcream.model.manifold import Manifold
from torchcream.model.terms.base import ArrayTerm
from torchcream.model.terms.channels import GainsAndPhases
from torchcream.model.terms.physical import PhysicalCoupling

# Sound travels at between these speeds in air, water and rock. It has a diffuse field, and no mutual coupling.
_SOUND_MPS = (100.0, 10_000.0)
# The terms cost N³ at each step, which is seconds beyond this many elements.
_MOST_ELEMENTS_WITH_TERMS = 300
# With fewer channels than this beyond its coefficients, the paper's model can bend to fit what is not coupling.
_SPARE_CHANNELS = 6


class Call:
    """(B, M, P, T) snapshots, without their offsets and leakage, and the views that the fits take of them."""

    def __init__(
        self,
        manifold: Manifold,
        snapshots: Tensor,
        snapshot_count: int,
        stop: Stopping,
        physical: bool,
        terms: Sequence[Callable[[ArrayModel], ArrayTerm]],
        near_field: bool | None,
    ) -> None:
        self.manifold, self.snapshot_count, self.stop, self.physical = manifold, snapshot_count, stop, physical
        self.is_sound = _SOUND_MPS[0] < manifold.layout.speed_mps < _SOUND_MPS[1]
        self.tries_banded, self.tries_range = not (physical or self.is_sound), near_field is None and not stop.fixed
        kinds = list(terms)
        if physical or len(manifold.positions_m) <= _MOST_ELEMENTS_WITH_TERMS:
            kinds = [*([PhysicalCoupling] if physical or not self.is_sound else []), *kinds, GainsAndPhases]
        self.kinds, self.has_own_terms = kinds, bool(terms)
        self.every = torch.arange(len(snapshots), device=snapshots.device)
        self.snapshots, self.offsets, self.is_changed = snapshots, self.every < 0, False
        self.counts, self._is_thorough = self._counts(), manifold.outputs < SMALLEST_ITERATED
        self.frequency_error = 0 * self.counts
        """(B,) how far tones lie from their subcarriers, as a share of the frequency."""
        if not (stop.fixed or snapshots.is_meta):
            self._drop_leakage()
            self._centre(self.every)

    def _drop_leakage(self) -> None:
        """Only sound has bins so wide, for their frequency, that it matters. A condensed recording cannot show it."""
        if self.is_sound and self.snapshots.shape[-1] == self.snapshot_count:
            leaks, self.frequency_error = tone_leakage(self.snapshots, self.manifold.frequencies_hz)
            if leaks.any():
                self.snapshots, self.is_changed = self.snapshots * ~leaks[..., None, None], True

    def _centre(self, index: Tensor) -> bool:
        """Take the offsets out of the captures `index`, and say whether there were any."""
        part = rows_of(self.snapshots, index)
        found = has_offsets(self.manifold, part, self.snapshot_count, self.stop, self.is_sound, self._is_thorough)
        if not found.any():
            return False
        found = torch.zeros_like(self.offsets).index_copy(0, index, found)
        self.snapshots = self.snapshots - found[:, None, None, None] * self.snapshots.mean(-1, keepdim=True)
        self.offsets, self.is_changed = self.offsets | found, True
        self.counts = self._counts()
        return True

    def finds_more_offsets(self, index: Tensor) -> bool:
        """Look harder in the captures `index` of a large array, once. Any that are found are taken out."""
        if self._is_thorough or self.stop.fixed or len(index) == 0:
            return False
        self._is_thorough = True
        return self._centre(index)

    def _counts(self) -> Tensor:
        """(B,) snapshots that the likelihood counts. Measured noise has errors of its own, which add to theirs."""
        count, noise = self.snapshot_count - self.offsets.double(), self.manifold.model.noise
        return count if noise is None else (1 / (1 / count + 1 / noise.snapshot_count)).clamp(min=1)

    def at_every(self, step: int) -> Self:
        """The same call on every `step`-th subcarrier."""
        part = copy.copy(self)
        part.manifold, part.snapshots = self.manifold.every(step), self.snapshots[:, ::step]
        return part

    def subspace(self, index: Tensor, sources: int) -> Subspace:
        return signal_subspace(
            rows_of(self.snapshots, index), sources, self.manifold.whitener, self.snapshot_count, self.stop.fixed
        )

    @torch.no_grad()
    def samples(self, index: Tensor) -> Samples:
        return Samples.of_snapshots(rows_of(self.snapshots, index).detach(), self.manifold.whitener, self.counts[index])

    @torch.no_grad()
    def banded(
        self,
        manifold: Manifold,
        index: Tensor,
        sources: int,
        subspace: Subspace,
        coordinates: Tensor | None = None,
        coupling: Tensor | None = None,
    ) -> tuple[BandedOrigin, Tensor]:
        """The paper's model on the captures `index`, and which of them that settles."""
        widest = widest_band(manifold, subspace, sources) if self.tries_banded else 1
        problem = BandedFit(manifold, subspace, sources, widest, True, self.stop)
        fit = problem.first(coordinates, coupling)
        signs = (is_rough(problem, fit) | is_too_strong_for_terms(problem, fit)) & (widest > 1)
        # The paper's coupling marks every source. If only one shows it, that may be noise which it has bent to fit.
        rough = signs.all(-1)
        origin = BandedOrigin(problem, fit, index, rough & ~rough).persisted(signs.any(-1))
        # Where the noise is unknown nothing tests the fit, but a band is chosen only if the cost levels off with it.
        fits = problem.trusted(origin.fit) if subspace.noise_known else origin.fit.converged
        # The errors of measured noise are rough too, and only the competition allows for them.
        fits = fits & (manifold.model.noise is None)
        spare = manifold.outputs - sources - (origin.fit.band - 1)
        settled = rough & fits & (origin.fit.band > 1) & (spare >= _SPARE_CHANNELS)
        if widest > 1 and not self.has_own_terms and len(indices_where(fits & ~settled, self.stop.fixed)):
            settled |= fits & is_plainly_ideal(problem, origin.fit)
        if self.tries_range and not manifold.chart.has_range and len(indices_where(settled, self.stop.fixed)):
            settled &= curvature_gain(problem, origin.fit) < 2 * TERM_COST
        return origin, settled
