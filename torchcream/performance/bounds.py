"""Cramér-Rao bounds on the directions."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchcream._algebra import identity, inverse, phasor, solve
from torchcream._devices import chunk_length
from torchcream._records import Batched
from torchcream._tensors import as_tensor
from torchcream.errors import IdentifiabilityError, OptionError, require_choice, require_count
from torchcream.model.array import ArrayModel
from torchcream.model.chart import unit_vectors
from torchcream.model.information import Projection
from torchcream.model.manifold import Manifold
from torchcream.model.parts import OwnKind
from torchcream.model.products import rows_at
from torchcream.performance.paths import path_covariances
from torchcream.performance.terms import covariance_with_terms, unknown_terms

BOUNDS = ("deterministic", "known-coupling", "stochastic")


@dataclass(frozen=True)
class Bound(Batched):
    """(..., K) least standard deviations, in degrees, of unbiased estimates. A line array has no elevation."""

    azimuth_std_deg: Tensor
    elevation_std_deg: Tensor | None
    range_std_m: Tensor | None = None
    """If ranges were given; infinite for a far source."""
    delay_std_s: Tensor | None = None
    """If delays were given: of each one after the first path."""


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
    range_m: Any = None,
    terms: Sequence[OwnKind] = (),
    response: Tensor | None = None,
    noise_covariance: Any = None,
    delay_s: Any = None,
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
        range_m: (..., K) ranges, which are then unknown too. A source whose range is infinite is known to be far.
        terms: `physical`, `channels` and your own subclasses of `ArrayTerm`, which are then unknown in place of banded
            coefficients. They have priors, without which a slope of the channels' phases would hide the direction
            altogether. A `NoiseModel` costs the deterministic bound nothing, so only `noise_covariance` counts.
        response: (..., M, N, K) true responses of the elements, which set the size of those priors.
        noise_covariance: (N, N) or (M, N, N) at the elements, over `noise_variance`, for all captures; default: white.
        delay_s: (..., K) delays make the snapshots a channel's response: each path has one unknown amplitude and
            delay in place of a waveform, and paths may outnumber channels. `source_covariance` holds their phases.

    Returns:
        A `Bound` of (..., K) standard deviations, such as `azimuth_std_deg`.
    """
    require_choice("bound", kind, BOUNDS)
    require_count("snapshots", snapshots)
    manifold, unknown = Manifold(model), unknown_terms(model, terms)
    if noise_covariance is not None:
        manifold = manifold.in_noise(_checked_noise(noise_covariance, model))
    angles_deg = model.checked_angles(azimuth_deg, elevation_deg)
    ranges_m = None if range_m is None else model.checked_ranges(range_m, angles_deg[0])
    manifold = manifold if ranges_m is None else manifold.near()
    coordinates = manifold.chart.coordinates(*angles_deg, ranges_m)
    *batch, sources, axes = coordinates.shape
    if delay_s is not None and (unknown or kind == "stochastic" or len(set(model.layout.frequencies_hz)) < 2):
        raise IdentifiabilityError("a bound for paths is deterministic, takes no terms, and needs two frequencies")
    if sources == 0 or (sources >= model.outputs and delay_s is None):
        raise IdentifiabilityError(f"a bound for {model.outputs} channels needs 1 to {model.outputs - 1} sources")

    def per_subcarrier(values: Any, width: int) -> Tensor:
        shape = (model.subcarriers, sources, width)
        return as_tensor(values, torch.complex128).to(manifold.device).expand(*batch, *shape).reshape(-1, *shape)

    coupling = per_subcarrier(1, 1) if coupling is None else per_subcarrier(coupling, coupling.shape[-1])
    if kind != "known-coupling" and coupling.shape[-1] > 1:
        manifold.layout.check_band(coupling.shape[-1], model.outputs, sources)
    noise = as_tensor(noise_variance, torch.float64).to(manifold.device).expand(batch).reshape(-1, 1, 1, 1)
    snr = per_subcarrier(source_covariance, sources) / noise
    flat = coordinates.reshape(-1, sources, axes)
    # The manifold takes its phases at the array's centre, and the model at the origin.
    path_m = unit_vectors(*angles_deg).reshape(-1, 1, sources, 3) @ model.true_positions_m().mean(0)
    turn = phasor(manifold.wavenumbers[:, None] * path_m)
    snr = turn[..., None] * snr * turn[..., None, :].conj()
    bytes_each = 48 * coupling[0].numel() * model.elements * (model.elements if unknown else 1)
    size = chunk_length(bytes_each, manifold.device, 2**26)
    parts = [slice(first, first + size) for first in range(0, len(flat), size)]
    delay_std_s = None
    if delay_s is not None:
        delays_s = as_tensor(delay_s, torch.float64).to(manifold.device)
        if delays_s.shape not in ((sources,), (*batch, sources)):
            raise OptionError(f"delay_s must have shape {(*batch, sources)}, not {tuple(delays_s.shape)}")
        first, known = delays_s.argmin(-1).expand(batch).flatten(), kind == "known-coupling"
        found = [path_covariances(manifold, flat[p], coupling[p], snapshots * snr[p], first[p], known) for p in parts]
        covariance, variances = map(torch.cat, zip(*found, strict=True))
        delay_std_s = variances.sqrt().reshape(*batch, sources)
    elif unknown and kind != "known-coupling":
        if coupling.shape[-1] > 1 or kind == "stochastic":
            raise OptionError("a bound with terms is deterministic, and takes no banded coupling beside them")
        if response is not None:
            response = response.to(manifold.device, torch.complex128).reshape(-1, *response.shape[-3:])
            response = response * turn[:, :, None].conj()
        blocks = []
        for p in parts:
            truth = None if response is None else response[p]
            blocks.append(covariance_with_terms(manifold, unknown, flat[p], truth, snapshots * snr[p]))
        covariance = torch.cat(blocks)
    else:
        information = torch.cat([_information(manifold, flat[p], coupling[p], snr[p], kind) for p in parts])
        covariance = inverse(2 * snapshots * information)
    chart = manifold.chart
    if chart.has_range:
        covariance = chart.made_far(flat, covariance, flat[..., -1] == 0)[1]
    azimuth, elevation = (d.reshape(*batch, sources) for d in chart.deviations_deg(flat, covariance))
    range_std_m = chart.ranges_m(flat, covariance)[1].reshape(*batch, sources) if chart.has_range else None
    return Bound(azimuth, elevation if chart.has_elevation else None, range_std_m, delay_std_s)


def _checked_noise(given: Any, model: ArrayModel) -> Tensor:
    covariances = as_tensor(given, torch.complex128).to(model.positions_m.device)
    shape = (model.subcarriers, model.elements, model.elements)
    if covariances.shape not in (shape, shape[1:], (1, *shape[1:])):
        raise OptionError(f"noise_covariance must have shape {shape} or {shape[1:]}, not {tuple(covariances.shape)}")
    if not covariances.is_meta and torch.linalg.cholesky_ex(covariances).info.any():
        raise OptionError("noise_covariance must be positive definite")
    return covariances.expand(shape)


def _information(manifold: Manifold, coordinates: Tensor, coupling: Tensor, snr: Tensor, kind: str) -> Tensor:
    """(B, K·A, K·A) half the Fisher matrix of one snapshot, from the normal matrix of `model/information.py`."""
    gram = rows_at(manifold, coordinates, coupling.shape[-1]).gram(coupling)
    projection = Projection(gram, coupling, manifold.chart.axes)
    if kind == "stochastic":
        # P·Dᴴ·R⁻¹·D·P, written with K×K matrices alone.
        product = snr @ projection.responses
        snr = solve(identity(product) + product, product @ snr)
    _, cross, angles = projection.eliminate(snr)
    return (angles if kind == "known-coupling" else angles - cross.mH @ cross).real.sum(1)
