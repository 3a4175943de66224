"""What all estimators share: checks, batching, chunking and the source count."""

from dataclasses import replace

import torch
from torch import Tensor, nn

from torchcream._tensors import as_tensor, chunk_length
from torchcream.errors import IdentifiabilityError, OptionError, require_count
from torchcream.estimators.count import count_sources
from torchcream.estimators.result import Estimate, Solution, Start, merge
from torchcream.estimators.spectrum import with_spectrum
from torchcream.estimators.subspace import Subspace, signal_subspace
from torchcream.model.array import ArrayModel
from torchcream.model.capture import check_snapshots
from torchcream.model.manifold import Manifold


class Estimator(nn.Module):
    """Finds the directions of sources in snapshots from `model`'s array.

    complex64 snapshots take the fast path, whose error is a small part of what noise causes. complex128
    snapshots are solved to rounding error. Results are double precision either way.
    """

    whiten = True
    beam_split = True
    fixed_iterations = False

    def __init__(self, model: ArrayModel) -> None:
        super().__init__()
        self.model = model

    def forward(
        self,
        snapshots: Tensor,
        sources: int | None = None,
        *,
        snapshot_count: int | None = None,
        start: Start | None = None,
        spectrum: bool = False,
        subspace: Subspace | None = None,
    ) -> Estimate:
        """Estimate from (..., M, P, T) complex snapshots. A capture that is all zero or not finite gives NaN.

        Args:
            sources: K; by default it is estimated for each capture.
            snapshot_count: how many snapshots the data stand for, if not T.
            start: a first guess of the coupling.
            spectrum: also return the pseudo-spectrum.
            subspace: these snapshots' `subspace`, if it is at hand.
        """
        flat, manifold = self._prepare(snapshots, sources)
        batch = snapshots.shape[:-3]
        count = snapshot_count or snapshots.shape[-1]
        if sources is None and (start is not None or subspace is not None):
            raise OptionError("sources must be given together with a start or a subspace")
        if start is not None and sources:
            start = _broadcast(start, batch, self.model, sources)
        parts = []
        size = self._chunk_length(flat)
        for first in range(0, len(flat), size):
            rows = slice(first, first + size)
            if sources is None:
                parts.append(self._count_and_estimate(manifold, flat[rows], count, spectrum))
            else:
                given = (None if start is None else start[rows], None if subspace is None else subspace[rows])
                parts.append(self._estimate(manifold, flat[rows], sources, count, spectrum, *given))
        return merge(parts)._map(lambda values: values.reshape((*batch, *values.shape[1:])))

    def subspace(self, snapshots: Tensor, sources: int, *, snapshot_count: int | None = None) -> Subspace:
        """The signal subspace of (..., M, P, T) snapshots, with the batch flattened, to share among estimators."""
        require_count("sources", sources)
        flat, manifold = self._prepare(snapshots, sources)
        return signal_subspace(
            flat, sources, manifold.whitener, snapshot_count or flat.shape[-1], self.fixed_iterations
        )

    def _solve(
        self, manifold: Manifold, snapshots: Tensor, subspace: Subspace, sources: int, start: Start | None
    ) -> Solution:
        raise NotImplementedError

    def _prepare(self, snapshots: Tensor, sources: int | None) -> tuple[Tensor, Manifold]:
        check_snapshots(snapshots, self.model)
        if snapshots.device != self.model.positions_m.device:
            raise OptionError(
                f"the snapshots are on {snapshots.device} and the estimator on {self.model.positions_m.device}; "
                "move one with .to(device)"
            )
        if sources is not None:
            require_count("sources", sources, 0)
        if (sources or 1) >= self.model.outputs:
            raise IdentifiabilityError(
                f"too many sources: {self.model.outputs} channels can find at most {self.model.outputs - 1}, "
                f"not {sources or 1}"
            )
        manifold = Manifold(self.model, whiten=self.whiten, beam_split=self.beam_split)
        return snapshots.reshape(-1, *snapshots.shape[-3:]), manifold

    def _wants_gradients(self, snapshots: Tensor, start: Start | None = None) -> bool:
        inputs = [snapshots, *self.model.parameters(), *self.model.buffers()]
        inputs += [] if start is None else start._tensors().values()
        return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in inputs)

    def _chunk_length(self, snapshots: Tensor) -> int:
        subcarriers, _, columns = snapshots.shape[1:]
        # The solvers hold about as much per capture as 100 snapshots do.
        return chunk_length(8 * subcarriers * self.model.elements * max(columns, 100), snapshots.device, 2**27)

    def _estimate(
        self,
        manifold: Manifold,
        snapshots: Tensor,
        sources: int,
        count: int,
        spectrum: bool,
        start: Start | None = None,
        subspace: Subspace | None = None,
    ) -> Estimate:
        if subspace is None:
            subspace = signal_subspace(snapshots, max(1, sources), manifold.whitener, count, self.fixed_iterations)
        if sources:
            solution = self._solve(manifold, snapshots, subspace, sources, start)
        else:
            solution = _no_sources(manifold, subspace)
        estimate = solution.publish(self.model, manifold.chart, subspace.active.any(1))
        return with_spectrum(estimate, manifold, subspace) if spectrum else estimate

    def _count(self, snapshots: Tensor, count: int) -> Tensor:
        return count_sources(Manifold(self.model), snapshots, count)

    def _count_and_estimate(self, manifold: Manifold, snapshots: Tensor, count: int, spectrum: bool) -> Estimate:
        counts = self._count(snapshots, count)
        groups = {sources: (counts == sources).nonzero()[:, 0] for sources in counts.unique().tolist()}
        parts = [self._estimate(manifold, snapshots[rows], k, count, spectrum) for k, rows in groups.items()]
        return merge(parts, list(groups.values()))


def _no_sources(manifold: Manifold, subspace: Subspace) -> Solution:
    batch, subcarriers = subspace.active.shape
    ones = torch.ones(batch, dtype=torch.long, device=manifold.device)
    coordinates = subspace.eigenvalues.new_zeros(batch, 0, manifold.chart.axes)
    return Solution(coordinates, subspace.basis.new_ones(batch, subcarriers, 0, 1), ones, 0 * ones, ones > 0, ones > 0)


def _broadcast(start: Start, batch: torch.Size, model: ArrayModel, sources: int) -> Start:
    """`start` with one leading axis of captures."""

    def flat(name: str, values: Tensor) -> Tensor:
        values = as_tensor(values, torch.complex128 if name == "coupling" else torch.float64)
        shape = (sources,) if name.endswith("_deg") else (model.subcarriers, sources, start.coupling.shape[-1])
        try:
            return values.to(model.positions_m.device).expand(*batch, *shape).reshape(-1, *shape)
        except RuntimeError:
            raise OptionError(f"the start's {name} has shape {tuple(values.shape)}, not {(*batch, *shape)}") from None

    return replace(start, **{name: flat(name, values) for name, values in vars(start).items() if values is not None})
