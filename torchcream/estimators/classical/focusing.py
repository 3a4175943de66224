"""Focusing: turning every subcarrier's data into those of one reference subcarrier, near some directions."""

import torch
from torch import Tensor

from torchcream._algebra import TINY, diagonal, energy, identity, inner, solve
from torchcream._tensors import pick
from torchcream.estimators.classical.aperture import captured
from torchcream.estimators.classical.base import Task
from torchcream.estimators.classical.beams import beam_spectrum
from torchcream.estimators.classical.peaks import Spectrum
from torchcream.fitting.subspace import signal_subspace

# The focus also covers this many beamwidths either side of each direction, so that the estimate can move.
_FLANK = 0.25
# Each step of the polar iteration raises a small singular value by half, so these bring 1e-4 of the largest to 1.
_POLAR_STEPS = 26
# Keeps the exact part of the focus finite when two directions coincide.
_RIDGE = 1e-9
# The rounding error of 1 − ‖Uᴴ·a‖².
_NULL_FLOOR = 1e-14


def null_of(overlap: Tensor) -> Tensor:
    """The share of a unit response that lies outside a subspace, from the share within it."""
    return (1 - overlap).clamp(min=torch.finfo(overlap.dtype).eps) + _NULL_FLOOR


class Focus:
    """The focused signal subspace of a task's captures.

    With A_m the responses at the directions and their flanks, the rotation T_m is the unitary factor of A₀·A_mᴴ, which
    brings A_m closest to A₀ and leaves the noise white. What it misses at the directions themselves is then made up
    exactly, so that the focus has no bias there. Only each subcarrier's K leading eigenvectors are focused, each
    weighted by its precision.
    """

    def __init__(self, task: Task) -> None:
        self.task, self.subspace = task, task.subspace()
        self.rows = self.subspace.weighted()
        # A small error of direction grows with frequency, so it carries over truly at the signals' mean frequency.
        wavenumbers, weights = task.aperture.manifold.wavenumbers, energy(self.rows.detach()).sum(-1)
        mean = (weights * wavenumbers).sum(1, keepdim=True) / (weights.sum(1, keepdim=True) + TINY)
        self.reference = (wavenumbers - mean).abs().argmin(1, keepdim=True)
        """(B, 1) index of the reference subcarrier."""

    def passes_needed(self, passes: int) -> int:
        return passes if self.rows.shape[1] > 1 else 1

    def first_directions(self) -> Tensor:
        """(B, K, A) peaks of the beam power of the signal subspaces, in which weak and coherent sources show too."""
        spectrum = beam_spectrum(self.task, self.subspace.basis)
        return spectrum.peaks(self.task.aperture.manifold, self.task.sources).coordinates

    def basis(self, directions: Tensor) -> Tensor:
        """(B, 1, K, P) basis at the reference subcarrier, after focusing at (B, K, A) directions."""
        if self.rows.shape[1] == 1:
            return self.subspace.basis
        aperture, sources = self.task.aperture, self.task.sources
        flanks = _FLANK * torch.diag(aperture.manifold.chart.beamwidth)
        around = (directions[:, :, None] + torch.cat([flanks, -flanks])).flatten(1, 2)
        responses = aperture.response(torch.cat([directions, around], 1))
        target = pick(responses, self.reference)
        gram = inner(responses, responses)
        rotation = _polar_coefficients(gram, pick(gram, self.reference))
        # Everything is a combination of the target's responses, so only its (B, M, J, K) coefficients are kept.
        seen = inner(responses, self.rows)
        own = gram[..., :sources, :sources]
        amplitudes = solve(own + _RIDGE * identity(own), seen[..., :sources, :])
        missed = identity(gram)[:, :sources] - rotation @ gram[..., :sources]
        focused = (rotation @ seen + missed @ amplitudes).mT @ target
        snapshots = focused.flatten(1, 2).mT[:, None]
        return signal_subspace(snapshots, sources, None, snapshots.shape[-1], False, thorough=True).basis

    def spectrum(self, basis: Tensor) -> Spectrum:
        """MUSIC's spectrum for a focused basis."""

        def terms(points: Tensor) -> Tensor:
            responses = self.task.aperture.response(points).expand(len(basis), -1, -1, -1)
            return 1 / null_of(captured(basis, pick(responses, self.reference)))

        return Spectrum(terms, self.task.spectrum_bytes(1))


def _polar_coefficients(gram: Tensor, target_gram: Tensor) -> Tensor:
    """C such that A₀·C·Aᴴ is the unitary factor of A₀·Aᴴ, from the (..., J, J) Gram matrices of A and A₀.

    The Newton-Schulz iteration X ← (3·X − X·Xᴴ·X)/2 needs no decomposition, whose gradient would fail on the
    repeated singular values.
    """
    size = (diagonal(gram @ target_gram).sum(-1) + TINY).sqrt()[..., None, None]
    coefficients = identity(gram) / size
    for _ in range(_POLAR_STEPS):
        coefficients = 1.5 * coefficients - 0.5 * (coefficients @ gram) @ (coefficients.mH @ target_gram) @ coefficients
    return coefficients
