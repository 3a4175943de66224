"""SigMF streams that make one array, and bare samples."""

import json
import resource
import warnings
from contextlib import contextmanager, suppress

import numpy as np
import psutil
import pytest
import soundfile
from recordings import IQ, RADIO, SOUND, by_scipy, snapshots, write_sigmf

import torchcream as tc
from torchcream.io import subcarriers

LINE = [{"point": [0, 0.1 * n, 0]} for n in range(6)]


def write_stream(folder, channel, data, captures=({},), stem="ch", **header):
    header |= {"num_channels": 1, "spatial:channel_index": channel}
    return write_sigmf(folder / f"{stem}{channel}", data, captures, **header)


@pytest.mark.parametrize("way", ["offset", "offset alone", "global_index"])
def test_streams_that_start_apart_are_aligned(tmp_path, way):
    for channel, late in enumerate((3, 0, 9, 5)):
        capture = {"offset": {"core:sample_start": late}, "global_index": {"core:global_index": 10**12 + late}}
        header = {"offset": late} if "offset" in way else {}
        write_stream(tmp_path, channel, IQ[late : 900 + late, channel], [capture.get(way, {})], **header)
    np.testing.assert_allclose(snapshots(tmp_path, **RADIO), by_scipy(IQ[9:900]), atol=1e-4)


def test_samples_that_one_stream_lost_are_left_out_of_all(tmp_path):
    for channel, (first, end) in enumerate([(100, 130), (500, 507), (120, 150), (800, 800)]):
        kept = np.delete(IQ[:, channel], slice(first, end))
        write_stream(tmp_path, channel, kept, [{}, {"core:sample_start": first, "core:global_index": end}])
    expected = by_scipy(np.delete(IQ, np.r_[100:150, 500:507], 0))
    np.testing.assert_allclose(snapshots(tmp_path, **RADIO), expected, atol=1e-4)


def test_streams_without_a_common_instant_are_refused(tmp_path):
    for channel in range(2):
        write_stream(tmp_path, channel, IQ[:, channel], [{"core:global_index": 5000 * channel}])
    with pytest.raises(tc.FileError, match="same instants"):
        tc.load_capture(tmp_path, **RADIO)


def test_clocks_that_disagree_bring_a_warning(tmp_path):
    for channel, digits in enumerate(("", ".0000030")):
        write_stream(tmp_path, channel, IQ[:, channel], [{"core:datetime": f"2026-01-01T00:00:00{digits}Z"}])
    with pytest.warns(tc.TorchcreamWarning, match="differ by 3 samples"):
        tc.load_capture(tmp_path, **RADIO)


def test_a_phase_offset_of_real_samples_is_undone(tmp_path):
    for channel, phase_deg in enumerate((0, 40, -110)):
        tone = np.cos(2 * np.pi * 10 / 64 * np.arange(640) + np.radians(phase_deg)).astype("f4")
        write_stream(tmp_path, channel, tone, [{"spatial:phase_offset": phase_deg}], datatype="rf32_le")
    np.testing.assert_allclose(snapshots(tmp_path, **RADIO)[9], 16, atol=1e-4)


def test_each_geometry_is_a_recording_though_one_stream_alone_moves(tmp_path):
    write_stream(tmp_path, 0, IQ[:, 0], [{"spatial:element_geometry": LINE[:1]}])
    moved = {"core:sample_start": 600, "spatial:element_geometry": LINE[2:3]}
    write_stream(tmp_path, 1, IQ[:, 1], [{"spatial:element_geometry": LINE[1:2]}, moved])
    for name, y_m, part in (("ch0#1", 0.1, slice(600)), ("ch0#2", 0.2, slice(600, None))):
        capture = tc.load_capture(tmp_path, recording=name)
        assert capture.positions_m[:, 1].tolist() == [0, y_m]
        np.testing.assert_allclose(capture.snapshots, by_scipy(IQ[part, :2]), atol=1e-4)


@pytest.mark.parametrize("options", [{}, {"spacing_m": 0.1}, {"positions_m": 0.1 * np.arange(6)}])
def test_some_channels_keep_their_places_in_the_array(tmp_path, options):
    geometry = {} if options else {"spatial:element_geometry": [*LINE[:5], {"unknown": True}]}
    for column, channel in enumerate((0, 1, 4)):
        write_stream(tmp_path, channel, IQ[:, column], [geometry])
    np.testing.assert_allclose(tc.load_capture(tmp_path, **options).positions_m[:, 1], [0, 0.1, 0.4])


def test_channels_that_repeat_are_takes(tmp_path):
    for take, data in (("a", IQ[:500]), ("b", IQ[500:])):
        for channel in range(4):
            write_stream(tmp_path, channel, data[:, channel], stem=take)
    np.testing.assert_allclose(snapshots(tmp_path, **RADIO, recording="b0"), by_scipy(IQ[500:]), atol=1e-4)
    (tmp_path / "a2.sigmf-meta").unlink()
    with pytest.raises(tc.FileError, match="cannot be told apart"):
        tc.load_capture(tmp_path, **RADIO)


@contextmanager
def room_for_files(count):
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (psutil.Process().num_fds() + count, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)


def test_an_array_may_have_more_files_than_can_be_open(tmp_path):
    (tmp_path / "wav").mkdir()
    for channel in range(64):
        write_stream(tmp_path, channel, IQ[:, channel % 4])
        soundfile.write(tmp_path / "wav" / f"{channel}.wav", SOUND[:, channel % 4], 16000, "FLOAT")
    streams = [[f"ch{channel}", ""] for channel in range(64)]
    (tmp_path / "a.sigmf-collection").write_text(json.dumps({"collection": {"core:streams": streams}}))
    with room_for_files(20):
        np.testing.assert_allclose(snapshots(tmp_path, **RADIO), by_scipy(np.tile(IQ, 16)), atol=1e-4)
        found = snapshots(tmp_path / "wav", spacing_m=0.02, frame=64)
    np.testing.assert_allclose(found, by_scipy(np.tile(SOUND, 16))[32:], atol=1e-4)


@pytest.mark.parametrize("name", ["one", "folder", "list"])
def test_bare_samples_in_one_file_or_one_for_each_channel(tmp_path, name):
    (tmp_path / "folder").mkdir()
    rounded = np.round(20 * IQ)
    rounded.view("f4").astype("<i2").tofile(tmp_path / "one")
    files = [tmp_path / "folder" / f"rx{number}.cfile" for number in (8, 9, 10, 11)]
    for file, channel in zip(files, rounded.T, strict=True):
        channel.tofile(file)
    options = {"raw": "ci16_le", "raw_channels": 4} if name == "one" else {"raw": "cf32_le"}
    found = snapshots(files if name == "list" else tmp_path / name, **RADIO, rate_hz=1e6, carrier_hz=1e9, **options)
    np.testing.assert_allclose(found, by_scipy(rounded), atol=2e-3)


def test_bare_samples_on_the_command_line(cli):
    wave = IQ[:, :1] * np.exp(1j * np.pi * np.arange(4) * np.sin(np.radians(25))) + 0.01 * IQ[::-1]
    for channel in range(4):
        wave[:, channel].astype("c8").tofile(f"ch{channel}.bin")
    words = [*(f"ch{channel}.bin" for channel in range(4)), "--carrier", "1GHz", "--spacing", "0.5lambda"]
    assert "--raw" in cli("estimate", *words, status=2).err
    assert "--rate" in cli("estimate", *words, "--raw", "cf32_le", status=2).err
    assert "SigMF data type" in cli("estimate", *words, "--raw", "float", status=2).err
    words += ["--raw", "cf32_le", "--rate", "1M"]
    assert cli("estimate", *words, "--json").captures[0]["azimuth_deg"] == pytest.approx([25], abs=0.1)


def write_bare(path, dtype, level):
    values = level * np.random.default_rng(0).normal(size=8000)
    if np.dtype(dtype).kind != "f":
        limits = np.iinfo(dtype)
        values = (values + (limits.min + limits.max + 1) / 2).round().clip(limits.min, limits.max)
    values.astype(dtype).tofile(path)
    return path


@pytest.mark.parametrize(
    ("dtype", "level", "given", "likely"),
    [
        ("<f4", 0.01, "ci16_le", "cf32_le"),
        ("<f4", 300, "cu8", "cf32_le"),
        ("<f4", 1, "cf32_be", "cf32_le"),
        ("<f8", 1, "cf32_le", "cf64_le"),
        ("<i2", 20, "cf32_le", "ci16_le"),
        ("<i2", 2000, "cf32_le", "ci16_le"),
        ("<i2", 15000, "cf32_le", "integers"),
        (">i2", 2000, "ci16_le", "ci16_be"),
        ("u1", 10, "ci8", "cu8"),
        ("i1", 10, "cu8", "ci8"),
    ],
)
def test_a_wrong_type_of_bare_samples_is_named(tmp_path, dtype, level, given, likely):
    path = write_bare(tmp_path / "a.bin", dtype, level)
    # Some wrong types end in an error too.
    with pytest.warns(tc.TorchcreamWarning, match=f"{given} is probably wrong.*{likely}"), suppress(tc.CaptureError):
        tc.load_capture(path, **RADIO, rate_hz=1e6, carrier_hz=1e9, raw=given, raw_channels=4)


@pytest.mark.parametrize(
    ("dtype", "given", "levels"),
    [
        ("<f4", "cf32_le", [1e-12, 1, 1e9]),
        (">f8", "cf64_be", [1e-12, 1e9]),
        ("<i2", "ci16_le", [0.3, 100, 1e4, 3e4]),
        ("u1", "cu8", [0.3, 20, 60, 200]),
        ("i1", "ci8", [0.3, 20, 60, 200]),
    ],
)
def test_the_right_type_is_not_doubted_however_faint_or_clipped(tmp_path, dtype, given, levels):
    for level in levels:
        path = write_bare(tmp_path / "a.bin", dtype, level)
        with warnings.catch_warnings(action="error"):
            assert snapshots(path, **RADIO, rate_hz=1e6, carrier_hz=1e9, raw=given, raw_channels=4).any()


@pytest.mark.parametrize(("dtype", "given", "likely"), [("<i2", "cf32_le", "ci16_le"), ("<f4", "ci16_le", "cf32_le")])
def test_the_command_tells_of_a_wrong_type_whether_or_not_it_fails(cli, dtype, given, likely):
    words = [write_bare("a.bin", dtype, 100), "--raw", given, "--raw-channels", 4, "--rate", "1M", "--carrier", "1G"]
    done = cli("estimate", *words, "--spacing", 0.1, "--method", "capon", status=2 if given == "cf32_le" else 0)
    assert f"look like {likely}" in done.err.splitlines()[0]


def test_windows_are_printed_as_they_finish_and_condensing_changes_no_angle(cli, tmp_path, monkeypatch, capsys):
    noise = np.random.default_rng(1).normal(size=(30000, 5, 2)) @ [1, 1j]
    wave = noise[:, 4:] * np.exp(0.93j * np.pi * np.arange(4) * np.sin(np.radians(25))) + 0.1 * noise[:, :4]
    path = write_sigmf(tmp_path / "a", wave.astype("c8"))
    whole = tc.estimate(tc.load_capture(path, **RADIO, window_s=0.01), 1).azimuth_deg[:, 0]
    seen, condense = [], subcarriers.condense
    monkeypatch.setattr(subcarriers, "_PART_VALUES", 1)
    monkeypatch.setattr(
        subcarriers, "condense", lambda blocks: seen.append(capsys.readouterr().out) or condense(blocks)
    )
    for flags, separator, column in ((["--csv"], ",", 6), ([], None, 4)):
        seen.clear()
        seen.append(cli("estimate", path, "--spacing", 0.14, "--window", "10ms", "--sources", 1, *flags).out)
        rows = [
            [line.split(separator) for line in text.splitlines() if "25." in line or "24." in line] for text in seen
        ]
        assert rows[0] == [] and [float(row[column]) for (row,) in rows[1:]] == pytest.approx(whole, abs=1e-3)
