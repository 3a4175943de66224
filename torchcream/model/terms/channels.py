"""The errors of a receiver's channels."""

import numpy as np
import torch
from torch import Tensor

from torchcream.model.array import ArrayModel
from torchcream.model.terms.base import ArrayTerm

GAIN, PHASE, DELAY, TILT = range(4)


class ChannelErrors(ArrayTerm):
    """Channel n is multiplied by exp(g_n + j·φ_n + j·τ_n·f/f_c + s_n·t): a gain, a phase, a delay, and a complex tilt
    across the band, such as a filter or a reflection gives.

    A slope of the phases φ across the array differs from a change of direction only through the band, and a slope
    of the delays τ does not differ at all. No data can show that part of the errors. Its size follows from the
    prior, whose variance the visible part sets, and so it enters the error bars.
    """

    name = "channels"
    usual_std = 0.2
    largest_std = 2.0
    diagonal = True
    kindred: tuple[int, ...] = (GAIN, PHASE)
    wideband_groups: tuple[int, ...] = (GAIN, PHASE, DELAY, TILT, TILT)

    def __init__(self, model: ArrayModel, band_hz: tuple[float, float] | None = None) -> None:
        super().__init__(model, band_hz)
        self.size = model.elements

    def profiles(self) -> Tensor:
        ones = torch.ones_like(self.detuning, dtype=torch.complex128)
        ratio = self.model.frequencies_hz.double() / self.centre_hz
        every = torch.stack([ones, 1j * ones, 1j * ratio, ones * self.detuning, 1j * self.detuning], -1)
        return every[:, : len(self.groups())]

    def groups(self) -> list[int]:
        return list(self.wideband_groups) if self.is_wideband else [GAIN, PHASE]

    def apply(self, coefficients: Tensor, rows: Tensor) -> Tensor:
        return rows * coefficients.exp()


class GainsAndPhases(ChannelErrors):
    """Where one capture begins. It has no known direction, so more freedom costs it accuracy, and time."""

    wideband_groups = (GAIN, PHASE)


class Delays(ChannelErrors):
    """Cables of unequal length, exp(j·τ_n·f/f_c). Tilts are left to the ripple: they could mimic any error."""

    kindred = wideband_groups = (0,)
    is_refinement = True

    @classmethod
    def suits(cls, model: ArrayModel) -> bool:
        return bool(np.ptp(model.layout.frequencies_hz) > 0)

    def profiles(self) -> Tensor:
        return 1j * self.model.frequencies_hz.double()[:, None] / self.centre_hz


class Skews(Delays):
    """Delays that leave the phase at the band's centre alone, exp(j·s_n·t). A receiver has them if its channels are
    sampled at different times, or if its phases were aligned at one frequency.
    """

    def profiles(self) -> Tensor:
        return 1j * self.detuning[:, None] / self.detuning.square().mean().sqrt()
