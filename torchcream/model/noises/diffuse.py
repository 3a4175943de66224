"""Sound from all round."""

import torch
from torch import Tensor

from torchcream._algebra import eigh
from torchcream.model.array import ArrayModel
from torchcream.model.manifold import Manifold
from torchcream.model.noises.base import NoiseModel
from torchcream.model.wavefront import diffuse_coherence

# Shares w of white noise beside the field. Mixtures of their logarithms cover those in between.
_WHITE_SHARES = (1e-4, 1e-3, 1e-2, 1e-1, 1.0)
_USUAL_SHARE = 1e-1


class DiffuseField(NoiseModel):
    """A diffuse field with the coherence Γ, and white noise beside it: G = log(Γ + w·I) for a few w."""

    name = "diffuse-noise"
    prior_std = 1.0

    @classmethod
    def suits(cls, model: ArrayModel) -> bool:
        return model.layout.is_sound

    def basis(self) -> Tensor:
        manifold = Manifold(self.model)
        coherence = diffuse_coherence(manifold.wavenumbers, manifold.positions_m).to(torch.complex128)
        if manifold.mixing is not None:
            coherence = manifold.mixing @ coherence @ manifold.mixing.mH
        levels, vectors = eigh(coherence)
        levels = levels.clamp(min=0) / levels.mean(-1, keepdim=True)
        logarithms = (levels[:, None] + levels.new_tensor(_WHITE_SHARES)[:, None]).log()
        return (vectors[:, None] * logarithms[:, :, None]) @ vectors[:, None].mH

    def first_guess(self, covariances: Tensor) -> Tensor:
        usual = covariances.real.new_tensor([share == _USUAL_SHARE for share in _WHITE_SHARES])
        return usual.expand(len(covariances), -1)
