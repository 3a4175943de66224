"""The paper's four methods, which differ only in what they calibrate."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchcream.errors import IdentifiabilityError, OptionError, require_count
from torchcream.estimators.base import Estimator
from torchcream.estimators.music.alternation import Alternation
from torchcream.estimators.result import Solution, Start
from torchcream.fitting.subspace import Subspace
from torchcream.model.array import ArrayModel
from torchcream.model.manifold import Manifold
from torchcream.model.pairs import widen


class CreamMusic(Estimator):
    """CREAM-MUSIC, Algorithm 1 of the paper, and its reductions.

    | method | `beam_split` | `band` |
    | --- | --- | --- |
    | music | False | 1 |
    | bsc | True | 1 |
    | mcc | False | None |
    | cream | True | None |

    Args:
        beam_split: steer each subcarrier at its own frequency.
        band: coupling coefficients L, counting the leading 1. None is the start's, or else the paper's 5, or
            as many as the array can identify.
        sectors: sectors along each search axis; by default each is two beamwidths wide.
        tolerance: the paper's ε, on the summed change of the direction cosines.
        max_iterations: the cap on iterations. Peaks that wander without settling are given up sooner.
        prior_std: L − 1 standard deviations of a fixed prior at zero coupling, for the closed-form step. The
            paper has none.
        whiten: whiten the combiner's noise. The paper does not.
        near_field: search and refine each source's range too.
        fixed_iterations: always run `max_iterations`, and never wait for the device to test convergence.
    """

    needs_faint_vectors = True

    def __init__(
        self,
        model: ArrayModel,
        *,
        beam_split: bool = True,
        band: int | None = None,
        sectors: int | None = None,
        tolerance: float = 1e-4,
        max_iterations: int = 50,
        prior_std: Sequence[float] | None = None,
        whiten: bool = True,
        fixed_iterations: bool = False,
        near_field: bool | None = None,
    ) -> None:
        super().__init__(model)
        require_count("max_iterations", max_iterations)
        if sectors is not None:
            require_count("sectors", sectors)
        if not (isinstance(tolerance, int | float) and tolerance >= 0):
            raise OptionError(f"tolerance must be a number of at least 0, not {tolerance!r}")
        self.beam_split, self.band, self.sectors, self.whiten = beam_split, band, sectors, whiten
        self.prior_std, self.near_field = prior_std, near_field
        self.tolerance, self.max_iterations, self.fixed_iterations = tolerance, max_iterations, fixed_iterations

    def _solve(
        self, manifold: Manifold, snapshots: Tensor, subspace: Subspace, sources: int, start: Start | None
    ) -> Solution:
        if sources > subspace.basis.shape[-2]:
            raise IdentifiabilityError(
                f"too many sources: MUSIC needs a snapshot for each, and there are {snapshots.shape[-1]} "
                f"for {sources}; the joint method does not"
            )
        band = self.band
        if start is None and self.prior_std is not None:
            shape = (*subspace.active.shape, sources)
            deviation = subspace.eigenvalues.new_tensor([0, *self.prior_std]).expand(*shape, -1)
            start = Start(widen(subspace.basis.new_ones(*shape, 1), deviation.shape[-1]), coupling_std=deviation)
        if start is not None:
            if band not in (None, start.coupling.shape[-1]):
                raise OptionError(f"the start has {start.coupling.shape[-1]} coupling coefficients, and band is {band}")
            band = start.coupling.shape[-1]
        if band is None:
            band = manifold.layout.default_band(manifold.outputs, sources)
        manifold.layout.check_band(band, manifold.outputs, sources)
        exact = snapshots.dtype == torch.complex128
        alternation = Alternation(manifold, subspace, sources, band, self.sectors, exact, self.fixed_iterations)
        solution = alternation.run(start, self.tolerance, self.max_iterations)
        if not self._wants_gradients(snapshots, start):
            return solution
        coordinates, coupling = alternation.attach(start)
        return replace(solution, coordinates=coordinates, coupling=coupling)
