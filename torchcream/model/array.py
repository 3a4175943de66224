"""The array model, which serves simulation, estimation, calibration and the bound alike."""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchcream._algebra import power
from torchcream._tensors import as_tensor
from torchcream.errors import CaptureError, OptionError, warn
from torchcream.model.calibration import Calibration, Uncertainty, as_calibration, sector_of
from torchcream.model.chart import Chart, unit_vectors
from torchcream.model.combiner import Combiner, as_combiner
from torchcream.model.geometry import SPEED_OF_LIGHT_MPS, as_frequencies, as_positions
from torchcream.model.layout import Layout
from torchcream.model.noise import KnownNoise
from torchcream.model.pattern import CUSTOM, Pattern, as_pattern
from torchcream.model.table import Table
from torchcream.model.view import View
from torchcream.model.wavefront import plane_wave, spherical_wave


class ArrayModel(nn.Module):
    """N elements observed at M subcarriers through P combiner outputs.

    The model starts in double precision; `.float()` makes its outputs complex64. Its parameters start frozen:
    call `requires_grad_()` on those to learn. Angles are (..., K) in degrees, and elevation defaults to zero.

    Args:
        positions_m: (N, 3), or (N,) along y. Gradients flow back to a tensor that requires them. A `Parameter`, such
            as another model's positions, is copied.
        frequencies_hz: (M,), in any order.
        combiner: (N, P) complex W.
        speed_mps: speed of the wave.
        calibration: known coupling, gains and position errors.
        field_of_view_deg, elevation_deg: the lowest and highest azimuth and elevation at which sources can be.
        pattern: directional elements: a `Pattern`, or what one takes as its gain. By default they have the
            calibration's pattern, or none.
    """

    positions_m: Tensor
    frequencies_hz: Tensor
    speed_mps: Tensor
    _nominal_positions_m: Tensor
    combiner: Combiner | None
    calibration: Calibration | None
    pattern: Pattern | None

    def __init__(
        self,
        positions_m: Any,
        frequencies_hz: Any,
        combiner: Any = None,
        speed_mps: float = SPEED_OF_LIGHT_MPS,
        calibration: Calibration | None = None,
        *,
        field_of_view_deg: Sequence[float] | None = None,
        elevation_deg: Sequence[float] | None = None,
        pattern: str | Callable[..., Tensor] | None = None,
    ) -> None:
        super().__init__()
        given = as_positions(positions_m)
        positions = given.detach()
        if not isinstance(speed_mps, Real | Tensor | np.ndarray) or not 0 < float(speed_mps) < math.inf:
            raise CaptureError(f"speed_mps must be positive and finite, not {speed_mps}")
        if given.requires_grad and not isinstance(positions_m, nn.Parameter):
            self.register_buffer("positions_m", given.clone())
        else:
            self.positions_m = nn.Parameter(positions.clone(), requires_grad=False)
        # Lags and search axes follow these, so that learning the positions does not change them.
        self.register_buffer("_nominal_positions_m", positions.clone())
        self.register_buffer("frequencies_hz", as_frequencies(frequencies_hz).detach().clone())
        self.register_buffer("speed_mps", torch.tensor(float(speed_mps), dtype=torch.float64))
        self.combiner = None if combiner is None else Combiner(as_combiner(combiner, len(positions)))
        self.calibration = as_calibration(calibration)
        self.pattern = as_pattern(pattern)
        self.view = View(field_of_view_deg, elevation_deg)
        self.noise: KnownNoise | None = None
        self.to(positions.device)
        self._lay_out()
        for first, second in self.layout.mistyped:
            warn(f"positions_m puts elements {first} and {second} in the same place; check that it is not mistyped")
        self.register_load_state_dict_post_hook(ArrayModel._lay_out)

    def _lay_out(self, *_: Any) -> None:
        positions_m = self._nominal_positions_m.double().cpu().numpy()
        frequencies_hz = self.frequencies_hz.double().cpu().numpy()
        self.layout = Layout(positions_m.copy(), frequencies_hz.copy(), float(self.speed_mps))
        self.uncertainty: Uncertainty | None = None
        """The calibration's, at these subcarriers."""
        if self.calibration is not None:
            self.uncertainty = self.calibration.uncertainty and self.calibration.uncertainty.over(frequencies_hz)
            self.calibration.require_array(self.layout, float(self.speed_mps))
            self.calibration.require_pattern(self.pattern)
        pattern = self.element_pattern
        self._is_two_sided = pattern is not None and pattern.tells_sides_apart(self.layout, self.positions_m.device)

    @property
    def element_pattern(self) -> Pattern | None:
        """The pattern in use. One that is only named again keeps the calibration's boresights."""
        stored = None if self.calibration is None else self.calibration.pattern
        if stored is None or self.pattern is None:
            return self.pattern or stored
        return stored if self.pattern.boresights is None and self.pattern.name != CUSTOM else self.pattern

    @property
    def table(self) -> Table | None:
        return None if self.calibration is None else self.calibration.table

    @property
    def is_directional(self) -> bool:
        return self.table is not None or self.element_pattern is not None

    @property
    def view(self) -> View:
        """Where sources can be: within the user's limits, and within what a table covers."""
        return self._view if self.table is None else replace(self._view, covered=self.table.coverage)

    @view.setter
    def view(self, view: View) -> None:
        self._view = view

    def chart(self) -> Chart:
        """The coordinates of the search: the layout's, or angles where the elements tell its two sides apart."""
        layout, device = self.layout, self.positions_m.device
        table = self.table if self.view.covered else None
        if table is not None and table.is_azimuth_only:
            return layout.azimuth_chart(device, table.elevation_deg[0])
        chart = layout.chart(device)
        if table is None and not self._is_two_sided:
            return chart
        if table is None and not chart.has_elevation:
            return layout.azimuth_chart(device, self.view.lowest_elevation_deg)
        return layout.sphere_chart(device)

    def element_gains(self, directions: Tensor, inverse_ranges: Tensor | None, frequencies_hz: Tensor) -> Tensor:
        """(..., 1 or M, K, n, N) gains of directional elements, for the arguments of `spherical_wave`."""
        pattern = self.element_pattern
        if pattern is None:
            assert self.calibration is not None
            return self.calibration.table_gains(directions, frequencies_hz.double())
        sight_lines = directions[..., None, :]
        if inverse_ranges is not None:
            positions_m = self.true_positions_m()
            sight_lines = sight_lines - inverse_ranges[..., None, None] * (positions_m - positions_m.mean(0))
        return pattern(pattern.frames(self.layout, directions.device), sight_lines, frequencies_hz)

    @property
    def nominal_positions_m(self) -> Tensor:
        """(N, 3) positions as they were given, whatever has been learned since."""
        return self._nominal_positions_m

    @property
    def elements(self) -> int:
        return len(self.positions_m)

    @property
    def outputs(self) -> int:
        return self.elements if self.combiner is None else self.combiner.weights.shape[1]

    @property
    def subcarriers(self) -> int:
        return len(self.frequencies_hz)

    def __deepcopy__(self, memo: dict[int, Any]) -> "ArrayModel":
        """Positions that were computed have a history, which a copy shares."""
        if not self.positions_m.is_leaf:
            memo[id(self.positions_m)] = self.positions_m.clone()
        other = memo[id(self)] = copy.copy(self)
        vars(other).update(copy.deepcopy(vars(self), memo))
        return other

    def with_calibration(self, calibration: Calibration | None) -> "ArrayModel":
        """A copy of the model with another calibration."""
        other = copy.deepcopy(self)
        other.calibration = as_calibration(calibration)
        other.to(self.positions_m.device)
        other._lay_out()
        return other

    def extra_repr(self) -> str:
        layout = self.layout
        low_hz, high_hz = layout.frequencies_hz.min(), layout.frequencies_hz.max()
        band = f"{low_hz:g} to {high_hz:g} Hz" if high_hz > low_hz else f"{low_hz:g} Hz"
        return (
            f"{self.elements} elements {('on a line', 'in a plane', 'in space')[layout.rank - 1]}, "
            f"{layout.spacing_m / layout.wavelength_m:.2f} wavelengths apart; {self.outputs} channels; "
            f"{self.subcarriers} subcarrier{'s' if self.subcarriers > 1 else ''} at {band}"
        )

    def steering(
        self, azimuth_deg: Any, elevation_deg: Any = None, *, beam_split: bool = True, range_m: Any = None
    ) -> Tensor:
        """(..., M, N, K) steering vectors of ideal elements. Without `beam_split`, all are the highest subcarrier's.

        Those of far sources have unit norm. `range_m`, (..., K), is measured from the centroid of the positions,
        where a near source has the amplitude and the phase of a far one. It may be infinite.
        """
        azimuth_deg, elevation_deg = self.checked_angles(azimuth_deg, elevation_deg)
        directions = unit_vectors(azimuth_deg, elevation_deg)[..., None, :, None, :]
        wavenumbers, positions_m = self.wavenumbers(beam_split), self.true_positions_m()
        if range_m is None:
            rows = plane_wave(wavenumbers, positions_m, directions)
        else:
            centre_m = positions_m.mean(0, keepdim=True)
            inverse_ranges = self.checked_ranges(range_m, azimuth_deg).reciprocal()[..., None, :, None]
            rows = spherical_wave(wavenumbers, positions_m - centre_m, directions, inverse_ranges)
            rows = rows * plane_wave(wavenumbers, centre_m, directions)
        return (rows[..., 0, :].mT / math.sqrt(self.elements)).to(self.positions_m.dtype.to_complex())

    def beam_split(self, azimuth_deg: Any, elevation_deg: Any = None) -> Tensor:
        """(..., M, K, A) shift Δ of the direction cosine along each of the array's A axes (A = 1 for a line)."""
        cosines = self.layout.chart(self.positions_m.device).cosines(*self.checked_angles(azimuth_deg, elevation_deg))
        ratio = self.frequencies_hz / self.frequencies_hz.max()
        return ((ratio - 1)[:, None, None] * cosines[..., None, :, :]).to(self.positions_m.dtype)

    def split_matrix(self, azimuth_deg: Any, elevation_deg: Any = None) -> Tensor:
        """(..., M, N, K) diagonals of the matrices B that turn nominal steering vectors into split ones."""
        nominal = self.steering(azimuth_deg, elevation_deg, beam_split=False)
        return self.elements * self.steering(azimuth_deg, elevation_deg) * nominal.conj()

    def array_gain(
        self, azimuth_deg: Any, look_azimuth_deg: Any, elevation_deg: Any = None, look_elevation_deg: Any = None
    ) -> Tensor:
        """(..., M, G, K) power gain, at most 1, of nominal beams in G look directions for K sources (Lemma 1)."""
        beams = self.steering(look_azimuth_deg, look_elevation_deg, beam_split=False)
        return power(beams.mH @ self.steering(azimuth_deg, elevation_deg))

    def coupling_matrix(self, coupling: Tensor) -> Tensor:
        """(..., N, N) complex symmetric matrices from (..., L) coefficients, the first being the diagonal."""
        return self.layout.pairs.matrix(self._checked(coupling))

    def response(
        self, azimuth_deg: Any, elevation_deg: Any = None, coupling: Tensor | None = None, *, range_m: Any = None
    ) -> Tensor:
        """(..., M, N, K) response of the elements, with pattern, calibration and (..., M, K, L) banded `coupling`."""
        rows = self.steering(azimuth_deg, elevation_deg, range_m=range_m).mT
        if self.is_directional:
            angles_deg = self.checked_angles(azimuth_deg, elevation_deg)
            directions, inverse_ranges = unit_vectors(*angles_deg)[..., None, :, None, :], None
            if range_m is not None:
                inverse_ranges = self.checked_ranges(range_m, angles_deg[0]).reciprocal()[..., None, :, None]
            rows = rows * self.element_gains(directions, inverse_ranges, self.frequencies_hz)[..., 0, :].to(rows.dtype)
        matrix, sectors = (None, None) if self.calibration is None else self.calibration(self.frequencies_hz)
        if self.calibration is not None and sectors is not None:
            sector = sector_of(self.checked_angles(azimuth_deg, None)[0], self.calibration.sector_edges_deg)
            rows = self.layout.pairs.couple(rows, sectors[:, sector].movedim(0, -3).to(rows.dtype))
        if coupling is not None:
            rows = self.layout.pairs.couple(rows, self._checked(coupling).to(rows.dtype))
        return rows.mT if matrix is None else matrix.to(rows.dtype) @ rows.mT

    def forward(
        self, azimuth_deg: Any, elevation_deg: Any = None, coupling: Tensor | None = None, *, range_m: Any = None
    ) -> Tensor:
        """(..., M, P, K) `response` after the combiner."""
        response = self.response(azimuth_deg, elevation_deg, coupling, range_m=range_m)
        return response if self.combiner is None else self.combiner(response)

    def _checked(self, coupling: Tensor) -> Tensor:
        coupling = torch.atleast_1d(as_tensor(coupling))
        if coupling.shape[-1] > self.layout.pairs.count:
            raise OptionError(
                f"{coupling.shape[-1]} coupling coefficients are more than the array's {self.layout.pairs.count} lags"
            )
        return coupling.to(self.positions_m.device)

    def checked_angles(self, azimuth_deg: Any, elevation_deg: Any) -> tuple[Tensor, Tensor]:
        """(..., K) azimuths and elevations as doubles on the model's device."""
        azimuth = torch.atleast_1d(as_tensor(azimuth_deg, torch.float64)).to(self.positions_m.device)
        if elevation_deg is None:
            return azimuth, torch.zeros_like(azimuth)
        return azimuth, _for_each("elevation_deg", as_tensor(elevation_deg, torch.float64).to(azimuth.device), azimuth)

    def checked_ranges(self, range_m: Any, azimuth_deg: Tensor) -> Tensor:
        """Ranges as doubles of the azimuths' shape and device."""
        ranges_m = as_tensor(range_m, torch.float64).to(azimuth_deg.device)
        if not ranges_m.is_meta and (ranges_m <= 0).any():
            raise OptionError("range_m must be positive; a far source has an infinite one")
        return _for_each("range_m", ranges_m, azimuth_deg)

    def wavenumbers(self, beam_split: bool = True) -> Tensor:
        """(M,) in radians per metre."""
        wavenumbers = 2 * math.pi * self.frequencies_hz.double() / self.speed_mps.double()
        return wavenumbers if beam_split else wavenumbers.max().expand_as(wavenumbers)

    def true_positions_m(self) -> Tensor:
        """(N, 3) with the calibration's offsets."""
        if self.calibration is None or self.calibration.position_offsets_m is None:
            return self.positions_m.double()
        return self.positions_m.double() + self.calibration.position_offsets_m


def _for_each(name: str, values: Tensor, azimuth_deg: Tensor) -> Tensor:
    try:
        return values.expand_as(azimuth_deg)
    except RuntimeError:
        raise OptionError(
            f"sizes disagree: {name} has shape {tuple(values.shape)}, and azimuth_deg {tuple(azimuth_deg.shape)}"
        ) from None


def require_model(model: object, user: str) -> None:
    if not isinstance(model, ArrayModel):
        raise OptionError(f"{user} takes an ArrayModel, not {type(model).__name__}; a capture has one in .model()")
