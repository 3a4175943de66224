"""The candidates of a calibration, the choice among them by held-out directions, and doubts about it."""

import math
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, partial

from torchcream._algebra import power
from torchcream._records import concatenate
from torchcream.calibration.fit import CalibrationFit, Verdict
from torchcream.calibration.held_out import Tried, tried
from torchcream.calibration.references import References
from torchcream.calibration.table import LEAST_DIRECTIONS, TableFit
from torchcream.errors import IdentifiabilityError, OptionError, TorchcreamWarning
from torchcream.fitting.structure import Structure
from torchcream.model.calibration import Calibration

# Misfits, over the noise's, that leave nothing for a larger model, that bear a model out, and that refute it.
_ONLY_NOISE, _NEAR_NOISE, _FAR_ABOVE_NOISE = 1.03, 2.0, 10.0
# No model holds to better than this share of the power, so less noise than that does not count against one.
_LEAST_NOISE = 1e-5
# With fewer directions, holding one out takes much from the fit, and says little.
_FEWEST_TO_HOLD_OUT = 4
# A fit that leaves more of the misfit than this has probably not found the array's real fault.
_POOR_FALL = 0.25
# What such a model gains is then partly luck, for which a table's prior allows. Its score rises by up to this share.
_LUCK = 0.5
# A larger model must lower the score by this factor, and a table that limits the search by the second. Another table
# falls back on the ideal array, and need only be no worse than that.
_REQUIRED_FALL, _LIMITING_FALL = 0.95, 0.7
# A candidate whose score on the first folds is this many times another's is dropped.
_HOPELESS = 1.5
# Channels that turn more than this share of the power away from the ideal response are no small error to a prior.
_LARGE_GAINS = 0.5


@dataclass(frozen=True)
class Candidate:
    """A model, fitted to all references and to those that each fold keeps."""

    whole: Calibration
    of_fold: Callable[[int], Calibration]
    fit: CalibrationFit | None = None

    @property
    def is_smooth(self) -> bool:
        return self.fit is not None and self.fit._structure.is_smooth

    @property
    def verdict(self) -> Verdict:
        return Verdict() if self.fit is None else self.fit._verdict

    def held_out(self, references: References, gives_up: Callable[[Tried], bool] = lambda _: False) -> Tried | None:
        """None if the references of a fold do not determine the model, or it `gives_up` on what the first ones show."""
        parts: list[Tried] = []
        for number, (_, held) in enumerate(references.folds):
            if parts and gives_up(concatenate(parts)):
                return None
            try:
                parts.append(tried(self.of_fold(number), held))
            except IdentifiabilityError:
                return None
        return concatenate(parts) if parts else None


def model_candidate(structure: Structure, references: References, positions: bool) -> Candidate:
    """The fit keeps its warnings, for the case that it is chosen."""
    with warnings.catch_warnings(action="ignore", category=TorchcreamWarning):
        fit = CalibrationFit._of(structure, references.groups, references.empty, positions).solve()

    @cache
    def of_fold(number: int) -> Calibration:
        with warnings.catch_warnings(action="ignore", category=TorchcreamWarning):
            return fit._again(references.folds[number][0]).calibration()

    return Candidate(fit.calibration(), of_fold, fit)


def table_candidate(references: References, base: Candidate | None, is_named: bool) -> Candidate:
    under = base.whole if base else None
    table = TableFit(references, under, is_named)

    def of_fold(number: int) -> Calibration:
        return table.calibration(references.folds[number][0], base.of_fold(number) if base else None)

    return Candidate(table.calibration(references.groups, under), of_fold)


def large_gains(channels: Candidate | None) -> Candidate | None:
    """The candidate of channel errors, if they are so large that a table must sit on top of them."""
    matrix = None if channels is None else channels.whole(channels.whole.frequencies_hz)[0]
    if matrix is None:
        return None
    gains = matrix.diagonal(dim1=-2, dim2=-1)
    return channels if (power(gains.mean(-1)) / power(gains).mean(-1)).mean() < 1 - _LARGE_GAINS else None


def models_of(structures: Sequence[Structure], references: References, positions: bool) -> list[Candidate]:
    """Those that the references determine. Given enough directions, only a smooth one follows one that leaves noise."""
    stops = references.directions >= _FEWEST_TO_HOLD_OUT
    models: list[Candidate] = []
    failures: list[Exception] = []
    for structure in structures:
        if stops and not structure.is_smooth and any(model.verdict.leaves_under(_ONLY_NOISE) for model in models):
            break
        try:
            models.append(model_candidate(structure, references, positions))
        except (IdentifiabilityError, OptionError) as error:
            failures.append(error)
    if not models:
        raise failures[0]
    return models


def best_of(
    nothing: Candidate, models: list[Candidate], references: References, with_tables: bool
) -> tuple[Candidate, Tried | None]:
    """By held-out directions. Where they are too few, by the evidence, if the data bear out any model."""
    directions = references.directions
    fitting = [model for model in models if model.verdict.leaves_under(_NEAR_NOISE, _LEAST_NOISE)]
    if fitting and directions < _FEWEST_TO_HOLD_OUT:
        return min(fitting, key=lambda model: model.verdict.cost), None
    gains = [model for model in models if model.whole.description == "gain-phase"]
    bases = [large_gains(gains[0]) if gains else None]
    if directions == 1 and bases[0] is not None:
        # One direction shows nothing beyond such gains.
        return min(gains, key=lambda model: model.verdict.cost), None
    if directions == 1:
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
                tables.append(table_candidate(references, base, is_named=False))
    if tables and directions < LEAST_DIRECTIONS:
        # A model without a prior, which the data do not bear out, can be anything away from so few directions.
        models = [model for model in models if model.is_smooth or model in fitting]
    held = _by_held_out([nothing, *models, *tables], references)
    return held or (min(models, key=lambda model: model.verdict.cost), None)


def _by_held_out(candidates: Sequence[Candidate], references: References) -> tuple[Candidate, Tried] | None:
    """The best of the empty calibration and then others, from small to large. None if no other can be held out."""
    own = [tried(candidate.whole, references.groups).misfit for candidate in candidates]
    directions = references.directions
    nothing = candidates[0].held_out(references)
    assert nothing is not None
    found, has_tables = {0: nothing}, candidates[-1].fit is None

    def score(place: int, result: Tried) -> float:
        """On the first of the held-out references, or all."""
        count = len(result.power)
        poorness = min(1.0, result.excess / nothing[:count].excess / _POOR_FALL)
        is_lucky = place > 0 and (
            directions < _FEWEST_TO_HOLD_OUT or (has_tables and candidates[place].fit is not None)
        )
        return result.score(directions * count / len(nothing.power)) * (1 + _LUCK * poorness * is_lucky)

    def is_hopeless(place: int, first: Tried) -> bool:
        is_beaten = (score(place, first) > _HOPELESS * score(one, found[one][: len(first.power)]) for one in found)
        return len(found) > 1 and any(is_beaten)

    # Those that fit their own references best go first, since they are likely to end the others early.
    for place in sorted(range(1, len(candidates)), key=own.__getitem__):
        if (result := candidates[place].held_out(references, partial(is_hopeless, place))) is not None:
            found[place] = result
    # With enough directions to tell, no calibration is better than one that moves them the wrong way.
    best, *others = (
        one for one in sorted(found) if directions < LEAST_DIRECTIONS or not found[one].errs_more_than(nothing)
    )
    for place in others:
        table = candidates[place].whole.table
        fall = _REQUIRED_FALL if best or table is None else 1.0
        if table is not None and table.coverage and candidates[best].whole.table is None:
            fall = _LIMITING_FALL
        best = place if score(place, found[place]) < fall * score(best, found[best]) else best
    return (candidates[best], found[best]) if len(found) > 1 else None


def doubts_about(chosen: Candidate, before: Tried, after: Tried, is_held_out: bool) -> list[str]:
    name, verdict = chosen.whole.description, chosen.verdict
    doubts = list(verdict.doubts)
    is_refuted = verdict.noise and not verdict.leaves_under(_FAR_ABOVE_NOISE, _LEAST_NOISE)
    is_poor = after.misfit > _POOR_FALL * before.misfit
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
