"""An estimator that hands a first guess of its own to another."""

from collections.abc import Callable

from torch import Tensor

from torchcream.errors import OptionError
from torchcream.estimators.base import Estimator
from torchcream.estimators.result import Solution, Start
from torchcream.fitting.subspace import Subspace
from torchcream.model.array import ArrayModel
from torchcream.model.manifold import Manifold


class Started(Estimator):
    """Runs `solver(model)` from `_first_guess`, which a subclass writes. The solver also counts the sources."""

    def __init__(self, model: ArrayModel, solver: Callable[[ArrayModel], Estimator]) -> None:
        super().__init__(model)
        self.solver = solver(model)
        self.whiten, self.beam_split = self.solver.whiten, self.solver.beam_split
        self.fixed_iterations = self.solver.fixed_iterations

    def _first_guess(self, manifold: Manifold, snapshots: Tensor, sources: int) -> Start:
        raise NotImplementedError

    def _count(self, snapshots: Tensor, snapshot_count: int) -> Tensor:
        return self.solver._count(snapshots, snapshot_count)

    def _solve(
        self, manifold: Manifold, snapshots: Tensor, subspace: Subspace, sources: int, start: Start | None
    ) -> Solution:
        if start is not None:
            raise OptionError("a warm start makes its own start")
        start = self._first_guess(manifold, snapshots, sources)
        return self.solver._solve(manifold, snapshots, subspace, sources, start)
