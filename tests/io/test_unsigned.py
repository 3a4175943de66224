"""Unsigned samples get the zero that they were written with, in every reader."""

import json

import h5py
import numpy as np
import pytest
import soundfile

import torchcream as tc

RADIO = {"spacing_m": 0.06, "carrier_hz": 2.4e9}


def received(seed, noise):
    """(time, channel, I and Q) of a source that is far stronger than half a step."""
    random = np.random.default_rng(seed)
    wave = (random.normal(size=(4000, 1, 2)) @ [1, 1j]) * np.exp(0.4j * np.arange(4))
    return 20 * np.stack([wave.real, wave.imag], -1) + noise * random.normal(size=(4000, 4, 2))


def sigmf(stem, pairs):
    kind = f"c{pairs.dtype.kind}{8 * pairs.itemsize}_le"
    header = {"core:datatype": kind, "core:sample_rate": 1e6, "core:num_channels": pairs.shape[1]}
    pairs.tofile(f"{stem}.sigmf-data")
    stem.with_suffix(".sigmf-meta").write_text(json.dumps({"global": header}))
    return stem.with_suffix(".sigmf-meta")


def read(form, folder, pairs):
    path, options = folder / "a.npy", {"rate_hz": 1e6}
    if form == "sigmf":
        path = sigmf(folder / "a", pairs)
    elif form == "channels":
        path = [sigmf(folder / f"ch{number}", pairs[:, number, None]) for number in range(4)]
    elif form == "compound":
        path = folder / "a.h5"
        with h5py.File(path, "w") as file:
            file["samples"] = pairs.view([("i", pairs.dtype), ("q", pairs.dtype)])[..., 0]
    elif form == "snapshots":
        np.save(path, pairs.reshape(20, 200, 4, 2).swapaxes(1, 2))
        options = {"bandwidth_hz": 1e6, "axes": "MPT"}
    else:
        np.save(path, pairs)
    return tc.load_capture(path, **RADIO, **options).snapshots


@pytest.mark.parametrize("form", ["sigmf", "channels", "compound", "snapshots", "pairs"])
@pytest.mark.parametrize(("stored", "zero"), [("u1", 127.5), ("u1", 128), ("<u2", 32767.5), ("<u2", 32768)])
def test_the_zero_comes_from_the_data(tmp_path, form, stored, zero):
    for seed, noise in enumerate([0.2, 2, 2]):
        codes = np.round(received(seed, noise) + zero).astype(stored)
        exact = (codes - float(zero)).astype("<f4")
        np.testing.assert_allclose(read(form, tmp_path, codes), read(form, tmp_path, exact), atol=1e-3)


@pytest.mark.parametrize("zero", [127.5, 128])
def test_unsigned_sound(tmp_path, zero):
    random = np.random.default_rng(0)
    wave = np.diff(random.normal(size=4001))
    sound = np.stack([15 * np.roll(wave, delay) for delay in range(4)], 1) + random.normal(size=(4000, 4))
    codes = np.round(sound + zero)
    np.save(tmp_path / "a.npy", codes.astype("u1"))
    soundfile.write(tmp_path / "a.wav", (256 * (codes - 128)).astype("i2"), 16000, "PCM_U8")
    soundfile.write(tmp_path / "b.wav", (codes - zero) / 128, 16000, "FLOAT")
    found, exact = (tc.load_capture(tmp_path / name, spacing_m=0.04).snapshots for name in ("a.wav", "b.wav"))
    np.testing.assert_allclose(found, exact, atol=1e-4)
    matrix = tc.load_capture(tmp_path / "a.npy", spacing_m=0.04, rate_hz=16000).snapshots
    np.testing.assert_allclose(matrix / 128, exact, atol=1e-4)
