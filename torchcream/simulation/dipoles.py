"""Coupling of parallel wire dipoles, from their mutual impedances by the induced-EMF method."""

import math
from dataclasses import dataclass
from numbers import Real

import numpy as np
import torch
from scipy.special import sici
from torch import Tensor

from torchcream._algebra import identity, solve
from torchcream.errors import OptionError
from torchcream.model.array import ArrayModel
from torchcream.simulation.draws import Draws

# The impedance of free space over 4π.
_FIELD_OHM = 29.9792458


@dataclass(frozen=True)
class Dipoles:
    """The elements are thin dipoles along z, each closed by a load. Any geometry will do.

    With Z the matrix of their impedances, the response to a steering vector a is (Z₁₁ + load)·(Z + load·I)⁻¹·a,
    so a lone element would have a response of 1. The pattern that all the elements share is left out, because it
    only changes a source's power. This describes the whole array, so the model's calibration is not applied on top.

    Attributes:
        load_ohm: the impedance that closes each dipole, such as 50 or "73-42.5j".
        length_wavelengths, radius_wavelengths: of the wire, at the highest subcarrier.
    """

    load_ohm: complex | str = 50.0
    length_wavelengths: float = 0.5
    radius_wavelengths: float = 1e-3

    def __post_init__(self) -> None:
        try:
            load = complex(self.load_ohm)
        except (TypeError, ValueError):
            load = complex("nan")
        if not (load.real >= 0 and math.isfinite(abs(load))):
            raise OptionError(f"load_ohm must be a passive load, such as 50 or 73-42j, not {self.load_ohm!r}")
        # A sinusoidal current vanishes at the feed of a full-wave dipole, and describes only thin wires.
        for name, most in (("length_wavelengths", 0.9), ("radius_wavelengths", 0.02)):
            value = getattr(self, name)
            if not (isinstance(value, Real) and 0 < float(value) <= most):
                raise OptionError(f"{name} must be a number above 0 and at most {most}, not {value!r}")

    def impedance_ohm(self, model: ArrayModel) -> Tensor:
        """(M, N, N) complex self and mutual impedances at the model's nominal positions."""
        layout = model.layout
        gaps = (layout.positions_m[:, None] - layout.positions_m) / layout.wavelength_m
        pairs = np.stack([np.hypot(gaps[..., 0], gaps[..., 1]), abs(gaps[..., 2])], -1).reshape(-1, 2)
        # A regular array has few different pairs.
        distinct, which = np.unique(pairs.round(9), axis=0, return_inverse=True)
        across, along = distinct.T
        if ((across < 2 * self.radius_wavelengths) & (along < 0.999 * self.length_wavelengths))[1:].any():
            raise OptionError(
                f"dipoles {self.length_wavelengths:g} wavelengths long would overlap in this array; "
                "shorten length_wavelengths, or space the elements further along z"
            )
        wavenumbers = 2 * math.pi * (layout.frequencies_hz / layout.frequencies_hz.max())[:, None]
        # A wire's own impedance is that between its axis and its surface.
        across = np.maximum(across, self.radius_wavelengths)
        half_length = wavenumbers * self.length_wavelengths / 2
        values = mutual_impedance_ohm(wavenumbers * across, wavenumbers * along, half_length)
        return torch.as_tensor(values[:, which.reshape(gaps.shape[:2])], device=model.positions_m.device)

    def _respond(
        self, draws: Draws, model: ArrayModel, azimuth_deg: Tensor, elevation_deg: Tensor, range_m: Tensor | None
    ) -> tuple[Tensor, None]:
        """The (B, M, N, K) response to (B, K) directions, and no banded coefficients."""
        impedance = self.impedance_ohm(model)
        loaded = impedance + complex(self.load_ohm) * identity(impedance)
        flat = [None if values is None else values.flatten() for values in (azimuth_deg, elevation_deg, range_m)]
        ideal = model if model.calibration is None else model.with_calibration(None)
        steering = ideal.response(*flat[:2], range_m=flat[2]).to(torch.complex128)
        response = loaded[:, :1, :1] * solve(loaded, steering)
        return response.unflatten(-1, azimuth_deg.shape).movedim(2, 0), None


def mutual_impedance_ohm(across: np.ndarray, along: np.ndarray, half_length: np.ndarray) -> np.ndarray:
    """Between the feeds of two equal parallel dipoles. All lengths are in radians: metres times the wavenumber.

    The centres are ρ = `across` apart sideways and h = `along` apart along the wires, and l = `half_length`. A
    current sin(l − |z|) has the near field of three spherical waves, from its two ends and its centre. With
    G(z) = exp(−j·R)/R and R² = ρ² + z², the voltage that this field induces in the other wire gives

        Z = j·30 Ω/sin²(l) · ∫ sin(l − |z − h|)·[G(z − l) + G(z + l) − 2·cos(l)·G(z)] dz,  h − l ≤ z ≤ h + l.
    """
    total = np.zeros((), complex)
    for origin, weight in ((half_length, 1), (-half_length, 1), (0, -2 * np.cos(half_length))):
        centre = along - origin
        for tip in (centre - half_length, centre + half_length):
            # From a tip to the centre, each arm adds the integral of sin(z − tip)·G: two travelling waves.
            for sign in (1, -1):
                arm = _travelling_wave(across, centre, sign) - _travelling_wave(across, tip, sign)
                total = total + weight * sign * np.exp(-1j * sign * tip) / 2j * arm
    return 1j * _FIELD_OHM * total / np.sin(half_length) ** 2


def _travelling_wave(across: np.ndarray, z: np.ndarray, sign: int) -> np.ndarray:
    """The antiderivative of exp(j·sign·z)·G(z), which is −sign·(Ci(u) − j·Si(u)) for u = R − sign·z."""
    far = np.hypot(across, z) + abs(z)
    # R − |z| would cancel for wires that are nearly in line.
    sine, cosine = sici(np.where(sign * z > 0, across**2 / far, far))
    return -sign * (cosine - 1j * sine)
