"""Captures made with NumPy alone, so that they share nothing with the package's simulator or its array model."""

import numpy as np
from scipy.special import sici

import torchcream as tc

LIGHT_MPS, CARRIER_HZ = 299_792_458.0, 1e9
WAVELENGTH_M = LIGHT_MPS / CARRIER_HZ


def line(count, pitch=0.45):
    return np.outer((np.arange(count) - (count - 1) / 2) * pitch * WAVELENGTH_M, [0, 1, 0])


def ring(count, pitch=0.4):
    turn = 2 * np.pi * np.arange(count) / count
    return pitch * WAVELENGTH_M / (2 * np.sin(np.pi / count)) * np.c_[np.cos(turn), np.sin(turn), 0 * turn]


def band(subcarriers):
    return CARRIER_HZ * (1 - 0.1 * np.arange(subcarriers) / subcarriers)


def gaussian(random, *shape):
    return (random.standard_normal(shape) + 1j * random.standard_normal(shape)) / 2**0.5


def waves(positions_m, frequencies_hz, azimuth_deg, range_m=1e7):
    """(M, N, K) responses to point sources on the horizon, from their distances to the elements."""
    azimuth = np.radians(azimuth_deg)
    places_m = np.asarray(range_m) * np.array([np.cos(azimuth), np.sin(azimuth), 0 * azimuth])
    distances_m = np.linalg.norm(positions_m[:, :, None] - places_m, axis=1)
    delays_s = (distances_m - range_m) / LIGHT_MPS
    return np.exp(-2j * np.pi * frequencies_hz[:, None, None] * delays_s) * range_m / distances_m


def dipoles(positions_m, frequencies_hz, load_ohm=50.0):
    """(M, N, N) coupling of half-wave dipoles side by side, by the induced EMF."""
    distances_m = np.linalg.norm(positions_m[:, None] - positions_m, axis=-1)
    same = np.eye(len(positions_m), dtype=bool)
    apart = 2 * np.pi * frequencies_hz[:, None, None] / LIGHT_MPS * np.where(same, 1, distances_m)
    slant = np.hypot(apart, np.pi)
    sines, cosines = sici(np.stack([apart, slant + np.pi, slant - np.pi]))
    mutual_ohm = np.tensordot([60, -30, -30], cosines - 1j * sines, 1)
    own_ohm = 73.1 + 42.5j + load_ohm
    return np.linalg.inv(np.where(same, 1, mutual_ohm / own_ohm))


def received(random, responses, snr_db, snapshots=100, captures=6):
    """(B, M, N, T) independent sources in white noise of unit power. `responses` is (M, N, K) or (B, M, N, K)."""
    subcarriers, elements, sources = responses.shape[-3:]
    signals = 10 ** (np.asarray(snr_db)[..., None] / 20) * gaussian(random, captures, subcarriers, sources, snapshots)
    return responses @ signals + gaussian(random, captures, subcarriers, elements, snapshots)


def capture(snapshots, positions_m):
    return tc.Capture(snapshots.astype(np.complex64), band(snapshots.shape[-3]), positions_m)
