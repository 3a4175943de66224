"""Models of the noise. In each, it is independent from one channel to the next in some basis, with its own levels."""

import torch
from torch import Tensor

from torchcream._algebra import eigh, identity
from torchcream.model.manifold import Manifold


class WhiteNoise:
    """The same level on every channel, with no parameter. The other models subclass this."""

    name: str | None = None
    size = 0
    prior_std = 1.0
    rotation: Tensor | None = None
    """(M, P, P) unitary matrix into the basis, if that is not the channels'."""

    def __init__(self, manifold: Manifold) -> None:
        pass

    def log_levels(self, parameters: Tensor) -> Tensor | None:
        """(B, 1 or M, P) for (B, n) parameters."""
        return None

    def slopes(self, parameters: Tensor) -> Tensor:
        """(B or 1, M or 1, P, n) derivatives of `log_levels`."""
        raise NotImplementedError


class ChannelLevels(WhiteNoise):
    """A level for each channel, the same across the band. The parameters are the logarithms."""

    name = "noise-levels"
    # 3 dB: receivers' noise figures and gains differ by about that.
    prior_std = 0.7

    def __init__(self, manifold: Manifold) -> None:
        self.size = manifold.outputs

    def log_levels(self, parameters: Tensor) -> Tensor:
        return parameters[:, None]

    def slopes(self, parameters: Tensor) -> Tensor:
        return identity(parameters)[None, None]


class DiffuseField(WhiteNoise):
    """Sound from all round, and white noise beside it: Γ + w·I, where Γ = sin(k·d)/(k·d) for elements d apart.

    The basis is Γ's eigenvectors, and the parameter is log w, about a usual share of white noise.
    """

    name = "diffuse-noise"
    size = 1
    prior_std = 3.0
    _USUAL_WHITE_SHARE = 0.1

    def __init__(self, manifold: Manifold) -> None:
        positions_m = manifold.positions_m.detach()
        turns = manifold.wavenumbers.detach()[:, None, None] * torch.cdist(positions_m, positions_m) / torch.pi
        coherence = torch.sinc(turns).to(torch.complex128)
        if manifold.mixing is not None:
            coherence = manifold.mixing.detach() @ coherence @ manifold.mixing.detach().mH
        levels, vectors = eigh(coherence)
        self._levels, self.rotation = levels.clamp(min=0) / levels.mean(-1, keepdim=True), vectors.mH.resolve_conj()

    def _white(self, parameters: Tensor) -> Tensor:
        return self._USUAL_WHITE_SHARE * parameters[:, None].exp()

    def log_levels(self, parameters: Tensor) -> Tensor:
        return (self._levels + self._white(parameters)).log()

    def slopes(self, parameters: Tensor) -> Tensor:
        return (self._white(parameters) / (self._levels + self._white(parameters)))[..., None]
