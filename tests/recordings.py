"""Small recordings, and their transform by SciPy."""

import json

import numpy as np
from scipy.signal import stft

import torchcream as tc

RADIO = {"spacing_m": 0.14}
RANDOM = np.random.default_rng(0)
SOUND = (0.1 * RANDOM.normal(size=(4000, 4))).astype("f4")
IQ = (RANDOM.normal(size=(1000, 4, 2)) @ [1, 1j]).astype("c8")


def snapshots(path, **options):
    return tc.load_capture(path, **options).snapshots.numpy()


def by_scipy(samples, frame=64):
    """(M, P, T) snapshots of (time, channels) complex samples, in ascending frequency."""
    spectra = stft(samples.T, nperseg=frame, return_onesided=False, boundary=None, padded=False)[2] * frame / 2
    return np.fft.fftshift(spectra, 1)[:, 1:].swapaxes(0, 1)


def write_sigmf(stem, data, captures=({},), **header):
    stem.with_suffix(".sigmf-data").write_bytes(data if isinstance(data, bytes) else data.tobytes())
    header = {"datatype": "cf32_le", "sample_rate": 1e6, "num_channels": 4, "version": "1.2.0"} | header
    meta = {
        "global": {key if ":" in key else f"core:{key}": value for key, value in header.items()},
        "captures": [{"core:sample_start": 0, "core:frequency": 1e9} | capture for capture in captures],
        "annotations": [],
    }
    stem.with_suffix(".sigmf-meta").write_text(json.dumps(meta))
    return stem.with_suffix(".sigmf-meta")
