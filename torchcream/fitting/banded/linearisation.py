"""The Gauss-Newton equations of `fitting/equations.py` for the paper's model, by a faster route.

Each coefficient moves one source alone, so the equations follow from inner products of a few rows
(`model/information.py`), and on an evenly spaced line those rows are short (`model/products.py`).
"""

import torch
from torch import Tensor

from torchcream._algebra import TINY, diagonal, energy, inner, power, regularised, solve
from torchcream._devices import in_chunks
from torchcream._tensors import pick
from torchcream.fitting.descent import LONGEST_STEP_BEAMWIDTHS
from torchcream.model.information import Projection
from torchcream.model.manifold import Manifold
from torchcream.model.products import Rows, rows_at

# In units of the noise, so it matters only to sources that a subcarrier barely sees.
_RIDGE = 0.05
# The sources share one signal if the first vector has this much of the data.
_COHERENT_SHARE = 0.999
# The span of T and the data each have few dimensions, so a few steps find the direction that they share.
_POWER_STEPS = 3


class Linearisation:
    """The misfit's quadratic model at one point, for every band up to the rows' own.

    Coefficients are ordered by lag, so the Cholesky factor of a narrower band is a corner of the widest one's.
    Figures that depend on the band are stacked along axis 1.
    """

    def __init__(self, gram: Tensor, coupling: Tensor, axes: int) -> None:
        """`gram` is that of `Rows` at the (B, M, K, L) `coupling`, for sources with so many `axes`."""
        sources, band = coupling.shape[-2:]
        projection = Projection(gram, coupling, axes)
        count, total = projection.coefficients, projection.parameters
        amplitudes = projection.amplitudes[..., total:]
        source_gram = amplitudes @ amplitudes.mH
        gradient = pick(projection.across[..., :total, total:] @ amplitudes.mH, projection.owner[None, None], 3)
        self._coupling = coupling
        # If the sources share one signal: the relative change of each amplitude that goes with each parameter.
        energies = diagonal(gram)[..., total:].sum(1)
        is_coherent = (energies[:, 0] > _COHERENT_SHARE * energies.sum(1))[:, None, None]
        shares = source_gram.mT[..., projection.owner] * (is_coherent / (diagonal(source_gram) + TINY))[..., None]
        self._gains = -projection.amplitudes[..., :total] * shares
        self._factor, self._cross, angles = projection.eliminate(source_gram, _RIDGE)
        self._free = torch.linalg.solve_triangular(self._factor, gradient[..., :count, :], upper=False)
        # The move that sets a lag's coefficients to zero, in the same whitened terms.
        self._dropped = -self._factor.mH @ coupling.mT.flatten(-2)[..., None]

        def by_lag(values: Tensor) -> Tensor:
            return values.unflatten(2, (band, sources)).transpose(1, 2).flatten(2, 3)

        cross, extra = by_lag(self._cross), by_lag(self._free - self._dropped)
        self.whole = energies.sum(1)
        """(B,) the energy of the data."""
        self.cost = diagonal(projection.across)[..., total:].sum((1, 2))
        self.coupling_gain = power(self._free).sum((1, 2, 3))
        """(B,) fall in cost that the coefficients alone promise."""
        self.strength = (diagonal(source_gram) / diagonal(projection.responses_inverse)).sum(1)
        """(B, K) rise in cost without each source."""
        self.information = regularised(angles.real.sum(1)[:, None] - (cross.mH @ cross).real.cumsum(1))
        """(B, L, K·A, K·A) Schur complement: half the Fisher matrix."""
        pull = (gradient[..., count:, :] - self._cross.mH @ self._dropped).real.sum(1)[:, None]
        pull = pull - (cross.mH @ extra).real.cumsum(1)
        self._steps = solve(self.information, pull).nan_to_num(0, 0, 0)
        self.angle_gain = (pull * self._steps).sum((-2, -1))
        lag_gain = energy(extra[..., 0])
        unused = lag_gain.sum(1, keepdim=True) - lag_gain.cumsum(1)
        self.predicted = (self.cost - self.coupling_gain)[:, None] + unused - self.angle_gain
        """(B, L) cost after the step."""

    def step(self, band: Tensor, beamwidth: Tensor) -> tuple[Tensor, Tensor]:
        """The (B, K, A) change of the coordinates, and the new coupling, for each capture's own band."""
        sources, widest = self._coupling.shape[-2:]
        move = at_band(self._steps, band).reshape(len(band), sources, -1)
        longest = (move / beamwidth).norm(dim=-1).amax(-1)
        move = move * (LONGEST_STEP_BEAMWIDTHS / longest).clamp(max=1)[:, None, None]
        used = (torch.arange(widest * sources, device=band.device) < sources * band[:, None])[:, None, :, None]
        whitened = self._free - self._cross @ move.flatten(1)[:, None, :, None].to(self._cross.dtype)
        change = torch.linalg.solve_triangular(self._factor.mH, torch.where(used, whitened, self._dropped), upper=True)
        old = self._coupling.mT.flatten(-2)[..., None]
        # Amplitude and coefficients multiply. Where sources are coherent both can change much, so the step is taken in
        # their product, in which the model is linear.
        moves = move.flatten(1)[:, None, :, None].expand(-1, change.shape[1], -1, -1)
        change = change + old * (self._gains @ torch.cat([change, moves], 2)).repeat(1, 1, widest, 1)
        coupling = torch.where(change.isfinite().all(-2, keepdim=True), old + change, old) * used
        return move, coupling.reshape(*old.shape[:2], widest, sources).mT


def linearised(manifold: Manifold, coordinates: Tensor, coupling: Tensor, data: Tensor) -> Linearisation:
    """At (B, K, A) coordinates and (B, M, K, L) coupling, for (B, M, R, P) data."""
    band = coupling.shape[-1]

    def gram(coordinates: Tensor, coupling: Tensor, data: Tensor) -> Tensor:
        return rows_at(manifold, coordinates, band, data).gram(coupling)

    grams = in_chunks(gram, _bytes_of_rows(manifold, coordinates, band, data), coordinates, coupling, data)
    return Linearisation(grams, coupling, coordinates.shape[-1])


def linearised_nearest(
    manifold: Manifold, coordinates: Tensor, band: int, data: Tensor, confidence: Tensor, seed: Tensor | None
) -> Linearisation:
    """`linearised` at the `nearest_coupling`."""
    couplings = []

    def gram(coordinates: Tensor, data: Tensor, confidence: Tensor, seed: Tensor | None = None) -> Tensor:
        rows = rows_at(manifold, coordinates, band, data)
        couplings.append(nearest_coupling(rows, confidence, seed))
        return rows.gram(couplings[-1])

    given = (coordinates, data, confidence, *([] if seed is None else [seed]))
    grams = in_chunks(gram, _bytes_of_rows(manifold, coordinates, band, data), *given)
    return Linearisation(grams, torch.cat(couplings), coordinates.shape[-1])


def _bytes_of_rows(manifold: Manifold, coordinates: Tensor, band: int, data: Tensor) -> int:
    sources, axes = coordinates.shape[1:]
    rows = sources * (axes + (1 if manifold.shift_invariant else band)) + data.shape[2]
    return 2 * 16 * data.shape[1] * len(manifold.positions_m) * rows


def at_band(values: Tensor, band: Tensor) -> Tensor:
    """Each capture's own entry of figures that are stacked by band."""
    return pick(values, band[:, None] - 1)[:, 0]


def nearest_coupling(rows: Rows, confidence: Tensor, seed: Tensor | None) -> Tensor:
    """(B, M, K, L) coefficients of the direction in each span of T that lies nearest to the data.

    `confidence`, (B, M, R), rescales the data's rows. The power iteration starts from `seed`, or from no
    coupling, which keeps close sources apart where both fit equally well.
    """
    span = rows.span
    products = (inner(span.flatten(2, 3), rows.data) * confidence[:, :, None]).unflatten(2, span.shape[2:4])
    gram = regularised(inner(span, span), 1e-10)
    fitted = solve(gram, products)
    overlap = products.mH @ fitted
    weights = products[..., :1, :].mH if seed is None else products.mH @ seed[..., None]
    for _ in range(_POWER_STEPS):
        weights = overlap @ weights
    coupling = fitted @ weights
    size = (coupling.mH @ gram @ coupling).real
    plain = torch.arange(span.shape[3], device=span.device)[:, None] == 0
    return torch.where(size > 1e-200, coupling * size.rsqrt(), plain.to(coupling.dtype))[..., 0]
