"""Closed-form calibrations for given directions. Each solves a homogeneous linear system at every frequency."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torchcream._algebra import diagonal, energy, identity, inner, orthonormal, phasor, regularised, solve
from torchcream._devices import chunk_length
from torchcream.calibration.measured import regress
from torchcream.calibration.references import References
from torchcream.calibration.structure import Structure
from torchcream.model.chart import unit_vectors


def steering(group: References, offsets_m: Tensor | float = 0.0) -> Tensor:
    """(B, C, M, K, N) unit-modulus vectors at the group's angles, for (B, 1, N, 3) offsets of the positions."""
    path_m = unit_vectors(*group.angles.rad2deg().unbind(-1)) @ (group.manifold.positions_m + offsets_m).mT
    return phasor(group.manifold.wavenumbers[:, None, None] * path_m[:, :, None])


def observed(group: References, rows: Tensor) -> Tensor:
    """(B, C, M, ..., N) element vectors as the data see them."""
    return group.manifold.mix(rows.flatten(0, 1)).unflatten(0, rows.shape[:2])


def slices(group: References, rows_each: int) -> Iterator[slice]:
    """The group's captures, so few at a time that `rows_each` vectors for each source stay small."""
    size = chunk_length(
        16 * rows_each * group.data[:, 0, :, 0].numel() * group.angles.shape[2], group.data.device, 2**25
    )
    return (slice(first, first + size) for first in range(0, group.data.shape[1], size))


def closed_form(structure: Structure, groups: Sequence[References], knots: int) -> Tensor | None:
    """(B, F, Q) coefficients, or None where there is no closed form. Gains on top of a coupling start at 1."""
    first = groups[0]
    start = structure.neutral(first.data.device).repeat(len(first.data), knots, 1)
    at_elements = all(group.manifold.mixing is None for group in groups)
    if structure.kind == "full":
        shared = all(
            torch.equal(group.knots.sort().values, torch.arange(knots, device=start.device)) for group in groups
        )
        return _full(groups).flatten(-2) if shared and at_elements else None
    if structure.size == 0 or (structure.kind == "impedance" and not at_elements):
        return None
    size = structure.coupling_size or structure.size
    gram = start.new_zeros(*start.shape[:2], size, size)
    for whole in groups:
        for group in map(whole.captures, slices(whole, structure.size)):
            rows = steering(group)
            if structure.kind == "impedance":
                # Z·u lies in the span of the steering vectors.
                vectors, basis = structure.pairs.expand(group.data, size), orthonormal(rows)
            else:
                # C·a lies in the signal subspace.
                sector = structure.sector(group.angles[:, :, None, :, 0])
                vectors = observed(group, structure.slopes(start[0, 0], None, rows, rows, sector)[..., :size, :])
                vectors = vectors * energy(group.data[..., -1, :]).sqrt()[..., None, None, None]
                basis = orthonormal(group.data)
            vectors = vectors - (vectors @ basis.mH[..., None, :, :]) @ basis[..., None, :, :]
            vectors = vectors.permute(0, 2, 4, 1, 3, 5).flatten(3)
            gram.index_add_(1, group.knots, inner(vectors, vectors))
    # The least misfit with the mean of the diagonal held at 1.
    anchor = start[..., :size, None]
    start[..., :size] = solve(regularised(gram, 1e-9), anchor)[..., 0]
    if structure.kind == "banded":
        start[..., :size] = (structure.bands(start) / structure.bands(start)[..., :1]).flatten(-2)
    else:
        start[..., :size] *= anchor[0, 0].sum() / (start[..., None, :size] @ anchor)[..., 0]
    return start


def _full(groups: Sequence[References]) -> Tensor:
    """(B, F, N, N). Each response is an unknown mixture of its capture's vectors; C is eliminated to find those."""
    vectors, directions, owners, count = [], [], [], 0
    for group in groups:
        order = group.knots.argsort()
        captures, sources, rank = *group.angles.shape[1:3], group.data.shape[3]
        directions.append(steering(group)[:, :, order].transpose(1, 2).flatten(2, 3))
        unit = orthonormal(group.data[:, :, order]).transpose(1, 2)
        vectors.append(unit[:, :, :, None].expand(-1, -1, -1, sources, -1, -1).flatten(2, 4))
        owners.append(count + torch.arange(captures * sources * rank, device=order.device) // rank)
        count += captures * sources
    candidates, plain, owner = torch.cat(vectors, 2), torch.cat(directions, 2), torch.cat(owners)
    gram = plain.mH @ plain
    ridged = gram + 1e-8 * identity(gram) * diagonal(gram).mean(-1)[..., None, None]
    outside = torch.eye(count, dtype=gram.dtype, device=gram.device) - plain @ solve(ridged, plain.mH)
    weights = torch.linalg.eigh(inner(candidates, candidates) * outside[..., owner[:, None], owner]).eigenvectors[
        ..., :1
    ]
    coupled = torch.zeros_like(plain).index_add_(2, owner, weights * candidates)
    return regress(coupled.mT, plain.mT, 1e-8)
