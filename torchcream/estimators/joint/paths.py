"""`joint` on a channel's response."""

from dataclasses import replace

import torch

from torchcream._devices import indices_where
from torchcream.estimators.joint.call import Call
from torchcream.estimators.joint.outcome import Groups, Outcome, without
from torchcream.estimators.joint.paper import Paper, settled_at_once
from torchcream.estimators.result import Solution
from torchcream.fitting.evidence.moves import Moves
from torchcream.fitting.evidence.paths import PathScanner, loose_delays, path_signal
from torchcream.fitting.evidence.search import Search
from torchcream.fitting.evidence.signal import Signal
from torchcream.model.manifold import Manifold
from torchcream.model.paths import PathManifold


def paths_of(call: Call, sources: int | None) -> Groups:
    """The paper's coupling gives a path a new gain at every subcarrier, so where that fits, paths are plain sources."""
    assert isinstance(call.manifold, PathManifold)
    signal, groups = path_signal(call.manifold, call.snapshots, len(call.noise_models)), []
    options = replace(call.options, near_field=False, is_coherent=True)
    plain = Call(Manifold(call.manifold.model), call.snapshots, call.snapshot_count, options)
    for paper in [] if options.is_ideal else settled_at_once(plain, plain.every, sources):
        if len(rows := indices_where(paper.fit.band > 1)):
            paper = paper.part(rows)
            groups.append((paper.index, _with_delays(Outcome(plain).of_paper(paper), paper, call.manifold, signal)))
    if len(index := without(call.every, groups)) == 0:
        return groups
    scanner = PathScanner(call.menu, held_to_view=sources is not None)
    table = Search(Moves(call.menu, signal[index].detach(), scanner), sources, call.stop).run()
    return groups + Outcome(call).of_table(table, signal[index], index, [])


@torch.no_grad()
def _with_delays(solution: Solution, paper: Paper, manifold: PathManifold, signal: Signal) -> Solution:
    fit, far = paper.fit, paper.problem.manifold
    responses, ideal = far.response(fit.coordinates, fit.coupling), far.response(fit.coordinates)
    delays, variances = loose_delays(manifold, signal[paper.index], responses, ideal)
    first = delays.argmin(1, keepdim=True)
    deviations = (variances + variances.gather(1, first)).sqrt().scatter(1, first, 0)
    delay_s, delay_std_s = (delays - delays.gather(1, first)) * manifold.seconds, deviations * manifold.seconds
    return replace(solution, delay_s=delay_s, delay_std_s=delay_std_s)
