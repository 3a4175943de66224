"""Terms whose coefficients are free at each frequency: banded coupling, impedances, gains and a full matrix."""

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torchcream.model.array import ArrayModel
from torchcream.model.calibration import sector_of
from torchcream.model.chart import angles_of
from torchcream.model.terms.base import ArrayTerm


class FreeTerm(ArrayTerm):
    """The coefficients are the matrix's own entries, so the ideal array has a 1 at every `period`-th."""

    smooth = has_prior = False
    scales = 1
    """How many of the coefficients only scale the response, which no data can tell."""

    def __init__(self, model: ArrayModel, size: int, period: int) -> None:
        super().__init__(model)
        self.pairs, self.size, self._period = model.layout.pairs, size, period

    def neutral(self) -> Tensor:
        return (torch.arange(self.size, device=self.device) % self._period == 0).to(torch.complex128)


class SectorCoupling(FreeTerm):
    """The paper's banded matrix Σ c_l·S_l, with L coefficients for each of S equal sectors of azimuth."""

    name = "banded"

    def __init__(self, model: ArrayModel, band: int, sectors: int) -> None:
        super().__init__(model, band * sectors, band)
        self.band, self.scales = band, sectors
        layout = model.layout
        all_round = layout.rank == 3 or abs(layout.frame[: layout.rank, 0]).max() > 0.5
        self.edges_deg = [(180 if all_round else 90) * (2 * edge / sectors - 1) for edge in range(1, sectors)]

    def sector(self, vectors: Tensor) -> Tensor:
        """The sector of each of the (..., 3) directions."""
        return sector_of(angles_of(vectors.detach())[0], vectors.new_tensor(self.edges_deg))

    def prepare(self, coefficients: Tensor, directions: Tensor) -> tuple[Tensor, Tensor]:
        """Each source's (B, M, K, L) coefficients, and (B, 1, K, S) marks of its sector."""
        marks = one_hot(self.sector(directions[:, None, :, 0]), self.scales).to(coefficients.dtype)
        return marks @ coefficients.unflatten(-1, (self.scales, self.band)), marks

    def apply(self, coefficients: tuple[Tensor, Tensor], rows: Tensor) -> Tensor:
        return self.pairs.couple(rows, coefficients[0][..., None, :])

    def slopes(self, coefficients: tuple[Tensor, Tensor], before: Tensor, after: Tensor) -> Tensor:
        return (coefficients[1][..., None, None] * self.pairs.expand(before, self.band)).flatten(-3, -2)


class DenseTerm(FreeTerm):
    """A term that is the same (N, N) matrix for every direction."""

    def matrix(self, coefficients: Tensor) -> Tensor:
        """(..., N, N) from (..., Q)."""
        raise NotImplementedError

    def prepare(self, coefficients: Tensor, directions: Tensor) -> Tensor:
        return self.matrix(coefficients)

    def apply(self, coefficients: Tensor, rows: Tensor) -> Tensor:
        if len(coefficients) == 1:
            return torch.einsum("bmkjn,mpn->bmkjp", rows, coefficients[0])
        return (rows.flatten(2, 3) @ coefficients.mT).unflatten(2, rows.shape[2:4])


class Impedance(DenseTerm):
    """The inverse of Z = Σ z_l·S_l, with one value for every lag, as mutual impedances give."""

    name = "impedance"

    def __init__(self, model: ArrayModel) -> None:
        lags = model.layout.pairs.count
        super().__init__(model, lags, lags)

    def matrix(self, coefficients: Tensor) -> Tensor:
        return torch.linalg.inv_ex(self.pairs.matrix(coefficients)).inverse

    def slopes(self, coefficients: Tensor, before: Tensor, after: Tensor) -> Tensor:
        """d(Z⁻¹·a) = −Z⁻¹·S_l·Z⁻¹·a."""
        return -self.apply(coefficients, self.pairs.expand(after[..., 0, :], self.size))


class FullMatrix(DenseTerm):
    """Any matrix, row by row."""

    name = "full"

    def __init__(self, model: ArrayModel) -> None:
        super().__init__(model, model.elements**2, model.elements + 1)

    def matrix(self, coefficients: Tensor) -> Tensor:
        return coefficients.unflatten(-1, (self.model.elements, -1))

    def slopes(self, coefficients: Tensor, before: Tensor, after: Tensor) -> Tensor:
        each = torch.eye(before.shape[-1], dtype=before.dtype, device=self.device)
        return (each[:, None] * before[..., None]).flatten(-3, -2)


class Gains(DenseTerm):
    """A complex gain for each element."""

    name = "gain-phase"

    def __init__(self, model: ArrayModel) -> None:
        super().__init__(model, model.elements, 1)

    def matrix(self, coefficients: Tensor) -> Tensor:
        return torch.diag_embed(coefficients)

    def slopes(self, coefficients: Tensor, before: Tensor, after: Tensor) -> Tensor:
        return torch.diag_embed(before[..., 0, :])
