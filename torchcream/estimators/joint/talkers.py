"""Speech in a room, which `joint` hands to the votes of `fitting/votes.py`."""

from dataclasses import replace

import torch

from torchcream._devices import indices_where
from torchcream._records import concatenate
from torchcream.estimators.joint.call import Call
from torchcream.estimators.joint.outcome import Groups, Outcome
from torchcream.estimators.result import Solution
from torchcream.fitting.evidence.verdict import separate
from torchcream.fitting.subspace import whitened_chunks
from torchcream.fitting.votes import LEAST_VOTES, TALKER_DENSITY, Talkers, find_talkers, is_sparse

# A budget.
_MOST_TALKERS = 6
# A talker with less of the leading one's density of votes may be an echo.
_RELIABLE_DENSITY = 0.55


def talkers_of(call: Call, sources: int | None) -> Groups:
    """The captures that votes settle. Votes pass no gradient, and see no range."""
    options, is_raw = call.options, call.snapshot_count == call.snapshots.shape[-1]
    if not (call.manifold.layout.is_sound and is_raw) or options.required or options.gradients or options.near_field:
        return []
    index = indices_where(is_sparse(call.snapshots))
    if len(index) == 0:
        return []
    parts = whitened_chunks(call.snapshots[index], call.manifold.whitener)
    talkers = concatenate([find_talkers(call.manifold, part, sources or _MOST_TALKERS) for part in parts])
    counts = (talkers.density > TALKER_DENSITY).sum(-1) if sources is None else torch.full_like(index, sources)
    groups = []
    for count in set(counts[talkers.applies].tolist()):
        own = talkers.applies & (counts == count)
        solution = _solution(call, talkers[own], count)
        groups.append((index[own], Outcome(call).joinable(solution, index[own], [("votes", own[own])])))
    return groups


def _solution(call: Call, talkers: Talkers, sources: int) -> Solution:
    """Of the first K talkers."""
    coordinates = talkers.coordinates[:, :sources]
    covariance = torch.diag_embed(talkers.variances[:, :sources].flatten(1))
    distinct = separate(call.manifold.chart, coordinates, covariance) & (talkers.votes[:, :sources] > LEAST_VOTES)
    return replace(
        Solution.uncoupled(coordinates, len(call.manifold.wavenumbers)),
        resolved=distinct.all(-1),
        covariance=covariance,
        misfit=torch.full_like(coordinates[:, 0, 0], torch.nan),
        mismatch=~talkers.applies,
        usable=talkers.applies,
        reliable=distinct & (talkers.density[:, :sources] > _RELIABLE_DENSITY),
        power_db=talkers.power_db[:, :sources],
    )
