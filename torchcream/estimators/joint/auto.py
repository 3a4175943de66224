"""`joint` with every explanation competing: the route that each capture takes to its solution."""

from dataclasses import replace

import torch
from torch import Tensor

from torchcream._devices import indices_where
from torchcream._tensors import rows_of
from torchcream.estimators.joint.call import Call
from torchcream.estimators.joint.outcome import Groups, Outcome, without
from torchcream.estimators.joint.paper import PAPER_FIRST, rival_papers, settled_at_once, settled_by_paper
from torchcream.estimators.joint.paths import paths_of
from torchcream.estimators.joint.talkers import talkers_of
from torchcream.estimators.result import Solution, Start
from torchcream.fitting.evidence import drift
from torchcream.fitting.evidence.banded import jumps
from torchcream.fitting.evidence.beams import with_beams
from torchcream.fitting.evidence.causes import marks
from torchcream.fitting.evidence.explanation import joined
from torchcream.fitting.evidence.moves import Moves
from torchcream.fitting.evidence.scanner import Scanner
from torchcream.fitting.evidence.search import Search
from torchcream.fitting.evidence.signal import factor_of, signal_of
from torchcream.fitting.evidence.starts import usual_rank
from torchcream.fitting.subspace import Subspace
from torchcream.model.paths import PathManifold


def solutions(call: Call, sources: int | None, start: Start | None = None, subspace: Subspace | None = None) -> Groups:
    """For K `sources`, whose `subspace` may be at hand, or for the number that the evidence gives."""
    if isinstance(call.manifold, PathManifold):
        return paths_of(call, sources)
    talkers = talkers_of(call, sources)
    call.drop_leakage()
    groups = _standing(call, without(call.every, talkers), sources, start, subspace)
    return talkers + [part for index, found in groups for part in _with_motion(call, index, found, sources)]


def _standing(call: Call, index: Tensor, sources: int | None, start: Start | None, subspace: Subspace | None) -> Groups:
    """The captures `index`, as those of sources that stand still."""
    outcome, may_settle = Outcome(call), call.may_settle(sources)
    groups = [
        (paper.index, outcome.of_paper(paper)) for paper in settled_at_once(call, index, sources, start, subspace)
    ]
    index = without(index, groups)
    if len(index) == 0:
        return groups

    call.take_offsets(index)
    factor, count = factor_of(rows_of(call.snapshots, index), call.manifold.whitener), call.counts[index]
    signal = signal_of(call.manifold, factor, count, call.noise_models, sources)
    signal = signal.with_shared_noise(call.shared_noise[index])
    if may_settle and call.manifold.outputs < PAPER_FIRST:
        counts = (sources or usual_rank(signal)) * (jumps(signal, call.manifold) & ~signal.noise_kept.any(1))
        papers = settled_by_paper(call, index, counts, sources is None, start, None if call.offsets.any() else subspace)
        groups = [(paper.index, outcome.of_paper(paper)) for paper in papers]
        rows = torch.searchsorted(index, without(index, groups))
        if len(rows) == 0:
            return groups
        if groups:
            index, signal, factor, count = index[rows], signal[rows], factor[rows], count[rows]

    with torch.no_grad():
        scanner = Scanner(call.menu, held_to_view=sources is not None)
        # A beam's vector has no gradient.
        signal = signal if call.options.gradients else with_beams(scanner, signal, factor, count, sources)
    search = Search(Moves(call.menu, signal, scanner), sources, call.stop)
    table = search.run(None if start is None else start[index]._coordinates(call.menu.near.chart))
    papers = rival_papers(call, index, search, table, start) if call.tries_banded else []
    table = joined([table, *(paper.explanation(search.moves, index) for paper in papers)])
    return groups + outcome.of_table(table, signal, index, papers)


def _with_motion(call: Call, index: Tensor, found: Solution, sources: int | None) -> Groups:
    """Where a source moves, the capture is solved again without that motion. If the motion was that of several sources
    taken as one, the new solution stands only if it has fewer.
    """
    count, snapshots = found.coordinates.shape[1], rows_of(call.snapshots, index)
    if count == 0 or not drift.FEWEST_SNAPSHOTS <= snapshots.shape[-1] == call.snapshot_count:
        return [(index, found)]
    with torch.no_grad():
        assert found.power_db is not None and found.response is not None and found.reliable is not None
        responses = found.response if found.presence is None else found.response * (found.presence > 0.5)[..., None]
        motion, is_merged = drift.Motion(call.manifold, found.coordinates, responses), index < 0
        if sources is None and count > 1:
            motion, is_merged = motion.merged(10 ** (found.power_db.nan_to_num(0) / 10), found.reliable)
        is_moving = motion.is_moving(snapshots)
        rows = indices_where(is_moving.any(1))
        if len(rows) == 0:
            return [(index, found)]
        motion = motion.part(rows)
        courses = motion.fitted(snapshots[rows], is_moving[rows])
    stilled, groups = call.with_snapshots(index[rows], motion.stilled(snapshots[rows], courses)), []
    for places, solution in _standing(stilled, stilled.every, sources, None, None):
        if solution.coordinates.shape[1]:
            solution = replace(
                solution, drift_deg=motion.part(places).drifts_deg(courses[places], solution.coordinates)
            )
            kept = indices_where(~is_merged[rows[places]] | (solution.coordinates.shape[1] < count))
            groups += [(index[rows[places[kept]]], solution[kept])] * (len(kept) > 0)
    # What is left has sources that moved as one, but not steadily.
    is_changing = is_moving.any(1)
    assert found.reliable is not None and found.doubts is not None
    doubts = found.doubts | marks(index, {"changing": is_changing})
    found = replace(found, reliable=found.reliable & ~is_changing[:, None], doubts=doubts)
    rest = torch.searchsorted(index, without(index, groups))
    return groups + [(index[rest], found[rest])] * (len(rest) > 0)
