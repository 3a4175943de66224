"""Random banded coupling."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real

import torch
from torch import Tensor

from torchcream._algebra import phasor
from torchcream.errors import OptionError, require_choice
from torchcream.model.array import ArrayModel
from torchcream.simulation.draws import Draws


@dataclass(frozen=True)
class RandomCoupling:
    """How a trial's coupling coefficients are drawn; by default as in the paper.

    Attributes:
        kind: `independent` draws a phase for each subcarrier, source and lag. `smooth` draws one response per
            trial that drifts with frequency and direction, as hardware does. `none` has no coupling.
        strength: factor on all magnitudes.
        magnitudes: the L − 1 magnitudes after the leading 1. Independent sources take the rows in turn.
    """

    kind: str = "independent"
    strength: float = 1.0
    magnitudes: Sequence[Sequence[float]] = ((0.85, 0.8, 0.4, 0.2), (0.9, 0.75, 0.45, 0.25))

    def __post_init__(self) -> None:
        require_choice("coupling kind", self.kind, ("independent", "smooth", "none"))
        if not (isinstance(self.strength, Real) and math.isfinite(self.strength)):
            raise OptionError(f"coupling strength must be a finite number, not {self.strength!r}")
        if len({len(row) if isinstance(row, Sequence) else -1 for row in self.magnitudes} - {-1}) != 1:
            raise OptionError("coupling magnitudes must be a list of equally long lists")

    def _respond(
        self, draws: Draws, model: ArrayModel, azimuth_deg: Tensor, elevation_deg: Tensor, range_m: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """The (B, M, N, K) response to (B, K) directions, and its (B, M, K, L) banded coefficients."""
        sines = model.layout.chart(draws.device).cosines(azimuth_deg, elevation_deg)[..., 0]
        coefficients = self._draw(draws, model.frequencies_hz.double(), sines)
        response = model.response(azimuth_deg, elevation_deg, coefficients, range_m=range_m)
        return response.to(torch.complex128), coefficients

    def _draw(self, draws: Draws, frequencies_hz: Tensor, sines: Tensor) -> Tensor:
        """(B, M, K, L) coefficients for sources at (B, K) direction cosines."""
        batch, sources = sines.shape
        ones = sines.new_ones(batch, len(frequencies_hz), sources, 1, dtype=torch.complex128)
        if self.kind == "none" or self.strength == 0:
            return ones
        table = self.strength * sines.new_tensor(self.magnitudes)
        lags = table.shape[1]
        if self.kind == "independent":
            phase = draws.uniform(-math.pi, math.pi, len(frequencies_hz), sources, lags)
            magnitude = table[torch.arange(sources, device=sines.device) % len(table)]
        else:
            start, delay, tilt, bend, ripple, lean = draws.uniform(-1, 1, 6, 1, 1, lags).unbind(1)
            detuning = (frequencies_hz / frequencies_hz.mean() - 1)[:, None, None]
            sine = sines[:, None, :, None]
            # Lag l is l half-wavelengths of travel, and up to three times that through feeds and matching.
            travel = math.pi * torch.arange(1, lags + 1, device=sines.device) * (2 + delay)
            phase = math.pi * start - travel * detuning + 0.5 * tilt * sine + 0.5 * bend * sine.square()
            magnitude = table[0] * (1 + 0.15 * torch.sin(20 * detuning + math.pi * ripple) + 0.15 * lean * sine)
        return torch.cat([ones, magnitude * phasor(phase)], -1)
