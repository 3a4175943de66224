"""Cramér-Rao bounds on the directions."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchcream._algebra import identity, inverse, phasor, solve
from torchcream._devices import chunk_length
from torchcream._records import Batched
from torchcream._tensors import as_tensor
from torchcream.errors import IdentifiabilityError, require_choice, require_count
from torchcream.model.array import ArrayModel
from torchcream.model.chart import unit_vectors
from torchcream.model.information import Projection
from torchcream.model.manifold import Manifold
from torchcream.model.products import rows_at

BOUNDS = ("deterministic", "known-coupling", "stochastic")


@dataclass(frozen=True)
class Bound(Batched):
    """(..., K) least standard deviations, in degrees, of unbiased estimates. A line array has no elevation."""

    azimuth_std_deg: Tensor
    elevation_std_deg: Tensor | None


def cramer_rao_bound(
    model: ArrayModel,
    azimuth_deg: Any,
    elevation_deg: Any = None,
    *,
    source_covariance: Any,
    noise_variance: Any,
    snapshots: int,
    coupling: Tensor | None = None,
    kind: str = "deterministic",
) -> Bound:
    """The bound for sources at (..., K) angles in degrees.

    Args:
        source_covariance: (..., M, K, K) or (K, K), of the signals that multiply the unit-norm steering vectors.
        noise_variance: (...) at each element.
        snapshots: T.
        coupling: (..., M, K, L) true banded coefficients.
        kind: `deterministic` has the waveforms and every coefficient as nuisance parameters, and
            `known-coupling` the waveforms alone. `stochastic` has Gaussian sources, whose covariance is unknown,
            as are the noise and every coefficient.
    """
    require_choice("bound", kind, BOUNDS)
    require_count("snapshots", snapshots)
    manifold = Manifold(model)
    angles_deg = model.checked_angles(azimuth_deg, elevation_deg)
    coordinates = manifold.chart.coordinates(*angles_deg)
    *batch, sources, axes = coordinates.shape
    if not 0 < sources < model.outputs:
        raise IdentifiabilityError(f"a bound for {model.outputs} channels needs 1 to {model.outputs - 1} sources")

    def per_subcarrier(values: Any, width: int) -> Tensor:
        shape = (model.subcarriers, sources, width)
        return as_tensor(values, torch.complex128).to(manifold.device).expand(*batch, *shape).reshape(-1, *shape)

    coupling = per_subcarrier(1, 1) if coupling is None else per_subcarrier(coupling, coupling.shape[-1])
    if kind != "known-coupling":
        manifold.layout.check_band(coupling.shape[-1], model.outputs, sources)
    noise = as_tensor(noise_variance, torch.float64).to(manifold.device).expand(batch).reshape(-1, 1, 1, 1)
    snr = per_subcarrier(source_covariance, sources) / noise
    flat = coordinates.reshape(-1, sources, axes)
    # The manifold takes its phases at the array's centre, and the model at the origin.
    path_m = unit_vectors(*angles_deg).reshape(-1, 1, sources, 3) @ model.true_positions_m().mean(0)
    turn = phasor(manifold.wavenumbers[:, None] * path_m)
    snr = turn[..., None] * snr * turn[..., None, :].conj()
    size = chunk_length(48 * coupling[0].numel() * model.elements, manifold.device, 2**26)
    parts = zip(flat.split(size), coupling.split(size), snr.split(size), strict=True)
    fisher = 2 * snapshots * torch.cat([_information(manifold, *part, kind) for part in parts])
    azimuth, elevation = (d.reshape(*batch, sources) for d in manifold.chart.deviations_deg(flat, inverse(fisher)))
    return Bound(azimuth, elevation if manifold.chart.has_elevation else None)


def _information(manifold: Manifold, coordinates: Tensor, coupling: Tensor, snr: Tensor, kind: str) -> Tensor:
    gram = rows_at(manifold, coordinates, coupling.shape[-1]).gram(coupling)
    projection = Projection(gram, coupling, manifold.chart.axes)
    if kind == "stochastic":
        # P·Dᴴ·R⁻¹·D·P, written with K×K matrices alone.
        product = snr @ projection.responses
        snr = solve(identity(product) + product, product @ snr)
    _, cross, angles = projection.eliminate(snr)
    return (angles if kind == "known-coupling" else angles - cross.mH @ cross).real.sum(1)
