"""What one call of the default estimator works on."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from torchcream._tensors import rows_of
from torchcream.estimators.joint.table import parts_of
from torchcream.fitting.descent import Stopping
from torchcream.fitting.evidence.leakage import HANN_SHARE, tone_leakage
from torchcream.fitting.evidence.menu import Menu
from torchcream.fitting.evidence.offsets import with_offsets
from torchcream.fitting.subspace import SMALLEST_ITERATED, Subspace, signal_subspace
from torchcream.model.manifold import Manifold
from torchcream.model.noises.base import NoiseModel
from torchcream.model.parts import OwnKind


@dataclass(frozen=True)
class Options:
    """As `Joint` takes them."""

    stop: Stopping
    terms: Sequence[OwnKind]
    required: Sequence[str]
    near_field: bool | None
    gradients: bool
    is_ideal: bool = False
    """Whether the array is taken to have no errors at all."""
    is_coherent: bool = False
    """Whether all sources share one signal, as paths do."""


class Call:
    """(B, M, P, T) snapshots that stand for `snapshot_count`, and what may explain them."""

    def __init__(self, manifold: Manifold, snapshots: Tensor, snapshot_count: int, options: Options) -> None:
        self.manifold, self.snapshots, self.snapshot_count, self.options = manifold, snapshots, snapshot_count, options
        self.stop, self.exact = options.stop, snapshots.dtype == torch.complex128
        self.every = torch.arange(len(snapshots), device=snapshots.device)
        self.offsets = self.every < 0
        """(B,) whether a constant has been taken from each channel."""
        self.frequency_error = self.every * 0.0
        """(B,) how far tones lie from their subcarriers, as a share of the frequency."""
        self.shared_noise = self.every * 0.0 + HANN_SHARE * manifold.layout.is_sound
        """(B,) what neighbouring subcarriers share. Sound has had a Hann window, unless its snapshots say otherwise."""

    @property
    def tries_banded(self) -> bool:
        return not (self.options.required or self.manifold.layout.is_sound)

    def may_settle(self, sources: int | None) -> bool:
        """Whether the paper's model may go first. Only the search allows for the errors of a measured noise."""
        return self.tries_banded and self.manifold.model.noise is None and (sources or 0) < self.manifold.outputs

    @property
    def counts(self) -> Tensor:
        """(B,) the snapshots that are left to the likelihood."""
        return self.snapshot_count - self.offsets.double()

    def new_menu(self) -> Menu:
        options = self.options
        terms, _ = parts_of(self.manifold.model, options.terms, options.required)
        terms = [] if options.is_ideal else terms
        return Menu(self.manifold, terms, options.required, options.near_field is None, not options.is_ideal)

    @cached_property
    def menu(self) -> Menu:
        """For the search. Its terms keep what they derive from the model without gradients."""
        with torch.no_grad():
            return self.new_menu()

    @cached_property
    def noise_models(self) -> list[NoiseModel]:
        return parts_of(self.manifold.model, self.options.terms, self.options.required)[1]

    def subspace(self, index: Tensor, sources: int) -> Subspace:
        snapshots, rank = rows_of(self.snapshots, index), 1 if self.options.is_coherent else sources
        return signal_subspace(snapshots, rank, self.manifold.whitener, self.snapshot_count, self.stop.fixed)

    def may_use_beams(self, sources: int) -> bool:
        """Whether the snapshots are plain ones, and so many that beams are quicker than eigenvectors."""
        is_plain = self.snapshots.shape[-1] == self.snapshot_count and self.manifold.model.noise is None
        is_large = min(self.snapshots.shape[-2:]) >= max(SMALLEST_ITERATED, 8 * sources)
        return is_plain and is_large and not (self.exact or self.options.gradients or self.options.is_coherent)

    def drop_leakage(self) -> None:
        """Only sound has bins so wide, for their frequency, that it matters. A condensed recording cannot show it."""
        if self.manifold.layout.is_sound and self.snapshots.shape[-1] == self.snapshot_count:
            leaks, self.frequency_error, self.shared_noise = tone_leakage(self.snapshots, self.manifold.frequencies_hz)
            self.snapshots = self.snapshots * ~leaks[..., None, None]

    def with_snapshots(self, index: Tensor, snapshots: Tensor) -> Self:
        """A call on the captures `index`, with other snapshots in their place."""
        other = copy.copy(self)
        other.snapshots, other.every = snapshots, self.every[: len(index)]
        other.offsets, other.frequency_error = self.offsets[index], self.frequency_error[index]
        other.shared_noise = self.shared_noise[index]
        return other

    def with_offsets(self, index: Tensor) -> Tensor:
        """Those of the captures `index` that have any."""
        return index[with_offsets(self.manifold, rows_of(self.snapshots, index), self.snapshot_count, self.stop)]

    def take_offsets(self, index: Tensor) -> None:
        if len(index):
            self.offsets = self.offsets.index_fill(0, index, True)
            self.snapshots = self.snapshots - self.offsets[:, None, None, None] * self.snapshots.mean(-1, keepdim=True)
