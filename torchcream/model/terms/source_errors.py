"""The model's own error: how each source's response differs from what the array's terms make it."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchcream._algebra import phasor
from torchcream.model.manifold import Manifold

# The errors of solved arrays fall by about this factor from one polynomial to the next. What the first few leave is
# small, and passes for roughness.
_DECAY, _POLYNOMIALS = 0.3, 3


class SourceErrors:
    """Source k's response at channel n is multiplied by 1 + Σ_q 0.3^q·L_q(t)·η_kqn, for Legendre polynomials L_q of
    unit mean square across the band. The η are Gaussian, and have two parts, each with a variance from the data:

    - Ripple is each element's own error towards the source: its pattern, its place or its crosstalk. It is
      independent from one element to the next.
    - Scatter is weak waves from all round that are coherent with the source: masts, edges and walls. Relative to the
      source's own wave a, its covariance is conj(a)·aᵀ ∘ Γ, where Γ = sin(k·d)/(k·d) for elements d apart.

    Both are independent in the `modes`: the eigenvectors of Γ at the band's centre, turned by conj(a).
    """

    largest_std = 0.7

    def __init__(self, manifold: Manifold) -> None:
        self._manifold, frequencies_hz = manifold, manifold.layout.frequencies_hz
        centre_hz, half_width_hz = (frequencies_hz.max() + frequencies_hz.min()) / 2, np.ptp(frequencies_hz) / 2
        self._wavenumber = 2 * np.pi * centre_hz / manifold.layout.speed_mps
        degrees = np.arange(min(_POLYNOMIALS, len(np.unique(frequencies_hz))))
        polynomials = np.polynomial.legendre.legvander((frequencies_hz - centre_hz) / (half_width_hz or 1), degrees[-1])
        self.profiles = torch.tensor(
            polynomials * np.sqrt(2 * degrees + 1) * _DECAY**degrees + 0j, device=manifold.device
        )
        """(M, Q)."""

    @cached_property
    def modes(self) -> tuple[Tensor, Tensor]:
        """(N,) the scatter's share of each mode, and the (N, N) modes as columns."""
        positions_m = self._manifold.layout.positions_m
        distances_m = np.linalg.norm(positions_m[:, None] - positions_m, axis=-1)
        shares, vectors = np.linalg.eigh(np.sinc(self._wavenumber * distances_m / np.pi))
        device = self._manifold.device
        return torch.tensor(shares.clip(min=0), device=device), torch.tensor(vectors + 0j, device=device)

    def turns(self, directions: Tensor) -> Tensor:
        """(B, K, N) conj(a) for (B, K, 3) directions."""
        return phasor(-self._wavenumber * directions.detach() @ self._manifold.positions_m.detach().T)

    def factors(self, errors: Tensor, directions: Tensor) -> Tensor:
        """(B, M, K, N) what the responses are multiplied by, for (B, Q, K, N) errors of the modes."""
        at_channels = errors @ self.modes[1].T * self.turns(directions)[:, None]
        return 1 + torch.einsum("mq,bqkn->bmkn", self.profiles, at_channels)
