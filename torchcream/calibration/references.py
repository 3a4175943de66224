"""Captures as a calibration sees them: signal subspaces, and directions that are known or a first guess."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchcream._algebra import TINY, energy, power
from torchcream._records import concatenate
from torchcream._tensors import pick
from torchcream._text import band_text
from torchcream.errors import CalibrationError, CaptureError, require_count, warn
from torchcream.estimators.joint import Joint
from torchcream.fitting.problem import Captures
from torchcream.fitting.starts import start_angles, visible_angles
from torchcream.fitting.subspace import Subspace, signal_subspace, whitened_chunks
from torchcream.model import channels
from torchcream.model.calibration import Calibration
from torchcream.model.capture import Capture, as_capture
from torchcream.model.manifold import Manifold
from torchcream.model.pattern import Pattern, as_pattern
from torchcream.model.view import wrap_deg

_MOST_BINS = 4
# Noise alone gives eigenvalues up to about (1 + √(P/T))² times its variance. A signal must pass that by this factor.
_ABOVE_NOISE = 1.5
# The channels' noise is made equal to within this share, in at most so many rounds. No level falls below the last.
_LEVELLED, _LEVELLING_ROUNDS, _LEAST_LEFT = 0.05, 12, 0.05
# References that agree to this many decimals of a degree share their direction.
DECIMALS = 3
# Few directions are missed more when some are held out, so they get more folds.
_FOLDS, _FEW_DIRECTIONS, _FOLDS_OF_MANY = 10, 64, 4


@dataclass(frozen=True)
class References:
    """Groups of captures, which hold only the subcarriers in which they rise above the noise."""

    groups: list[Captures]
    empty: Calibration
    """A calibration with their geometry, the frequencies to fit, and their whole band."""
    subcarriers_hz: np.ndarray
    """All of them, ascending."""
    heard_hz: np.ndarray
    """Those that hold a source in any capture."""
    bins: int | None
    """The number of frequencies that the user asked for."""

    @property
    def are_tones(self) -> bool:
        return 2 * len(self.heard_hz) < len(self.subcarriers_hz)

    @cached_property
    def _owners(self) -> Sequence[Tensor]:
        """For each group, a number for each capture, by azimuth. Captures of the same known direction share theirs."""
        return distinct_directions([group if 0 in group.free else on_the_horizon(group) for group in self.groups])[1]

    @cached_property
    def directions(self) -> int:
        return 1 + max(int(own.max()) for own in self._owners)

    @cached_property
    def folds(self) -> list[tuple[list[Captures], list[Captures]]]:
        """The groups that are kept and those that are held out, so that each direction is held out once."""
        count = min(_FOLDS, self.directions) if self.directions <= _FEW_DIRECTIONS else _FOLDS_OF_MANY

        def chosen(marks: list[Tensor]) -> list[Captures]:
            return [group.captures(rows) for group, rows in zip(self.groups, marks, strict=True) if rows.any()]

        held = ([own % count == fold for own in self._owners] for fold in range(count if count > 1 else 0))
        return [(chosen([~rows for rows in marks]), chosen(marks)) for marks in held]


@torch.no_grad()
def gather(
    captures: Capture | Sequence[Capture],
    blind: bool,
    sources: int | None,
    bins: int | None,
    pattern: str | Callable[..., Tensor] | None = None,
) -> References:
    """One problem from all captures."""
    listed = captures if isinstance(captures, list | tuple | Iterator) else [captures]
    captures, pattern = [as_capture(capture) for capture in listed], as_pattern(pattern)
    if not captures:
        raise CaptureError("a calibration needs at least one capture")
    directional = pattern is not None or _has_nulls(captures)
    alive = [_alive(capture, directional) for capture in captures]
    groups = [group for capture in alive for group in _references(capture, blind, sources, pattern)]
    if not groups:
        raise CaptureError("the captures hold no source to calibrate on: none rises above the noise")
    frequencies = [group.manifold.layout.frequencies_hz for group in groups]
    grids = [np.unique(capture.frequencies_hz.numpy(force=True)) for capture in captures]
    everywhere, heard_hz = np.unique(np.concatenate(grids)), np.unique(np.concatenate(frequencies))
    # Captures whose subcarriers differ share a few bins, so that each bin sees many directions.
    usual = len(heard_hz) if all(len(grid) == len(everywhere) for grid in grids) else _MOST_BINS
    knots_hz = binned(heard_hz, usual if bins is None else bins)
    band_hz = (float(everywhere.min()), float(everywhere.max()))
    first = captures[0]
    empty = Calibration(first.positions_m, knots_hz, band_hz=band_hz, speed_mps=first.speed_mps, pattern=pattern)
    for number, capture in enumerate(captures[1:], 2):
        try:
            empty.require_array(capture.model().layout, capture.speed_mps)
        except CalibrationError as error:
            raise CalibrationError(f"capture {number} is from another array than the first: {error}") from None
    groups = [replace(group, knots=nearest_knots(group, knots_hz)) for group in groups]
    references = References(groups, empty, everywhere, heard_hz, bins)
    if references.are_tones:
        warn(
            f"most of the references' band holds only noise: they rise above it in {len(heard_hz)} of "
            f"{len(everywhere)} subcarriers ({band_text(heard_hz[0], heard_hz[-1])}). The calibration is carried to "
            "the others, where its error bars grow; references that fill the band are better"
        )
    return references


def binned(frequencies_hz: np.ndarray, bins: int) -> np.ndarray:
    """The means of at most so many equal parts of ascending frequencies."""
    require_count("frequency_bins", bins)
    return np.array([part.mean() for part in np.array_split(frequencies_hz, min(bins, len(frequencies_hz)))])


def nearest_knots(group: Captures, knots_hz: np.ndarray) -> Tensor:
    """(M,) the index of the knot that is nearest each subcarrier."""
    gaps_hz = abs(group.manifold.layout.frequencies_hz[:, None] - knots_hz)
    return torch.as_tensor(gaps_hz.argmin(1), device=group.data.device)


def on_the_horizon(group: Captures) -> Captures:
    """References as a table with limits takes them: an elevation that is not given is zero."""
    if 1 not in group.free:
        return group
    coordinates = group.coordinates.clone()
    coordinates[..., 1] = 0
    return replace(group, coordinates=coordinates, free=tuple(axis for axis in group.free if axis != 1))


def distinct_directions(groups: Sequence[Captures]) -> tuple[Tensor, Sequence[Tensor]]:
    """The (D, 2) angles in degrees of the captures' first sources, by azimuth, and which one each capture has."""
    angles_deg = torch.cat([group.coordinates[0, :, 0, :2] for group in groups]).rad2deg()
    keys = torch.stack([angles_deg[:, 0].round(decimals=DECIMALS) % 360, angles_deg[:, 1]], -1)
    distinct, owner = keys.round(decimals=DECIMALS).unique(dim=0, return_inverse=True)
    first = owner.new_zeros(len(distinct)).scatter_(0, owner, torch.arange(len(owner), device=owner.device))
    return angles_deg[first], owner.split([group.data.shape[1] for group in groups])


def _heard(snapshots: Tensor, sources: int, whitener: Tensor | None, count: int) -> Tensor:
    """(B, M) whether a subcarrier holds more than noise. Without a measure of the noise, all are taken to.

    Each channel is scaled to the same power first, or the one with the most noise would pass for a source.
    """
    scaled = (part / energy(part).sqrt().clamp(min=1e-30)[..., None] for part in whitened_chunks(snapshots, whitener))
    subspace = concatenate([signal_subspace(part, sources, None, count, False) for part in scaled])
    edge = (1 + (subspace.basis.shape[-1] / subspace.snapshot_count) ** 0.5) ** 2
    above = subspace.eigenvalues[..., 0] > _ABOVE_NOISE * edge * subspace.noise_variance
    return above if subspace.noise_known else subspace.active


def _signal_vectors(subspace: Subspace, snapshots: Tensor, whitener: Tensor | None, heard: Tensor) -> Tensor:
    """(B, M, R, P) weighted signal vectors. A weak source's lean towards the noisiest channel, so they are found with
    the channels' noise made equal, by levels that come from what they leave in the (B, M) `heard` subcarriers.
    """
    rank, outputs = subspace.basis.shape[-2:]
    if not subspace.noise_known or outputs < rank + 2:
        return subspace.weighted()
    levels = subspace.eigenvalues.new_ones(outputs, 1)
    for _ in range(_LEVELLING_ROUNDS):
        parts, shares = [], []
        for part in whitened_chunks(snapshots, whitener):
            data = part / levels
            parts.append(signal_subspace(data, rank, None, subspace.snapshot_count, False))
            basis = parts[-1].basis
            rest = energy(data - basis.mT @ (basis.conj() @ data))
            # A channel that a vector takes up whole shows little of its noise.
            shares.append(rest / (1 - power(basis).sum(-2)).clamp(min=_LEAST_LEFT))
        vectors, left = concatenate(parts).weighted() * levels.T, torch.cat(shares)[heard]
        left = (left / (left.mean(-1, keepdim=True) + TINY)).mean(0)
        if not (left - 1).abs().max() > _LEVELLED:
            break
        levels = (levels * left.sqrt()[:, None]).clamp(min=_LEAST_LEFT)
        levels = levels / levels.square().mean().sqrt()
    return vectors


def _has_nulls(captures: Sequence[Capture]) -> bool:
    """Whether several channels are weak in turn, as directional elements are while the source moves round."""
    weak = [channels.dead_channels(capture) for capture in captures]
    if len({flags.shape[1] for flags in weak}) > 1:
        return False
    joined = torch.cat([flags.cpu() for flags in weak])
    return int((joined.any(0) & ~joined.all(0)).sum()) > 1


def _alive(capture: Capture, directional: bool) -> Capture:
    dead = channels.dead_channels(capture, directional).any(0)
    if dead.any():
        warn(f"{channels.describe(dead)}, and left out of the calibration")
    return channels.without(capture, dead)


def _references(capture: Capture, blind: bool, sources: int | None, pattern: Pattern | None) -> list[Captures]:
    """The capture's batch, in groups with the same number of sources."""
    model = capture.model(pattern=pattern)
    manifold, plain = Manifold(model).in_angles(), Joint(model, band=1)
    snapshots, count = capture.snapshots.reshape(-1, *capture.snapshots.shape[-3:]), capture.snapshot_count

    is_labelled = capture.azimuth_deg is not None and not blind
    if is_labelled and capture.range_m is not None:
        manifold = manifold.near()

    def group(
        subspace: Subspace, angles: Tensor, free: tuple[int, ...], rows: Tensor | slice = slice(None)
    ) -> list[Captures]:
        heard = subspace.active & _heard(snapshots[rows], angles.shape[1], manifold.whitener, subspace.snapshot_count)
        kept, used, own = heard.any(1), heard.any(0), manifold
        if not kept.any():
            return []
        if not used.all():
            values = capture.snapshots[..., used, :, :]
            part = replace(capture, snapshots=values, frequencies_hz=capture.frequencies_hz[used])
            own = Manifold(part.model(pattern=pattern)).in_angles()
        if manifold.chart.has_range:
            assert capture.range_m is not None
            own = own.near()
            angles = torch.cat([angles, own.chart.range_scale_m / capture.range_m.reshape(*angles.shape[:2], 1)], -1)
        vectors = _signal_vectors(subspace, snapshots[rows], manifold.whitener, heard) * heard[..., None, None]
        data = vectors[kept][None, :, used]
        knots = torch.arange(data.shape[2], device=data.device)
        return [Captures(own, data, angles[kept][None], free, knots, subspace.noise_known)]

    if capture.azimuth_deg is not None and not blind:
        azimuth_deg = capture.azimuth_deg.reshape(len(snapshots), -1)
        subspace = plain.subspace(snapshots, azimuth_deg.shape[1], snapshot_count=count)
        if capture.elevation_deg is not None or 1 not in visible_angles(manifold):
            elevation_deg = model.checked_angles(capture.azimuth_deg, capture.elevation_deg)[1].reshape_as(azimuth_deg)
            return group(subspace, torch.stack([azimuth_deg, elevation_deg], -1).deg2rad(), ())
        guesser = Joint(model, band=1, near_field=True) if manifold.chart.has_range else plain
        found = guesser(snapshots, azimuth_deg.shape[1], snapshot_count=count, subspace=subspace)
        nearest = wrap_deg(azimuth_deg[..., None] - found.azimuth_deg[:, None]).abs().argmin(-1)
        elevation = pick(start_angles(manifold, found.azimuth_deg, found.elevation_deg)[..., 1], nearest)
        return group(subspace, torch.stack([azimuth_deg.deg2rad(), elevation], -1), (1,))
    if sources is None and capture.azimuth_deg is not None:
        sources = capture.azimuth_deg.shape[-1]
    found = Joint(model)(snapshots, sources, snapshot_count=count)
    groups = []
    for number in set(found.sources.tolist()) - {0}:
        rows = found.sources == number
        angles = start_angles(manifold, found.azimuth_deg, found.elevation_deg)[rows, :number]
        subspace = plain.subspace(snapshots[rows], number, snapshot_count=count)
        groups += group(subspace, angles, visible_angles(manifold), rows)
    return groups
