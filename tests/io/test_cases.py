"""Files as people bring them, from the folder of cases beside the test data."""

import numpy as np
import pytest

import torchcream as tc

S = "--spacing 0.134907"
FILES = {
    "sparse_combiner.mat": [25],
    "nested_combiner.mat": [25],
    "linked_combiner.h5": [25],
    "unsigned_pairs.h5": [25],
    "imaginary_first.h5": [25],
    f"octave_covariances.h5 {S} --carrier 1.015e9 --bandwidth 4e7 --snapshot-count 40": [25],
    f"octave_covariances.h5 {S} --carrier 1.015GHz --bandwidth 40M --snapshot-count 40"
    " --variable covariances=covariances/value": [25],
    "with_a_string.mat": [25],
    "nested.mat": [25],
    "cells.mat": [25],
    "attributes.h5": [25],
    f"two_recordings.sigmf {S}": [25, -40],
    f"two_recordings.sigmf {S} --recording two": [-40],
    f"two_recordings.sigmf {S} --recording 0": [25],
    f"headers.sigmf-meta {S}": [25],
    "geometry.sigmf-meta": [25],
    f"calibration_segment.sigmf-meta {S}": [25],
    f"collection.sigmf {S}": [25],
    f"opposite_sign.sigmf-meta {S} --conjugate": [50],
    "line8.flac --spacing 2cm": [25],
    "coupled.npz --calibration admittance.y8p": [50],
    "coupled.npz --calibration option_order.s8p": [50],
    "coupled.npz --calibration information.ts": [50],
    "ring8.npz --positions tab_in_a_name.csv": [40],
}
FORMATS = {
    **dict.fromkeys(("offset", "global_index", "real_phase", "subset", "second_half.sigmf-meta"), (25,)),
    **dict.fromkeys(("other_attr.h5", "latin1_name.h5", "userblock1024.h5", "header70.mat"), (25,)),
    "vds_same_file.h5": [25],
    "regeometry.sigmf-meta": [25, 25],
    "takes.sigmf": [25, -40],
    "piped.flac --spacing 4cm": [25],
}
SIGNALS = {
    "clean_talker.wav --spacing 0.02": [40],
    "two_talkers_on_wide_line.wav --spacing 0.25": [-88, 5],
    "carrier_recording.sigmf-meta --positions ring5.csv": [30],
    "two_carriers_recording.sigmf-meta --positions ring5.csv --sources 2": [30, 100],
    "tone_at_the_carrier.sigmf-meta --positions ring5_wide.csv": [120],
    "five_sources_on_eight.npz --sources 5": [-80, -45, -10, 20, 55],
    "two_coherent_tones.npz --sources 2": [10, 20],
    "diffuse_noise.npz": [40],
    "transposed_square.npz --axes MTP": [20],
    "tilted_square.npz --elevation 0 0": [60],
}


@pytest.fixture
def cases(data):
    if not (data.parent / "cases").is_dir():
        pytest.skip(f"no folder of cases beside {data}")
    return data.parent / "cases"


def estimate(cli, folder, line, **options):
    return cli("estimate", *(folder / word if (folder / word).exists() else word for word in line.split()), **options)


@pytest.mark.parametrize("line", FILES)
def test_each_file_gives_its_source(cli, cases, line):
    captures = estimate(cli, cases / "files", f"{line} --json").captures
    assert [capture["azimuth_deg"] for capture in captures] == [pytest.approx([one], abs=0.25) for one in FILES[line]]


@pytest.mark.parametrize("line", FORMATS)
def test_each_format_gives_its_source(cli, cases, line):
    captures = estimate(cli, cases / "formats", f"{line} --json").captures
    assert [capture["azimuth_deg"] for capture in captures] == [pytest.approx([one], abs=0.25) for one in FORMATS[line]]


def test_each_touchstone_file_gives_its_impedances(cases):
    truth = np.load(cases / "formats/touchstone/truth.npz")
    paths = [path for path in (cases / "formats/touchstone").iterdir() if path.suffix != ".npz"]
    assert paths
    for path in paths:
        impedance = truth["z4" if path.suffix == ".s4p" else "z2"]
        expected = 50 * np.linalg.inv(impedance + 50 * np.eye(len(impedance)))
        matrix = tc.load_touchstone(path, 0.1 * np.arange(len(impedance))).matrix[0].numpy() @ [1, 1j]
        np.testing.assert_allclose(matrix, expected, atol=1e-9, err_msg=path.name)


@pytest.mark.parametrize("line", SIGNALS)
def test_each_signal_gives_its_sources(cli, cases, line):
    (capture,) = estimate(cli, cases / "signals", f"{line} --json").captures
    assert capture["azimuth_deg"] == pytest.approx(SIGNALS[line], abs=0.5)


def signal(cli, cases, line):
    return estimate(cli, cases / "signals", f"{line} --json").captures


def test_channel_phases_make_no_ghosts(cli, cases):
    captures = signal(cli, cases, "receiver_phases.npz")
    assert len(captures) == 6
    for capture in captures:
        assert capture["azimuth_deg"] == pytest.approx([20], abs=min(3, 3 * capture["azimuth_std_deg"][0]))


def test_a_loud_bin_gives_a_direction_that_holds_a_source(cli, cases):
    (capture,) = signal(cli, cases, "loud_bin.npz --sources 1")
    assert capture["azimuth_deg"] in (pytest.approx([20], abs=0.5), pytest.approx([-40], abs=0.5))


def test_an_echo_does_not_move_its_source(cli, cases):
    (capture,) = signal(cli, cases, "ring_with_echo.npz")
    assert capture["azimuth_deg"] in (pytest.approx([-28.7], abs=1), pytest.approx([-89.4, -28.7], abs=1.5))


def test_the_other_end_of_a_line_is_named_as_an_alias(cli, cases):
    (capture,) = signal(cli, cases, "endfire_half_wave.npz")
    assert capture["azimuth_deg"] == pytest.approx([90], abs=1.5) and "alias" in " ".join(capture["warnings"])
    assert capture["grating_deg"][0][0][0] == pytest.approx(-90, abs=1.5)


def test_a_wrong_speed_is_named(cli, cases):
    (capture,) = signal(cli, cases, "wrong_speed_line.npz")
    assert "no real direction fits" in " ".join(capture["warnings"]) and not any(capture["reliable"])


def test_exchanged_axes_leave_nothing_reliable(cli, cases):
    (capture,) = signal(cli, cases, "transposed_square.npz")
    assert "--axes" in " ".join(capture["warnings"]) and not any(capture["reliable"])


def test_a_near_source_is_one_source(cli, cases):
    (capture,) = signal(cli, cases, "near_source.npz")
    assert capture["azimuth_deg"] + capture["elevation_deg"] == pytest.approx([25, 10], abs=0.2)
    assert capture["range_m"] == pytest.approx([0.2], rel=0.02)


def test_the_start_of_a_ping_gives_its_direction_before_the_echoes_come(cli, cases):
    line = "pool_ping.npz --start 10.08ms --duration 0.5ms --sources 1 --json"
    (capture,) = estimate(cli, cases / "scenes", line).captures
    assert capture["azimuth_deg"] + np.abs(capture["elevation_deg"]).tolist() == pytest.approx([49.3, 10], abs=1)


def test_row_numbers_are_not_taken_for_metres(cli, cases):
    assert "row numbers" in estimate(cli, cases / "files", "ring8.npz --positions numbered_rows.csv", status=2).err


def test_a_moving_source_is_followed(cli, cases):
    captures = estimate(cli, cases / "signals", "moving_source.npz --window 5 --hop 20 --sources 1 --json").captures
    assert [capture["time_s"] for capture in captures] == [2.5 + 20 * hop for hop in range(10)]
    for capture in captures:
        assert capture["azimuth_deg"] == pytest.approx([10 + 40 * capture["time_s"] / 200], abs=0.5)
