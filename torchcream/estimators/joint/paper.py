"""The paper's model among the explanations of a call."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcream._devices import indices_where
from torchcream._records import put_rows
from torchcream.estimators.joint.banded import widest_band
from torchcream.estimators.joint.call import Call
from torchcream.estimators.result import Start
from torchcream.fitting.banded.fit import Fit
from torchcream.fitting.banded.stages import BandedFit
from torchcream.fitting.evidence.banded import explanation_of
from torchcream.fitting.evidence.explanation import Explanation
from torchcream.fitting.evidence.moves import Moves
from torchcream.fitting.subspace import Subspace


@dataclass(frozen=True)
class Paper:
    """A fit to the captures `index`, and on which of them other starts have been `tried`."""

    index: Tensor
    problem: BandedFit
    fit: Fit
    tried: Tensor

    @torch.no_grad()
    def persisted(self, wanted: Tensor) -> Self:
        """After the other starts of `BandedFit.persist`, where they are `wanted`."""
        rows = indices_where(wanted & ~self.tried, self.problem.stop.fixed)
        if len(rows) == 0:
            return self
        part = self.part(rows)
        return replace(self, fit=put_rows(self.fit, rows, part.problem.persist(part.fit)), tried=self.tried | wanted)

    def part(self, rows: Tensor) -> Self:
        if len(rows) == len(self.index):
            return self
        return type(self)(self.index[rows], self.problem.part(rows), self.fit[rows], self.tried[rows])

    @torch.no_grad()
    def explanation(self, moves: Moves, searched: Tensor) -> Explanation:
        """As rows of the table of a search over the captures `searched`."""
        sources, capture = self.problem.sources, torch.searchsorted(searched, self.index)
        places = pad(self.fit.coordinates, (0, moves.menu.near.chart.axes - self.fit.coordinates.shape[2]))
        is_near = self.problem.manifold.chart.has_range
        guess = moves.placed(capture, torch.full_like(capture, sources), sources, is_near, places)
        return explanation_of(moves.menu, moves.signal, guess, self.problem, self.fit)


@torch.no_grad()
def paper_fit(
    call: Call, index: Tensor, sources: int, subspace: Subspace, start: Start | None, near_places: Tensor | None = None
) -> Paper:
    """From its first start alone, which for near sources is their (b, K, A) places."""
    manifold, places, coupling = call.manifold, near_places, None
    if near_places is not None:
        manifold = manifold.near()
    elif start is not None:
        places, coupling = start[index]._coordinates(manifold.chart), start[index].coupling
    problem = BandedFit(manifold, subspace, sources, widest_band(manifold, subspace, sources), True, call.stop)
    return Paper(index, problem, problem.first(places, coupling), index < 0)
