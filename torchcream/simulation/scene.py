"""What is in front of the array: sources, their signals and the noise level."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real

import torch
from torch import Tensor

from torchcream._algebra import phasor, regularised
from torchcream._tensors import pick
from torchcream.errors import OptionError, require_choice, require_count
from torchcream.model.chart import Chart, unit_vectors
from torchcream.simulation.draws import Draws

_CANDIDATES = 64
_RANGE_STREAM, _DELAY_STREAM = 7, 8


@dataclass(frozen=True)
class Scene:
    """A family of random trials; by default the paper's, with angles in ±60°.

    Attributes:
        sources: K.
        snapshots: T.
        snr_db: SNR at each element for an uncoupled source of 0 dB power.
        snr_spread_db: each trial's SNR is uniform within this much either side.
        signal: `echo` of a white probing signal, `precoded-echo` of one with rank `rf_chains`, `passive`, or
            `paths`: a channel's response, in which each source has one amplitude and one delay across the band.
        azimuth_range_deg, elevation_range_deg: limits of the uniform angles.
        min_separation: least distance between sources, in direction cosines.
        azimuth_deg, elevation_deg: K fixed angles instead of random ones.
        first_azimuth_range_deg: other limits for the first source.
        separation_deg: puts the second source this far in azimuth from the first.
        powers_db: K source powers.
        correlation: between passive sources; 1 makes them coherent.
        min_beamwidths: least distance between sources, in beamwidths of the array.
        range_m: distance of every source from the centroid of the array, or K of them, where None is far.
        range_limits_m: the nearest and farthest of random distances instead, which are uniform in their inverse.
        delay_s: K fixed delays of paths, at the centroid of the array.
        delay_gap_cells: otherwise each path follows the last by one to two times this, in units of 1/bandwidth.
        snapshot_timing_std_s, snapshot_phase_std_deg: of each snapshot's own timing error and phase, for paths.
    """

    sources: int = 2
    snapshots: int = 100
    snr_db: float = 10.0
    snr_spread_db: float = 0.0
    signal: str = "echo"
    rf_chains: int = 8
    azimuth_range_deg: Sequence[float] = (-60.0, 60.0)
    elevation_range_deg: Sequence[float] = (0.0, 0.0)
    min_separation: float = 0.04
    azimuth_deg: Sequence[float] | None = None
    elevation_deg: Sequence[float] | None = None
    first_azimuth_range_deg: Sequence[float] | None = None
    separation_deg: float | None = None
    powers_db: Sequence[float] | None = None
    correlation: float = 0.0
    min_beamwidths: float = 0.0
    range_m: float | Sequence[float | None] | None = None
    range_limits_m: Sequence[float] | None = None
    delay_s: Sequence[float] | None = None
    delay_gap_cells: float = 1.0
    snapshot_timing_std_s: float = 0.0
    snapshot_phase_std_deg: float = 0.0

    def __post_init__(self) -> None:
        require_count("sources", self.sources, 0)
        require_count("snapshots", self.snapshots)
        require_count("rf_chains", self.rf_chains)
        require_choice("signal", self.signal, ("echo", "precoded-echo", "passive", "paths"))
        numbers = ("snr_db", "snr_spread_db", "min_separation", "min_beamwidths", "correlation", "separation_deg")
        for name in (*numbers, "delay_gap_cells", "snapshot_timing_std_s", "snapshot_phase_std_deg"):
            value = getattr(self, name)
            if not (_is_number(value) or (value is None and name == "separation_deg")):
                raise OptionError(f"{name} must be a finite number, not {value!r}")
        lengths = dict.fromkeys(("azimuth_deg", "elevation_deg", "powers_db", "delay_s"), self.sources)
        lengths |= dict.fromkeys(("azimuth_range_deg", "elevation_range_deg", "first_azimuth_range_deg"), 2)
        for name, length in lengths.items():
            values = getattr(self, name)
            listed = isinstance(values, Sequence) and len(values) == length and all(map(_is_number, values))
            if values is not None and not listed:
                raise OptionError(f"{name} must be a list of {length} numbers, not {values!r}")
        if not 0 <= self.correlation <= 1 or (self.correlation and self.signal != "passive"):
            raise OptionError("correlation must lie between 0 and 1, and needs signal=passive")
        if self.separation_deg is not None and self.sources < 2:
            raise OptionError("separation_deg needs at least 2 sources")
        if self.signal != "paths" and (self.delay_s or self.snapshot_timing_std_s or self.snapshot_phase_std_deg):
            raise OptionError("delays, and a snapshot's own timing and phase, need signal=paths")
        self._check_ranges()

    def _check_ranges(self) -> None:
        if self.range_m is not None and self.range_limits_m is not None:
            raise OptionError("give range_m or range_limits_m, not both")
        for name, length in (("range_m", self.sources), ("range_limits_m", 2)):
            given = getattr(self, name)
            values = given if isinstance(given, Sequence) or name != "range_m" else [given] * length
            listed = isinstance(values, Sequence) and len(values) == length
            is_valid = listed and all(v is None or (isinstance(v, Real) and float(v) > 0) for v in values)
            if given is not None and not is_valid:
                raise OptionError(f"{name} must be a list of {length} positive distances, not {given!r}")

    def _ranges_m(self, seed: int, trials: Sequence[int], device: torch.device) -> Tensor | None:
        """(B, K), or None where all sources are far. Their stream is their own, so a seed keeps its angles."""
        given = self.range_m if self.range_limits_m is None else self.range_limits_m
        if given is None:
            return None
        listed = given if isinstance(given, Sequence) else [given] * self.sources
        distances_m = torch.tensor([math.inf if v is None else v for v in listed], dtype=torch.float64, device=device)
        if self.range_limits_m is None:
            return distances_m.expand(len(trials), -1)
        shares = Draws(seed, trials, device, _RANGE_STREAM).uniform(0, 1, self.sources)
        return 1 / torch.lerp(1 / distances_m[0], 1 / distances_m[1], shares)

    def _paths(self, seed: int, trials: Sequence[int], frequencies_hz: Tensor) -> tuple[Tensor, Tensor]:
        """(B, K) delays τ after the first path, and the (B, M, K, T) factors exp(jφ_t − j2π·f·(τ_k + δ_t))."""
        draws = Draws(seed, trials, frequencies_hz.device, _DELAY_STREAM)
        width_hz = frequencies_hz.max() - frequencies_hz.min()
        if self.sources == 0 or (not width_hz.is_meta and width_hz == 0):
            raise OptionError("signal=paths needs at least one source, and at least two frequencies")
        delays_s = draws.uniform(1, 2, self.sources).cumsum(-1) * self.delay_gap_cells / width_hz
        if self.delay_s is not None:
            delays_s = delays_s.new_tensor(self.delay_s).expand_as(delays_s)
        delays_s = delays_s - delays_s.amin(-1, keepdim=True)
        timing, phase = (math.sqrt(2) * draws.normal(2, 1, 1, self.snapshots).real).unbind(1)
        cycles = frequencies_hz[:, None, None] * (delays_s[:, None, :, None] + self.snapshot_timing_std_s * timing)
        return delays_s, phasor(math.radians(self.snapshot_phase_std_deg) * phase - 2 * math.pi * cycles)

    def _directions(self, draws: Draws, chart: Chart, table_deg: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """(B, K) azimuths and elevations. Each source takes its first candidate that is clear of the others.

        With a (D, 2) table of azimuths and elevations, all the candidates come from it.
        """
        shares = draws.uniform(0, 1, 2, self.sources, _CANDIDATES)
        candidates = self._anywhere(shares) if table_deg is None else self._from_table(shares, table_deg)
        beamwidth = chart.beamwidth if chart.rank < 3 else chart.beamwidth[0]
        chosen = candidates.new_zeros(len(candidates), self.sources, 2)
        crowded = torch.zeros((), dtype=torch.bool, device=chosen.device)
        for source, options in enumerate(candidates.unbind(1)):
            if source == 1 and self.separation_deg is not None:
                chosen[:, 1] = chosen[:, 0] + chosen.new_tensor([self.separation_deg, 0])
                continue
            gaps = chart.cosines(*options.unbind(-1))[:, :, None] - chart.cosines(*chosen[:, None, :source].unbind(-1))
            apart = gaps.norm(dim=-1) >= self.min_separation
            apart &= (gaps / beamwidth).norm(dim=-1) >= self.min_beamwidths
            clear = apart.all(-1)
            crowded |= ~clear.any(-1).all()
            chosen[:, source] = pick(options, clear.int().argmax(-1, keepdim=True))[:, 0]
        if self.azimuth_deg is None and not crowded.is_meta and crowded:
            raise OptionError(
                f"{self.sources} sources do not fit the angle range with min_separation={self.min_separation} "
                f"and min_beamwidths={self.min_beamwidths}"
            )
        return chosen[..., 0], chosen[..., 1]

    def _anywhere(self, shares: Tensor) -> Tensor:
        """(B, K, C, 2) candidate directions from (B, 2, K, C) uniform numbers."""
        azimuth = _within(self.azimuth_range_deg, shares[:, 0])
        elevation = _within(self.elevation_range_deg, shares[:, 1])
        if self.first_azimuth_range_deg is not None:
            azimuth[:, :1] = _within(self.first_azimuth_range_deg, shares[:, 0, :1])
        for candidates, fixed in ((azimuth, self.azimuth_deg), (elevation, self.elevation_deg)):
            if fixed is not None:
                candidates[:] = candidates.new_tensor(fixed)[:, None]
        return torch.stack([azimuth, elevation], -1)

    def _from_table(self, shares: Tensor, table_deg: Tensor) -> Tensor:
        """The same from a table. Fixed angles move to its nearest rows, and limits apply only if they were set."""
        if self.separation_deg is not None or self.first_azimuth_range_deg is not None:
            raise OptionError(
                "a solved array has only the directions of its file, so separation_deg and first_azimuth_range_deg "
                "do not apply; use azimuth_deg or min_beamwidths"
            )
        if self.azimuth_deg is not None or self.elevation_deg is not None:
            wanted = unit_vectors(*self._anywhere(shares).unbind(-1))
            return table_deg[(wanted @ unit_vectors(*table_deg.unbind(-1)).T).argmax(-1)]
        for axis, name in enumerate(("azimuth_range_deg", "elevation_range_deg")):
            limits = tuple(getattr(self, name))
            if limits != getattr(Scene, name):
                table_deg = table_deg[(table_deg[:, axis] >= min(limits)) & (table_deg[:, axis] <= max(limits))]
            if len(table_deg) == 0:
                raise OptionError(f"the solved array has no direction within {name}={list(limits)}")
        return table_deg[(shares[:, 0] * len(table_deg)).long()]

    def _waveforms(self, draws: Draws, response: Tensor) -> Tensor:
        """(B, M, K, T) signals that multiply the (B, M, N, K) response. Paths get their (B, 1, K, 1) amplitudes."""
        subcarriers, elements, sources = response.shape[1:]
        amplitude = 10 ** (response.real.new_tensor(self.powers_db or [0.0] * sources) / 20)
        reflection = math.sqrt(elements) * amplitude * phasor(draws.uniform(-math.pi, math.pi, sources))
        if self.signal == "paths":
            return reflection[:, None, :, None]
        if self.signal == "precoded-echo":
            precoder = phasor(draws.uniform(-1, 1, 1, elements, self.rf_chains)) / math.sqrt(self.rf_chains)
            signals = response.mT @ precoder @ draws.normal(subcarriers, self.rf_chains, self.snapshots)
        elif self.signal == "echo":
            # Dᵀ·X for white X is Gaussian with covariance Dᵀ·D*, so K rows are drawn instead of N.
            factor = torch.linalg.cholesky_ex(regularised(response.mT @ response.conj())).L
            signals = factor @ draws.normal(subcarriers, sources, self.snapshots)
        else:
            white = draws.normal(subcarriers, sources + 1, self.snapshots)
            signals = math.sqrt(1 - self.correlation) * white[:, :, 1:] + math.sqrt(self.correlation) * white[:, :, :1]
        return reflection[:, None, :, None] * signals


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and math.isfinite(value)


def _within(limits: Sequence[float], shares: Tensor) -> Tensor:
    return limits[0] + (limits[1] - limits[0]) * shares
