"""The doubts of an estimate, as warnings that name the likely cause and its remedy."""

import math

import torch

from torchcream.errors import CaptureError, warn, warn_of
from torchcream.estimators.result import Estimate, doubts_of
from torchcream.model.ambiguity import grating_shifts
from torchcream.model.array import ArrayModel

# Spacing is often meant to be half a wavelength, and is rounded.
_HALF_WAVELENGTH = 0.51
# A misfit is worth a warning once it has widened an error bar to this share of a beamwidth. Good captures in a room
# or outdoors reach about a tenth.
_HARMFUL_BEAMWIDTHS = 0.15

# These take the numbers of the channels at fault.
_CHANNEL_MESSAGES = {
    "swapped": "channels {0} and {1} (counting from 0) look swapped{{}}; check their cables, and the positions",
    "inverted": "channel {0} (counting from 0) looks inverted{{}}; check its polarity, or leave it out with --channels",
    "deaf": "channel {0} (counting from 0) has noise but little signal{{}}; check its antenna and its cable",
}
_MESSAGES = {
    "axes": "the data look like a plane wave with two axes exchanged{}; give their order with --axes",
    "speed": "no real direction fits{}: the phase changes faster across the array than a wave allows, so the speed, "
    "the spacing or the frequency is probably wrong; check --speed, --spacing and --carrier",
    "phases": "the channels' phases are far from those of any plane wave{}, so no direction is reliable; check the "
    "positions and the cables, or calibrate on a source in a known direction with torchcream calibrate --azimuth",
    "crowded": "there may be more sources than the array can count{}: they leave too few channels to check the "
    "fit by, so none is reliable; use more channels, or a narrower --band. "
    "An error of the array or a clipping receiver can look like that too",
    "unexplained": "no plane wave stands out, but the data are not noise{}; the strongest direction is shown. Check "
    "the positions and the channels' phases, or measure the noise and give it with --noise",
    "alias": "a source has an alias that fits equally{}, and the one nearest boresight is given; "
    "--field-of-view chooses between them",
    "rival": "two explanations fit and disagree about a source{}; more snapshots, a calibration, "
    "--field-of-view or the number of --sources may decide between them",
    "leftover": "a few subcarriers hold something that no source explains{}; it may be one more source, which "
    "--sources or a narrower --band can show, or an error of the array",
    "changing": "the scene changes during the capture{}, and not as a steady drift, so sources may be split or lost; "
    "try a shorter --window or --duration",
    "outside": "a source lies outside the field of view, the elevations or the table's directions that were given{}",
}


def warn_of_doubts(result: Estimate, model: ArrayModel, coupling: str | None) -> None:
    """For a flat batch. Each capture gets its most specific causes, and the general ones only without those."""
    layout = model.layout
    empty = ~result.converged & result.azimuth_deg.isnan().all(-1)
    if all(are_empty := empty.tolist()):
        raise CaptureError("the snapshots are all zero")
    warn_of("the snapshots are all zero{}", are_empty)
    spacing = layout.spacing_m / layout.wavelength_m
    wide = spacing > _HALF_WAVELENGTH and len(grating_shifts(model)) > 0
    if wide and model.view.is_whole:
        warn(f"elements are {spacing:.2f} wavelengths apart at the top of the band, so directions can alias")

    raised, culprits = doubts_of(result)
    pairs = [tuple(pair) for pair in culprits.tolist()]
    for name, message in _CHANNEL_MESSAGES.items():
        blamed = [pair if is_raised else None for pair, is_raised in zip(pairs, raised[name].tolist(), strict=True)]
        for pair in sorted(set(filter(None, blamed))):
            warn_of(message.format(*pair), [own == pair for own in blamed])
    explained = empty | raised["swapped"] | raised["inverted"]
    for name, message in _MESSAGES.items():
        warn_of(message, (raised[name] & ~explained).tolist())
        explained = explained | raised[name]
    explained = explained | raised["deaf"]

    assert result.reliable is not None
    present = result.azimuth_deg.isfinite()
    unreliable = (present & ~result.reliable & result.azimuth_std_deg.isfinite()).any(-1)
    beamwidth_deg = math.degrees(layout.beamwidths.min())
    across_deg = result.azimuth_std_deg * _foreshortening(result, model)
    harmful = result.mismatch & (unreliable | (across_deg > _HARMFUL_BEAMWIDTHS * beamwidth_deg).any(-1)) & ~explained
    worst = float(result.misfit.nan_to_num(0).masked_fill(~harmful, 0).max())
    size = f" (misfit up to {worst:.3g}, where noise gives 1)" if worst > 1.5 else ""
    general = {
        f"the array model does not fit{{}}{size}, so the error bars are widened; a calibration may help, "
        "or --noise if the noise is not white": harmful,
        "the sources are not all resolved{}": ~result.resolved & ~explained,
        "the iteration did not converge{}": ~result.converged & ~explained,
        "a source is too faint or too uncertain to be reliable{}": (
            unreliable & result.resolved & result.converged & ~harmful & ~explained
        ),
        "the impedance model is left out{}: it needs two sources, a high SNR, and coupling that it explains": (
            (result.band == 1) & (result.sources > 0) & (coupling == "impedance")
        ),
    }
    for message, flags in general.items():
        warn_of(message, flags.tolist())


def _foreshortening(result: Estimate, model: ArrayModel) -> torch.Tensor:
    """(B, K) how far the beam narrows, as seen from the array, towards the zenith or towards the ends of a line."""
    if result.elevation_deg is not None:
        return result.elevation_deg.deg2rad().cos()
    cosines = model.layout.chart(result.azimuth_deg.device).cosines(result.azimuth_deg, None)
    return (1 - cosines.square().sum(-1)).clamp(min=0).sqrt()
