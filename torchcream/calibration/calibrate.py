"""A calibration from captures, with its model chosen and its worth measured on held-out captures."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchcream._precision import full_precision
from torchcream.calibration.choice import (
    Candidate,
    best_of,
    doubts_about,
    large_gains,
    model_candidate,
    models_of,
    table_candidate,
)
from torchcream.calibration.held_out import Tried, match_uncertainty, tried
from torchcream.calibration.references import gather
from torchcream.calibration.table import refusal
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
    nothing = Candidate(references.empty, lambda _: references.empty)
    references.empty.description = "none"
    channels = Structure(layout, "gain-phase", smooth_gains=True, own=terms)
    if coupling == "auto" and (band is not None or sectors > 1):
        coupling = "banded"

    found: Tried | None = None
    if coupling == "table":
        base = None
        with suppress(IdentifiabilityError):
            base = large_gains(model_candidate(channels, references, False))
        chosen = table_candidate(references, base, is_named=True)
    elif coupling != "auto":
        structure = Structure(layout, coupling, gain_phase, band, sectors, own=terms)
        chosen = model_candidate(structure, references, position_errors)
    else:
        options = [(name, gains) for name, gains in _MODELS if not (layout.shared and name == "physical")]
        structures = [channels, *(Structure(layout, name, gain_phase or gains, own=terms) for name, gains in options)]
        structures = [Structure(layout, "none", gain_phase, own=terms)] * bool(terms) + structures
        # Frequencies of the user's choosing ask for a model that is free at each, and tones for one with a prior.
        if frequency_bins is not None or references.are_tones:
            structures = [structure for structure in structures if structure.is_smooth == (frequency_bins is None)]
        models = models_of(structures, references, position_errors)
        chosen, found = best_of(nothing, models, references, with_tables=not asks_for_terms)

    found = found or chosen.held_out(references)
    after = found or tried(chosen.whole, groups)
    before = (found and nothing.held_out(references)) or tried(nothing.whole, groups)
    if coupling == "table" and after.misfit > _LARGEST_MISFIT:
        raise refusal(
            f"it misses {after.misfit:.0%} of the power of a held-out reference; "
            "check the directions, or measure them closer together"
        )
    match_uncertainty(chosen.whole, after, references.directions if found else 0)
    add_drift(chosen.whole, references, chosen.is_smooth)
    for doubt in doubts_about(chosen, before, after, found is not None):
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
