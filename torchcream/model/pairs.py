"""Which element pairs share a coupling coefficient.

Two pairs share one when their separation vectors agree, component by component and up to sign, in the
elements' own frames. The elements of a ring face outwards and all others are parallel. That makes the
matrix Toeplitz on a line, block Toeplitz on a rectangle and circulant on a circle. The classes of pairs
are called lags, and are numbered by distance; lag 0 is the diagonal.
"""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcream.errors import CaptureError

# Separations agree when they differ by less than this share of the smallest spacing.
_TOLERANCE = 0.05
# The table of lags grows with the square of this.
_MOST_ELEMENTS = 4096
# A lag of a panel has up to four neighbours, and one of a ring two, which wrap round.
_DIAGONALS_FOR_A_LAG = 4

Diagonal = tuple[int, slice, slice, Tensor | None]
"""A lag, the elements that receive, those that give, and which of those pairs belong to it, if not all."""


def _bin(values: np.ndarray, width: float) -> np.ndarray:
    """Label values so that those with one label lie within `width` of the smallest among them."""
    levels = np.unique(values)
    starts, at = [], 0
    while at < len(levels):
        starts.append(levels[at])
        at = int(np.searchsorted(levels, levels[at] + width, side="right"))
    return np.searchsorted(starts, values, side="right") - 1


def require_few_elements(count: int, what: str) -> None:
    if count > _MOST_ELEMENTS:
        raise CaptureError(f"{count} elements are over the limit of {_MOST_ELEMENTS} for {what}")


def widen(coupling: Tensor, band: int) -> Tensor:
    """Coefficients padded with zeros, or cut, to `band`."""
    return pad(coupling, (0, band - coupling.shape[-1]))


class Pairs:
    """The lags of an array, and the selection matrices S_l that they define (the paper's S)."""

    def __init__(self, local_m: np.ndarray, spacing_m: float) -> None:
        """`local_m` is (N, rank): centred positions along the array's own axes."""
        self._local_m = local_m
        self._width_m = _TOLERANCE * spacing_m
        self._neighbours: dict[tuple[int, torch.device], Tensor] = {}
        self._stretches: dict[tuple[int, torch.device], list[Diagonal] | None] = {}
        steps = np.diff(local_m[:, 0])
        self.in_line = local_m.shape[1] == 1 and bool(np.ptp(steps) < self._width_m / len(local_m))
        """Whether the elements are evenly spaced and in order, so that S_l is a pair of shifts."""
        if not self.in_line:
            require_few_elements(len(local_m), "an array of this shape")
        self.on_a_circle = local_m.shape[1] == 2 and bool(np.ptp(np.linalg.norm(local_m, axis=-1)) < self._width_m)

    @cached_property
    def lags(self) -> np.ndarray:
        """(N, N) lag of each pair."""
        count = len(self._local_m)
        if self.in_line:
            return np.abs(np.arange(count) - np.arange(count)[:, None])
        separation = np.abs(self._local_m - self._local_m[:, None])
        distance = np.linalg.norm(separation, axis=-1)
        ring = self.on_a_circle and count > 4
        # A chord's radial and tangential parts follow from its length.
        components = distance[..., None] if ring else separation
        # Elements that share a place are a pair like any other, and not part of the diagonal.
        key = 1 - np.eye(count, dtype=np.int64)
        for component in np.moveaxis(components, -1, 0)[::-1]:
            labels = _bin(component, self._width_m)
            key = key * (labels.max() + 1) + labels
        _, first, classes = np.unique(key.ravel(), return_index=True, return_inverse=True)
        order = np.argsort(_bin(distance.ravel()[first], self._width_m / 10), kind="stable")
        return np.argsort(order)[classes].reshape(count, count)

    @property
    def count(self) -> int:
        return len(self._local_m) if self.in_line else int(self.lags.max()) + 1

    def matrix(self, coefficients: Tensor) -> Tensor:
        """Σ c_l·S_l as (..., N, N), from (..., L) coefficients."""
        lags = torch.as_tensor(self.lags, device=coefficients.device).clamp(max=coefficients.shape[-1])
        return pad(coefficients, (0, 1))[..., lags]

    def expand(self, vectors: Tensor, band: int) -> Tensor:
        """S_l·x for l < band, as (..., L, N): the rows of the paper's T."""
        if band == 1:
            return vectors[..., None, :]
        diagonals = self._diagonals(band, vectors.device)
        if diagonals is None or (vectors.requires_grad and not self.in_line):
            return pad(vectors, (0, 1))[..., self._neighbour_table(band, vectors.device)].sum(-3)
        if vectors.requires_grad:
            shifted = pad(vectors, (band - 1, band - 1)).unfold(-1, vectors.shape[-1], 1)
            return shifted[..., :band, :].flip(-2) + pad(shifted[..., band:, :], (0, 0, 1, 0))
        rows = vectors.new_zeros(*vectors.shape[:-1], band, vectors.shape[-1])
        for lag, into, taken, mask in diagonals:
            if mask is None:
                rows[..., lag, into].add_(vectors[..., taken])
            else:
                rows[..., lag, into].addcmul_(vectors[..., taken], mask.to(vectors.dtype))
        return rows

    def _diagonals(self, band: int, device: torch.device) -> list[Diagonal] | None:
        """The stretches of diagonals that make up S_l, or None if the elements' order leaves too many.

        On a line, a ring or a panel there are few, and shifting a vector is many times quicker than indexing it.
        """
        if self.in_line:
            shifts = [(slice(lag, None), slice(-lag or None)) for lag in range(band)]
            return [(lag, *ends, None) for lag, (a, b) in enumerate(shifts) for ends in ((a, b), (b, a))][1:]
        if (band, device) not in self._stretches:
            row, column = np.nonzero(self.lags < band)
            keys, which = np.unique(np.stack([self.lags[row, column], column - row], 1), axis=0, return_inverse=True)
            found: list[Diagonal] = []
            for number, (lag, offset) in enumerate(keys.tolist() if len(keys) <= _DIAGONALS_FOR_A_LAG * band else ()):
                own = row[which.ravel() == number]
                first, end = int(own[0]), int(own[-1]) + 1
                mask = torch.as_tensor(np.isin(np.arange(first, end), own), device=device)
                whole = len(own) == end - first
                found.append((lag, slice(first, end), slice(first + offset, end + offset), None if whole else mask))
            self._stretches[band, device] = found or None
        return self._stretches[band, device]

    def couple(self, vectors: Tensor, coefficients: Tensor) -> Tensor:
        """Σ c_l·S_l·x for (..., N) vectors and (..., L) coefficients."""
        band = coefficients.shape[-1]
        diagonals = self._diagonals(band, vectors.device)
        if diagonals is None or (not self.in_line and (vectors.requires_grad or coefficients.requires_grad)):
            return (coefficients[..., None, :] @ self.expand(vectors, band))[..., 0, :]
        # The first diagonal is the main one.
        coupled = coefficients[..., :1] * vectors
        for lag, into, taken, mask in diagonals[1:]:
            factor = coefficients[..., lag, None]
            coupled[..., into].addcmul_(factor if mask is None else factor * mask.to(factor.dtype), vectors[..., taken])
        return coupled

    def _neighbour_table(self, band: int, device: torch.device) -> Tensor:
        """(most neighbours, L, N) element indices; N stands for none."""
        if (band, device) not in self._neighbours:
            count = len(self.lags)
            row, column = np.nonzero(self.lags < band)
            group = self.lags[row, column] * count + row
            order = np.argsort(group, kind="stable")
            group, column = group[order], column[order]
            slot = np.arange(len(group)) - np.searchsorted(group, group)
            table = np.full((slot.max() + 1, band * count), count)
            table[slot, group] = column
            self._neighbours[band, device] = torch.as_tensor(table.reshape(-1, band, count), device=device)
        return self._neighbours[band, device]
