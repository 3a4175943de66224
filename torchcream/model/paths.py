"""The responses of paths, which have a delay as well as a direction."""

from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchcream._algebra import phasor
from torchcream.errors import OptionError
from torchcream.model.manifold import Manifold


class PathManifold(Manifold):
    """A path with the delay τ has the response exp(−j·2π·(f − f̄)·τ)·d(f), and one amplitude for the whole band.

    The delay takes the range's place as the last coordinate, in which one beamwidth is the reciprocal of the band.
    """

    @classmethod
    def of(cls, manifold: Manifold) -> Self:
        distinct_hz = np.unique(manifold.layout.frequencies_hz)
        if len(distinct_hz) < 2:
            raise OptionError("a channel's response needs subcarriers at two or more frequencies, to show delays")
        paths = object.__new__(cls)
        vars(paths).update(vars(manifold.far()))
        step_hz, beamwidth = float(np.median(np.diff(distinct_hz))), float(manifold.layout.beamwidths[0])
        paths.seconds = 1 / (beamwidth * (float(np.ptp(distinct_hz)) + step_hz))
        paths.turns = 2 * torch.pi * paths.seconds * (manifold.frequencies_hz.double() - distinct_hz.mean())
        paths.chart = paths.chart.with_delay(1 / (step_hz * paths.seconds))
        return paths

    seconds: float
    """The delay of one unit of the coordinate."""
    turns: Tensor
    """(M,) the phase of that."""

    def steering_along(self, coordinates: Tensor, directions: Tensor, dtype: torch.dtype = torch.float64) -> Tensor:
        if not self.chart.has_range:
            return super().steering_along(coordinates, directions, dtype)
        rows = self.far().steering_along(coordinates[..., :-1], directions[..., : self.chart.axes, :], dtype)
        if directions.shape[-2] > 1:
            rows = torch.cat([rows, -1j * self.turns[:, None, None, None] * rows[..., :1, :]], -2)
        return rows * phasor(-self.turns[:, None] * coordinates[..., -1])[..., None, None].to(rows.dtype)
