"""The result of every method, and a start for those that iterate."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcream._records import Batched, concatenate, tensors_of
from torchcream._tensors import pick
from torchcream.model.array import ArrayModel
from torchcream.model.chart import Chart
from torchcream.model.pairs import widen


@dataclass(frozen=True)
class Estimate(Batched):
    """Sources in ascending azimuth. `...` is the snapshots' batch shape, and indexing selects captures.

    K is the largest count in the batch. NaN marks a source that a capture lacks, and a figure that the
    method does not give.

    Attributes:
        azimuth_deg, azimuth_std_deg: (..., K) direction and its standard error.
        elevation_deg, elevation_std_deg: (..., K); None for an array that cannot see elevation.
        beam_split: (..., M, K, A) shift Δ of the direction cosine along each of the array's axes.
        coupling: (..., M, K, L) complex banded coefficients, the first being 1.
        band: (...) coefficients in use; later ones are zero.
        sources: (...) number of sources.
        iterations: (...).
        converged: (...) whether the iteration met its tolerance.
        resolved: (...) whether every source was found as a peak of its own.
        misfit: (...) unexplained power over what noise accounts for: about 1 where the model fits.
        mismatch: (...) whether the misfit is significant.
        reliable: (..., K) this source is real, and lies within its error bar. False for a method without bars.
        power_db: (..., K) power at one element, over the noise.
        range_m, range_std_m: (..., K) distance from the centroid of the positions; infinite for a far source.
        model: for each capture, the names of the terms that were kept; none for the ideal array.
        impedance: (..., M, lags) complex first row of the coupling's inverse, after a blind impedance fit.
        spectrum: (..., G) MUSIC pseudo-spectrum summed over subcarriers, on request.
        subcarrier_spectra: (..., M, G) its terms.
        spectrum_azimuth_deg, spectrum_elevation_deg: (..., G) its directions.
    """

    azimuth_deg: Tensor
    azimuth_std_deg: Tensor
    elevation_deg: Tensor | None
    elevation_std_deg: Tensor | None
    beam_split: Tensor
    coupling: Tensor
    band: Tensor
    sources: Tensor
    iterations: Tensor
    converged: Tensor
    resolved: Tensor
    misfit: Tensor
    mismatch: Tensor
    impedance: Tensor | None = None
    spectrum: Tensor | None = None
    subcarrier_spectra: Tensor | None = None
    spectrum_azimuth_deg: Tensor | None = None
    spectrum_elevation_deg: Tensor | None = None
    reliable: Tensor | None = None
    power_db: Tensor | None = None
    range_m: Tensor | None = None
    range_std_m: Tensor | None = None
    _kept: Tensor | None = None
    _term_names: tuple[str, ...] = ("banded",)

    @property
    def model(self) -> Any:
        """A list of names for one capture, and nested lists of those for a batch."""

        def named(flags: list[Any]) -> list[Any]:
            if flags and isinstance(flags[0], list):
                return [named(inner) for inner in flags]
            return [name for name, kept in zip(self._term_names, flags, strict=False) if kept]

        return named((self.band[..., None] > 1 if self._kept is None else self._kept).tolist())


@dataclass(frozen=True)
class Start(Batched):
    """Where `cream`, `mcc` or `joint` begins. Leading axes broadcast against the batch.

    Attributes:
        coupling: (..., M, K, L) complex coefficients; (L,) or (M, 1, L) serve all sources.
        azimuth_deg, elevation_deg: (..., K) where those sources are; default: the peaks without coupling.
        coupling_std: (..., M, K, L) standard deviation of each coefficient. With it, `cream` and `mcc` also
            use `coupling` as a prior in their closed-form step.
    """

    coupling: Tensor
    azimuth_deg: Tensor | None = None
    elevation_deg: Tensor | None = None
    coupling_std: Tensor | None = None

    def _coordinates(self, chart: Chart) -> Tensor | None:
        return None if self.azimuth_deg is None else chart.coordinates(self.azimuth_deg, self.elevation_deg)


@dataclass(frozen=True)
class Solution(Batched):
    """What a method finds for B captures, in search coordinates and in any order."""

    coordinates: Tensor
    """(B, K, A)."""
    coupling: Tensor
    band: Tensor
    iterations: Tensor
    converged: Tensor
    resolved: Tensor
    covariance: Tensor | None = None
    """(B, K·A, K·A) of the coordinates."""
    misfit: Tensor | None = None
    mismatch: Tensor | None = None

    @classmethod
    def uncoupled(cls, coordinates: Tensor, subcarriers: int) -> Self:
        """Sources at (B, K, A) coordinates, found without coupling and without iterating."""
        batch, sources, _ = coordinates.shape
        ones = torch.ones(batch, dtype=torch.long, device=coordinates.device)
        coupling = coordinates.new_ones(batch, subcarriers, sources, 1, dtype=torch.complex128)
        return cls(coordinates, coupling, ones, 0 * ones, ones > 0, ones > 0)

    def publish(self, model: ArrayModel, chart: Chart, usable: Tensor) -> Estimate:
        """The public result; captures that are not `usable` get NaN."""
        azimuth, elevation = chart.angles_deg(self.coordinates)
        deviations = [torch.full_like(azimuth, torch.nan)] * 2
        if self.covariance is not None:
            deviations = list(chart.deviations_deg(self.coordinates.detach(), self.covariance, finite=True))
        order = azimuth.argsort(-1)
        azimuth, elevation, azimuth_std, elevation_std = (
            pick(values, order).masked_fill(~usable[:, None], torch.nan) for values in (azimuth, elevation, *deviations)
        )
        unknown = azimuth.new_full(usable.shape, torch.nan)
        return Estimate(
            azimuth_deg=azimuth,
            azimuth_std_deg=azimuth_std,
            elevation_deg=elevation if chart.has_elevation else None,
            elevation_std_deg=elevation_std if chart.has_elevation else None,
            beam_split=model.beam_split(azimuth, elevation),
            coupling=pick(self.coupling, order[:, None], 2).masked_fill(~usable[:, None, None, None], torch.nan),
            band=self.band,
            sources=torch.full_like(self.band, azimuth.shape[-1]),
            iterations=self.iterations,
            converged=self.converged & usable,
            resolved=self.resolved & usable,
            misfit=unknown if self.misfit is None else torch.where(usable, self.misfit, unknown),
            mismatch=torch.zeros_like(usable) if self.mismatch is None else self.mismatch & usable,
            reliable=torch.zeros_like(azimuth, dtype=torch.bool),
            power_db=torch.full_like(azimuth, torch.nan),
            range_m=torch.where(azimuth.isnan(), torch.nan, torch.inf).double(),
            range_std_m=torch.where(azimuth.isnan(), torch.nan, torch.inf).double(),
        )


def merge(parts: Sequence[Estimate], indices: Sequence[Tensor] | None = None) -> Estimate:
    """One batch from parts with different source counts and bands; `indices` says where each part's rows go."""
    sources = max(part.azimuth_deg.shape[-1] for part in parts)
    band = max(part.coupling.shape[-1] for part in parts)

    def padded(part: Estimate) -> Estimate:
        missing = sources - part.azimuth_deg.shape[-1]
        changes: dict[str, Any] = {
            name: pad(values, (0, missing), value=torch.nan if values.is_floating_point() else False)
            for name, values in tensors_of(part).items()
            if name in _PER_SOURCE
        }
        changes["beam_split"] = pad(part.beam_split, (0, 0, 0, missing), value=torch.nan)
        changes["coupling"] = pad(widen(part.coupling, band), (0, 0, 0, missing), value=torch.nan)
        return replace(part, **changes)

    merged = concatenate([padded(part) for part in parts])
    return merged if indices is None else merged[torch.cat(list(indices)).argsort()]


_PER_SOURCE = (
    "azimuth_deg",
    "azimuth_std_deg",
    "elevation_deg",
    "elevation_std_deg",
    "reliable",
    "power_db",
    "range_m",
    "range_std_m",
)
