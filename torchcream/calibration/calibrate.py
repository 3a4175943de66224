"""A calibration from captures, with its model chosen and its worth measured on held-out captures."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch

from torchcream._algebra import energy, regularised, solve
from torchcream._records import select_rows
from torchcream.calibration.fit import CalibrationFit
from torchcream.calibration.problem import Point, Problem
from torchcream.calibration.references import References, gather
from torchcream.calibration.structure import MODELS, Structure
from torchcream.errors import IdentifiabilityError, OptionError, TorchcreamWarning, require_choice, warn
from torchcream.model.calibration import Calibration
from torchcream.model.capture import Capture

_HELD_OUT_EVERY = 4
# In order of size: a later one must lower the misfit by this factor to be chosen.
_CANDIDATES = (("banded", False), ("gain-phase", False), ("impedance", False), ("impedance", True), ("full", False))
_REQUIRED_FALL = 0.9
_SETTLING_STEPS = 5


@dataclass(frozen=True)
class Calibrated:
    """A calibration, and the share of signal power that is left unexplained without it and with it.

    The misfits are those of `held_out` captures, under a fit to the others. With none held out, they are the
    fit's own, and flatter it. The calibration itself always uses every capture.
    """

    calibration: Calibration
    misfit_before: float
    misfit_after: float
    held_out: int


@torch.no_grad()
def calibrate(
    captures: Capture | Sequence[Capture],
    coupling: str = "auto",
    *,
    gain_phase: bool = False,
    position_errors: bool = False,
    band: int | None = None,
    sectors: int = 1,
    blind: bool = False,
    sources: int | None = None,
    frequency_bins: int | None = None,
) -> Calibrated:
    """Solve a `CalibrationFit`, whose arguments these are. `auto` tries each model that the captures determine."""
    require_choice("coupling model", coupling, ("auto", *MODELS))
    groups, empty = gather(captures, blind, sources, frequency_bins)
    layout = groups[0].manifold.layout
    if coupling == "auto" and (band is not None or sectors > 1):
        coupling = "banded"
    options = _CANDIDATES if coupling == "auto" else ((coupling, False),)
    structures = [Structure(layout, name, gain_phase or gains, band, sectors) for name, gains in options]

    def solved(structure: Structure, references: Sequence[References]) -> CalibrationFit:
        return CalibrationFit._of(structure, references, empty, position_errors).solve()

    kept, held_out = _split(groups)
    failures: list[Exception] = []
    best: tuple[float, float, CalibrationFit] | None = None
    for training, test in ([(kept, held_out)] if held_out else []) + [(groups, [])]:
        for structure in structures:
            try:
                with warnings.catch_warnings(action="ignore", category=TorchcreamWarning):
                    fit = solved(structure, training)
            except (IdentifiabilityError, OptionError) as error:
                failures.append(error)
                continue
            misfit = _misfit(fit, test) if test else float(fit())
            # Without held-out captures, generalised cross-validation stands in for them.
            score = (
                max(misfit - 0.9 * _noise_share(test), 0.02 * misfit)
                if test
                else (misfit + 1e-15) / float(fit._problem.left / fit._problem.values + 1e-9) ** 2
            )
            if best is None or score < _REQUIRED_FALL * best[0]:
                best = (score, misfit, fit)
        if best is not None:
            break
    if best is None:
        raise failures[-len(structures)]
    _, after, fit = best
    nothing = CalibrationFit._of(Structure(layout, "none", False, None, 1), groups, empty, False)
    before = _misfit(nothing, test or groups)
    # The last fit has every capture, and raises its warnings.
    fit = solved(fit._problem.structure, groups)
    if test and after > before * (1 + 1e-6):
        if coupling == "auto":
            fit, after = nothing, before
        warn(
            "calibrating does not lower the misfit of held-out captures"
            + ", so the calibration is empty" * (fit is nothing)
        )
    elif after > 0.25 * before and any(0 in group.free for group in groups):
        warn("the model explains little of the misfit, and a blind fit can then move the directions the wrong way")
    return Calibrated(fit.calibration(), before, after, sum(group.data.shape[1] for group in test))


def _split(groups: Sequence[References]) -> tuple[list[References], list[References]]:
    """Hold out every fourth capture, if there are at least four."""
    parts: tuple[list[References], list[References]] = ([], [])
    first = 0
    for group in groups:
        held = (first + torch.arange(group.data.shape[1], device=group.data.device)) % _HELD_OUT_EVERY == 1
        first += len(held)
        for part, rows in zip(parts, (~held, held), strict=True):
            if rows.any():
                part.append(group.captures(rows))
    return parts if first >= _HELD_OUT_EVERY else (list(groups), [])


def _noise_share(groups: Sequence[References]) -> float:
    """The misfit that noise leaves under any model. Models are compared by what they add to it."""
    noise = sum(int(group.values) for group in groups if group.noise_known)
    return noise / sum(float(energy(group.data.flatten())) for group in groups)


def _misfit(fit: CalibrationFit, groups: Sequence[References]) -> float:
    """The misfit of other references with the calibration held, once their unknown angles have settled."""
    own, solution = fit._problem, fit._point()
    problem = Problem(own.structure, groups, own.knots, own.offset_axes)
    offsets = solution.moves[:, : own.offsets]
    point = Point(solution.coefficients, torch.nn.functional.pad(offsets, (0, problem.moves - own.offsets)))
    for _ in range(_SETTLING_STEPS if problem.moves > own.offsets else 0):
        equations = problem.linearise(point).shared[:, own.offsets :, own.offsets :]
        step = solve(regularised(equations[..., :-1], 1e-6), equations[..., -1:])[..., 0].clamp(-0.1, 0.1)
        trial = replace(point, moves=point.moves + torch.nn.functional.pad(step, (own.offsets, 0)))
        point = select_rows(problem.cost(trial) < problem.cost(point), trial, point)
    return float(problem.cost(point) / problem.power)
