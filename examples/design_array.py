"""Design a sparse line array by descending the Cramér-Rao bound with respect to its positions."""

import torch

import torchcream as tc

ELEMENTS, APERTURE_WAVELENGTHS, CARRIER_HZ = 8, 8.0, 2.4e9
WAVELENGTH_M = 299_792_458 / CARRIER_HZ

# The bound is local, and knows nothing of a distant lobe. Pairs of sources at many separations bring such lobes in:
# where one source lies on a lobe of the other, their bound is large.
second_deg = torch.linspace(-56, 60, 40, dtype=torch.float64)
pairs_deg = torch.stack([torch.full_like(second_deg, -60), second_deg], -1)

# The gaps are at least half a wavelength wide, and share out the rest of the aperture.
shares = torch.linspace(-0.5, 0.5, ELEMENTS - 1, dtype=torch.float64, requires_grad=True)


def positions_m() -> torch.Tensor:
    gaps = 0.5 + (APERTURE_WAVELENGTHS - 0.5 * (ELEMENTS - 1)) * shares.softmax(0)
    return WAVELENGTH_M * torch.cat([gaps.new_zeros(1), gaps.cumsum(0)])


def bound_deg(places_m: torch.Tensor) -> torch.Tensor:
    """The root mean square over all pairs, at 0 dB and 100 snapshots."""
    model = tc.ArrayModel(places_m, [CARRIER_HZ])
    sources = ELEMENTS * torch.eye(2)
    bound = tc.cramer_rao_bound(model, pairs_deg, source_covariance=sources, noise_variance=1, snapshots=100)
    return bound.azimuth_std_deg.square().mean().sqrt()


compact_m = WAVELENGTH_M / 2 * torch.arange(ELEMENTS)
print(f"half a wavelength apart: bound {bound_deg(compact_m):.4f} degrees")
optimizer = torch.optim.Adam([shares], lr=0.1)
for step in range(61):
    optimizer.zero_grad()
    loss = bound_deg(positions_m())
    loss.backward()
    optimizer.step()
    if step % 20 == 0:
        print(f"step {step}: bound {loss.item():.4f} degrees")
print("positions in wavelengths:", (positions_m() / WAVELENGTH_M).detach().numpy().round(2))
