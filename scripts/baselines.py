"""Other implementations of wideband MUSIC, for one capture of a line array at a time.

Each takes (M, N, T) element signals, and searches 1,025 angles that are evenly spaced in sine.
"""

from collections.abc import Callable
from functools import cache
from importlib.util import find_spec

import numpy as np
from scipy.signal import find_peaks

SPEED_MPS = 299_792_458.0
GRID = np.arcsin(np.linspace(-1, 1, 1025))
Baseline = Callable[[np.ndarray, np.ndarray, np.ndarray, int], np.ndarray]


def _highest_peaks_deg(spectrum: np.ndarray, sources: int) -> np.ndarray:
    peaks = find_peaks(spectrum)[0]
    return np.degrees(GRID[peaks[spectrum[peaks].argsort()[-sources:]]])


@cache
def _steering(frequencies_hz: tuple[float, ...], positions_m: tuple[float, ...]) -> np.ndarray:
    """(M, N, G) vectors, made on the first call for an array."""
    return np.exp(2j * np.pi / SPEED_MPS * np.multiply.outer(frequencies_hz, np.outer(positions_m, np.sin(GRID))))


def textbook(signals: np.ndarray, frequencies_hz: np.ndarray, positions_m: np.ndarray, sources: int) -> np.ndarray:
    """One pass in NumPy, with its steering vectors ready: `eigh` and a projection on each noise subspace."""
    spectrum = np.zeros(len(GRID))
    for block, steering in zip(signals, _steering(tuple(frequencies_hz), tuple(positions_m)), strict=True):
        noise = np.linalg.eigh(block @ block.conj().T / block.shape[1])[1][:, :-sources]
        spectrum += 1 / (abs(noise.conj().T @ steering) ** 2).sum(0)
    return _highest_peaks_deg(spectrum, sources)


def pyroomacoustics(
    signals: np.ndarray, frequencies_hz: np.ndarray, positions_m: np.ndarray, sources: int
) -> np.ndarray:
    from pyroomacoustics.doa import MUSIC

    # It takes bins of one FFT. The subcarriers are odd multiples of half their spacing.
    step_hz = (frequencies_hz[1] - frequencies_hz[0]) / 2
    bins = np.rint(frequencies_hz / step_hz).astype(int)
    length = 2 * (bins.max() + 1)
    spectra = np.zeros((length // 2 + 1, *signals.shape[1:]), complex)
    spectra[bins] = signals
    music = MUSIC(np.stack([0 * positions_m, positions_m]), length * step_hz, length, SPEED_MPS, sources, azimuth=GRID)
    music.locate_sources(spectra.transpose(1, 0, 2), freq_bins=bins)
    return _highest_peaks_deg(music.grid.values, sources)


def doa_py(signals: np.ndarray, frequencies_hz: np.ndarray, positions_m: np.ndarray, sources: int) -> np.ndarray:
    from doa_py.algorithm import music
    from doa_py.arrays import C, UniformLinearArray

    # It has the opposite phase sign, and its own speed of light.
    array = UniformLinearArray(len(positions_m), (positions_m[1] - positions_m[0]) * C / SPEED_MPS)
    pairs = zip(signals.conj(), frequencies_hz, strict=True)
    return _highest_peaks_deg(np.sum([music(block, sources, array, f, GRID, "rad") for block, f in pairs], 0), sources)


def installed() -> dict[str, Baseline]:
    others = {baseline.__name__: baseline for baseline in (pyroomacoustics, doa_py) if find_spec(baseline.__name__)}
    return {"textbook NumPy pass": textbook, **others}
