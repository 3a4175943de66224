"""Kinds of fault that `field.py` lacks and that no term of the default was written for, on its random scenes."""

import numpy as np
from field import Faults, Setup
from stress import CARRIER_HZ, WAVELENGTH_M, Rng, gaussian


def mast(rng: Rng, setup: Setup, azimuth: np.ndarray, responses: np.ndarray) -> np.ndarray:
    """A point near the array that scatters each source's wave again."""
    turn = rng.uniform(0, 2 * np.pi)
    place_m = setup.positions_m[rng.integers(len(setup.positions_m))]
    place_m = place_m + rng.uniform(0.6, 1.5) * WAVELENGTH_M * np.array([np.cos(turn), np.sin(turn), 0.3])
    distance_m = np.linalg.norm(setup.positions_m - place_m, axis=-1)[:, None]
    spread = rng.uniform(0.03, 0.12) * WAVELENGTH_M * np.exp(-1j * setup.wavenumbers * distance_m) / distance_m
    return responses + spread * setup.steering(azimuth, place_m[None])


def shadow(rng: Rng, setup: Setup, azimuth: np.ndarray, responses: np.ndarray) -> np.ndarray:
    """The elements on the far side of a body hear less."""
    centred_m = setup.positions_m - setup.positions_m.mean(0)
    depth = centred_m @ [np.cos(azimuth), np.sin(azimuth), 0 * azimuth] / np.linalg.norm(centred_m, axis=-1).max()
    return responses * np.exp(rng.uniform(0.05, 0.3) * depth)


def filters(rng: Rng, setup: Setup, azimuth: np.ndarray, responses: np.ndarray) -> np.ndarray:
    """A reflection in each channel's cable, which ripples across the band."""
    cycles = rng.uniform(2, 8, (responses.shape[1], 1)) * setup.frequencies_hz[:, None, None] / CARRIER_HZ
    return responses * (1 + rng.uniform(0.02, 0.1) * gaussian(rng, responses.shape[1], 1) * np.exp(2j * np.pi * cycles))


def leakage(rng: Rng, setup: Setup, azimuth: np.ndarray, responses: np.ndarray) -> np.ndarray:
    """Every channel into every other, as on a crowded board."""
    elements = responses.shape[1]
    return responses + rng.uniform(0.03, 0.15) / elements**0.5 * gaussian(rng, elements, elements) @ responses


def impulses(rng: Rng, noise: np.ndarray) -> np.ndarray:
    """Rare loud samples, in each channel apart."""
    return noise * np.where(rng.random(noise.shape) < 0.02, 4, 0.85)


def supply(rng: Rng, noise: np.ndarray) -> np.ndarray:
    """Faint noise from a shared supply, which reaches each channel with a gain and a phase of its own."""
    subcarriers, elements, snapshots = noise.shape
    return noise + rng.uniform(0.3, 0.8) / elements**0.5 * gaussian(rng, elements, 1) * gaussian(
        rng, subcarriers, 1, snapshots
    )


MORE_FAULTS: Faults = ({mast: 0.3, shadow: 0.25, filters: 0.25, leakage: 0.25}, {impulses: 0.15, supply: 0.15})
