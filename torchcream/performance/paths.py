"""The information in a channel's response, where each path has one amplitude and one delay across the band."""

import torch
from torch import Tensor

from torchcream._algebra import diagonal, identity, inverse, regularised, solve
from torchcream._tensors import pick
from torchcream.model.manifold import Manifold

# A delay that keeps less of its information than this, once the other unknowns are free too, keeps only rounding.
_LEAST_SHARE = 1e-8


def path_covariances(
    manifold: Manifold, coordinates: Tensor, coupling: Tensor, signal: Tensor, first: Tensor, known_coupling: bool
) -> tuple[Tensor, Tensor]:
    """The (B, K·A, K·A) bound of the coordinates, and the (B, K) variance in s² of each delay after the (B,) `first`.

    The mean μ_m = Σ_k α_k·exp(−j2π·f_m·τ_k)·d_km in white noise has the Fisher matrix 2·Re Σ_m ∂μ_mᴴ·∂μ_m, and
    `signal` is the (B, M, K, K) Gram matrix, over the noise, of the factors before d. A snapshot's own timing error
    and phase cost nothing more, because the delay and the phase that all paths share are unknown already.
    A delay's variance is infinite where coupling that is free at each subcarrier can stand in for it.
    """
    sources, frequencies_hz = coordinates.shape[1], manifold.frequencies_hz.double()
    response, slopes = manifold.response(coordinates, coupling, slopes=True).tensor_split([1], -2)
    # Delays are in units of 1/(2π·spread), so that all the unknowns are of like size.
    spread_hz = frequencies_hz.std()
    detuning = ((frequencies_hz - frequencies_hz.mean()) / spread_hz)[:, None, None, None]
    shared = torch.cat([response, 1j * response, -1j * detuning * response, slopes], -2)

    def gram(left: Tensor, right: Tensor) -> Tensor:
        return torch.einsum("bmkl,bmkip,bmljp->bmkilj", signal.conj(), left.conj(), right).flatten(4).flatten(2, 3)

    information = gram(shared, shared)
    alone = diagonal(information).sum(1)
    if coupling.shape[-1] > 1 and not known_coupling:
        own = manifold.span(coordinates, coupling.shape[-1])[..., 1:, :]
        cross = gram(own, shared)
        information = information - cross.mH @ solve(regularised(gram(own, own)), cross)
    covariance = inverse(2 * information.real.sum(1))
    is_lost = (diagonal(covariance).abs() * alone > 1 / _LEAST_SHARE).unflatten(1, (sources, -1))[..., 2]
    covariance = covariance.unflatten(2, (sources, -1)).unflatten(1, (sources, -1))
    delays = covariance[:, :, 2, :, 2] / (2 * torch.pi * spread_hz) ** 2
    variances = diagonal(delays)[:, None] + diagonal(delays)[..., None] - 2 * delays
    variances = variances.masked_fill((is_lost[:, None] | is_lost[..., None]) & (identity(delays) == 0), torch.inf)
    return covariance[:, :, 3:, :, 3:].flatten(3).flatten(1, 2), pick(variances, first[:, None])[:, 0].clamp(min=0)
