"""The signal of K sources in white noise, by orthogonal iteration: `eigh` would wait for a GPU."""

import torch
from torch import Tensor

from torchcream._algebra import TINY, diagonal, energy, orthonormal
from torchcream.fitting.eigen import mixtures
from torchcream.fitting.evidence.ranks import Ranks, Spectrum
from torchcream.fitting.evidence.signal import FEWEST_FOR_THE_NOISE, Signal, weighed, without_noise
from torchcream.fitting.subspace import SILENT_SHARE, Subspace, whitened_chunks

# A budget. Each step cuts a vector's error by the next eigenvalue over its own. Where that is slow, either the two have
# nearly one weight, or the vector is faint and has next to none.
_STEPS = 6


def signal_of_subspace(subspace: Subspace, count: Tensor) -> Signal:
    """For a subspace that is at hand, of (B,) `count` snapshots."""
    most, outputs = subspace.basis.shape[-2:]
    values = torch.where(subspace.active[..., None], subspace.eigenvalues + TINY, 1)
    return _white(
        Spectrum(values, subspace.basis, subspace.active),
        count,
        subspace.noise_variance * (outputs - most) if subspace.noise_known else None,
        0,
    )


def _white(spectrum: Spectrum, count: Tensor, rest: Tensor | None, models: int) -> Signal:
    """With all the spectrum's vectors as signals. `rest` is the (B, M) sum of the other eigenvalues, if it has any."""
    most = spectrum.values.shape[-1]
    if rest is None:
        return without_noise(spectrum, most, models)
    ranks = Ranks(
        count, most * spectrum.active, torch.full_like(count, torch.inf), count < 0, torch.zeros_like(spectrum.values)
    )
    return weighed(spectrum, ranks, count, models, rest)


def white_signal(snapshots: Tensor, whitener: Tensor | None, count: Tensor, sources: int, models: int) -> Signal:
    """Of (B, M, P, T) snapshots, to which gradients flow back. There are so many `models` of the noise, all unused."""
    data = torch.cat([part.to(torch.complex128, copy=True) for part in whitened_chunks(snapshots, whitener)])
    data = torch.where(energy(data.detach().flatten(1)).isfinite()[:, None, None, None], data, 0)
    covariances = data.conj() @ data.mT
    total, most = diagonal(covariances).sum(-1), min(sources, data.shape[-1])
    images = mixtures(data.shape[-2], most, data).T @ covariances
    for _ in range(_STEPS):
        vectors = orthonormal(images)
        images = vectors @ covariances
    active = total > SILENT_SHARE * total.amax(1, keepdim=True)
    values = torch.where(active[..., None], torch.linalg.vecdot(vectors, images).real + TINY, 1)
    spectrum = Spectrum(values, orthonormal(images), active)
    rest = (total - values.sum(-1)).maximum(1e-11 * total + TINY)
    return _white(spectrum, count, rest if data.shape[-1] >= max(FEWEST_FOR_THE_NOISE, sources + 1) else None, models)
