"""Captures as a calibration sees them: signal subspaces, and directions that are known or a first guess."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchcream._tensors import pick
from torchcream.errors import CalibrationError, CaptureError, require_count, warn
from torchcream.estimators.joint import Joint
from torchcream.fitting.angles import start_angles, visible_angles
from torchcream.fitting.problem import Captures
from torchcream.fitting.subspace import Subspace
from torchcream.model import channels
from torchcream.model.calibration import Calibration
from torchcream.model.capture import Capture
from torchcream.model.manifold import Manifold
from torchcream.model.view import wrap_deg

_MOST_BINS = 4


@torch.no_grad()
def gather(
    captures: Capture | Sequence[Capture], blind: bool, sources: int | None, bins: int | None
) -> tuple[list[Captures], Calibration]:
    """One problem from all captures, and an empty calibration with its geometry, frequencies and band."""
    captures = [captures] if isinstance(captures, Capture) else captures
    if not captures:
        raise CaptureError("a calibration needs at least one capture")
    groups = [group for capture in captures for group in _references(_alive(capture), blind, sources)]
    if not groups:
        raise CaptureError("the captures hold no source to calibrate on")
    used = [(group.data != 0).any(-1).any(-1)[0].any(0).cpu().numpy() for group in groups]
    frequencies = [group.manifold.layout.frequencies_hz for group in groups]
    knots_hz = _knots([own[active] for own, active in zip(frequencies, used, strict=True)], bins)
    everywhere = np.concatenate(frequencies)
    band_hz = (float(everywhere.min()), float(everywhere.max()))
    empty = Calibration(captures[0].positions_m, knots_hz, band_hz=band_hz, speed_mps=captures[0].speed_mps)
    for number, capture in enumerate(captures[1:], 2):
        try:
            empty.require_array(capture.model().layout, capture.speed_mps)
        except CalibrationError as error:
            raise CalibrationError(f"capture {number} is from another array than the first: {error}") from None
    nearest = [
        torch.as_tensor(abs(own[:, None] - knots_hz).argmin(1), device=empty.positions_m.device) for own in frequencies
    ]
    return [replace(group, knots=knots) for group, knots in zip(groups, nearest, strict=True)], empty


def _alive(capture: Capture) -> Capture:
    dead = channels.dead_channels(capture).any(0)
    if dead.any():
        warn(f"{channels.describe(dead)}, and left out of the calibration")
    return channels.without(capture, dead)


def _knots(frequencies_hz: list[np.ndarray], bins: int | None) -> np.ndarray:
    """Each subcarrier where the captures share them; otherwise a few bins, so that each sees many directions."""
    distinct = np.unique(np.concatenate(frequencies_hz))
    if bins is None:
        bins = len(distinct) if all(len(np.unique(own)) == len(distinct) for own in frequencies_hz) else _MOST_BINS
    require_count("frequency_bins", bins)
    return np.array([part.mean() for part in np.array_split(distinct, min(bins, len(distinct)))])


def _references(capture: Capture, blind: bool, sources: int | None) -> list[Captures]:
    """The capture's batch, in groups with the same number of sources."""
    model = capture.model()
    manifold, plain = Manifold(model).in_angles(), Joint(model, band=1)
    snapshots, count = capture.snapshots.reshape(-1, *capture.snapshots.shape[-3:]), capture.snapshot_count

    def group(subspace: Subspace, angles: Tensor, free: tuple[int, ...]) -> list[Captures]:
        kept = subspace.active.any(1)
        data, knots = subspace.weighted()[kept][None], torch.arange(model.subcarriers, device=snapshots.device)
        return [Captures(manifold, data, angles[kept][None], free, knots, subspace.noise_known)] if kept.any() else []

    if capture.azimuth_deg is not None and not blind:
        azimuth_deg = capture.azimuth_deg.reshape(len(snapshots), -1)
        subspace = plain.subspace(snapshots, azimuth_deg.shape[1], snapshot_count=count)
        if capture.elevation_deg is not None or 1 not in visible_angles(manifold):
            elevation_deg = (
                0 * azimuth_deg if capture.elevation_deg is None else capture.elevation_deg.reshape_as(azimuth_deg)
            )
            return group(subspace, torch.stack([azimuth_deg, elevation_deg], -1).deg2rad(), ())
        found = plain(snapshots, azimuth_deg.shape[1], snapshot_count=count, subspace=subspace)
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
        groups += group(plain.subspace(snapshots[rows], number, snapshot_count=count), angles, visible_angles(manifold))
    return groups
