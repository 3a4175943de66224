"""CREAM-MUSIC for a line array, written slowly and plainly, with nothing from the package."""

import numpy as np
from scipy.linalg import sqrtm, toeplitz
from scipy.optimize import minimize_scalar


def cream(snapshots, frequencies_hz, positions_m, combiner, sources, band, beam_split=True, tolerance=1e-4):
    """Ascending azimuths in degrees, (M, K, L) coupling, and the number of iterations."""
    elements = len(positions_m)
    whitener = np.linalg.inv(sqrtm(combiner.conj().T @ combiner))
    noise_spaces = []
    for block in snapshots:
        white = whitener @ block
        vectors = np.linalg.eigh(white @ white.conj().T)[1]
        noise_spaces.append(vectors[:, :-sources].conj().T @ whitener @ combiner.conj().T)
    shifts = [toeplitz(np.eye(elements)[lag]) for lag in range(band)]

    def steering(m, sine):
        frequency_hz = frequencies_hz[m] if beam_split else frequencies_hz.max()
        return np.exp(2j * np.pi * frequency_hz * positions_m * sine / 299_792_458) / np.sqrt(elements)

    def spectrum(sine, spaces):
        return sum(1 / np.linalg.norm(space @ steering(m, sine)) ** 2 for m, space in enumerate(spaces))

    def peak(sine, spaces, reach):
        def depth(offset):
            return -spectrum(sine + offset, spaces)

        return sine + minimize_scalar(depth, bounds=(-reach, reach), options={"xatol": 1e-11}).x

    def closed_form(m, sine):
        basis = noise_spaces[m] @ np.stack([shift @ steering(m, sine) for shift in shifts], 1)
        solved = np.linalg.solve(basis.conj().T @ basis, np.eye(band)[0])
        return solved / solved[0]

    grid = np.linspace(-1, 1, 4 * elements + 1)
    heights = [spectrum(sine, noise_spaces) for sine in grid]
    tops = [g for g in range(1, len(grid) - 1) if heights[g - 1] < heights[g] >= heights[g + 1]]
    sines = np.sort(
        [peak(grid[g], noise_spaces, grid[1] - grid[0]) for g in sorted(tops, key=lambda g: -heights[g])[:sources]]
    )
    iterations, moved = 1, np.inf
    while True:
        coupling = np.array([[closed_form(m, sine) for sine in sines] for m in range(len(snapshots))])
        if band == 1 or moved <= tolerance:
            return np.degrees(np.arcsin(sines)), coupling, iterations
        before = sines.copy()
        for k in range(sources):
            matrices = [sum(c * shift for c, shift in zip(own, shifts, strict=True)) for own in coupling[:, k]]
            sines[k] = peak(
                sines[k], [space @ matrix for space, matrix in zip(noise_spaces, matrices, strict=True)], 0.2 / elements
            )
        iterations, moved = iterations + 1, abs(sines - before).sum()
