"""One call from a capture to its directions."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchcream._devices import chunk_length, resolve_device
from torchcream._files import PathLike
from torchcream._records import with_batch_shape
from torchcream._tensors import unit_scale
from torchcream.api.building import builder, row_of
from torchcream.calibration.blind import refine_impedance
from torchcream.errors import CaptureError, OptionError, require_choice, warn, warn_of
from torchcream.estimators.base import Estimator
from torchcream.estimators.result import Estimate, Start, merge
from torchcream.io.calibrations import load_calibration
from torchcream.methods import DEFAULT_METHOD
from torchcream.model import channels
from torchcream.model.ambiguity import grating_shifts
from torchcream.model.array import ArrayModel
from torchcream.model.calibration import Calibration
from torchcream.model.capture import Capture


def estimate(
    capture: Capture,
    sources: int | None = None,
    method: str | Callable[..., Estimator] = DEFAULT_METHOD,
    *,
    coupling: str | None = None,
    calibration: Calibration | PathLike | None = None,
    device: str | torch.device | None = None,
    precision: str = "single",
    spectrum: bool = False,
    start: Start | None = None,
    **options: Any,
) -> Estimate:
    """The directions in a capture, or in each of a batch. Doubts are raised as `TorchcreamWarning`.

    Args:
        sources: K; by default it is estimated for each capture.
        method: `music`, `bsc`, `mcc`, `cream`, `joint`, `learned`, `cream-warm` or `joint-warm`.
        coupling: what to fit within each capture: `none`, `banded` or, for `joint`, `impedance`. By default
            `banded` for the methods that fit coupling.
        calibration: a `Calibration`, or its file.
        device: `auto`, `cpu`, `cuda` or `cuda:N`; by default where the capture is.
        precision: `single` takes the fast path, and `double` solves to rounding error.
        spectrum, start: as for the estimators.
        options: for the method's module, such as `band`, `tolerance` or `checkpoint`.
    """
    row, build = row_of(method), builder(method, coupling, options)
    require_choice("precision", precision, ("single", "double"))
    if calibration is not None and not row.takes_calibration:
        raise OptionError(f"the {method} method takes no calibration; fine-tune it on your captures instead")
    if calibration is not None and not isinstance(calibration, Calibration):
        calibration = load_calibration(calibration)
    target = capture.snapshots.device if device is None else resolve_device(device)
    batch = capture.snapshots.shape[:-3]
    snapshots = capture.snapshots.reshape(-1, *capture.snapshots.shape[-3:])
    patterns, owner = channels.dead_channels(capture).unique(dim=0, return_inverse=True)
    if start is not None and len(patterns) > 1:
        raise OptionError("a start needs the same dead channels in every capture")
    parts, indices = [], []
    for number, dead in enumerate(patterns):
        rows = (owner == number).nonzero()[:, 0]
        if dead.any():
            remedy = (
                "and left out"
                if row.drops_dead_channels
                else "which the network was not trained for; joint leaves it out"
            )
            warn_of(f"{channels.describe(dead)}{{}}, {remedy}", (owner == number).tolist())
        dead = dead & row.drops_dead_channels
        one = replace(capture, snapshots=snapshots[:1], azimuth_deg=None, elevation_deg=None)
        model = channels.without(one, dead).model(calibration).to(target)
        estimator = build(model)
        # Move a large file to the device a part at a time.
        size = len(rows) if start is not None else chunk_length(snapshots[0].nbytes, target, 2**27)
        for first in range(0, len(rows), size):
            part = snapshots[first : first + size] if len(patterns) == 1 else snapshots[rows[first : first + size]]
            part = _in_precision((part[..., ~dead, :] if dead.any() else part).to(target), precision)
            found = estimator(part, sources, snapshot_count=capture.snapshot_count, start=start, spectrum=spectrum)
            parts.append(
                refine_impedance(model, part, found, capture.snapshot_count) if coupling == "impedance" else found
            )
        indices.append(rows.to(target))
    result = merge(parts, indices)
    _warn_of_doubts(result, model, coupling)
    return with_batch_shape(result, batch)


def _in_precision(snapshots: Tensor, precision: str) -> Tensor:
    if precision == "double" or snapshots.dtype != torch.complex128:
        return snapshots.to(torch.complex128 if precision == "double" else torch.complex64)
    return (snapshots * unit_scale(snapshots)).to(torch.complex64)


def _warn_of_doubts(result: Estimate, model: ArrayModel, coupling: str | None) -> None:
    layout = model.layout
    empty = ~result.converged & result.azimuth_deg.isnan().all(-1)
    if empty.all():
        raise CaptureError("the snapshots are all zero")
    spacing = layout.spacing_m / layout.wavelength_m
    if (layout.rank == 1 and spacing > 0.51) or (layout.rank > 1 and len(grating_shifts(model))):
        warn(f"elements are {spacing:.2f} wavelengths apart at the top of the band, so directions can alias")
    worst = float(result.misfit.nan_to_num(0).max())
    doubts = {
        "the snapshots are all zero{}": empty,
        "the sources are not all resolved{}": ~result.resolved & ~empty,
        "the iteration did not converge{}": ~result.converged & ~empty,
        "the impedance model is left out{}: it needs two sources, a high SNR, and coupling that it explains": (
            (result.band == 1) & (result.sources > 0) & (coupling == "impedance")
        ),
        f"the array model does not fit{{}} (misfit up to {worst:.3g}, where noise gives 1), "
        "so the error bars are widened; a better calibration may help": result.mismatch,
    }
    for message, flags in doubts.items():
        warn_of(message, flags.tolist())
