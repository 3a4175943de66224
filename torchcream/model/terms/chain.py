"""The chain with the terms that a fit is looking for: responses, and their derivatives by every unknown."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise

import torch
from torch import Tensor

from torchcream.model.manifold import Manifold, transformed
from torchcream.model.terms.base import ArrayTerm


@dataclass(frozen=True)
class Responses:
    """The responses of K sources in B captures, as observed."""

    values: Tensor
    """(B, M, K, P)."""
    source_slopes: Tensor
    """(B, M, K, A, P) derivatives by each source's own coordinates."""
    term_slopes: list[Tensor]
    """For each term, (B, M, K, Q, P) derivatives by its coefficients.

    The diagonal terms share one last entry instead: the (B, M, K, N) responses before the combiner.
    """


class Chain:
    """A manifold and its terms, in the order in which they act. Diagonal terms come last.

    The coefficients of the terms that are free at each frequency lie side by side as `local`, (B, M, Q). The
    parameters of the smooth terms lie side by side as `shared`, (B, U), each term's by profile and then by
    coefficient. Either may have B = 1, for captures that share the array.
    """

    def __init__(self, manifold: Manifold, terms: Sequence[ArrayTerm] = ()) -> None:
        self.manifold, self.terms = manifold, list(terms)
        self.profiles = {term: term.profiles()[:: manifold.stride] for term in terms if term.smooth}
        free = [term for term in terms if not term.smooth]
        counts = [term.size * profiles.shape[1] for term, profiles in self.profiles.items()]
        self.places = _slices(free, [term.size for term in free]) | _slices(list(self.profiles), counts)
        """Where each term lies within `local` or `shared`."""
        self.local_size, self.shared_size = sum(term.size for term in free), sum(counts)

    def neutral(self) -> Tensor:
        """(Q,) `local` coefficients of the ideal array."""
        none = torch.zeros(0, dtype=torch.complex128, device=self.manifold.device)
        return torch.cat([none, *(term.neutral() for term in self.terms if not term.smooth)])

    def coefficients(self, term: ArrayTerm, local: Tensor, shared: Tensor) -> Tensor:
        """One term's (B, M, Q) coefficients."""
        if not term.smooth:
            return local[..., self.places[term]]
        return self.profiles[term] @ shared[:, self.places[term]].unflatten(1, (-1, term.size)).to(torch.complex128)

    def responses(self, coordinates: Tensor, local: Tensor, shared: Tensor, slopes: bool = False) -> Responses:
        """At (B, K, A) coordinates. Each term acts on the derivatives that came before it, and adds its own."""
        manifold = self.manifold
        directions = manifold.chart.directions(coordinates, slopes)
        rows = manifold.steering_along(coordinates[:, None], directions[:, None])
        widths = [1, rows.shape[-2] - 1]
        last: list[Tensor] = []
        for term in self.terms:
            prepared = term.prepare(self.coefficients(term, local, shared), directions)
            if term.diagonal:
                rows = term.apply(prepared, rows if last else transformed(rows, manifold.stored))
                last = [rows[..., 0, :]]
                continue
            before, rows = rows[..., :1, :], term.apply(prepared, rows)
            if slopes:
                rows = torch.cat([rows, term.slopes(prepared, before, rows[..., :1, :])], -2)
                widths.append(term.size)
        rows = transformed(rows, manifold.combining if last else manifold.mixing)
        values, source_slopes, *term_slopes = rows.split(widths, -2)
        return Responses(values[..., 0, :], source_slopes, term_slopes + last)

    def matrix(self, local: Tensor, shared: Tensor, terms: Sequence[ArrayTerm]) -> Tensor:
        """The (M, N, N) matrix of one array's `terms`, which must not depend on the direction."""
        elements, device = len(self.manifold.positions_m), self.manifold.device
        rows = torch.eye(elements, dtype=torch.complex128, device=device)
        rows = rows.expand(1, len(self.manifold.wavenumbers), 1, -1, -1)
        nowhere = torch.zeros(1, 1, 1, 3, dtype=torch.float64, device=device)
        for term in terms:
            rows = term.apply(term.prepare(self.coefficients(term, local, shared), nowhere), rows)
        return rows[0, :, 0].mT


def _slices(terms: Sequence[ArrayTerm], counts: Sequence[int]) -> dict[ArrayTerm, slice]:
    return {term: slice(*ends) for term, ends in zip(terms, pairwise(accumulate(counts, initial=0)), strict=True)}
