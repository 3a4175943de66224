"""`joint` with every explanation competing: the route that each capture takes to its solution."""

from dataclasses import replace

import torch
from torch import Tensor

from torchcream._devices import indices_where
from torchcream._tensors import rows_of
from torchcream.estimators.joint.call import Call
from torchcream.estimators.joint.outcome import Groups, Outcome
from torchcream.estimators.joint.paper import rival_papers, settled_by_paper
from torchcream.estimators.joint.talkers import talkers_of
from torchcream.estimators.result import Solution, Start
from torchcream.fitting.count import count_and_floor
from torchcream.fitting.evidence import drift
from torchcream.fitting.evidence.banded import jumps
from torchcream.fitting.evidence.beams import with_beams
from torchcream.fitting.evidence.causes import marks
from torchcream.fitting.evidence.explanation import joined
from torchcream.fitting.evidence.moves import Moves
from torchcream.fitting.evidence.paths import PathScanner, path_signal
from torchcream.fitting.evidence.scanner import Scanner
from torchcream.fitting.evidence.search import Search
from torchcream.fitting.evidence.signal import factor_of, signal_of
from torchcream.fitting.evidence.starts import usual_rank
from torchcream.fitting.subspace import Subspace
from torchcream.model.paths import PathManifold

# A budget. From this many channels on, the eigenvectors are so dear that the paper's model is tried before them.
_PAPER_FIRST = 32


def solutions(call: Call, sources: int | None, start: Start | None = None, subspace: Subspace | None = None) -> Groups:
    """For K `sources`, whose `subspace` may be at hand, or for the number that the evidence gives."""
    if isinstance(call.manifold, PathManifold):
        signal = path_signal(call.manifold, call.snapshots, len(call.noise_models))
        scanner = PathScanner(call.menu, held_to_view=sources is not None)
        table = Search(Moves(call.menu, signal.detach(), scanner), sources, call.stop).run()
        return Outcome(call).of_table(table, signal, call.every, [])
    talkers = talkers_of(call, sources)
    call.drop_leakage()
    groups = _standing(call, _without(call.every, talkers), sources, start, subspace)
    return talkers + [part for index, found in groups for part in _with_motion(call, index, found, sources)]


def _without(index: Tensor, groups: Groups) -> Tensor:
    return index[indices_where(~torch.isin(index, torch.cat([own for own, _ in groups])))] if groups else index


def _standing(call: Call, index: Tensor, sources: int | None, start: Start | None, subspace: Subspace | None) -> Groups:
    """The captures `index`, as those of sources that stand still."""
    outcome, groups, is_large = Outcome(call), [], call.manifold.outputs >= _PAPER_FIRST
    # The errors of a measured noise are rough too, and only the search allows for them.
    may_settle = call.tries_banded and call.manifold.model.noise is None and (sources or 0) < call.manifold.outputs
    if may_settle and is_large:
        counts, is_flat = torch.full_like(index, sources or 0), index >= 0
        if sources is None:
            counts, is_flat = count_and_floor(call.manifold, call.snapshots, call.snapshot_count)
        # Offsets that matter leave a misfit, and so go on to the search.
        counts = counts * is_flat
        papers = settled_by_paper(call, index, counts, sources is None, start, subspace)
        groups = [(paper.index, outcome.of_paper(paper)) for paper in papers]
        index = _without(index, groups)
    if len(index) == 0:
        return groups

    call.take_offsets(index[indices_where(call.offsets_in(index))])
    factor, count = factor_of(rows_of(call.snapshots, index), call.manifold.whitener), call.counts[index]
    signal = signal_of(call.manifold, factor, count, call.noise_models, sources)
    signal = replace(signal, repeats=call.repeats[index]) if signal.noise_known else signal
    if may_settle and not is_large:
        counts = (sources or usual_rank(signal)) * (jumps(signal, call.manifold) & ~signal.noise_kept.any(1))
        papers = settled_by_paper(call, index, counts, sources is None, start, None if call.offsets.any() else subspace)
        groups = [(paper.index, outcome.of_paper(paper)) for paper in papers]
        rows = torch.searchsorted(index, _without(index, groups))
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
    rest = torch.searchsorted(index, _without(index, groups))
    return groups + [(index[rest], found[rest])] * (len(rest) > 0)
