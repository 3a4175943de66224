"""A calibration from captures, with its model chosen and its worth measured on held-out captures."""

import copy
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchcream._algebra import diagonal, energy
from torchcream._precision import full_precision
from torchcream.calibration.fit import CalibrationFit
from torchcream.calibration.identifiability import Checks
from torchcream.calibration.references import gather
from torchcream.calibration.table import fit_table, on_the_table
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
# A table serves only the directions that it covers, so it must win clearly.
_TABLE_FALL = 0.5
# Models are compared by the misfit that they add to the noise's. The noise is known to about a tenth.
_NOISE_SHARE_TAKEN, _LEAST_SHARE_LEFT = 0.9, 0.02
# A blind fit that leaves more of the misfit than this has probably not found the array's real fault.
_BLIND_FALL = 0.25
_SETTLING_STEPS = 8
_SAME_DIRECTION_RAD = 1e-3


@dataclass(frozen=True)
class Calibrated:
    """A calibration, and the share of signal power that is left unexplained without it and with it.

    The misfits are those of `held_out` captures, under a fit to the others. With none held out, they are the
    fit's own, and flatter it. The calibration itself always uses every capture. A table that was asked for by name
    holds out one direction at a time.
    """

    calibration: Calibration
    misfit_before: float
    misfit_after: float
    held_out: int


@torch.no_grad()
@full_precision()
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
    pattern: str | Callable[..., Tensor] | None = None,
) -> Calibrated:
    """Solve a `CalibrationFit`, whose arguments these are, or make a `table` of the measured responses.

    `auto` tries each model that the captures determine, and the table too.
    """
    require_choice("coupling model", coupling, ("auto", *MODELS, "table"))
    asks_for_terms = gain_phase or position_errors or band is not None or sectors != 1
    if coupling == "table" and asks_for_terms:
        raise OptionError("a table holds the whole response, so it takes no gains, position errors, band or sectors")
    groups, empty = gather(captures, blind, sources, frequency_bins, pattern)
    layout = groups[0].manifold.layout
    nothing = CalibrationFit._of(Structure(layout, "none"), groups, empty, False)
    if coupling == "table":
        table, after = fit_table(groups, empty)
        before = _misfit(nothing.calibration(), groups)
        if after > before * (1 + 1e-6):
            warn("the table does not lower the misfit of held-out directions")
        return Calibrated(table, before, after, sum(group.data.shape[1] for group in groups))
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
            misfit = _misfit(fit.calibration(), test) if test else float(fit())
            score = _excess(misfit, test) if test else _cross_validated(misfit, fit)
            if best is None or score < _REQUIRED_FALL * best[0]:
                best = (score, misfit, fit)
        if best is not None:
            break
    if best is None:
        raise failures[-len(structures)]
    score, after, fit = best
    before = _misfit(nothing.calibration(), test or groups)
    if coupling == "auto" and test and not asks_for_terms:
        with suppress(IdentifiabilityError):
            misfit = _misfit_of_table(kept, test, empty)
            if _excess(misfit, test) < _TABLE_FALL * min(score, _excess(before, test)):
                return Calibrated(fit_table(groups, empty)[0], before, misfit, sum(g.data.shape[1] for g in test))
    overconfidence = _overconfidence(fit.calibration(), test)
    # The last fit has every capture, and raises its warnings.
    fit = solved(fit._structure, groups)
    if test and after > before * (1 + 1e-6):
        if coupling == "auto":
            fit, after = nothing, before
        outcome = ", so the calibration is empty" if fit is nothing else ""
        warn(f"calibrating does not lower the misfit of held-out captures{outcome}")
    elif after > _BLIND_FALL * before and any(0 in group.free for group in groups):
        warn("the model explains little of the misfit, and a blind fit can then move the directions the wrong way")
    calibration = fit.calibration()
    if calibration.uncertainty is not None:
        variances = calibration.uncertainty.variances.clone()
        variances[:, 1:] *= overconfidence
        calibration.uncertainty = replace(calibration.uncertainty, variances=variances)
    return Calibrated(calibration, before, after, sum(group.data.shape[1] for group in test))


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


def _misfit_of_table(training: Sequence[Captures], test: Sequence[Captures], empty: Calibration) -> float:
    """On held-out captures. If they repeat the table's directions, its own held-out directions count too."""
    calibration, between = fit_table(training, empty)
    test = [on_the_table(group) for group in test]
    assert calibration.table is not None
    held = torch.cat([group.manifold.chart.vectors(group.coordinates).flatten(0, 2) for group in test])
    repeats = (torch.cdist(held, calibration.table.directions) < _SAME_DIRECTION_RAD).any()
    misfit = _misfit(calibration, test)
    return max(misfit, between) if repeats else misfit


def _manifold(calibration: Calibration, group: Captures) -> Manifold:
    """That of the group's array once it is calibrated."""
    model = copy.deepcopy(group.manifold.model)
    # The calibration brings the pattern, unless its table has taken that over.
    model.pattern = None
    manifold = Manifold(model.with_calibration(calibration))
    return manifold.near() if group.manifold.chart.has_range else manifold


def _overconfidence(calibration: Calibration, test: Sequence[Captures]) -> float:
    """How many times its stated variance the calibration moves held-out sources of known direction; at least 1.

    The stated variance is that of the references' noise. What the model cannot describe shows only here.
    """
    found = stated = 0.0
    for group in test:
        if calibration.uncertainty is None or group.free:
            continue
        manifold, own = _manifold(calibration, group), group.manifold.chart
        known = manifold.chart.coordinates(*own.angles_deg(group.coordinates), own.ranges_m(group.coordinates, None)[0])
        free = tuple(range(manifold.chart.direction_axes))
        sources = replace(group, manifold=manifold, coordinates=known, free=free)
        problem = Problem([sources], [Chain(manifold)], 1 + int(group.knots.max()))
        point = problem.solve(problem.neutral(), Stopping(_SETTLING_STEPS, fixed=False)).point
        noise = torch.ones_like(point.dispersion) if group.noise_known else point.dispersion
        scatter = diagonal(problem.posterior(replace(point, dispersion=noise))[1].covariance())
        found += float((point.moves.square() - scatter).sum())
        stated += float(calibration.uncertainty.at(known)[..., 1:].sum())
    return max(1.0, found / stated) if stated > 0 else 1.0


def _misfit(calibration: Calibration, groups: Sequence[Captures]) -> float:
    """The misfit of other references with the calibration held, once their unknown angles have settled."""
    held = [replace(group, manifold=_manifold(calibration, group).in_angles()) for group in groups]
    knots = 1 + max(int(group.knots.max()) for group in groups)
    problem = Problem(held, [Chain(group.manifold) for group in held], knots)
    point = problem.neutral()
    if problem.unknowns:
        point = problem.solve(point, Stopping(_SETTLING_STEPS, fixed=False)).point
    return float(problem.cost(point)) / _power(groups)
