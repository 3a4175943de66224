"""Broadband sound has hundreds of subcarriers that say much the same. The competition is held on a few of them, and
only the explanations that come near to winning are then fitted to all.
"""

import torch
from torch import Tensor

from torchcream._devices import indices_where
from torchcream.estimators.joint.call import Call
from torchcream.estimators.joint.schedule import Schedule
from torchcream.fitting.evidence.hypothesis import TERM_COST, Hypothesis
from torchcream.fitting.evidence.ledger import RIVAL_COST, Ledger
from torchcream.fitting.evidence.samples import Samples

# The scout takes at least this many subcarriers, if that is at most one in so many.
_SCOUTED_SUBCARRIERS, _LEAST_STEP = 24, 3
# Where the scout's winner fits, all the subcarriers can tell what its few could not. A term that gains nothing
# there is behind by its own cost and its prior's, which is less than this.
_UNDECIDED_COST = 15.0
# From the scout's solution, one step is enough and the next confirms it.
_FINAL_STEPS = 2
# Subcarriers that the scout skipped hold something else if they raise a misfit by more than this factor.
_LIKE_MISFIT = 1.25


def scout_step(call: Call) -> int:
    """Every how many subcarriers the scout takes one; 1 if it is not used.

    Radio signals often fill few of their subcarriers, and a term other than the channels' keeps tensors for all.
    """
    step = len(call.manifold.wavenumbers) // _SCOUTED_SUBCARRIERS
    suited = call.is_sound and not (call.physical or call.has_own_terms or call.stop.fixed)
    return step if suited and step >= _LEAST_STEP else 1


@torch.no_grad()
def scouted(call: Call, index: Tensor, samples: Samples, sources: int | None, hint: Tensor) -> tuple[Ledger, Tensor]:
    """The ledger of the captures `index`, and (b,) which of them it settles. Arguments are those of `Schedule`."""
    step = scout_step(call)
    few = Schedule(call.at_every(step), index, samples.every(step), sources, hint).run([])
    whole = Schedule(call, index, samples, sources, hint)
    ledger, competition, finalists = whole.ledger, whole.competition, _finalists(few)
    for number in indices_where(finalists.any(0)).tolist():
        entry = few.entries[number]
        start = entry.explanation[indices_where(finalists[entry.explanation.index, number])]
        competition.enter_from(_alike(entry.origin, call, samples), start, _FINAL_STEPS)
    competition.with_delays(0)
    competition.finish()

    # Narrowband sources, and faint ones, can lie wholly between the scout's subcarriers.
    settled = (few.figure("rank") > 0) & ~few.holds("is_faint")
    for name in ("misfit", "unevenness"):
        settled &= ledger.figure(name) < _LIKE_MISFIT * few.figure(name).clamp(min=1)
    settled &= ledger.holds("fits") == few.holds("fits")
    if call.tries_range and len(indices_where(settled & ledger.holds("fits"))):
        settled &= ~ledger.holds("fits") | (competition.range_gains() < 2 * TERM_COST)
    return ledger, settled


def _finalists(ledger: Ledger) -> Tensor:
    """(B, entries) the winner's rivals, and whatever else the choice among them rests on."""
    scores = ledger.scores()
    margin = torch.where(ledger.holds("fits"), _UNDECIDED_COST, RIVAL_COST)
    close = scores < (scores.amin(1) + margin)[:, None]
    return close.scatter(1, torch.stack([ledger.closest(), ledger.choice()[0]], 1), True)


def _alike(scout: Hypothesis, call: Call, samples: Samples) -> Hypothesis:
    """The same hypothesis about all the subcarriers."""
    manifold = call.manifold.near() if scout.manifold.chart.has_range else call.manifold
    return Hypothesis(manifold, samples, call.stop, type(scout.noise)(manifold)).with_terms(scout.chain.terms)
