"""A measured response over direction and frequency, which takes the place of the elements' patterns.

At each of F frequencies, element n answers a source in the direction d with its ideal response a_n(d) times a gain
g_n(d). That is a sum of kernels about the measured directions d_c, so it is smooth on the whole sphere.

A `CloudTable` has the kernels of points that re-radiate with independent weights. A cloud of them gives the Fourier
transform of its density, at Δ = d − d_c. Gaussian clouds about the element itself give

    κ_own(Δ) = Σ_j v_j·exp(−s_j²·|Δ|²/2),

where s_j is a cloud's size times the wavenumber, and a size of zero is the channel's gain. An even cloud that fills a
box about the whole array, with half-sides b_i and a blurred edge, gives

    κ_all(Δ) = v·exp(−s²·|Δ|²/2)·Π_i sin(b_i·Δ)/(b_i·Δ).

With the coupling C between the elements, and weights w,

    g_n(d) = 1 + Σ_c w_nc·κ_own + (Σ_c w_nc·a_n(d_c)·κ_all + Σ_p C_np·a_p(d))/a_n(d).

A `KernelTable`, which files of version 2 hold, has g_n(d) = Σ_c w_cn·(1 + exp((d·d_c − 1)/ℓ²)). If it is `centred`,
that is the whole response, and is divided by the ideal one.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchcream._algebra import phasor
from torchcream._tensors import as_pairs, as_tensor
from torchcream.errors import CalibrationError
from torchcream.model.geometry import neighbours
from torchcream.model.view import View
from torchcream.model.wavefront import times

# Below this, the slope of sin(x)/x is −x/3 to rounding, and its usual form cancels.
_SMALL_TURN = 1e-4


def cloud_kernels(
    directions: Tensor, centres: Tensor, variances: Tensor, sizes: Tensor, box: Tensor
) -> tuple[Tensor, Tensor]:
    """(..., n, D) κ_own and κ_all between (..., n, 3) directions, a vector and its derivatives, and (D, 3) centres.

    The last of the (J,) `variances` and `sizes` belongs to κ_all, and the rows of the (3, 3) `box` are its b_i.
    """
    offsets, tangents = directions[..., :1, :] - centres, directions[..., 1:, :]
    rates, turns = -sizes.square(), offsets @ box.T
    bumps = variances * (offsets.square().sum(-1, keepdim=True) * (rates / 2)).exp()
    small = turns.abs() < _SMALL_TURN
    safe = turns.masked_fill(small, 1)
    sides = torch.where(small, 1 - turns.square() / 6, safe.sin() / safe)
    own = bumps[..., None, :, :-1].sum(-1)
    every = (bumps[..., -1] * sides[..., 0] * sides[..., 1] * sides[..., 2])[..., None, :]
    if tangents.shape[-2] == 0:
        return own, every
    along = tangents @ offsets.mT
    falls = torch.where(small, turns / -3, (safe.cos() - sides) / safe) * sides.roll(1, -1) * sides.roll(2, -1)
    own_slopes = along * (bumps[..., :-1] @ rates[:-1])[..., None, :]
    every_slopes = along * every * rates[-1] + tangents @ (bumps[..., -1:] * falls @ box).mT
    return torch.cat([own, own_slopes], -2), torch.cat([every, every_slopes], -2)


class Table(nn.Module):
    """The table of a `Calibration`.

    Args:
        directions: (D, 3) unit vectors d_c.
        weights: (F, D, N) complex.
        sectors_deg: (S, 2) first and last azimuth of each stretch that is covered, anticlockwise. Without any, the
            table sets no limits, and the search is that of the ideal array.
        elevation_deg: the lowest and highest elevation that is covered; equal in a table of azimuth alone.
    """

    directions: Tensor

    def __init__(self, directions: Any, weights: Any, sectors_deg: Any, elevation_deg: Any) -> None:
        super().__init__()
        directions, weights = as_tensor(directions, torch.float64), as_tensor(weights, torch.complex128)
        sectors, elevations = as_tensor(sectors_deg, torch.float64), as_tensor(elevation_deg, torch.float64)
        if weights.ndim != 3:
            raise CalibrationError("the sizes of the calibration's table disagree")
        sectors = sectors if sectors.numel() else sectors.reshape(0, 2)
        _require((directions, (weights.shape[1], 3)), (elevations, (2,)), (sectors, (*sectors.shape[:1], 2)))
        _require((weights, weights.shape))
        self.register_buffer("directions", directions.detach().clone())
        self.weights = nn.Parameter(as_pairs(weights), requires_grad=False)
        self.sectors_deg, self.elevation_deg = sectors.tolist(), elevations.tolist()
        self.coverage: Sequence[View] = tuple(View(sector, self.elevation_deg) for sector in self.sectors_deg)

    def _apply(self, fn: Any, recurse: bool = True) -> "Table":
        """Follow a module to its device, but stay in double precision: the weights are large, and nearly cancel."""

        def convert(values: Tensor) -> Tensor:
            like = fn(values.flatten()[:0])
            return fn(values) if like.dtype == values.dtype else values.to(like.device)

        return super()._apply(convert, recurse)

    @property
    def is_azimuth_only(self) -> bool:
        return self.elevation_deg[0] == self.elevation_deg[1]

    def extra_repr(self) -> str:
        """What it covers, in words."""
        stretches = " and ".join(f"from {low:.4g}° to {high:.4g}°" for low, high in self.sectors_deg)
        low, high = (round(limit, 4) + 0.0 for limit in self.elevation_deg)
        heights = (
            f"an elevation of {low:.4g}°" if self.is_azimuth_only else f"elevations from {low:.4g}° to {high:.4g}°"
        )
        is_full_turn = all(last - first >= 360 for first, last in self.sectors_deg)
        return f"{'every azimuth' if is_full_turn else f'azimuths {stretches}'}, at {heights}"

    def forward(self, directions: Tensor, frequencies_hz: Tensor, known_hz: Tensor, delays_s: Tensor) -> Tensor:
        """(..., M, K, n, N) gains and their derivatives, at (..., 1 or M, K, n, 3) directions and theirs.

        Args:
            frequencies_hz: (M,).
            known_hz: (F,) the calibration's frequencies.
            delays_s: (N, 3) the elements' positions about their centre, over the speed of the wave.
        """
        raise NotImplementedError


class CloudTable(Table):
    """What `calibrate` makes. It has (F,) ascending frequencies of its own, between which it is interpolated.

    `coupling` is (F, N, N) complex, and `variances`, `sizes` and `box` are those of `cloud_kernels`.
    """

    FIELDS = ("frequencies_hz", "coupling", "variances", "sizes", "box")
    frequencies_hz: Tensor
    variances: Tensor
    sizes: Tensor
    box: Tensor

    def __init__(self, directions: Any, weights: Any, sectors_deg: Any, elevation_deg: Any, **fields: Any) -> None:
        super().__init__(directions, weights, sectors_deg, elevation_deg)
        count, _, elements, _ = self.weights.shape
        coupling, clouds = as_tensor(fields["coupling"], torch.complex128), len(fields["sizes"])
        _require((coupling, (count, elements, elements)))
        self.coupling = nn.Parameter(as_pairs(coupling), requires_grad=False)
        shapes = {"frequencies_hz": (count,), "variances": (clouds,), "sizes": (clouds,), "box": (3, 3)}
        for name, shape in shapes.items():
            self.register_buffer(name, as_tensor(fields[name], torch.float64).detach().clone())
            _require((getattr(self, name), shape))

    def forward(self, directions: Tensor, frequencies_hz: Tensor, known_hz: Tensor, delays_s: Tensor) -> Tensor:
        own, every = cloud_kernels(directions, self.directions, self.variances, self.sizes, self.box)
        # The frequencies on either side go along a new leading axis, and are evaluated together.
        *sides, share = neighbours(self.frequencies_hz, frequencies_hz)
        rows = torch.stack(sides).view(2, *[1] * (directions.ndim - 4), -1)
        wave_vectors = (2 * math.pi * self.frequencies_hz[rows])[..., None, None] * delays_s.T
        weights = torch.view_as_complex(self.weights[rows])
        phases = (directions.flatten(-3, -2) @ wave_vectors).unflatten(-2, own.shape[-3:-1])
        waves = phasor(phases[..., :1, :])
        waves = torch.cat([waves, 1j * phases[..., 1:, :] * waves], -2)
        coupled = (waves.flatten(-3, -2) @ torch.view_as_complex(self.coupling[rows]).mT).view_as(waves)
        radiated = _weighted(every, weights * phasor(self.directions @ wave_vectors)) + coupled
        below, above = _weighted(own, weights) + times(radiated, waves.conj())
        is_value = torch.arange(directions.shape[-2], device=share.device)[:, None] == 0
        return below + share[:, None, None, None] * (above - below) + is_value


class KernelTable(Table):
    """A table at the calibration's own frequencies, with one kernel of the width ℓ."""

    FIELDS = ("width_rad", "centred")

    def __init__(
        self, directions: Any, weights: Any, sectors_deg: Any, elevation_deg: Any, width_rad: float, centred: bool
    ) -> None:
        super().__init__(directions, weights, sectors_deg, elevation_deg)
        if not 0 < width_rad < math.inf:
            raise CalibrationError("the calibration's table has no width")
        self.width_rad, self.centred = float(width_rad), bool(centred)

    def forward(self, directions: Tensor, frequencies_hz: Tensor, known_hz: Tensor, delays_s: Tensor) -> Tensor:
        products = directions @ self.directions.T
        bump = ((products[..., :1, :] - 1) / self.width_rad**2).exp()
        basis = torch.cat([1 + bump, bump * products[..., 1:, :] / self.width_rad**2], -2)

        def gains_at(rows: Tensor) -> Tensor:
            gains = _weighted(basis, torch.view_as_complex(self.weights[rows]))
            if not self.centred:
                return gains
            phases = (2 * math.pi * known_hz[rows])[:, None, None, None] * (directions @ delays_s.T)
            slopes = gains[..., 1:, :] - 1j * phases[..., 1:, :] * gains[..., :1, :]
            return torch.cat([gains[..., :1, :], slopes], -2) * phasor(-phases[..., :1, :])

        *sides, share = neighbours(known_hz, frequencies_hz)
        below, above = map(gains_at, sides)
        return below + share[:, None, None, None] * (above - below)


def _weighted(basis: Tensor, weights: Tensor) -> Tensor:
    """(..., M, K, n, N) from a real (..., 1 or M, K, n, D) basis and complex (..., M, D, N) weights."""
    pairs = torch.einsum("...kd,...dn->...kn", basis.flatten(-3, -2), torch.view_as_real(weights).flatten(-2))
    return torch.view_as_complex(pairs.contiguous().unflatten(-1, (-1, 2))).unflatten(-2, basis.shape[-3:-1])


def _require(*shaped: tuple[Tensor, Sequence[int]]) -> None:
    for values, shape in shaped:
        if values.shape != tuple(shape):
            raise CalibrationError("the sizes of the calibration's table disagree")
        if not values.isfinite().all():
            raise CalibrationError("the calibration's table holds values that are not finite")
