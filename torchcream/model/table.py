"""A measured response over direction and frequency, which takes the place of the elements' patterns.

At each of F frequencies, element n answers a source in the direction d with its ideal response times

    g_n(d) = Σ_c w_cn·κ(d, d_c),    κ(d, d′) = 1 + exp((d·d′ − 1)/ℓ²),

where the d_c are the measured directions and ℓ is the width of the kernel κ. That is smooth on the whole sphere.
Scattering by an element's neighbours makes g simple. Scattering by a mast in the middle makes the whole response
simple instead, so a `centred` table holds that, and is divided by the ideal response.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchcream._algebra import phasor
from torchcream._tensors import as_pairs, as_tensor
from torchcream.errors import CalibrationError
from torchcream.model.view import View


def kernel(directions: Tensor, centres: Tensor, width_rad: float) -> Tensor:
    """(..., n, D) κ between (..., n, 3) directions, which are a vector and its derivatives, and (D, 3) centres."""
    products = directions @ centres.T
    bump = ((products[..., :1, :] - 1) / width_rad**2).exp()
    return torch.cat([1 + bump, bump * products[..., 1:, :] / width_rad**2], -2)


class Table(nn.Module):
    """The table of a `Calibration`, which `calibrate` makes.

    Args:
        directions: (D, 3) unit vectors d_c.
        weights: (F, D, N) complex.
        width_rad: ℓ.
        centred: whether the weights give the whole response, and not its ratio to the ideal one.
        sectors_deg: (S, 2) first and last azimuth of each stretch that is covered, anticlockwise.
        elevation_deg: the lowest and highest elevation that is covered; equal in a table of azimuth alone.
    """

    directions: Tensor

    def __init__(
        self, directions: Any, weights: Any, width_rad: float, centred: bool, sectors_deg: Any, elevation_deg: Any
    ) -> None:
        super().__init__()
        directions, weights = as_tensor(directions, torch.float64), as_tensor(weights, torch.complex128)
        sectors, elevations = as_tensor(sectors_deg, torch.float64), as_tensor(elevation_deg, torch.float64)
        fits = weights.ndim == 3 and directions.shape == (weights.shape[1], 3) and elevations.shape == (2,)
        if not (fits and sectors.shape[1:] == (2,) and len(sectors)):
            raise CalibrationError("the sizes of the calibration's table disagree")
        if not (weights.isfinite().all() and directions.isfinite().all() and 0 < width_rad < math.inf):
            raise CalibrationError("the calibration's table holds values that are not finite, or has no width")
        self.register_buffer("directions", directions.detach().clone())
        self.weights = nn.Parameter(as_pairs(weights), requires_grad=False)
        self.width_rad, self.centred = float(width_rad), bool(centred)
        self.sectors_deg, self.elevation_deg = sectors.tolist(), elevations.tolist()
        self.coverage: Sequence[View] = tuple(View(sector, self.elevation_deg) for sector in self.sectors_deg)

    def _apply(self, fn: Any, recurse: bool = True) -> "Table":
        """Follow a module to its device, but stay in double precision: the weights are large, and nearly cancel."""
        return super()._apply(
            lambda values: fn(values) if _keeps(fn, values) else values.to(fn(values).device), recurse
        )

    @property
    def is_azimuth_only(self) -> bool:
        return self.elevation_deg[0] == self.elevation_deg[1]

    @property
    def is_full_turn(self) -> bool:
        return self.sectors_deg[0][1] - self.sectors_deg[0][0] >= 360

    def extra_repr(self) -> str:
        """What it covers, in words."""
        stretches = " and ".join(f"from {low:.4g}° to {high:.4g}°" for low, high in self.sectors_deg)
        low, high = (round(limit, 4) + 0.0 for limit in self.elevation_deg)
        heights = (
            f"an elevation of {low:.4g}°" if self.is_azimuth_only else f"elevations from {low:.4g}° to {high:.4g}°"
        )
        return f"{'every azimuth' if self.is_full_turn else f'azimuths {stretches}'}, at {heights}"

    def forward(self, directions: Tensor, rows: Tensor, wave_vectors: Tensor) -> Tensor:
        """(..., M, K, n, N) gains and their derivatives, at (..., 1 or M, K, n, 3) directions and theirs.

        Args:
            rows: (M,) which of the F frequencies.
            wave_vectors: (M, N, 3) their wavenumbers times the elements' positions about the centre.
        """
        basis = kernel(directions, self.directions, self.width_rad)
        pairs = basis.flatten(-3, -2) @ self.weights[rows].flatten(2)
        gains = torch.view_as_complex(pairs.unflatten(-1, (-1, 2))).unflatten(-2, basis.shape[-3:-1])
        if not self.centred:
            return gains
        phases = directions @ wave_vectors.mT[:, None]
        slopes = gains[..., 1:, :] - 1j * phases[..., 1:, :] * gains[..., :1, :]
        return torch.cat([gains[..., :1, :], slopes], -2) * phasor(-phases[..., :1, :])


def _keeps(convert: Any, values: Tensor) -> bool:
    return convert(values.flatten()[:0]).dtype == values.dtype
