"""One call from a capture to its directions."""

import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchcream._devices import chunk_length, in_parts, resolve_device
from torchcream._files import PathLike
from torchcream._precision import full_precision
from torchcream._records import with_batch_shape
from torchcream._tensors import unit_scale
from torchcream.api.building import builder, row_of
from torchcream.api.doubts import warn_of_doubts
from torchcream.calibration.calibrate import Calibrated
from torchcream.errors import CaptureError, OptionError, require_choice, warn, warn_of
from torchcream.estimators.base import Estimator
from torchcream.estimators.result import Estimate, Start, merge
from torchcream.io.calibrations import load_calibration
from torchcream.io.captures import load_capture
from torchcream.io.options import FileOptions
from torchcream.methods import DEFAULT_METHOD
from torchcream.model import channels
from torchcream.model.array import ArrayModel
from torchcream.model.calibration import Calibration, as_calibration
from torchcream.model.capture import Capture, as_capture
from torchcream.model.chart import unit_vectors
from torchcream.model.noise import KnownNoise
from torchcream.model.switching import at_common_time, round_shares
from torchcream.model.view import View
from torchcream.simulation.simulator import Trials

# Half the step of the mesh on which a view is compared with a table.
_UNCOVERED_RAD = 0.009


@full_precision()
def estimate(
    capture: Capture | Trials | PathLike,
    sources: int | None = None,
    method: str | Callable[..., Estimator] = DEFAULT_METHOD,
    *,
    coupling: str | None = None,
    calibration: Calibration | Calibrated | PathLike | None = None,
    device: str | torch.device | None = None,
    precision: str = "single",
    spectrum: bool = False,
    start: Start | None = None,
    noise: Capture | PathLike | None = None,
    field_of_view_deg: Sequence[float] | None = None,
    elevation_deg: Sequence[float] | None = None,
    near_field: bool | None = None,
    pattern: str | Callable[..., Tensor] | None = None,
    switching_s: float | None = None,
    **options: Any,
) -> Estimate:
    """The directions in a capture, or in each of a batch. Doubts are raised as `TorchcreamWarning`.

    Args:
        capture: a `Capture`, simulated `Trials`, or a file that `load_capture` reads without options.
        sources: K; by default it is estimated for each capture.
        method: the name of a method, or a subclass of `Estimator`.
        coupling: what to fit within each capture: `none` or `banded`, and for `joint` also `physical`, `impedance`
            or `auto`, its default.
        calibration: a `Calibration`, what `calibrate` returns, or a file.
        device: `auto`, `cpu`, `cuda` or `cuda:N`; by default where the capture is.
        precision: `single` takes the fast path, and `double` solves to rounding error.
        spectrum, start: as for the estimators.
        noise: a capture of the same array without sources, or its file. Its covariances whiten the data.
        field_of_view_deg, elevation_deg: the lowest and highest azimuth and elevation at which sources can be.
        near_field: True fits each source's range, and False none. By default `joint` decides by the evidence.
        pattern: directional elements: `cosine`, `cardioid`, `dipole`, your own module, or a `Pattern`.
        switching_s: the channels were sampled in turn, this far apart. A `Capture` has no rate, so one round follows
            the last with no gap; otherwise give it to `load_capture` instead, as also for `separate`.
        options: for the method's module, such as `band`, `tolerance`, `checkpoint` or `channel_response`.

    Returns:
        An `Estimate` with the batch shape of the capture.
    """
    row, build = row_of(method), builder(method, coupling, options, near_field)
    view = View(field_of_view_deg, elevation_deg)
    require_choice("precision", precision, ("single", "double"))
    for name, given in (("calibration", calibration), ("pattern", pattern)):
        if given is not None and not row.takes_calibration:
            raise OptionError(f"the {method} method takes no {name}; fine-tune it on your captures instead")
    if isinstance(calibration, str | os.PathLike):
        calibration = load_calibration(calibration)
    calibration = as_calibration(calibration)
    capture = _captured(capture, calibration, switching_s)
    noise = None if noise is None else _captured(noise, calibration)
    if not isinstance(device, str | int | torch.device | None):
        raise OptionError(f"device must be auto, cpu, cuda or cuda:N, not {device!r}")
    target = capture.snapshots.device if device is None else resolve_device(device)
    batch = capture.snapshots.shape[:-3]
    snapshots = capture.snapshots.reshape(-1, *capture.snapshots.shape[-3:])
    directional = pattern is not None or (calibration is not None and calibration.is_directional)
    dead_sets, owner = channels.dead_channels(capture, directional).unique(dim=0, return_inverse=True)
    if start is not None and len(dead_sets) > 1:
        raise OptionError("a start needs the same dead channels in every capture")
    parts, indices = [], []
    for number, dead in enumerate(dead_sets):
        rows = (owner == number).nonzero()[:, 0]
        if dead.any():
            remedy = "which the network was not trained for; joint leaves it out" if row.has_network else "and left out"
            warn_of(f"{channels.describe(dead)}{{}}, {remedy}", (owner == number).tolist())
        dead = dead & (not row.has_network)
        one = capture[(0,) * max(1, len(batch))]
        model = channels.without(one, dead).model(calibration, pattern=pattern)
        model.view, model.noise = view, None if noise is None else _known_noise(noise, capture, ~dead)
        model = model.to(target)
        if number == 0:
            if coupling == "impedance" and (model.table is not None or model.chart().rank > model.layout.rank):
                raise OptionError(
                    "--coupling impedance cannot be added to a table, or to elements that face different sides"
                )
            _tell_coverage(model)
        estimator = build(model)
        if not callable(estimator):
            raise OptionError(f"method must make an Estimator from an array model, not {type(estimator).__name__}")
        solve = partial(
            estimator, sources=sources, snapshot_count=capture.snapshot_count, start=start, spectrum=spectrum
        )
        own = snapshots if len(dead_sets) == 1 else snapshots[rows]
        parts += _estimates(solve, own, dead, target, precision, at_once=start is not None)
        indices.append(rows.to(target))
    result = merge(parts, indices)
    warn_of_doubts(result, model, coupling)
    return with_batch_shape(result, batch)


def _estimates(
    solve: Callable[[Tensor], Estimate],
    snapshots: Tensor,
    dead: Tensor,
    device: torch.device,
    precision: str,
    at_once: bool,
) -> list[Estimate]:
    """Without the (P,) `dead` channels. A large file moves to the device a part at a time."""

    has_dead = bool(dead.any())

    def solved(rows: slice) -> Estimate:
        part = snapshots[rows][..., ~dead, :] if has_dead else snapshots[rows]
        found = solve(_in_precision(part.to(device), precision))
        if not has_dead or found.response is None:
            return found
        whole = found.response.new_zeros(*found.response.shape[:-1], len(dead))
        return replace(found, response=whole.index_copy(-1, (~dead).nonzero()[:, 0].to(device), found.response))

    if at_once:
        return [solved(slice(None))]
    return in_parts(solved, len(snapshots), chunk_length(snapshots[0].nbytes, device, 2**27))


def _captured(
    given: Capture | Trials | PathLike, calibration: Calibration | None, switching_s: float | None = None
) -> Capture:
    if isinstance(given, str | os.PathLike):
        positions_m = None if calibration is None else calibration.positions_m.numpy(force=True)
        return load_capture(given, switching_s=switching_s, default_positions_m=positions_m)
    capture, checked_s = as_capture(given), FileOptions(switching_s=switching_s).switching_s
    if checked_s is None:
        return capture
    return at_common_time(capture, checked_s, round_shares(checked_s, capture.snapshots.shape[-2], None))


def _tell_coverage(model: ArrayModel) -> None:
    """Warn if a table leaves out directions that the array sees, and that the user has not ruled out."""
    view, table = model.view, model.table
    if table is None or not table.coverage:
        return
    ideal = model.layout.chart(torch.device("cpu"))
    azimuth_deg, elevation_deg = (
        torch.linspace(-most, most, 2 * most + 1, dtype=torch.float64)
        for most in (180, 90 if ideal.has_elevation else 0)
    )
    if not ideal.has_elevation and view.elevation_deg is None:
        elevation_deg = elevation_deg + sum(table.elevation_deg) / 2
    wanted = unit_vectors(*view.clamped(*torch.cartesian_prod(azimuth_deg, elevation_deg).unbind(-1)))
    missing = view.uncovered(wanted) > _UNCOVERED_RAD
    covers = f"the calibration's table covers {table.extra_repr()}"
    if missing.all():
        raise OptionError(f"{covers}, and the field of view lies outside that")
    if missing.any():
        warn(f"{covers}; other directions are not searched. Give --field-of-view and --elevation within it to confirm")


def _known_noise(noise: Capture, capture: Capture, alive: Tensor) -> KnownNoise:
    """The covariances of the channels that are `alive`, over all the noise's captures."""
    own_hz, wanted_hz = noise.frequencies_hz.cpu(), capture.frequencies_hz.cpu()
    found, wanted = (tuple(one.snapshots.shape[-3:-1]) for one in (noise, capture))
    if found != wanted or not torch.allclose(own_hz, wanted_hz, rtol=1e-6):
        raise CaptureError(
            f"the noise must have the capture's subcarriers and channels: it has {found[0]} from {own_hz.min():g} Hz "
            f"and {found[1]} channels, and the capture {wanted[0]} from {wanted_hz.min():g} Hz and {wanted[1]}"
        )
    data = noise.snapshots.detach().reshape(-1, *noise.snapshots.shape[-3:])[..., alive.to(noise.snapshots.device), :]
    columns = data.permute(1, 2, 0, 3).flatten(2).to(torch.complex128)
    columns = columns * unit_scale(columns[None])[0]
    return KnownNoise(columns @ columns.mH, len(data) * (noise.snapshot_count or data.shape[-1]))


def _in_precision(snapshots: Tensor, precision: str) -> Tensor:
    if precision == "double" or snapshots.dtype != torch.complex128:
        return snapshots.to(torch.complex128 if precision == "double" else torch.complex64)
    return (snapshots * unit_scale(snapshots)).to(torch.complex64)
