"""Starts for the coefficients that are free at each frequency, in closed form for given directions.

Each solves a homogeneous linear system: some linear function of the coefficients must lie in a known subspace.
"""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchcream._algebra import diagonal, eigh, energy, identity, inner, orthonormal, regularised, solve
from torchcream._records import select_rows
from torchcream.fitting.problem import Captures, Point, Problem
from torchcream.model.terms.base import ArrayTerm
from torchcream.model.terms.matrices import FreeTerm, FullMatrix, Impedance, SectorCoupling

# Shares of a diagonal that keep a system regular where the references leave part of it open.
_RIDGE, _FULL_RIDGE = 1e-9, 1e-8


def starting_point(problem: Problem) -> Point:
    """The closed form of the first free term, unless the ideal array fits better. Gains on top start at 1."""
    neutral = problem.neutral()
    place = next((place for place, term in enumerate(problem.chain.terms) if isinstance(term, FreeTerm)), None)
    solved = None if place is None else _closed_form(problem, place)
    if solved is None:
        return neutral
    point = replace(neutral, local=torch.cat([solved, neutral.local[..., solved.shape[-1] :]], -1))
    return select_rows(problem.cost(point) < problem.cost(neutral), point, neutral)


def _steering(group: Captures) -> Tensor:
    """(B·C, M, K, N)."""
    return group.manifold.steering(group.coordinates.flatten(0, 1))


def _closed_form(problem: Problem, place: int) -> Tensor | None:
    """(B, F, Q) coefficients of the term at `place` in each chain, or None where it has no closed form."""
    term, groups = problem.chain.terms[place], problem.groups
    at_elements = all(group.manifold.mixing is None for group in groups)
    if isinstance(term, FullMatrix):
        every = torch.arange(problem.knots, device=problem.device)
        shared = all(torch.equal(group.knots.sort().values, every) for group in groups)
        return _full(groups).flatten(-2) if shared and at_elements else None
    if isinstance(term, Impedance) and not at_elements:
        return None
    ideal = term.neutral()
    gram = ideal.new_zeros(problem.batch, problem.knots, term.size, term.size)
    for whole, chain in zip(groups, problem.chains, strict=True):
        for group in whole.chunks(term.size):
            vectors, basis = _confined(group, chain.terms[place])
            vectors = vectors - (vectors @ basis.mH[..., None, :, :]) @ basis[..., None, :, :]
            vectors = vectors.unflatten(0, (problem.batch, -1)).permute(0, 2, 4, 1, 3, 5).flatten(3)
            gram.index_add_(1, group.knots, inner(vectors, vectors))
    # The least misfit with the mean of the matrix's diagonal held at 1.
    solved = solve(regularised(gram, _RIDGE), ideal.expand(*gram.shape[:-1])[..., None])[..., 0]
    if isinstance(term, SectorCoupling):
        bands = solved.unflatten(-1, (-1, term.band))
        return (bands / bands[..., :1]).flatten(-2)
    return solved * ideal.sum() / (solved @ ideal)[..., None]


def _confined(group: Captures, term: ArrayTerm) -> tuple[Tensor, Tensor]:
    """(b, M, n, Q, P) vectors, whose sum by the true coefficients lies in the span of a (b, M, ·, P) basis."""
    steering, data = _steering(group), group.data.flatten(0, 1)
    if isinstance(term, Impedance):
        # Z·v lies in the span of the steering vectors, for each signal vector v.
        return term.pairs.expand(data, term.size), orthonormal(steering)
    # C·a lies in the signal subspace, which is known as well as its weakest vector is.
    directions = group.manifold.chart.directions(group.coordinates.flatten(0, 1), slopes=False)
    prepared = term.prepare(term.neutral().expand(1, steering.shape[1], -1), directions)
    vectors = group.manifold.mix(term.slopes(prepared, steering[..., None, :], steering[..., None, :]))
    return vectors * energy(data[..., -1, :]).sqrt()[..., None, None, None], orthonormal(data)


def _full(groups: Sequence[Captures]) -> Tensor:
    """(1, F, N, N). Each response is an unknown mixture of its capture's vectors; C is eliminated to find those."""
    vectors, directions, owners, count = [], [], [], 0
    for group in groups:
        order = group.knots.argsort()
        captures, sources, rank = *group.coordinates.shape[1:3], group.data.shape[3]
        directions.append(_steering(group)[None, :, order].transpose(1, 2).flatten(2, 3))
        unit = orthonormal(group.data[:, :, order]).transpose(1, 2)
        vectors.append(unit[:, :, :, None].expand(-1, -1, -1, sources, -1, -1).flatten(2, 4))
        owners.append(count + torch.arange(captures * sources * rank, device=order.device) // rank)
        count += captures * sources
    candidates, plain, owner = torch.cat(vectors, 2), torch.cat(directions, 2), torch.cat(owners)
    gram = plain.mH @ plain
    ridged = gram + _FULL_RIDGE * identity(gram) * diagonal(gram).mean(-1)[..., None, None]
    outside = torch.eye(count, dtype=gram.dtype, device=gram.device) - plain @ solve(ridged, plain.mH)
    weights = eigh(inner(candidates, candidates) * outside[..., owner[:, None], owner])[1][..., :1]
    coupled = torch.zeros_like(plain).index_add_(2, owner, weights * candidates)
    return regress(coupled.mT, plain.mT, _FULL_RIDGE)


def regress(coupled: Tensor, uncoupled: Tensor, ridge: float) -> Tensor:
    """C = Z⁻¹ for (..., N, D) responses. Where they say nothing, C is a multiple of the identity."""
    gram, cross = uncoupled @ uncoupled.mH, coupled @ uncoupled.mH
    ridged = ridge * identity(gram) * diagonal(gram).mean(-1)[..., None, None]
    level = (cross.diagonal(dim1=-2, dim2=-1).sum(-1) / diagonal(gram).sum(-1))[..., None, None]
    return solve(gram + ridged, (cross + level * ridged).mH).mH
