"""Inner products among the coupling basis T(θ), its derivatives and a set of data vectors.

On an evenly spaced line, banded coupling only scales a(θ) away from the ends. The interior elements then
hold just a(θ), its derivative and the data, so they are replaced by that many coordinates, which keep
every inner product. Everything after that costs the same for any N.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchcream._algebra import inner, regularised
from torchcream.model.manifold import Manifold


@dataclass(frozen=True)
class Rows:
    """Vectors in a common orthonormal basis, whose length P′ is at most P."""

    span: Tensor
    """(B, M, K, L, P′) rows of T."""
    slopes: Callable[[Tensor], Tensor]
    """The (B, M, K, A, P′) derivatives of the responses, given their (B, M, K, L) coupling."""
    data: Tensor
    """(B, M, R, P′)."""

    def gram(self, coupling: Tensor) -> Tensor:
        """(B, M, n, n) inner products of T by lag (L·K), the responses' derivatives (K·A) and the data (R)."""
        rows = torch.cat([*self.span.unbind(3), self.slopes(coupling).flatten(2, 3), self.data], 2)
        return inner(rows, rows)


def rows_at(manifold: Manifold, coordinates: Tensor, band: int, data: Tensor | None = None) -> Rows:
    """The rows at (B, K, A) coordinates, beside (B, M, R, P) data."""
    steering = manifold.steering(coordinates, slopes=True)
    if data is None:
        data = steering.new_zeros(*steering.shape[:2], 0, manifold.outputs)
    edge = band - 1
    if edge and manifold.outputs > 4 * edge + 2 + 3 * coordinates.shape[-2] and manifold.shift_invariant:
        return _compressed(manifold, steering, edge, data)

    def slopes(coupling: Tensor) -> Tensor:
        return manifold.mix(manifold.pairs.couple(steering[..., 1:, :], coupling[..., None, :]))

    return Rows(manifold.mix(manifold.pairs.expand(steering[..., 0, :], band)), slopes, data)


def _compressed(manifold: Manifold, steering: Tensor, edge: int, data: Tensor) -> Rows:
    sources = steering.shape[2]
    interior = torch.cat([steering.flatten(2, 3)[..., edge:-edge], data[..., edge:-edge]], 2)
    reduced = torch.linalg.cholesky_ex(regularised(inner(interior, interior).mT, 1e-14)).L
    plain, slope = reduced[:, :, : 2 * sources].unflatten(2, (sources, 2, 1)).unbind(3)

    stub = torch.cat([steering[..., : 2 * edge + 1], steering[..., -2 * edge :]], -1)
    expanded = manifold.pairs.expand(stub, edge + 1)
    # Element `edge` is the first with all its neighbours: it gives the scale, and the scale's derivative.
    first, first_slope = stub[..., edge, None, None].unbind(3)
    row, row_slope = expanded[..., edge, None].unbind(3)
    scale = row * first.reciprocal()
    scale_slope = (row_slope - scale * first_slope) * first.reciprocal()

    def with_ends(middle: Tensor, whole: Tensor) -> Tensor:
        return torch.cat([whole[..., :edge], middle, whole[..., -edge:]], -1)

    slopes = with_ends(scale * slope + scale_slope * plain, expanded[:, :, :, 1])
    return Rows(
        with_ends(scale * plain, expanded[:, :, :, 0]),
        lambda coupling: coupling[..., None, :] @ slopes,
        with_ends(reduced[:, :, 2 * sources :], data),
    )
