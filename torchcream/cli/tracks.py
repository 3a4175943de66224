"""The numbers that sources keep from one window to the next."""

import math
from dataclasses import dataclass, field

import numpy as np
from scipy.optimize import linear_sum_assignment

from torchcream.cli.entries import Entry

# Times are in windows. A track goes on along the straight line through its latest points, over this span.
_FITTED_SPAN = 8
# It ends after this long without a source, or three times as long while another source hides it.
_LONGEST_SILENCE, _LONGEST_HIDDEN = 10, 30
# Only this many points show a speed, and a scatter about the line.
_SETTLED_POINTS = 3
# A source may stray from the line by a beamwidth, up to this. One without a known speed may always go this far.
_LONGEST_REACH_RAD = math.radians(15)
_DEVIATIONS = 3.0
# The cost of a pair that is out of reach, which the assignment then avoids where it can.
_UNREACHABLE = 1e9


@dataclass(frozen=True)
class _Point:
    time: float
    vector: np.ndarray
    std_rad: float
    frequency_hz: float
    bandwidth_hz: float


@dataclass
class _Track:
    number: int
    seen: float
    points: list[_Point] = field(default_factory=list)

    def add(self, point: _Point) -> None:
        recent = sum(point.time - old.time < _FITTED_SPAN for old in self.points)
        self.points = [*self.points[-max(recent, _SETTLED_POINTS) :], point]

    def miss(self, point: _Point, beamwidth_rad: float) -> tuple[float, float, float]:
        """How far the point is from the track's line, how far noise would put it, and how far it may be."""
        times, vectors = np.array([old.time for old in self.points]), np.array([old.vector for old in self.points])
        offsets, centre = times - times.mean(), vectors.mean(0)
        # Windows that overlap share their errors, so they show no speed until they span a window.
        spread = offsets @ offsets + 0.1
        velocity, ahead = offsets @ vectors / spread, point.time - times.mean()
        scatter = np.square(vectors - centre - offsets[:, None] * velocity).sum() / max(1, len(times) - 2)
        variance = max(scatter, self.points[-1].std_rad ** 2) * (1 / len(times) + ahead**2 / max(spread, 1))
        noise = _DEVIATIONS * math.sqrt(variance + max(scatter, point.std_rad**2))
        stray = min(beamwidth_rad, _LONGEST_REACH_RAD) if len(times) >= _SETTLED_POINTS else _LONGEST_REACH_RAD
        # It may also have stopped since its last point.
        reach = stray + min(noise, _LONGEST_REACH_RAD) + np.linalg.norm(velocity) * (point.time - times[-1])
        return float(np.linalg.norm(point.vector - centre - ahead * velocity)), noise, float(reach)

    def detuning(self, point: _Point) -> float:
        """The change of frequency in bandwidths, up to 1: it tells channels apart, and still lets a source hop."""
        last = self.points[-1]
        width_hz = last.bandwidth_hz + point.bandwidth_hz
        return min(1.0, abs(point.frequency_hz - last.frequency_hz) / width_hz) if width_hz else 0.0


class Tracker:
    """Numbers the sources of windows that come in order, without looking ahead."""

    def __init__(self, window_s: float) -> None:
        self._window_s, self._count = window_s, 0
        self._tracks: list[_Track] = []
        self._latest: tuple[str | None, float] = (None, -math.inf)

    def numbers(self, entry: Entry, beamwidth_rad: float) -> list[int]:
        """The track of each of a window's sources."""
        time = entry["time_s"] / self._window_s
        # Each recording of a file, and each capture of a batch, starts its own time.
        goes_on = entry["recording"] == self._latest[0] and time > self._latest[1]
        silence = _LONGEST_SILENCE * max(1, time - self._latest[1])
        tracks = self._tracks = [track for track in self._tracks if goes_on and time - track.seen <= silence]
        self._latest, points = (entry["recording"], time), _points(entry, time)
        pairs = [(*track.miss(point, beamwidth_rad), track.detuning(point)) for point in points for track in tracks]
        miss, noise, reach, detuning = np.reshape(pairs, (len(points), len(tracks), 4)).transpose(2, 0, 1)
        # The negative log-likelihood of a Gaussian whose reach is three deviations.
        costs = _DEVIATIONS**2 / 2 * (np.square(miss / reach) + np.square(detuning)) + np.log(reach)
        chosen = zip(*linear_sum_assignment(np.where(miss <= reach, costs, _UNREACHABLE)), strict=True)
        owners = {row: column for row, column in chosen if miss[row, column] <= reach[row, column]}
        unseen = [
            column
            for column, track in enumerate(tracks)
            if column not in owners.values()
            and len(track.points) >= _SETTLED_POINTS
            and time - track.points[-1].time <= _LONGEST_HIDDEN
        ]
        numbers = []
        for row, point in enumerate(points):
            if row not in owners:
                tracks.append(_Track(self._count, time, [point]))
                numbers.append(self._count)
                self._count += 1
                continue
            own, hidden = owners[row], [column for column in unseen if miss[row, column] <= reach[row, column]]
            for column in (own, *hidden):
                tracks[column].seen = time
            # Two that cross come out as one between them, which must not bend the line of either.
            if not hidden or miss[row, own] <= noise[row, own]:
                tracks[own].add(point)
            numbers.append(tracks[own].number)
        return numbers


def _points(entry: Entry, time: float) -> list[_Point]:
    points = []
    for source in range(entry["sources"]):
        azimuth, elevation, *deviations = (
            math.radians((entry[key][source] if key in entry else None) or 0)
            for key in ("azimuth_deg", "elevation_deg", "azimuth_std_deg", "elevation_std_deg")
        )
        level = math.cos(elevation)
        vector = np.array([level * math.cos(azimuth), level * math.sin(azimuth), math.sin(elevation)])
        band_hz = (entry[key][source] or 0 for key in ("frequency_hz", "bandwidth_hz"))
        points.append(_Point(time, vector, math.hypot(*deviations), *band_hz))
    return points
