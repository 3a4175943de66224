"""A calibration from captures, with its model chosen and its worth measured on held-out captures."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchcream._precision import full_precision
from torchcream._records import concatenate
from torchcream.calibration.choice import (
    FEWEST_TO_HOLD_OUT,
    POOR_FALL,
    Candidate,
    by_held_out,
    large_gains,
    model_candidate,
    table_candidate,
)
from torchcream.calibration.held_out import Fold, Tried, directions_of, folds_of, match_uncertainty, tried
from torchcream.calibration.references import References, gather
from torchcream.calibration.table import LEAST_DIRECTIONS, refusal
from torchcream.calibration.uncertainty import add_drift
from torchcream.errors import IdentifiabilityError, OptionError, require_choice, warn
from torchcream.fitting.structure import MODELS, Structure
from torchcream.model.calibration import Calibration
from torchcream.model.capture import Capture
from torchcream.model.parts import OwnKind

# In order of size.
_MODELS = (
    ("physical", False),
    ("banded", False),
    ("gain-phase", False),
    ("impedance", False),
    ("impedance", True),
    ("full", False),
)
# Misfits, over the noise's, that leave nothing for a larger model, that bear a model out, and that refute it.
_ONLY_NOISE, _NEAR_NOISE, _FAR_ABOVE_NOISE = 1.03, 2.0, 10.0
# No model holds to better than this share of the power, so less noise than that does not count against one.
_LEAST_NOISE = 1e-5
# A table that misses this share of a held-out response's power knows less than the ideal array usually does.
_LARGEST_MISFIT = 0.2


@dataclass(frozen=True)
class Calibrated:
    """A calibration, and how the array does without it and with it.

    The figures are those of `held_out` captures, each under a fit to the other directions. With none held out, the
    shares are the fit's own, and flatter it. The calibration itself always uses every capture.

    Attributes:
        calibration: the `Calibration`; its `description` names the model.
        misfit_before, misfit_after: the unexplained share of the signal's power. Unlike `Estimate.misfit`, it is not
            measured against the noise.
        error_before_deg, error_after_deg: the root mean square angle between the known directions and those that are
            found; NaN if no known direction was held out.
        references_deg: (S, 4) each known source's azimuth and elevation, and its error before and after.
        measured_hz: the lowest and highest frequency at which a reference rises above the noise.
    """

    calibration: Calibration
    misfit_before: float
    misfit_after: float
    held_out: int
    error_before_deg: float = math.nan
    error_after_deg: float = math.nan
    references_deg: Tensor | None = field(default=None, repr=False, compare=False)
    measured_hz: tuple[float, float] | None = None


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
    terms: Sequence[OwnKind] = (),
) -> Calibrated:
    """Solve a `CalibrationFit`, whose arguments these are, or make a `table` of the measured responses.

    `auto` tries each model that the captures determine, and the table too.
    """
    require_choice("coupling model", coupling, ("auto", *MODELS, "table"))
    asks_for_terms = gain_phase or position_errors or band is not None or sectors != 1 or bool(terms)
    if coupling == "table" and asks_for_terms:
        raise OptionError(
            "a table holds the whole response, so takes no gains, position errors, band, sectors or terms"
        )
    references = gather(captures, blind, sources, frequency_bins, pattern)
    groups, layout = references.groups, references.groups[0].manifold.layout
    folds, directions = folds_of(groups), 1 + max(int(own.max()) for own in directions_of(groups))
    nothing = Candidate(references.empty, lambda _: references.empty)
    references.empty.description = "none"
    channels = Structure(layout, "gain-phase", smooth_gains=True, own=terms)
    if coupling == "auto" and (band is not None or sectors > 1):
        coupling = "banded"

    found: Tried | None = None
    if coupling == "table":
        base = None
        with suppress(IdentifiabilityError):
            base = large_gains(model_candidate(channels, references, folds, False))
        chosen = table_candidate(references, folds, base, is_named=True)
    elif coupling != "auto":
        chosen = model_candidate(
            Structure(layout, coupling, gain_phase, band, sectors, own=terms), references, folds, position_errors
        )
    else:
        options = [(name, gains) for name, gains in _MODELS if not (layout.shared and name == "physical")]
        structures = [channels, *(Structure(layout, name, gain_phase or gains, own=terms) for name, gains in options)]
        structures = [Structure(layout, "none", gain_phase, own=terms)] * bool(terms) + structures
        # Frequencies of the user's choosing ask for a model that is free at each, and tones for one with a prior.
        if frequency_bins is not None or references.are_tones:
            structures = [structure for structure in structures if structure.is_smooth == (frequency_bins is None)]
        models = _models(structures, references, folds, position_errors, directions >= FEWEST_TO_HOLD_OUT)
        chosen, found = _chosen(nothing, models, references, folds, directions, with_tables=not asks_for_terms)

    found = found or chosen.held_out(folds)
    after = found or tried(chosen.whole, groups)
    before = concatenate([tried(nothing.whole, held) for _, held in folds]) if found else tried(nothing.whole, groups)
    if coupling == "table" and after.misfit > _LARGEST_MISFIT:
        raise refusal(
            f"it misses {after.misfit:.0%} of the power of a held-out reference; "
            "check the directions, or measure them closer together"
        )
    match_uncertainty(chosen.whole, after, directions if found else 0)
    add_drift(chosen.whole, references, chosen.is_smooth)
    for doubt in _doubts(chosen, before, after, found is not None):
        warn(doubt)
    errors_deg = torch.stack([before.known.errors_deg, after.known.errors_deg], -1)
    return Calibrated(
        chosen.whole,
        before.misfit,
        after.misfit,
        sum(group.data.shape[1] for group in groups) if found else 0,
        *((before.error_deg, after.error_deg) if found else (math.nan, math.nan)),
        torch.cat([after.known.angles_deg, errors_deg if found else torch.nan * errors_deg], -1),
        (float(references.heard_hz[0]), float(references.heard_hz[-1])),
    )


def _models(
    structures: Sequence[Structure], references: References, folds: Sequence[Fold], positions: bool, stops: bool
) -> list[Candidate]:
    """Those that the references determine. If it `stops`, none follows one that leaves only noise, but a smooth one."""
    models: list[Candidate] = []
    failures: list[Exception] = []
    for structure in structures:
        if stops and not structure.is_smooth and any(model.verdict.leaves_under(_ONLY_NOISE) for model in models):
            break
        try:
            models.append(model_candidate(structure, references, folds, positions))
        except (IdentifiabilityError, OptionError) as error:
            failures.append(error)
    if not models:
        raise failures[0]
    return models


def _chosen(
    nothing: Candidate,
    models: list[Candidate],
    references: References,
    folds: Sequence[Fold],
    directions: int,
    with_tables: bool,
) -> tuple[Candidate, Tried | None]:
    """By held-out directions. Where they are too few, by the evidence, if the data bear out any model."""
    fitting = [model for model in models if model.verdict.leaves_under(_NEAR_NOISE, _LEAST_NOISE)]
    if fitting and directions < FEWEST_TO_HOLD_OUT:
        return min(fitting, key=lambda model: model.verdict.cost), None
    gains = [model for model in models if model.whole.description == "gain-phase"]
    bases = [large_gains(gains[0]) if gains else None]
    if not folds and bases[0] is not None:
        # One direction shows nothing beyond such gains.
        return min(gains, key=lambda model: model.verdict.cost), None
    if not folds:
        # A smaller error in one direction may be the antennas' own, and then does not hold in any other.
        is_lone = all(group.coordinates.shape[2] == 1 and 0 not in group.free for group in references.groups)
        return nothing if is_lone and with_tables else min(models, key=lambda model: model.verdict.cost), None
    bases += [model for model in models if model.whole.description == "physical"]
    # A table forgets a known pattern, and needs many directions to find it again.
    with_tables &= references.empty.pattern is None or directions >= LEAST_DIRECTIONS
    tables = []
    if with_tables and not any(model.verdict.leaves_under(_ONLY_NOISE) for model in models):
        for base in bases:
            with suppress(IdentifiabilityError):
                tables.append(table_candidate(references, folds, base, is_named=False))
    if tables and directions < LEAST_DIRECTIONS:
        # A model without a prior, which the data do not bear out, can be anything away from so few directions.
        models = [model for model in models if model.is_smooth or model in fitting]
    held = by_held_out([nothing, *models, *tables], references, folds, directions)
    return held or (min(models, key=lambda model: model.verdict.cost), None)


def _doubts(chosen: Candidate, before: Tried, after: Tried, is_held_out: bool) -> list[str]:
    name, verdict = chosen.whole.description, chosen.verdict
    doubts, is_refuted = (
        list(verdict.doubts),
        verdict.noise and not verdict.leaves_under(_FAR_ABOVE_NOISE, _LEAST_NOISE),
    )
    is_poor = after.misfit > POOR_FALL * before.misfit
    if is_held_out and chosen.fit is None and name == "none":
        doubts.append("calibrating does not lower the error of held-out captures, so the calibration is empty")
    elif is_held_out and after.errs_more_than(before):
        doubts.append(f"the {name} model raises the error of held-out directions")
    elif is_held_out and after.misfit > before.misfit * (1 + 1e-6):
        doubts.append("calibrating does not lower the unexplained share of held-out captures")
    elif not is_held_out and before.is_noise:
        doubts.append("calibrating does not lower the unexplained share beyond chance: the references fit without it")
    elif is_poor and not len(after.known.power):
        doubts.append(
            "the model leaves most of the array's error, and a blind fit can then move the directions the wrong way"
        )
    elif not is_held_out and chosen.fit is None:
        doubts.append(
            "one direction cannot tell the channels' errors from the antennas', so the calibration is empty; "
            "add references, or give --coupling gain-phase if only the channels are at fault"
        )
    elif is_refuted and (is_poor or not is_held_out):
        doubts.append(
            f"the {name} model does not describe the references: it leaves "
            f"{10 * math.log10(verdict.misfit / verdict.noise):.0f} dB more than their noise"
        )
    return doubts
