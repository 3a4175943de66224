"""A calibration from captures, with its model chosen and its worth measured on held-out captures."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch

from torchcream._algebra import energy
from torchcream.calibration.fit import CalibrationFit
from torchcream.calibration.identifiability import Checks
from torchcream.calibration.references import gather
from torchcream.errors import IdentifiabilityError, OptionError, TorchcreamWarning, require_choice, warn
from torchcream.fitting.descent import Stopping
from torchcream.fitting.problem import Captures, Problem
from torchcream.fitting.structure import MODELS, Structure
from torchcream.model.calibration import Calibration
from torchcream.model.capture import Capture
from torchcream.model.manifold import Manifold
from torchcream.model.terms.chain import Chain

_HELD_OUT_EVERY = 4
# In order of size: a later one must lower the misfit by this factor to be chosen.
_CANDIDATES = (
    ("physical", False),
    ("banded", False),
    ("gain-phase", False),
    ("impedance", False),
    ("impedance", True),
    ("full", False),
)
_REQUIRED_FALL = 0.9
# Models are compared by the misfit that they add to the noise's. The noise is known to about a tenth.
_NOISE_SHARE_TAKEN, _LEAST_SHARE_LEFT = 0.9, 0.02
# A blind fit that leaves more of the misfit than this has probably not found the array's real fault.
_BLIND_FALL = 0.25
_SETTLING_STEPS = 8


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
    if coupling == "auto":
        structures.insert(0, Structure(layout, "gain-phase", smooth_gains=True))
    # Frequencies of the user's choosing ask for a model that is free at each.
    if coupling == "auto" and frequency_bins is not None:
        structures = [structure for structure in structures if not structure.is_smooth]

    def solved(structure: Structure, references: Sequence[Captures]) -> CalibrationFit:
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
            score = _excess(misfit, test) if test else _cross_validated(misfit, fit)
            if best is None or score < _REQUIRED_FALL * best[0]:
                best = (score, misfit, fit)
        if best is not None:
            break
    if best is None:
        raise failures[-len(structures)]
    _, after, fit = best
    nothing = CalibrationFit._of(Structure(layout, "none"), groups, empty, False)
    before = _misfit(nothing, test or groups)
    # The last fit has every capture, and raises its warnings.
    fit = solved(fit._structure, groups)
    if test and after > before * (1 + 1e-6):
        if coupling == "auto":
            fit, after = nothing, before
        outcome = ", so the calibration is empty" if fit is nothing else ""
        warn(f"calibrating does not lower the misfit of held-out captures{outcome}")
    elif after > _BLIND_FALL * before and any(0 in group.free for group in groups):
        warn("the model explains little of the misfit, and a blind fit can then move the directions the wrong way")
    return Calibrated(fit.calibration(), before, after, sum(group.data.shape[1] for group in test))


def _split(groups: Sequence[Captures]) -> tuple[list[Captures], list[Captures]]:
    """Hold out every fourth capture, if there are at least four."""
    parts: tuple[list[Captures], list[Captures]] = ([], [])
    first = 0
    for group in groups:
        held = (first + torch.arange(group.data.shape[1], device=group.data.device)) % _HELD_OUT_EVERY == 1
        first += len(held)
        for part, rows in zip(parts, (~held, held), strict=True):
            if rows.any():
                part.append(group.captures(rows))
    return parts if first >= _HELD_OUT_EVERY else (list(groups), [])


def _power(groups: Sequence[Captures]) -> float:
    return sum(float(energy(group.data.flatten())) for group in groups)


def _excess(misfit: float, groups: Sequence[Captures]) -> float:
    """What a model adds to the misfit that noise leaves under any model."""
    noise = sum(int(group.values) for group in groups if group.noise_known) / _power(groups)
    return max(misfit - _NOISE_SHARE_TAKEN * noise, _LEAST_SHARE_LEFT * misfit)


def _cross_validated(misfit: float, fit: CalibrationFit) -> float:
    """Without held-out captures, generalised cross-validation stands in for them: misfit/(share of data left)²."""
    checks = Checks(fit._structure, fit._problem)
    return (misfit + 1e-15) / (checks.left / checks.values + 1e-9) ** 2


def _misfit(fit: CalibrationFit, groups: Sequence[Captures]) -> float:
    """The misfit of other references with the calibration held, once their unknown angles have settled."""
    calibration, held = fit.calibration(), []
    for group in groups:
        manifold = Manifold(group.manifold.model.with_calibration(calibration))
        held.append(replace(group, manifold=manifold.in_angles()))
    problem = Problem(held, [Chain(group.manifold) for group in held], len(fit._empty.frequencies_hz))
    point = problem.neutral()
    if problem.unknowns:
        point = problem.solve(point, Stopping(_SETTLING_STEPS, fixed=False)).point
    return float(problem.cost(point)) / _power(groups)
