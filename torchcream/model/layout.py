"""What follows from an array's nominal geometry and band. Worked out once, on the host."""

from functools import cached_property

import numpy as np
import torch
from scipy.spatial import KDTree
from scipy.spatial.distance import pdist

from torchcream.errors import CaptureError, IdentifiabilityError, require_count
from torchcream.model.chart import AzimuthChart, Chart
from torchcream.model.pairs import Pairs

# An array that is thinner than this many wavelengths cannot tell its two sides apart.
_FLAT_WAVELENGTHS = 0.05
_PAPER_BAND = 5
# Sound travels at between these speeds in air, water and rock.
_SOUND_MPS = (100.0, 10_000.0)
# Positions that are sums, and have been rounded, agree to within both of these.
_SAME_OF_EXTENT, _SAME_WAVELENGTHS = 1e-4, 1e-2
# More pairs than this in one place each are no slip of the hand.
_MOST_MISTYPED = 3
# Sources are searched down to this share of the aperture from its centre, which is just outside the array.
_NEAREST_APERTURES = 0.55
# Beyond these, the usual cause is millimetres or gigahertz in place of metres or hertz.
_WIDEST_SPACING_WAVELENGTHS, _NARROWEST_SPACING_WAVELENGTHS, _SMALLEST_APERTURE_WAVELENGTHS = 20, 2e-3, 0.02


def _frame(centred_m: np.ndarray, wavelength_m: float) -> tuple[np.ndarray, int]:
    """Orthonormal rows that span the array and then face forwards, and how many of them span it."""
    principal = np.linalg.eigh(centred_m.T @ centred_m)[1].T[::-1]
    extent_m = np.ptp(centred_m @ principal.T, axis=0)
    rank = 1 + int((extent_m[1:] > min(_FLAT_WAVELENGTHS * wavelength_m, 0.05 * extent_m[0])).sum())
    if rank == 3:
        return np.eye(3), 3
    # An array that lies along the coordinate axes, give or take its tolerances, keeps exactly those.
    along = np.argsort(-np.ptp(centred_m, axis=0), kind="stable")
    aligned = np.ptp(centred_m[:, along[rank]]) <= max(2 * extent_m[rank], 1e-9 * extent_m[0])
    span = np.eye(3)[along[:rank]] if aligned else principal[:rank]
    inside = span.T @ span
    rows: list[np.ndarray] = []
    # The front is +x; an array that contains x faces +z if it is planar, and +y if it is a line.
    for projector, preferred, total in (
        (inside, [0, 1, 2], rank),
        (np.eye(3) - inside, [0, 2, 1] if rank == 2 else [0, 1, 2], 3),
    ):
        for vector in projector[preferred]:
            vector = vector - sum((row @ vector) * row for row in rows)
            if len(rows) < total and np.linalg.norm(vector) > 0.1:
                rows.append(vector / np.linalg.norm(vector))
    return np.array(rows), rank


class Layout:
    """The array's axes, beamwidths and lags."""

    def __init__(self, positions_m: np.ndarray, frequencies_hz: np.ndarray, speed_mps: float) -> None:
        self.positions_m = positions_m
        self.frequencies_hz, self.speed_mps = frequencies_hz, speed_mps
        self.wavelength_m = speed_mps / float(frequencies_hz.max())
        """The shortest wavelength."""
        centred_m = positions_m - positions_m.mean(0)
        # Elements may share a place, as the virtual ones of a MIMO radar do.
        self._same_m = min(_SAME_OF_EXTENT * np.ptp(centred_m, axis=0).max(), _SAME_WAVELENGTHS * self.wavelength_m)
        close = KDTree(centred_m).query_pairs(self._same_m, output_type="ndarray")
        self.shared = sorted(map(tuple, close.tolist()))
        """The pairs of elements that share a place."""
        places_m = np.delete(centred_m, close[:, 1], 0)
        if len(places_m) == 1:
            raise CaptureError("positions_m puts all elements in the same place")
        distances_m = KDTree(places_m).query(places_m, 2)[0]
        self.spacing_m = float(distances_m[:, 1].min())
        """The smallest distance between two places."""
        self._widest_gap_m = float(distances_m[:, 1].max())
        self.frame, self.rank = _frame(centred_m, self.wavelength_m)
        self.local_m = centred_m @ self.frame[: self.rank].T
        self._check_units(float(np.median(distances_m[:, 1])), speed_mps)
        # √12·σ is the length of a uniform array with the same main lobe.
        widths = self.wavelength_m / (np.sqrt(12) * self.local_m.std(0))
        self.beamwidths = np.minimum(np.full(2, widths.min()) if self.rank == 3 else widths, 1.0)
        self.pairs = Pairs(self.local_m, self.spacing_m)
        squares_m2 = np.square(centred_m).sum(-1)
        self.nearest_m = _NEAREST_APERTURES * 2 * float(squares_m2.max()) ** 0.5
        """The least range that is searched."""
        # Range bends the phases by k·x²/(2r), where x is an element's offset across the source's direction.
        bending_m2 = max(np.square(self.local_m).std(0).max(), squares_m2.std(), 0.1 * squares_m2.mean())
        self.depth_per_m = 2 * self.wavelength_m / (12**0.5 * float(bending_m2))
        """The step in inverse range that changes the response as much as a beamwidth in direction does."""

    @property
    def mistyped(self) -> list[tuple[int, ...]]:
        """The `shared` pairs, if they are few, and the positions are not those of transmitters plus receivers."""
        count = len(self.positions_m)
        if not 0 < len(self.shared) <= _MOST_MISTYPED:
            return []
        grids = (self.positions_m.reshape(rows, -1, 3) for rows in range(2, count) if count % rows == 0)
        is_sum = any(abs(grid - grid[:1] - grid[:, :1] + grid[0, 0]).max() <= 2 * self._same_m for grid in grids)
        return [] if is_sum else self.shared

    @cached_property
    def pair_tilt_spread(self) -> float:
        """How far cos²ψ varies over the pairs of elements, where ψ is a pair's angle to the z axis."""
        if self.rank == 1:
            return 0.0
        heights_m, distances_m = pdist(self.positions_m[:, 2:]), pdist(self.positions_m)
        apart = distances_m > self.spacing_m / 2
        return float(np.ptp(np.square(heights_m[apart] / distances_m[apart])))

    def _check_units(self, usual_spacing_m: float, speed_mps: float) -> None:
        aperture = np.ptp(self.local_m, axis=0).max() / self.wavelength_m
        spacing = usual_spacing_m / self.wavelength_m
        if spacing > _WIDEST_SPACING_WAVELENGTHS:
            found = f"neighbouring elements are {spacing:.3g} wavelengths apart"
        elif aperture < _SMALLEST_APERTURE_WAVELENGTHS or (spacing < _NARROWEST_SPACING_WAVELENGTHS and aperture < 1):
            found = f"the whole array is {aperture:.3g} wavelengths across"
        else:
            return
        raise CaptureError(
            f"{found} at {self.frequencies_hz.max():g} Hz and {speed_mps:g} m/s, so the units look wrong: "
            "frequencies_hz must be in Hz and positions_m in metres, and sound needs speed_mps"
        )

    @property
    def is_level(self) -> bool:
        """Whether the elements lie in a horizontal plane."""
        return self.rank == 2 and abs(self.frame[2, 2]) > 0.99

    @property
    def is_sound(self) -> bool:
        """Sound has a diffuse field, and no mutual coupling."""
        return _SOUND_MPS[0] < self.speed_mps < _SOUND_MPS[1]

    @property
    def can_alias(self) -> bool:
        """Whether some elements are so far from all others that two directions can look nearly alike."""
        return self._widest_gap_m >= self.wavelength_m / 2

    def chart(self, device: torch.device) -> Chart:
        return Chart(self.frame, self.rank, self.beamwidths, device)

    def sphere_chart(self, device: torch.device) -> Chart:
        """Azimuth and elevation in radians, whatever the array's shape."""
        return Chart(np.eye(3), 3, np.full(2, self.beamwidths.min()), device)

    def azimuth_chart(self, device: torch.device, elevation_deg: float) -> Chart:
        """The azimuth alone, whatever the array's shape."""
        has_elevation = self.chart(device).has_elevation or elevation_deg != 0
        return AzimuthChart(float(self.beamwidths.min()), elevation_deg, has_elevation, device)

    def widest_band(self, outputs: int, sources: int) -> int:
        """The most coupling coefficients, counting the leading 1, that one capture can identify."""
        # At broadside the response is symmetric, and so holds only N/2 different values.
        return max(1, min(self.pairs.count, outputs - sources, (len(self.positions_m) + 1) // 2))

    def default_band(self, outputs: int, sources: int) -> int:
        """The paper's, or as many coefficients as the array can identify."""
        return min(_PAPER_BAND, self.widest_band(outputs, sources))

    def check_band(self, band: int, outputs: int, sources: int) -> None:
        require_count("the number of coupling coefficients", band)
        widest = self.widest_band(outputs, sources)
        if band > widest:
            raise IdentifiabilityError(
                f"{band} coupling coefficients are more than this array can identify: {outputs} channels "
                f"and {sources} sources allow at most {widest}"
            )
