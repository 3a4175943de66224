"""`joint` where a source moves: the capture is solved again without that motion."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchcream._devices import indices_where
from torchcream._tensors import rows_of
from torchcream.estimators.joint.call import Call
from torchcream.estimators.joint.outcome import Groups, without
from torchcream.estimators.result import Solution
from torchcream.fitting.evidence.causes import marks
from torchcream.fitting.evidence.drift import FEWEST_SNAPSHOTS, Motion


def with_motion(call: Call, index: Tensor, found: Solution, counts: bool, solve: Callable[[Call], Groups]) -> Groups:
    """What has been `found` in the captures `index` by `solve`, which takes the sources as still and maybe `counts`.

    If the motion was that of several sources taken as one, the new solution stands only if it has fewer.
    """
    count, snapshots = found.coordinates.shape[1], rows_of(call.snapshots, index)
    if count == 0 or not FEWEST_SNAPSHOTS <= snapshots.shape[-1] == call.snapshot_count:
        return [(index, found)]
    with torch.no_grad():
        motion, is_merged = _motion_of(call, found), index < 0
        is_moving = motion.is_moving(snapshots)
        if counts and count > 1:
            assert found.power_db is not None and found.reliable is not None
            powers = 10 ** (found.power_db.nan_to_num(0) / 10)
            motion, is_merged, is_moving = motion.merged(snapshots, powers, found.reliable, is_moving)
            is_smeared = _has_ghosts(call, snapshots, found)
            found, is_merged = _doubted(found, is_smeared), is_merged | is_smeared
        if len(rows := indices_where(is_moving.any(1))) == 0:
            return [(index, found)]
        motion = motion.part(rows)
        courses = motion.fitted(snapshots[rows], is_moving[rows])
    stilled, groups = call.with_snapshots(index[rows], motion.stilled(snapshots[rows], courses)), []
    for places, solution in solve(stilled):
        if solution.coordinates.shape[1]:
            drift_deg = motion.part(places).drifts_deg(courses[places], solution.coordinates)
            if counts:
                solution = _doubted(solution, _has_ghosts(call, stilled.snapshots[places], solution))
            kept = indices_where(~is_merged[rows[places]] | (solution.coordinates.shape[1] < count))
            groups += [(index[rows[places[kept]]], replace(solution, drift_deg=drift_deg)[kept])] * (len(kept) > 0)
    # What is left has sources that moved as one, but not steadily.
    rest = torch.searchsorted(index, without(index, groups))
    return groups + [(index[rest], _doubted(found, is_moving.any(1))[rest])] * (len(rest) > 0)


def _motion_of(call: Call, found: Solution) -> Motion:
    assert found.response is not None
    responses = found.response if found.presence is None else found.response * (found.presence > 0.5)[..., None]
    return Motion(call.manifold, found.coordinates, responses)


@torch.no_grad()
def _has_ghosts(call: Call, snapshots: Tensor, found: Solution) -> Tensor:
    """(b,). Two sources that move show as three or more."""
    is_possible = 2 < found.coordinates.shape[1] < call.manifold.outputs
    return _motion_of(call, found).is_smeared(snapshots) if is_possible else found.band < 0


def _doubted(found: Solution, is_changing: Tensor) -> Solution:
    assert found.reliable is not None and found.doubts is not None
    doubts = found.doubts | marks(is_changing.long(), {"changing": is_changing})
    return replace(found, reliable=found.reliable & ~is_changing[:, None], doubts=doubts)
