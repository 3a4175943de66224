"""From a method's name and options to its module."""

import inspect
from collections.abc import Callable, Mapping
from functools import partial
from pkgutil import resolve_name
from typing import Any

from torch import nn

from torchcream._names import imported
from torchcream.errors import IdentifiabilityError, OptionError, require_choice
from torchcream.estimators.base import Estimator
from torchcream.methods import CAPTURE_COUPLINGS, METHODS, REFERENCE_COUPLINGS, Method
from torchcream.model.array import ArrayModel


def row_of(method: str | Callable[..., Estimator]) -> Method:
    """The table's row for a name in any case. A user's own class gets a row of defaults."""
    if isinstance(method, nn.Module):
        name = type(method).__name__
        raise OptionError(
            f"method takes a name or a class, not a {name} that is already built; give the class {name} and its "
            "options, or call the module itself with the snapshots and the number of sources"
        )
    if callable(_own(method)):
        return Method("", "", "", "")
    require_choice("method", str(method).lower(), METHODS)
    return METHODS[str(method).lower()]


def builder(
    method: str | Callable[..., Estimator],
    coupling: str | None,
    options: Mapping[str, Any],
    near_field: bool | None = None,
) -> Callable[[ArrayModel], Estimator]:
    """What makes the method's module from an array model. Refuses options that the method lacks."""
    row, method = row_of(method), _own(method)
    name = getattr(method, "__name__", "given") if callable(method) else method.lower()
    kind = method if callable(method) else resolve_name(f"torchcream.{row.target}")
    if "channel_response" in options and "channel_response" not in _arguments(kind):
        if options["channel_response"]:
            raise OptionError(f"the {name} method finds no delays in a channel's response; joint does")
        options = {key: value for key, value in options.items() if key != "channel_response"}
    chosen = {**row.options, **options, **_coupling_options(name, row, coupling)}
    uncoupled = coupling in ("none", "physical", "impedance") or row.options.get("band") == 1
    if uncoupled and options.get("band", 1) != 1:
        raise OptionError("band needs banded coupling, and a method that fits it")
    if near_field is not None:
        if "near_field" in _arguments(kind):
            chosen["near_field"] = near_field
        elif near_field:
            raise OptionError(f"the {name} method takes sources as far; joint and the MUSIC family find their range")
        elif row.solver is not None:
            chosen["near_field"] = False
    solver = None if row.solver is None else resolve_name(f"torchcream.{METHODS[row.solver].target}")
    known = _arguments(kind) if solver is None else [*_arguments(solver), "checkpoint"]
    for option in options:
        require_choice(f"option of {name}:", option, known)
    if solver is None:
        return partial(kind, **chosen)
    checkpoint = chosen.pop("checkpoint", None)
    return partial(kind, solver=partial(solver, **chosen), checkpoint=checkpoint)


def _own(method: str | Callable[..., Estimator]) -> str | Callable[..., Estimator]:
    """A dotted name stands for a user's class."""
    method = imported("method", method) if isinstance(method, str) and "." in method else method
    if isinstance(method, type) and "__call__" not in dir(method):
        raise OptionError(f"{method.__name__} is no method: subclass torchcream.Estimator, and write find")
    return method


def _coupling_options(name: str, row: Method, coupling: str | None) -> Mapping[str, Any]:
    if coupling is None or (coupling == "auto" and "auto" not in row.couplings):
        return {}
    require_choice("coupling model", coupling, (*CAPTURE_COUPLINGS, *REFERENCE_COUPLINGS, "table"))
    if coupling == "table":
        raise IdentifiabilityError(
            "a table needs references in many directions. Use torchcream calibrate --coupling table, then --calibration"
        )
    if coupling in REFERENCE_COUPLINGS:
        raise IdentifiabilityError(
            f"one capture cannot determine the {coupling} model: a phase slope across the elements looks like a shift "
            f"of every direction. Use torchcream calibrate --coupling {coupling} on references, then --calibration"
        )
    if coupling not in row.couplings:
        raise OptionError(f"the {name} method does not fit the {coupling} coupling model; joint does")
    return row.couplings[coupling]


def _arguments(kind: Callable[..., Estimator]) -> list[str]:
    """The names of a class's arguments after the array model."""
    return list(inspect.signature(kind).parameters)[1:]
