import io
import json
import zipfile

import h5py
import numpy as np
import pytest
import soundfile
import torch
from scipy.io import savemat

import torchcream as tc


def angles(path, **options):
    return tc.estimate(tc.load_capture(path, **options), 2).azimuth_deg.numpy()


@pytest.fixture(scope="module")
def expected(clean):
    return tc.estimate(tc.Capture(**clean), 2).azimuth_deg.numpy()


def write_hdf5(path, arrays):
    with h5py.File(path, "w") as file:
        for name, values in arrays.items():
            file[f"run/{name}"] = values


def write_matlab_73(path, arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in arrays.items():
            values = np.atleast_2d(values).T
            if np.iscomplexobj(values):
                values = np.rec.fromarrays([values.real, values.imag], names="real,imag")
            file.create_dataset(name, data=values).attrs["MATLAB_class"] = np.bytes_("double")
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


WRITERS = {
    "a.npz": lambda path, arrays: np.savez(path, **arrays),
    "rows.mat": savemat,
    "columns.mat": lambda path, arrays: savemat(path, arrays, oned_as="column", do_compression=True),
    "struct.mat": lambda path, arrays: savemat(path, {"capture": arrays}),
    "new.mat": write_matlab_73,
    "a.h5": write_hdf5,
}


def pairs(values):
    return np.stack([values.real, values.imag], -1)


def guarded(y, f, p):
    return np.pad(y, ((1, 2), (0, 0), (0, 0))), np.r_[f[0] - 1e9, f, f[-1] + 1e8, f[-1] + 2e8], p


VARIATIONS = {
    "MATLAB's order": lambda y, f, p: (y.transpose(1, 2, 0), f, p),
    "reversed axes": lambda y, f, p: (y.T, f, p),
    "I/Q": lambda y, f, p: (pairs(y), f, p),
    "integer I/Q": lambda y, f, p: (np.round(4000 * pairs(y)).astype(">i2"), f, p),
    "unsigned I/Q": lambda y, f, p: (np.round(4000 * pairs(y) + 2**15).astype("u2"), f, p),
    "big-endian": lambda y, f, p: (y.astype(">c16"), f.astype(">f8"), p.astype(">f8")),
    "descending": lambda y, f, p: (y[::-1], f[::-1], p),
    "tiny": lambda y, f, p: ((1e-20 * y).astype("c8"), f, p),
    "huge": lambda y, f, p: ((1e20 * y).astype("c8"), f, p),
    "past single precision": lambda y, f, p: (1e-60 * y, f, p),
    "guard subcarriers": guarded,
    "positions in columns": lambda y, f, p: (y, f, np.stack([0 * p, p, 0 * p])),
}


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("order", [(0, 1, 2), (1, 2, 0)])
def test_every_container_gives_the_same_angles(clean, expected, tmp_path, name, order):
    WRITERS[name](tmp_path / name, clean | {"snapshots": clean["snapshots"].transpose(order)})
    np.testing.assert_array_equal(angles(tmp_path / name), expected)


@pytest.mark.parametrize("name", VARIATIONS)
def test_every_variation_gives_the_same_angles(clean, expected, tmp_path, name):
    np.savez(tmp_path / "a.npz", **dict(zip(clean, VARIATIONS[name](*clean.values()), strict=True)))
    np.testing.assert_allclose(angles(tmp_path / "a.npz"), expected, atol=1e-4)


def test_one_subcarrier_as_a_matrix(clean, tmp_path):
    savemat(
        tmp_path / "a.mat", clean | {"snapshots": clean["snapshots"][2], "frequencies_hz": clean["frequencies_hz"][2]}
    )
    np.testing.assert_allclose(angles(tmp_path / "a.mat"), [-25, 31], atol=0.1)


def test_options_supply_what_a_file_lacks(clean, expected, tmp_path):
    np.save(tmp_path / "a.npy", clean["snapshots"].conj().transpose(2, 1, 0))
    options = {"spacing_m": clean["positions_m"][1], "carrier_hz": 300e9, "bandwidth_hz": 30e9, "conjugate": True}
    np.testing.assert_allclose(angles(tmp_path / "a.npy", axes="TPM", **options), expected, atol=1e-9)
    np.savez(tmp_path / "a.npz", Y=clean["snapshots"], f=clean["frequencies_hz"] - 300e9)
    options = {
        "positions_m": clean["positions_m"],
        "carrier_hz": 300e9,
        "variables": {"snapshots": "Y", "frequencies_hz": "f"},
    }
    np.testing.assert_allclose(angles(tmp_path / "a.npz", **options), expected, atol=1e-9)
    assert len(tc.load_capture(tmp_path / "a.npz", band_hz=(300e9, 400e9), **options).snapshots) == 3


def test_ambiguous_axes_name_the_flag(clean, tmp_path):
    savemat(tmp_path / "a.mat", clean | {"snapshots": clean["snapshots"][..., :12].transpose(1, 2, 0)})
    with pytest.raises(tc.CaptureError, match="--axes"):
        tc.load_capture(tmp_path / "a.mat")
    np.testing.assert_allclose(angles(tmp_path / "a.mat", axes="PTM"), [-25, 31], atol=0.1)


def test_covariances_stand_in_for_snapshots(clean, tmp_path):
    snapshots = clean["snapshots"]
    covariances = (snapshots @ snapshots.conj().transpose(0, 2, 1) / 20).transpose(1, 2, 0)
    savemat(
        tmp_path / "a.mat",
        {k: clean[k] for k in ("frequencies_hz", "positions_m")} | {"covariances": covariances, "snapshot_count": 20.0},
    )
    found, expected = tc.estimate(tc.load_capture(tmp_path / "a.mat")), tc.estimate(tc.Capture(**clean))
    torch.testing.assert_close(found.azimuth_deg, expected.azimuth_deg, rtol=0, atol=1e-5)
    torch.testing.assert_close(found.azimuth_std_deg, expected.azimuth_std_deg, rtol=1e-3, atol=0)


@pytest.mark.parametrize("level", [0, 0.01])
def test_a_dead_channel_is_named_and_left_out(clean, level):
    snapshots = np.stack([clean["snapshots"]] * 2)
    snapshots[1, :, 4] = level * np.random.default_rng(0).normal(size=(6, 20))
    with pytest.warns(tc.TorchcreamWarning, match="channel 4 .* dead in capture 1"):
        found = tc.estimate(tc.Capture(**clean | {"snapshots": snapshots}))
    np.testing.assert_allclose(found.azimuth_deg, [[-25, 31]] * 2, atol=0.03)
    assert not found.mismatch.any()


def test_the_size_limit_is_read_from_the_header(tmp_path):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<c8", "fortran_order": False, "shape": (10**4,) * 3})
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        archive.writestr("snapshots.npy", header.getvalue())
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("snapshots", (10**4,) * 3, "c8", chunks=True)
    for name in ("a.npz", "a.h5"):
        with pytest.raises(tc.FileError, match="size limit"):
            tc.load_capture(tmp_path / name)


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("share", [0, 0.01, 0.5, 0.98])
def test_a_truncated_file_is_refused(clean, tmp_path, name, share):
    WRITERS[name](tmp_path / name, clean)
    whole = (tmp_path / name).read_bytes()
    (tmp_path / name).write_bytes(whole[: int(share * len(whole))])
    with pytest.raises(tc.TorchcreamError, match=r"truncated|empty|has no"):
        tc.load_capture(tmp_path / name)


@pytest.mark.parametrize("name", ["a.npz", "a.mat"])
def test_a_saved_capture_comes_back_whole(tmp_path, name):
    model = tc.make_array(shape="rectangle", elements=8, rows=2, subcarriers=8, rf_chains=4)
    capture = tc.simulate(model, tc.Scene(snapshots=8, elevation_range_deg=(0, 30)), trials=2).capture(model)
    tc.save_capture(tmp_path / name, capture)
    torch.testing.assert_close(vars(tc.load_capture(tmp_path / name)), vars(capture), rtol=0, atol=0)


def plane_wave(rate_hz, carrier_hz, delays_s):
    """(time, channels) noise that reaches each channel earlier by its delay."""
    random = np.random.default_rng(0)
    spectrum = random.normal(size=(8192, 2)) @ [1, 1j]
    frequencies_hz = carrier_hz + np.fft.fftfreq(8192, 1 / rate_hz)
    samples = np.fft.ifft(spectrum[:, None] * np.exp(2j * np.pi * np.outer(frequencies_hz, delays_s)), axis=0)
    return 5 * samples + 0.01 * random.normal(size=(*samples.shape, 2)) @ [1, 1j]


def test_wav(tmp_path):
    soundfile.write(tmp_path / "a.wav", plane_wave(16e3, 0, 0.03 * np.arange(6) * 0.5 / 343).real, 16000)
    found = tc.estimate(tc.load_capture(tmp_path / "a.wav", spacing_m=0.03, band_hz=(500, 5000)), 1)
    assert found.azimuth_deg.item() == pytest.approx(30, abs=0.1)


@pytest.mark.parametrize("suffix", ["sigmf-meta", "sigmf-data"])
@pytest.mark.parametrize("datatype", ["cf32_le", "ci16_le"])
def test_sigmf(tmp_path, suffix, datatype):
    samples = pairs(plane_wave(100e6, 1e9, 0.14 * np.arange(4) * -0.5 / 299_792_458))
    (samples.astype("<f4") if datatype == "cf32_le" else (2e4 * samples).astype("<i2")).tofile(
        tmp_path / "a.sigmf-data"
    )
    header = {"core:datatype": datatype, "core:sample_rate": 100e6, "core:num_channels": 4, "core:version": "1.0.0"}
    meta = {"global": header, "captures": [{"core:sample_start": 0, "core:frequency": 1e9}], "annotations": []}
    (tmp_path / "a.sigmf-meta").write_text(json.dumps(meta))
    found = tc.estimate(tc.load_capture(tmp_path / f"a.{suffix}", spacing_m=0.14))
    assert found.azimuth_deg.item() == pytest.approx(-30, abs=0.1)
