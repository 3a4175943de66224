"""Files as people bring them, from the folder of cases beside the test data."""

import pytest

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
SIGNALS = {
    "clean_talker.wav --spacing 0.02": [40],
    "two_talkers_on_wide_line.wav --spacing 0.25": [-88, 5],
    "carrier_recording.sigmf-meta --positions ring5.csv --sources 1": [30],
    "tone_at_the_carrier.sigmf-meta --positions ring5_wide.csv --sources 1": [120],
}


@pytest.fixture
def cases(data):
    if not (data.parent / "cases").is_dir():
        pytest.skip(f"no folder of cases beside {data}")
    return data.parent / "cases"


def estimate(cli, folder, line, **options):
    return cli("estimate", *(folder / word if (folder / word).is_file() else word for word in line.split()), **options)


@pytest.mark.parametrize("line", FILES)
def test_each_file_gives_its_source(cli, cases, line):
    captures = estimate(cli, cases / "files", f"{line} --json").captures
    assert [capture["azimuth_deg"] for capture in captures] == [pytest.approx([one], abs=0.25) for one in FILES[line]]


@pytest.mark.parametrize("line", SIGNALS)
def test_the_frame_neither_adds_a_source_nor_loses_one(cli, cases, line):
    (capture,) = estimate(cli, cases / "signals", f"{line} --json").captures
    assert capture["azimuth_deg"] == pytest.approx(SIGNALS[line], abs=0.5)


def test_row_numbers_are_not_taken_for_metres(cli, cases):
    assert "row numbers" in estimate(cli, cases / "files", "ring8.npz --positions numbered_rows.csv", status=2).err


def test_a_moving_source_is_followed(cli, cases):
    captures = estimate(cli, cases / "signals", "moving_source.npz --window 5 --hop 20 --sources 1 --json").captures
    assert [capture["time_s"] for capture in captures] == [2.5 + 20 * hop for hop in range(10)]
    for capture in captures:
        assert capture["azimuth_deg"] == pytest.approx([10 + 40 * capture["time_s"] / 200], abs=0.5)
