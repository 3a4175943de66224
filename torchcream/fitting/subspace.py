"""The whitened signal subspace of each subcarrier, and the weights that its vectors deserve."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from torchcream._algebra import TINY, diagonal, energy, inner, regularised, solve
from torchcream._devices import chunk_length, empty
from torchcream._records import Batched, concatenate, map_tensors
from torchcream._tensors import unit_scale
from torchcream.fitting.eigen import QUICK, THOROUGH, exact_eigenpairs, iterated_eigenpairs
from torchcream.fitting.perturbation import attached_eigenpairs, iterated_with_derivatives
from torchcream.model.combiner import apply_blocks

# Below this size one small `eigh` is quicker than iterating.
SMALLEST_ITERATED = 33
# The same where faint vectors need not converge.
_SMALLEST_QUICK = 24
# With fewer residual values than this, a subcarrier borrows its noise level from the others.
_LEAST_NOISE_SAMPLES = 64
# A subcarrier with less than this share of the loudest one's power holds only rounding error.
SILENT_SHARE = 1e-20


def spike(
    levels: Tensor, dimensions: Tensor | int, count: Tensor | int, freedom: Tensor | float = torch.inf
) -> tuple[Tensor, Tensor]:
    """The SNR ρ of eigenvectors whose eigenvalues are `levels` times the noise's, and the weights w that they deserve.

    An eigenvector's error has the variance 1/w in each of the noise's p `dimensions`. In the spiked covariance model,
    with γ = p/T, a sample eigenvalue lies at (1 + ρ)·(1 + γ/ρ), and w = T·ρ·(ρ + γ)/(1 + ρ). For a strong source that
    is the classical T·(λ − σ²)²/(λ·σ²). A noise whose own covariance errs as one measured from ν snapshots would,
    ν being the `freedom`, adds p/ν to γ, and 1/ν to (1 + ρ)/T.
    """
    ratio = dimensions / count + dimensions / freedom
    excess = (levels - 1 - ratio).clamp(min=2 * ratio**0.5)
    snr = (excess + (excess.square() - 4 * ratio).clamp(min=1e-12).sqrt()) / 2
    return snr, snr * (snr + ratio) / ((1 + snr) / count + 1 / freedom)


@dataclass(frozen=True)
class Subspace(Batched):
    """The R leading eigenvectors of B captures. Estimators that whiten alike can share one.

    Attributes:
        basis: (B, M, R, P) complex128 orthonormal rows; zero for a subcarrier without data.
        eigenvalues: (B, M, R) descending, on an arbitrary scale for each capture.
        noise_variance: (B, M) on the same scale.
        active: (B, M) whether the subcarrier holds finite data that are not all zero.
        snapshot_count: T.
    """

    basis: Tensor
    eigenvalues: Tensor
    noise_variance: Tensor
    active: Tensor
    snapshot_count: int
    _turn: Tensor | None = None

    @classmethod
    def with_weights(cls, basis: Tensor, weights: Tensor, noise_variance: Tensor, active: Tensor, count: int) -> Self:
        """With the eigenvalues for which `spike` gives the (B, M, R) `weights`."""
        ratio, shares = (basis.shape[-1] - basis.shape[-2]) / count, weights / count
        snr = ((shares - ratio + ((shares - ratio).square() + 4 * shares).sqrt()) / 2).clamp(min=ratio**0.5)
        return cls(
            basis, (1 + snr) * (1 + ratio / snr) * (noise_variance * active)[..., None], noise_variance, active, count
        )

    @property
    def noise_known(self) -> bool:
        """With no more snapshots than sources, nothing is left over to measure the noise by."""
        return self.snapshot_count > self.basis.shape[-2]

    def every(self, step: int) -> Self:
        """At every `step`-th subcarrier."""
        return map_tensors(self, lambda values: values[:, ::step])

    def weights(self, eigenvalues: Tensor | None = None) -> Tensor:
        """(B, M, R) inverse variance of each vector's error per dimension; see `spike`."""
        eigenvalues = self.eigenvalues if eigenvalues is None else eigenvalues
        rank, outputs = self.basis.shape[-2:]
        return spike(eigenvalues / self.noise_variance[..., None], outputs - rank, self.snapshot_count)[1]

    def powers(self, responses: Tensor) -> Tensor:
        """(B, M, K) power of each source at one channel, on the eigenvalues' scale, for (B, M, K, P) responses."""
        signal = (self.eigenvalues - self.noise_variance[..., None]).clamp(min=0).sqrt()[:, :, None]
        gram = inner(responses, responses)
        amplitudes = solve(regularised(gram), inner(responses, self.basis) * signal)
        return energy(amplitudes) * diagonal(gram) / responses.shape[-1]

    def decibels(self, powers: Tensor) -> Tensor:
        """(B, K) `powers` over the noise, both summed over the band."""
        ratios = powers.sum(1) / (self.noise_variance * self.active).sum(1, keepdim=True)
        return 10 * (ratios + 1e-10).log10() if self.noise_known else torch.full_like(ratios, torch.nan)

    def weighted(self, model_error: Tensor | None = None) -> Tensor:
        """The basis scaled to errors of unit variance, if the (B,) variance `model_error` adds to the noise's."""

        def scale(eigenvalues: Tensor) -> Tensor:
            variance = 1 / self.weights(eigenvalues)
            return (variance if model_error is None else variance + model_error[:, None, None]).rsqrt()

        rows = scale(self.eigenvalues)[..., None] * self.basis
        if self._turn is None:
            return rows
        # The derivative of a matrix function has divided differences, which stay finite for equal eigenvalues.
        with torch.no_grad():
            first, second = self.eigenvalues[..., None], self.eigenvalues[..., None, :]
            high = (torch.maximum(first, second) * (1 + 1e-7) + TINY).flatten(-2)
            low = (torch.minimum(first, second) * (1 - 1e-7)).flatten(-2)
            slope = ((scale(high) - scale(low)) / (high - low)).view_as(self._turn)
        return rows + (slope * self._turn).mT @ self.basis


def whitened_chunks(snapshots: Tensor, whitener: Tensor | None) -> Iterator[Tensor]:
    """(B, M, P, T) snapshots, whitened and scaled to about 1 so that no square overflows, a few at a time.

    Each chunk overwrites the one before.
    """
    parts = snapshots.split(chunk_length(snapshots[0].numel() * 8, snapshots.device, 27 * 2**20))
    tracked = torch.is_grad_enabled() and (snapshots.requires_grad or (whitener is not None and whitener.requires_grad))
    room = None if tracked else empty(parts[0].shape, snapshots)
    for part in parts:
        scale = unit_scale(part[..., :: max(1, (part.shape[-1] - 1) // 2)])
        out = None if room is None else room[: len(part)]
        if whitener is None:
            yield torch.mul(part, scale.to(part.dtype), out=out)
        else:
            yield apply_blocks((whitener * scale[..., None]).to(part.dtype), part, out)


def signal_subspace(
    snapshots: Tensor, sources: int, whitener: Tensor | None, count: int, fixed: bool, thorough: bool = False
) -> Subspace:
    """The subspace of (B, M, P, T) snapshots that stand for `count`. Double precision is solved exactly.

    A method that does not weight the vectors needs even the faintest to converge, and asks for `thorough`.
    """
    chunks = whitened_chunks(snapshots, whitener)
    return concatenate([_subspace(data, sources, count, fixed or data.is_meta, thorough) for data in chunks])


def _subspace(data: Tensor, sources: int, count: int, fixed: bool, thorough: bool) -> Subspace:
    outputs, columns = data.shape[-2:]
    rank, turn = min(sources, columns), None
    smallest = SMALLEST_ITERATED if thorough or fixed or data.requires_grad else _SMALLEST_QUICK
    exact = data.dtype == torch.complex128 or min(outputs, columns) < max(smallest, 4 * rank)
    if data.requires_grad:
        # A NaN would reach the shared array model through the backward pass.
        usable = energy(data.detach().flatten(1)).isfinite()
        if fixed or not usable.all():
            data = torch.where(usable[:, None, None, None], data, 0)
        found = attached_eigenpairs(data, rank) if exact or fixed else iterated_with_derivatives(data, rank)
        basis, values, rest, turn = found
    elif exact:
        basis, values, rest = exact_eigenpairs(data, rank)
        rest = rest + 0 * data.sum((-2, -1)).real
    else:
        basis, values, rest = iterated_eigenpairs(data, rank, fixed, THOROUGH if thorough else QUICK)
    finite = (rest + values.sum(-1)).isfinite().all(1, keepdim=True)
    active = finite & (values[..., 0] > SILENT_SHARE * values[..., 0].amax(1, keepdim=True))
    values, rest = torch.where(active[..., None], values, 0) / count, torch.where(active, rest, 0)

    def pooled(levels: Tensor) -> Tensor:
        return (levels.sum(1, keepdim=True) / active.sum(1, keepdim=True).clamp(min=1)).expand_as(levels)

    samples = (outputs - rank) * (count - rank)
    if samples <= 0:
        # Any level far below the signal weights the subcarriers by their power, as maximum likelihood does.
        noise = 1e-6 * pooled(values[..., 0])
    else:
        noise = (rest if samples >= _LEAST_NOISE_SAMPLES else pooled(rest)) / samples
    # The floor keeps the rounding errors of noise-free data from counting as misfit.
    noise = torch.where(active, torch.maximum(noise, 1e-10 * values[..., 0] / outputs**0.5), 1)
    basis = torch.where(active[..., None, None], basis, 0)
    return Subspace(basis, values, noise, active, count, None if turn is None else turn / count)
