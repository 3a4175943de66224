"""The candidates of a calibration, and the choice among them by held-out directions."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial

from torchcream._algebra import power
from torchcream._records import concatenate
from torchcream.calibration.fit import CalibrationFit, Verdict
from torchcream.calibration.held_out import Fold, Tried, tried
from torchcream.calibration.references import References
from torchcream.calibration.table import LEAST_DIRECTIONS, TableFit
from torchcream.errors import IdentifiabilityError, TorchcreamWarning
from torchcream.fitting.structure import Structure
from torchcream.model.calibration import Calibration

FEWEST_TO_HOLD_OUT = 4
"""With fewer directions, holding one out takes much from the fit, and says little."""
POOR_FALL = 0.25
"""A fit that leaves more of the misfit than this has probably not found the array's real fault."""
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

    def held_out(self, folds: Sequence[Fold], gives_up: Callable[[Tried], bool] = lambda _: False) -> Tried | None:
        """None if the references of a fold do not determine the model, or it `gives_up` on what the first ones show."""
        parts: list[Tried] = []
        for number, (_, held) in enumerate(folds):
            if parts and gives_up(concatenate(parts)):
                return None
            try:
                parts.append(tried(self.of_fold(number), held))
            except IdentifiabilityError:
                return None
        return concatenate(parts) if parts else None


def model_candidate(structure: Structure, references: References, folds: Sequence[Fold], positions: bool) -> Candidate:
    """The fit keeps its warnings, for the case that it is chosen."""
    with warnings.catch_warnings(action="ignore", category=TorchcreamWarning):
        fit = CalibrationFit._of(structure, references.groups, references.empty, positions).solve()

    @cache
    def of_fold(number: int) -> Calibration:
        with warnings.catch_warnings(action="ignore", category=TorchcreamWarning):
            return fit._again(folds[number][0]).calibration()

    return Candidate(fit.calibration(), of_fold, fit)


def table_candidate(references: References, folds: Sequence[Fold], base: Candidate | None, is_named: bool) -> Candidate:
    under = base.whole if base else None
    table = TableFit(references, under, is_named)

    def of_fold(number: int) -> Calibration:
        return table.calibration(folds[number][0], base.of_fold(number) if base else None)

    return Candidate(table.calibration(references.groups, under), of_fold)


def large_gains(channels: Candidate | None) -> Candidate | None:
    """The candidate of channel errors, if they are so large that a table must sit on top of them."""
    matrix = None if channels is None else channels.whole(channels.whole.frequencies_hz)[0]
    if matrix is None:
        return None
    gains = matrix.diagonal(dim1=-2, dim2=-1)
    return channels if (power(gains.mean(-1)) / power(gains).mean(-1)).mean() < 1 - _LARGE_GAINS else None


def by_held_out(
    candidates: Sequence[Candidate], references: References, folds: Sequence[Fold], directions: int
) -> tuple[Candidate, Tried] | None:
    """The best of the empty calibration and then others, from small to large. None if no other can be held out."""
    own = [tried(candidate.whole, references.groups).misfit for candidate in candidates]
    nothing = candidates[0].held_out(folds)
    assert nothing is not None
    found, has_tables = {0: nothing}, candidates[-1].fit is None

    def score(place: int, result: Tried) -> float:
        """On the first of the held-out references, or all."""
        count = len(result.power)
        poorness = min(1.0, result.excess / nothing[:count].excess / POOR_FALL)
        is_lucky = place > 0 and (directions < FEWEST_TO_HOLD_OUT or (has_tables and candidates[place].fit is not None))
        return result.score(directions * count / len(nothing.power)) * (1 + _LUCK * poorness * is_lucky)

    def is_hopeless(place: int, first: Tried) -> bool:
        is_beaten = (score(place, first) > _HOPELESS * score(one, found[one][: len(first.power)]) for one in found)
        return len(found) > 1 and any(is_beaten)

    # Those that fit their own references best go first, since they are likely to end the others early.
    for place in sorted(range(1, len(candidates)), key=own.__getitem__):
        if (result := candidates[place].held_out(folds, partial(is_hopeless, place))) is not None:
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
