"""One call from a capture to its directions."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchcream._files import PathLike
from torchcream._tensors import chunk_length, resolve_device, unit_scale
from torchcream.calibration.blind import refine_impedance
from torchcream.calibration.structure import MODELS
from torchcream.errors import CaptureError, IdentifiabilityError, OptionError, require_choice, warn
from torchcream.estimators.base import Estimator
from torchcream.estimators.joint import Joint
from torchcream.estimators.music import CreamMusic
from torchcream.estimators.result import Estimate, Start, merge
from torchcream.io.calibrations import load_calibration
from torchcream.learned.estimators import Learned, WarmStart
from torchcream.model import channels
from torchcream.model.ambiguity import grating_shifts
from torchcream.model.array import ArrayModel
from torchcream.model.calibration import Calibration
from torchcream.model.capture import Capture

_SOLVERS: dict[str, Callable[..., Estimator]] = {
    "music": partial(CreamMusic, beam_split=False, band=1),
    "bsc": partial(CreamMusic, band=1),
    "mcc": partial(CreamMusic, beam_split=False),
    "cream": CreamMusic,
    "joint": Joint,
    "learned": Learned,
    "cream-warm": CreamMusic,
    "joint-warm": Joint,
}


def estimate(
    capture: Capture,
    sources: int | None = None,
    method: str = "joint",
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
    build = _builder(method, coupling, options)
    require_choice("precision", precision, ("single", "double"))
    if calibration is not None and method == "learned":
        raise OptionError("the learned method takes no calibration; fine-tune it on your captures instead")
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
        # The network has an input for every element, and cannot do without one.
        dropped = method != "learned" and not method.endswith("-warm")
        if dead.any():
            remedy = "and left out" if dropped else "which the network was not trained for; joint leaves it out"
            warn(f"{channels.describe(dead)}{_where(owner == number)}, {remedy}")
        dead = dead & dropped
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
    return result._map(lambda values: values.reshape((*batch, *values.shape[1:])))


def _builder(method: str, coupling: str | None, options: dict[str, Any]) -> Callable[[ArrayModel], Estimator]:
    require_choice("method", method, _SOLVERS)
    if coupling is not None:
        require_choice("coupling model", coupling, MODELS)
    if coupling in ("gain-phase", "full"):
        raise IdentifiabilityError(
            f"one capture cannot determine the {coupling} model: a phase slope across the elements looks like a shift "
            f"of every direction. Use torchcream calibrate --coupling {coupling} on references, then --calibration"
        )
    allowed = {"music": ["none"], "bsc": ["none"], "mcc": ["none", "banded"], "cream": ["none", "banded"]}
    allowed["joint"] = ["none", "banded", "impedance"]
    if coupling not in (None, *allowed.get(method, ["banded"])):
        raise OptionError(f"the {method} method does not fit the {coupling} coupling model; joint does")
    if coupling in ("none", "impedance") or method in ("music", "bsc"):
        if options.get("band", 1) != 1:
            raise OptionError("band needs banded coupling, and a method that fits it")
        options = options | {"band": 1}
    warm = method.endswith("-warm")
    known = [*list(inspect.signature(_SOLVERS[method]).parameters)[1:], *["checkpoint"] * warm]
    for name in options:
        require_choice(f"option of {method}:", name, known)
    solver = partial(
        _SOLVERS[method], **{name: value for name, value in options.items() if not warm or name != "checkpoint"}
    )
    return partial(WarmStart, solver=solver, checkpoint=options.get("checkpoint")) if warm else solver


def _in_precision(snapshots: Tensor, precision: str) -> Tensor:
    if precision == "double" or snapshots.dtype != torch.complex128:
        return snapshots.to(torch.complex128 if precision == "double" else torch.complex64)
    return (snapshots * unit_scale(snapshots)).to(torch.complex64)


def _where(flags: Tensor) -> str:
    if len(flags) == 1:
        return ""
    numbers = flags.nonzero()[:, 0].tolist()
    if len(numbers) == len(flags):
        return " in every capture"
    return (
        f" in capture{'s' * (len(numbers) > 1)} {', '.join(map(str, numbers[:8]))}"
        + f" and {len(numbers) - 8} more" * (len(numbers) > 8)
    )


def _warn_of_doubts(result: Estimate, model: ArrayModel, coupling: str | None) -> None:
    layout = model._layout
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
        if flags.any():
            warn(message.format(_where(flags)))
