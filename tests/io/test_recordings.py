import json
import tarfile
import tracemalloc
import zipfile

import h5py
import numpy as np
import pytest
import soundfile
import torch
from recordings import IQ, RADIO, SOUND, by_scipy, snapshots, write_sigmf
from scipy.io import savemat

import torchcream as tc
from torchcream.io import parts, subcarriers, transform


def test_blocks_give_scipys_transform_with_the_carriers_bin(tmp_path, monkeypatch):
    monkeypatch.setattr(transform, "_BLOCK_VALUES", 1000)
    capture = tc.load_capture(write_sigmf(tmp_path / "a", IQ), **RADIO)
    np.testing.assert_allclose(capture.snapshots, by_scipy(IQ), atol=1e-4)
    np.testing.assert_allclose(capture.frequencies_hz, 1e9 + 1e6 / 64 * np.arange(-31, 32), rtol=1e-15)


def test_an_offset_is_constant_in_every_bin(tmp_path):
    found = snapshots(write_sigmf(tmp_path / "a", 0 * IQ + IQ[0]), **RADIO)
    np.testing.assert_allclose(found, found[..., :1].repeat(found.shape[-1], -1), atol=1e-5)
    np.testing.assert_allclose(found[31, :, 0], 32 * IQ[0], rtol=1e-5)


def test_a_long_recording_keeps_its_covariance_and_its_mean(tmp_path, monkeypatch):
    monkeypatch.setattr(subcarriers, "_MOST_SNAPSHOT_BYTES", 1000)
    monkeypatch.setattr(transform, "_BLOCK_VALUES", 1000)
    capture, whole = tc.load_capture(write_sigmf(tmp_path / "a", IQ + IQ[0]), **RADIO), by_scipy(IQ + IQ[0])
    short = capture.snapshots.numpy()
    assert short.shape == (63, 4, 5) and capture.snapshot_count == 30
    np.testing.assert_allclose(short @ short.conj().swapaxes(1, 2), whole @ whole.conj().swapaxes(1, 2), atol=0.1)
    np.testing.assert_allclose(short.sum(-1) / 5**0.5, whole.sum(-1) / 30**0.5, atol=1e-3)


def test_memory_does_not_grow_with_a_recordings_length(tmp_path, monkeypatch):
    monkeypatch.setattr(subcarriers, "_MOST_SNAPSHOT_BYTES", 2**18)
    monkeypatch.setattr(transform, "_BLOCK_VALUES", 2**14)
    soundfile.write(tmp_path / "a.wav", np.tile(SOUND, (200, 1)), 16000, "FLOAT")
    tracemalloc.start()
    tc.load_capture(tmp_path / "a.wav", spacing_m=0.02)
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak_bytes < (tmp_path / "a.wav").stat().st_size / 4


def test_the_frame_grows_with_the_array_and_the_band_stays(tmp_path):
    soundfile.write(tmp_path / "a.wav", np.tile(SOUND, (10, 1)), 16000)
    bands = [tc.load_capture(tmp_path / "a.wav", spacing_m=pitch).frequencies_hz for pitch in (0.005, 0.02, 0.25)]
    assert [16000 / float(band[1] - band[0]) for band in bands] == [256, 1024, 2048]
    assert {(float(band[0]), float(band[-1])) for band in bands} == {(62.5, 7937.5)}


def test_channels_start_and_duration(tmp_path):
    capture = tc.load_capture(
        write_sigmf(tmp_path / "a", IQ), **RADIO, channels=[0, 2, 3], start_s=1e-4, duration_s=5e-4
    )
    np.testing.assert_allclose(capture.snapshots, by_scipy(IQ[100:600, [0, 2, 3]]), atol=1e-4)
    np.testing.assert_allclose(capture.positions_m[:, 1], [0, 0.28, 0.42])
    listed = tc.load_capture(tmp_path / "a.sigmf-meta", positions_m=[0, 0.1, 0.2], channels=range(1, 4))
    np.testing.assert_allclose(listed.positions_m[:, 1], [0, 0.1, 0.2])


def test_windows_join_across_parts_and_a_bad_one_keeps_its_place(tmp_path, monkeypatch):
    monkeypatch.setattr(subcarriers, "PART_BYTES", parts.PART_BYTES // 1000)
    spoilt = np.where(np.arange(1000)[:, None] == 10, np.nan, IQ).astype("c8")
    with pytest.warns(tc.TorchcreamWarning, match="not finite.* in capture 0"):
        capture = tc.load_capture(
            write_sigmf(tmp_path / "a", spoilt), **RADIO, window_s=3e-4, hop_s=1e-4, azimuth_deg=5
        )
    expected = [by_scipy(IQ[start : start + 300]) * (start > 10) for start in range(0, 701, 100)]
    np.testing.assert_allclose(capture.snapshots, expected, atol=1e-4)
    assert capture.azimuth_deg.tolist() == [[5]] * 8
    with pytest.raises(tc.CaptureError, match="not finite"):
        tc.load_capture(tmp_path / "a.sigmf-meta", **RADIO)


def write_samples(path):
    if path.suffix == ".mat":
        savemat(path, {"samples": SOUND, "fs": 16000})
    elif path.suffix == ".h5":
        with h5py.File(path, "w") as file:
            file.create_dataset("run/samples", data=SOUND.T).attrs["sample_rate"] = 16000
    elif path.suffix == ".npy":
        np.save(path, SOUND)
    elif path.suffix:
        soundfile.write(path, SOUND, 16000, "PCM_24")
    else:
        path.mkdir()
        for number, channel in zip((1, 2, 10, 11), SOUND.T, strict=True):
            soundfile.write(path / f"ch{number}.wav", channel, 16000, "FLOAT")


@pytest.mark.parametrize("name", ["a.flac", "a.aiff", "a.caf", "a.w64", "a.mat", "a.h5", "a.npy", "mono"])
def test_time_samples_in_every_container(tmp_path, name):
    soundfile.write(tmp_path / "a.wav", SOUND, 16000, "FLOAT")
    write_samples(tmp_path / name)
    found = tc.load_capture(tmp_path / name, spacing_m=0.02, rate_hz=16000 if name == "a.npy" else None)
    torch.testing.assert_close(
        vars(found), vars(tc.load_capture(tmp_path / "a.wav", spacing_m=0.02)), atol=1e-4, rtol=0
    )


def test_mono_files_on_the_command_line_are_one_array(cli, tmp_path):
    write_samples(tmp_path / "mono")
    for words in (["mono"], sorted((tmp_path / "mono").iterdir())):
        assert len(cli("estimate", *words, "--spacing", "2cm", "--json").captures) == 1
    soundfile.write("mono/ch12.wav", SOUND[:, 0], 8000)
    assert "differ in sample rate" in cli("estimate", "mono", "--spacing", "2cm", status=2).err


def test_an_empty_recording_is_refused(tmp_path):
    soundfile.write(tmp_path / "a.wav", SOUND[:0], 16000)
    with pytest.raises(tc.CaptureError, match="no samples"):
        tc.load_capture(tmp_path / "a.wav", spacing_m=0.02)


def test_a_panel_of_time_samples(tmp_path):
    np.savez(tmp_path / "a.npz", samples=IQ.T.reshape(2, 2, -1), rate_hz=1e6, carrier_hz=1e9)
    capture = tc.load_capture(tmp_path / "a.npz", axes="RCT", spacing_wavelengths=0.5)
    np.testing.assert_allclose(capture.snapshots, by_scipy(IQ), atol=1e-4)
    np.testing.assert_allclose(capture.positions_m / 0.149896229, [[0, 0, 0], [0, 1, 0], [0, 0, 1], [0, 1, 1]])


@pytest.mark.parametrize(
    ("datatype", "stored", "zero"),
    [("cu8", "u1", 128), ("ci8", "i1", 0), ("ci16_be", ">i2", 0), ("cu32_le", "<u4", 2**31), ("cf64_be", ">f8", 0)],
)
def test_sigmf_datatypes(tmp_path, datatype, stored, zero):
    rounded = np.round(20 * IQ)
    path = write_sigmf(tmp_path / "a", (rounded.view("f4").astype("f8") + zero).astype(stored), datatype=datatype)
    np.testing.assert_allclose(snapshots(path, **RADIO), by_scipy(rounded), atol=2e-3)


def test_sigmf_headers_trailers_offsets_and_calibration_segments(tmp_path):
    data = b"abc" + IQ[:400].tobytes() + (9 * IQ[:50]).tobytes() + b"defgh" + (1j * IQ[400:]).tobytes() + b"end"
    captures = [
        {"core:sample_start": 70, "core:header_bytes": 3},
        {"core:sample_start": 470, "spatial:calibration": {"caltype": "tone"}},
        {"core:sample_start": 520, "core:header_bytes": 5, "spatial:phase_offset": 90},
    ]
    path = write_sigmf(tmp_path / "a", data, captures, trailing_bytes=3, offset=70)
    np.testing.assert_allclose(snapshots(path, **RADIO), by_scipy(IQ), atol=1e-4)


def test_each_tuning_is_a_recording(tmp_path):
    path = write_sigmf(tmp_path / "a", IQ, [{}, {"core:sample_start": 600, "core:frequency": 9e8}])
    with pytest.raises(tc.FileError, match="a@1000000000, a@900000000"):
        tc.load_capture(path, **RADIO)
    capture = tc.load_capture(path, **RADIO, recording=1)
    np.testing.assert_allclose(capture.snapshots, by_scipy(IQ[600:]), atol=1e-4)
    assert capture.frequencies_hz[31] == 9e8


@pytest.mark.parametrize("name", ["", "a.sigmf-collection", "a.sigmf", "a.sigmf.gz", "a.sigmf.xz", "a.sigmf.zip"])
def test_a_collection_is_ordered_by_its_channel_indices(tmp_path, name):
    for stem, channel in zip("wxyz", (2, 0, 3, 1), strict=True):
        geometry = {"spatial:element_geometry": [{"point": [0, -0.1 * channel, 0]}]}
        write_sigmf(tmp_path / stem, IQ[:, channel], [geometry], num_channels=1, **{"spatial:channel_index": channel})
    streams = [{"name": stem, "hash": ""} for stem in "wxyz"]
    (tmp_path / "a.sigmf-collection").write_text(json.dumps({"collection": {"core:streams": streams}}))
    files = list(tmp_path.iterdir())
    if name.endswith(".zip"):
        with zipfile.ZipFile(tmp_path / name, "w", zipfile.ZIP_DEFLATED) as archive:
            for file in files:
                archive.write(file, f"a/{file.name}")
    elif name and not name.endswith("collection"):
        with tarfile.open(tmp_path / name, "w:" + name.removeprefix("a.sigmf").lstrip(".")) as archive:
            for file in files:
                archive.add(file, f"a/{file.name}")
    capture = tc.load_capture(tmp_path / name)
    np.testing.assert_allclose(capture.snapshots, by_scipy(IQ), atol=1e-4)
    np.testing.assert_allclose(capture.positions_m[:, 1], [0, -0.1, -0.2, -0.3])


def test_an_archive_that_the_sigmf_package_wrote(tmp_path):
    sigmffile = pytest.importorskip("sigmf.sigmffile")
    sigmffile.fromfile(str(write_sigmf(tmp_path / "a", IQ))).archive(str(tmp_path / "b.sigmf"))
    np.testing.assert_allclose(snapshots(tmp_path / "b.sigmf", **RADIO), by_scipy(IQ), atol=1e-4)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"start_s": 1}, "past the end"),
        ({"window_s": 1}, "longer than the data"),
        ({"window_s": 1e-5}, "fewer than a frame"),
        ({"hop_s": 1e-4}, "needs --window"),
        ({"channels": [0, 4]}, "no channel 4"),
        ({"channels": [1, 1]}, "each once"),
        ({"recording": "b"}, "no recording 'b'"),
        ({"band_hz": (1, 2)}, "holds no subcarrier"),
    ],
)
def test_a_part_that_is_not_there_is_refused(tmp_path, options, cause):
    with pytest.raises(tc.TorchcreamError, match=cause):
        tc.load_capture(write_sigmf(tmp_path / "a", IQ), **RADIO, **options)
