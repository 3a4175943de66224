"""Noise that neighbouring channels share."""

import torch
from torch import Tensor

from torchcream.model.noises.base import NoiseModel


class NeighbourNoise(NoiseModel):
    """One complex correlation between each channel and the next, as amplifiers side by side on a board have.

    The last and the first have one of their own, because a row of channels may or may not close into a ring.
    """

    name = "neighbour-noise"
    prior_std = 0.15

    def basis(self) -> Tensor:
        each = torch.eye(self.model.outputs, dtype=torch.complex128, device=self.device)
        shifts = torch.stack([each.roll(1, 1).triu(), each.roll(1, 1).tril()])
        return torch.cat([shifts + shifts.mH, 1j * (shifts - shifts.mH)])
