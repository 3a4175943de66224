"""The first stage of the chain: the wave from a source, as it reaches each element.

An element at p, measured from the array's centre, responds to a source in the direction d at the range r with

    a = exp(j·k·s)/ρ,    ρ = |d − p/r|,    s = r·(1 − ρ),

where k is the wavenumber, s is how much shorter the element's path is than the centre's, and 1/ρ is the spreading
loss. With w = 1/r the path is s = (2·p·d − w·|p|²)/(1 + ρ), so a plane wave is simply w = 0: s = p·d and ρ = 1.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcream._algebra import phasor

# ρ² of a source that a search has put on top of an element.
_LEAST_SQUARED_DISTANCE = 1e-6


def plane_wave(wavenumbers: Tensor, positions_m: Tensor, directions: Tensor) -> Tensor:
    """(..., M, K, n, N) responses of unit modulus, and their derivatives, in the wavenumbers' precision.

    Args:
        wavenumbers: (M,) in radians per metre.
        positions_m: (N, 3).
        directions: (..., 1 or M, K, n, 3): the vector d, and then its derivatives by n − 1 coordinates.
    """
    paths_m = (directions @ positions_m.T).to(wavenumbers.dtype)
    wavenumbers = wavenumbers[:, None, None, None]
    values = phasor(wavenumbers * paths_m[..., :1, :])
    return values if paths_m.shape[-2] == 1 else _with_slopes(values, wavenumbers, paths_m[..., 1:, :])


def spherical_wave(wavenumbers: Tensor, positions_m: Tensor, directions: Tensor, inverse_ranges: Tensor) -> Tensor:
    """`plane_wave` for sources at (..., 1 or M, K, n) `inverse_ranges`: w in 1/m, and then its derivatives.

    The path changes by ds = (p·dd + (s² − |p|²)·dw/2)/ρ, and the logarithm of the amplitude by (w·ds + s·dw)/ρ.
    """
    along_m, squares_m2 = directions @ positions_m.T, positions_m.square().sum(-1)
    inverse, inverse_slopes = inverse_ranges[..., :1, None], inverse_ranges[..., 1:, None]
    shortening_m = 2 * along_m[..., :1, :] - inverse * squares_m2
    distance = (1 - inverse * shortening_m).clamp(min=_LEAST_SQUARED_DISTANCE).sqrt()
    path_m = shortening_m / (1 + distance)
    path_slopes_m = (along_m[..., 1:, :] + (path_m.square() - squares_m2) * inverse_slopes / 2) / distance
    loss_slopes = (inverse * path_slopes_m + path_m * inverse_slopes) / distance
    dtype, wavenumbers = wavenumbers.dtype, wavenumbers[:, None, None, None]
    values = phasor(wavenumbers * path_m.to(dtype))
    if along_m.shape[-2] == 1:
        return values * distance.reciprocal().to(values.dtype)
    return _with_slopes(
        values, wavenumbers, path_slopes_m.to(dtype), loss_slopes.to(dtype), distance.reciprocal().to(dtype)
    )


def diffuse_coherence(wavenumbers: Tensor, positions_m: Tensor) -> Tensor:
    """(M, N, N) coherence sin(k·d)/(k·d), between elements d apart, of independent plane waves from all round."""
    distances_m = (positions_m[:, None] - positions_m).norm(dim=-1)
    return torch.sinc(wavenumbers[:, None, None] * distances_m / torch.pi)


def times(rows: Tensor, gains: Tensor) -> Tensor:
    """The product of (..., n, N) responses and gains, each a value and then its derivatives."""
    gains = gains.to(rows.dtype)
    slopes = rows[..., 1:, :] * gains[..., :1, :] + rows[..., :1, :] * gains[..., 1:, :]
    return torch.cat([rows[..., :1, :] * gains[..., :1, :], slopes], -2)


def _with_slopes(
    phasors: Tensor,
    wavenumbers: Tensor,
    path_slopes_m: Tensor,
    loss_slopes: Tensor | None = None,
    sizes: Tensor | float = 1,
) -> Tensor:
    """a = size·phasor, and then its derivatives a·(dloss + j·k·ds). Only two products are done for each subcarrier."""
    loss_slopes = torch.zeros_like(path_slopes_m) if loss_slopes is None else loss_slopes
    real, turning = sizes * pad(loss_slopes, (0, 0, 1, 0), value=1), sizes * pad(path_slopes_m, (0, 0, 1, 0))
    return phasors * torch.complex(real, wavenumbers * turning)
