"""Calibrations that need no fit to captures."""

from typing import Any

import torch
from torch import Tensor

from torchcream._algebra import identity
from torchcream._tensors import as_tensor
from torchcream.errors import CalibrationError, IdentifiabilityError
from torchcream.fitting.starts import regress
from torchcream.model.calibration import Calibration
from torchcream.model.geometry import SPEED_OF_LIGHT_MPS, as_frequencies, as_positions


def calibration_from_impedance(
    positions_m: Any, frequencies_hz: Any, impedance_ohm: Any, load_ohm: Any = 50.0
) -> Calibration:
    """A calibration that holds the coupling Z_L·(Z + Z_L·I)⁻¹.

    Args:
        positions_m: (N,) along y, or (N, 3).
        frequencies_hz: (F,).
        impedance_ohm: (F, N, N) complex mutual impedances Z.
        load_ohm: the complex load Z_L, one or (F,).
    """
    frequencies, elements = as_frequencies(frequencies_hz), len(as_positions(positions_m))
    impedance = as_tensor(impedance_ohm, torch.complex128)
    load = as_tensor(load_ohm, torch.complex128).to(impedance.device).reshape(-1, 1, 1)
    if impedance.shape != (len(frequencies), elements, elements):
        raise CalibrationError(
            f"the impedances are for another geometry: shape {tuple(impedance.shape)}, "
            f"for {len(frequencies)} frequencies and {elements} elements"
        )
    if len(load) not in (1, len(frequencies)) or not (load.isfinite() & (load != 0) & (load.real >= 0)).all():
        raise CalibrationError("load_ohm must be finite, passive and not zero: one value, or one for each frequency")
    matrix = load * torch.linalg.inv_ex(impedance + load * identity(impedance)).inverse
    return _from_matrix(positions_m, frequencies, matrix, SPEED_OF_LIGHT_MPS, "full, from mutual impedances")


def calibration_from_responses(
    positions_m: Any, frequencies_hz: Any, coupled: Any, uncoupled: Any, speed_mps: float = SPEED_OF_LIGHT_MPS
) -> Calibration:
    """A calibration by the paper's measurement route, which solves Z·V = U.

    Args:
        positions_m: (N,) along y, or (N, 3).
        frequencies_hz: (F,).
        coupled: (F, N, D) complex responses V, measured in D directions.
        uncoupled: (F, N, D) the responses U without coupling.
        speed_mps: the wave's speed.
    """
    frequencies, elements = as_frequencies(frequencies_hz), len(as_positions(positions_m))
    coupled, uncoupled = as_tensor(coupled, torch.complex128), as_tensor(uncoupled, torch.complex128)
    if coupled.ndim != 3 or coupled.shape != uncoupled.shape or coupled.shape[:2] != (len(frequencies), elements):
        raise CalibrationError(
            f"sizes disagree: both responses must have shape ({len(frequencies)}, {elements}, D), "
            f"not {tuple(coupled.shape)} and {tuple(uncoupled.shape)}"
        )
    if not (coupled.isfinite().all() and uncoupled.isfinite().all()):
        raise CalibrationError("the responses hold values that are not finite")
    rank = int(torch.linalg.matrix_rank(uncoupled, rtol=1e-9).min())
    if rank < elements:
        raise IdentifiabilityError(
            f"too few references: a full matrix needs {elements} independent directions, not {rank}"
        )
    matrix = regress(coupled, uncoupled, 1e-12)
    return _from_matrix(positions_m, frequencies, matrix, speed_mps, "full, from Z·V = U")


def aligned(matrix: Tensor) -> Tensor:
    """(F, N, N) matrices with their free scale set so that neighbours agree, and can be interpolated."""
    matrix = matrix * (matrix.shape[-1] ** 0.5 / torch.linalg.matrix_norm(matrix))[:, None, None]
    before = torch.cat([identity(matrix)[None], matrix[:-1]])
    turns = (matrix.conj() * before).sum((-2, -1)).angle().cumsum(0)
    return matrix * torch.exp(1j * turns)[:, None, None]


def _from_matrix(
    positions_m: Any, frequencies_hz: Tensor, matrix: Tensor, speed_mps: float, description: str
) -> Calibration:
    order = frequencies_hz.argsort()
    return Calibration(
        positions_m, frequencies_hz[order], matrix=matrix[order], speed_mps=speed_mps, description=description
    )
