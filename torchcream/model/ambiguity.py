"""Directions that an array cannot tell apart."""

from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcream._algebra import power
from torchcream._devices import chunk_length
from torchcream._tensors import as_tensor
from torchcream.model.array import ArrayModel, require_model
from torchcream.model.chart import angles_of, unit_vectors
from torchcream.model.layout import Layout
from torchcream.model.wavefront import plane_wave

# Two directions count as aliases when their steering vectors share this much power, averaged over the band.
_ALIAS_POWER = 0.9
# Elements closer than this along a line leave no room for a second lobe.
_NO_ALIAS_WAVELENGTHS = 0.45
# The mesh of steps has half this many points for each beamwidth, and so loses under a twentieth of a lobe's power.
_DENSITY, _MESH_LOSS = 12, 0.05
_SUBCARRIERS = 8
ENDFIRE_BEAMWIDTHS = 0.05
"""An estimate at endfire is off by a little, which can put its alias this far beyond the other end."""


def grating_shifts(model: ArrayModel) -> Tensor:
    """(n, rank) steps in direction cosine that leave the response nearly unchanged at every subcarrier."""
    layout = model.layout
    arguments = (layout.positions_m.tobytes(), layout.frequencies_hz.tobytes(), layout.speed_mps)
    return _shifts(*arguments).to(model.positions_m.device)


@lru_cache(maxsize=16)
def _shifts(positions_m: bytes, frequencies_hz: bytes, speed_mps: float) -> Tensor:
    """On the host, from the nominal geometry. The arguments are bytes, so that they can be remembered."""
    layout = Layout(np.frombuffer(positions_m).reshape(-1, 3), np.frombuffer(frequencies_hz), speed_mps)
    local_m = torch.as_tensor(layout.local_m)
    if layout.rank == 3 or (layout.rank == 1 and layout.spacing_m < _NO_ALIAS_WAVELENGTHS * layout.wavelength_m):
        return local_m.new_zeros(0, layout.rank)
    wavenumbers = torch.as_tensor(2 * np.pi * np.sort(layout.frequencies_hz) / speed_mps)
    wavenumbers = wavenumbers[:: max(1, len(wavenumbers) // _SUBCARRIERS)]

    def waves(shifts: Tensor, dtype: torch.dtype) -> Tensor:
        """(M, n, N)."""
        return plane_wave(wavenumbers.to(dtype), local_m, shifts[None, :, None])[..., 0, :]

    chart = layout.chart(local_m.device)
    mesh = (2 + 2 * ENDFIRE_BEAMWIDTHS * chart.beamwidth) * chart.mesh(_DENSITY)[0]
    shifts = mesh.flatten(0, 1)
    parts = shifts.split(chunk_length(8 * len(wavenumbers) * len(local_m), local_m.device))
    pattern = torch.cat([power(waves(part, torch.float32).mean(-1)).mean(0) for part in parts]).view(1, *mesh.shape[:2])
    tops = (pattern == torch.nn.functional.max_pool2d(pattern, 3, 1, 1)) & (pattern > (1 - _MESH_LOSS) * _ALIAS_POWER)
    found = shifts[tops.flatten()]
    found = found[(found / chart.beamwidth).norm(dim=-1) > 1]
    # Move each to the top of its lobe: a least-squares fit of the phases that are left over.
    left = waves(found, torch.float64)
    left = (left * left.mean(-1, keepdim=True).conj()).angle()
    paths_m = (wavenumbers[:, None, None] * left).sum(0) / wavenumbers.square().sum()
    found = found - paths_m @ torch.linalg.pinv(local_m).T
    found = found[found.norm(dim=-1) < 2 + ENDFIRE_BEAMWIDTHS * chart.beamwidth.min()]
    repeated = (torch.cdist(found / chart.beamwidth, found / chart.beamwidth) < 0.5).tril(-1).any(-1)
    return found[~repeated]


def ambiguities(model: ArrayModel, azimuth_deg: Tensor, elevation_deg: Tensor | None = None) -> dict[str, Any]:
    """Other directions that would give the same data as the (..., K) given ones.

    Returns:
        `mirror_deg`, (..., K, 2): azimuth and elevation of the image behind a line or planar array.
        `grating_deg`, (..., K, n, 2): those of the grating lobes. Both are NaN where there is none.
    """
    require_model(model, "ambiguities")
    azimuth_deg = as_tensor(azimuth_deg, torch.float64)
    elevation_deg = None if elevation_deg is None else as_tensor(elevation_deg, torch.float64).to(azimuth_deg.device)
    chart = model.layout.chart(azimuth_deg.device)
    vectors = unit_vectors(azimuth_deg, elevation_deg)
    normal = chart.frame[min(chart.rank, 2)]
    mirror = torch.stack(angles_of(vectors - 2 * (vectors @ normal)[..., None] * normal), -1)
    # Elements that tell the array's sides apart leave no image that is the same by symmetry alone.
    if model.chart().rank == 3:
        return {"mirror_deg": mirror * torch.nan, "grating_deg": mirror[..., None, :][..., :0, :]}
    lobes = chart.cosines(azimuth_deg, elevation_deg)[..., None, :] + grating_shifts(model).to(azimuth_deg.device)
    unreal = lobes.norm(dim=-1, keepdim=True) > 1 + ENDFIRE_BEAMWIDTHS * chart.beamwidth.min()
    grating = torch.stack(chart.angles_deg(lobes), -1).masked_fill(unreal, torch.nan)
    return {"mirror_deg": mirror, "grating_deg": grating}
