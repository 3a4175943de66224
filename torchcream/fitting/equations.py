"""The Gauss-Newton equations of the weighted subspace misfit, for every kind of unknown.

At one subcarrier, let the rows of V be the weighted signal vectors and those of D the responses. With the
amplitudes A = D⁺·V fitted, the misfit is F = ‖P⊥·V‖², where P⊥ projects off D. An unknown x that moves the response
of source k by z_k moves the fitted data by Σ_k A_k·z_k. To first order in the residual, F then changes by

    −2·Re(gᴴ·x) + xᴴ·H·x,    J = P⊥·Σ_k A_k·z_k,    H = Jᴴ·J,    g = Jᴴ·P⊥·V.

The products are formed for complex coefficients at each subcarrier, and then summed over the band into the real
parameters that those coefficients follow.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchcream._algebra import TINY, diagonal, identity, inner, orthonormal, residual_rows, solve
from torchcream.model.manifold import transformed
from torchcream.model.terms.chain import Chain, Responses

# The free coefficients' scale changes nothing, so their block is singular. This share of its diagonal pins that.
_RIDGE = 1e-11


@dataclass(frozen=True)
class Normal:
    """H in blocks, for Q complex unknowns at each of F frequencies and U real ones that all frequencies share.

    The last column of `cross` and of `shared` is g.
    """

    own: Tensor
    """(B, F, Q, Q)."""
    cross: Tensor
    """(B, F, Q, U + 1)."""
    shared: Tensor
    """(B, U, U + 1)."""
    misfit: Tensor
    """(B,) the negative log-likelihood."""

    def pinned(self) -> Tensor:
        """`own`, made regular."""
        level = _RIDGE * diagonal(self.own).mean(-1).nan_to_num(0) + TINY
        return self.own + level[..., None, None] * identity(self.own)

    def reduced(self) -> tuple[Tensor, Tensor, Tensor]:
        """Eliminate each frequency's unknowns by a Schur complement.

        Returns:
            How they follow the shared unknowns, (B, F, Q, U + 1) with their own step last; `shared` without
            them; and the (B,) fall of the misfit that their own step gives.
        """
        if self.own.shape[-1] == 0:
            return self.cross, self.shared, self.shared.new_zeros(len(self.shared))
        follow = solve(self.pinned(), self.cross)
        removed = (self.cross.mH @ follow).real.sum(1)
        return follow, self.shared - removed[:, :-1], removed[:, -1, -1]


def products(chain: Chain, responses: Responses, data: Tensor, free: list[int]) -> tuple[Tensor, Tensor, Tensor]:
    """Each capture's share of the equations, for (B, M, R, P) `data` and the `free` axes of each source.

    Its U′ real unknowns are the array's and then its sources', and g follows them.

    Returns:
        Their (B, U′ + 1, U′ + 1) block, whose corner is the misfit; the (B, M, Q, R·P) columns J of the free
        coefficients; and the (B, M, Q, U′ + 1) block between the two.
    """
    residual, amplitudes = residual_rows(responses.values, data)
    basis = orthonormal(responses.values)

    def across(columns: Tensor) -> Tensor:
        rows = columns.flatten(2, 3)
        return (rows - (rows @ basis.mH) @ basis).unflatten(2, columns.shape[2:4])

    by_source = (amplitudes[..., None, :, None] * responses.source_slopes[..., free, None, :]).flatten(2, 3)
    by_term = {
        term: torch.einsum("bmkr,bmkqp->bmqrp", amplitudes, slopes)
        for term, slopes in zip(chain.terms, responses.term_slopes, strict=True)
        if not term.diagonal
    }
    smooth = [term for term in by_term if term.smooth]
    columns = torch.cat([across(torch.cat([*map(by_term.get, smooth), by_source], 2)), residual[:, :, None]], 2)  # type: ignore[list-item]
    flat = columns.flatten(-2)
    gram = inner(flat, flat)

    # Each block has its columns among a subcarrier's products, and the (M, n) profiles of its real parameters.
    blocks: list[tuple[slice, Tensor]] = []
    first = 0
    for term in smooth:
        blocks.append((slice(first, first + term.size), chain.profiles[term]))
        first += term.size
    width = columns.shape[2]
    if chain.terms and chain.terms[-1].diagonal:
        fitted = amplitudes.mT @ responses.term_slopes[-1]
        gram = _with_diagonal_term(gram, columns, basis, fitted, chain.manifold.combining)
        blocks.append((slice(width, None), chain.profiles[chain.terms[-1]]))
    blocks.append((slice(first, width), gram.new_ones(gram.shape[1], 1)))

    local = across(torch.cat([by_source[:, :, :0], *(by_term[t] for t in by_term if not t.smooth)], 2)).flatten(-2)
    if chain.local_size:
        mixed = inner(local, flat)
        cross = torch.cat([(p[:, None, :, None] * mixed[..., None, own]).flatten(-2) for own, p in blocks], -1)
    else:
        cross = local.new_zeros(*local.shape[:3], chain.shared_size + width - first)
    shared = [[over_the_band(p, gram[..., own, other], q).real for other, q in blocks] for own, p in blocks]
    return torch.cat([torch.cat(row, -1) for row in shared], -2), local, cross


def _with_diagonal_term(
    gram: Tensor, columns: Tensor, basis: Tensor, fitted: Tensor, combining: Tensor | None
) -> Tensor:
    """`gram` with N more rows and columns, for a term that scales each channel of the (B, M, R, N) `fitted` data X.

    With E the map from channels to whitened outputs, column n is X_n·P⊥·E·e_n. So the new block is
    (Xᴴ·X) ∘ (Eᴴ·P⊥·E), and no column need be formed.
    """
    back = None if combining is None else combining.mH
    whole = identity(fitted) if combining is None else combining.mH @ combining
    inside = transformed(basis, back)
    own = (fitted.mH @ fitted) * (whole - inside.mT @ inside.conj())
    returned = transformed(columns, back)
    cross = (fitted[:, :, None] * returned.conj()).sum(-2)
    return torch.cat([torch.cat([gram, cross], -1), torch.cat([cross.mH, own], -1)], -2)


def over_the_band(left: Tensor, products: Tensor, right: Tensor) -> Tensor:
    """H[(q, i), (r, j)] = Σ_m conj(left_mq)·right_mr·products_mij, for (B, M, I, J) products and (M, n) profiles."""
    weights = left.conj()[:, :, None] * right[:, None]
    total = (weights.flatten(1).T @ products.flatten(2)).view(len(products), *weights.shape[1:], *products.shape[2:])
    return total.transpose(2, 3).flatten(3).flatten(1, 2)
