"""Directions that an array cannot tell apart."""

from typing import Any

import torch
from torch import Tensor

from torchcream._algebra import phasor, power
from torchcream._devices import chunk_length
from torchcream.model.array import ArrayModel
from torchcream.model.chart import unit_vectors

# Two directions count as aliases when their steering vectors share this much power, averaged over the band.
_ALIAS_POWER = 0.9


def grating_shifts(model: ArrayModel) -> Tensor:
    """(n, rank) steps in direction cosine that leave the response nearly unchanged at every subcarrier."""
    layout, device = model.layout, model.positions_m.device
    local_m = torch.as_tensor(layout.local_m, device=device)
    # Elements less than half a wavelength apart along a line leave no room for a second lobe.
    if layout.rank == 3 or (layout.rank == 1 and layout.spacing_m < 0.45 * layout.wavelength_m):
        return local_m.new_zeros(0, layout.rank)
    wavenumbers = model.wavenumbers().detach().sort().values
    wavenumbers = wavenumbers[:: max(1, len(wavenumbers) // 8), None, None]
    chart = layout.chart(device)
    mesh = 2 * chart.mesh(12)[0]
    shifts = mesh.flatten(0, 1)
    size = chunk_length(8 * len(wavenumbers) * len(local_m), device)
    pattern = torch.cat(
        [
            power(phasor(wavenumbers.float() * (part @ local_m.T).float()).mean(-1)).mean(0)
            for part in shifts.split(size)
        ]
    ).reshape(1, *mesh.shape[:2])
    tops = (pattern == torch.nn.functional.max_pool2d(pattern, 3, 1, 1)) & (pattern > 0.95 * _ALIAS_POWER)
    found = shifts[tops.flatten()]
    found = found[(found / chart.beamwidth).norm(dim=-1) > 1]
    # Move each to the top of its lobe: a least-squares fit of the phases that are left over.
    left = phasor(wavenumbers * (found @ local_m.T))
    left = (left * left.mean(-1, keepdim=True).conj()).angle()
    found = found - ((wavenumbers * left).sum(0) / wavenumbers.square().sum()) @ torch.linalg.pinv(local_m).T
    found = found[found.norm(dim=-1) < 1.999]
    repeated = (torch.cdist(found / chart.beamwidth, found / chart.beamwidth) < 0.5).tril(-1).any(-1)
    return found[~repeated]


def ambiguities(model: ArrayModel, azimuth_deg: Tensor, elevation_deg: Tensor | None = None) -> dict[str, Any]:
    """Other directions that would give the same data as the (..., K) given ones.

    Returns:
        `mirror_deg`, (..., K, 2): azimuth and elevation of the image behind a line or planar array.
        `grating_deg`, (..., K, n, 2): those of the grating lobes. Both are NaN where there is none.
    """
    chart = model.layout.chart(azimuth_deg.device)
    vectors = unit_vectors(azimuth_deg, elevation_deg)
    normal = chart.frame[min(chart.rank, 2)]
    x, y, z = (vectors - 2 * (vectors @ normal)[..., None] * normal).unbind(-1)
    mirror = torch.rad2deg(torch.stack([torch.atan2(y, x), torch.atan2(z, torch.hypot(x, y))], -1))
    if chart.rank == 3:
        return {"mirror_deg": mirror * torch.nan, "grating_deg": mirror[..., None, :][..., :0, :]}
    lobes = chart.cosines(azimuth_deg, elevation_deg)[..., None, :] + grating_shifts(model).to(azimuth_deg.device)
    grating = torch.stack(chart.angles_deg(lobes), -1).masked_fill(lobes.norm(dim=-1, keepdim=True) > 1, torch.nan)
    return {"mirror_deg": mirror, "grating_deg": grating}
