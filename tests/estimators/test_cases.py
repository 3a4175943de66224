"""Scenes as people meet them, from the folder of cases beside the test data. The count is always omitted."""

import warnings

import numpy as np
import pytest

import torchcream as tc


@pytest.fixture
def estimated(data):
    """Gives a scene's estimate, its warnings as one text, and the arrays of its file."""
    folder = data.parent / "cases" / "scenes"
    if not folder.is_dir():
        pytest.skip(f"no folder of cases beside {data}")

    def estimate(name, reading=None, **options):
        capture = tc.load_capture(folder / f"{name}.npz", **reading or {})
        with warnings.catch_warnings(record=True, action="always") as raised:
            found = tc.estimate(capture, **options)
        return found, " ".join(str(one.message) for one in raised), np.load(folder / f"{name}.npz")

    return estimate


@pytest.mark.parametrize("channel_response", [False, True])
def test_small_errors_of_the_channels_hide_no_path(estimated, channel_response):
    found, _, truth = estimated("paths_small_errors", channel_response=channel_response)
    gaps_deg = abs(found.azimuth_deg.numpy()[:, None] - truth["azimuth_deg"])
    assert (gaps_deg.min(0)[:3] < 0.5).all()
    assert (gaps_deg.min(1) < 0.5).all(), "a ghost"


def test_a_simulation_without_beam_split_splits_no_source(estimated):
    found, _, truth = estimated("carrier_phases")
    assert found.azimuth_deg.tolist() == pytest.approx(truth["azimuth_deg"], abs=0.1)


def test_a_hard_sphere_makes_no_reliable_ghost(estimated):
    found, _, _ = estimated("rigid_sphere")
    is_true = (found.azimuth_deg + 133.7).abs() < 2
    assert is_true.sum() == 1 and not found.reliable[~is_true].any()


def test_an_inverted_channel_is_named(estimated):
    found, warned, _ = estimated("infrasound_polarity")
    assert "channel 4 (counting from 0) looks inverted" in warned
    assert not (found.reliable & ((found.azimuth_deg + 24.3).abs() > 1)).any()
    assert found.sources <= 2, "the one source is split across the band"


def test_without_the_inverted_channel_the_direction_is_right(estimated):
    found, _, _ = estimated("infrasound_polarity", {"channels": [0, 1, 2, 3, 5]})
    assert found.azimuth_deg.tolist() == pytest.approx([-24.3], abs=0.5) and found.reliable.all()


@pytest.mark.parametrize("stretch", [{}, {"start_s": 0.01008, "duration_s": 5e-4}], ids=["whole", "before the echoes"])
def test_a_ping_gets_no_reliable_wrong_elevation(estimated, stretch):
    found, _, _ = estimated("pool_ping", stretch)
    assert found.azimuth_deg.tolist() == pytest.approx([49.3], abs=1.5)
    # A flat array cannot tell the side of its plane.
    assert not found.reliable or abs(found.elevation_deg.abs() - 10) < max(1, 3 * found.elevation_std_deg)


def test_each_target_is_found_in_its_range_bin(estimated):
    found, _, truth = estimated("radar_range_bins")
    assert found.azimuth_deg.tolist() == pytest.approx(np.sort(truth["azimuth_deg"]), abs=0.5) and found.reliable.all()
    power = (abs(truth["snapshots"]) ** 2).mean((1, 2))
    is_present = found.presence > 0.5
    assert (is_present.sum(0) == 1).all() and set(is_present.nonzero()[:, 0].tolist()) == set(power.argsort()[-10:])


def test_six_channels_are_found_on_five_antennas(estimated):
    found, warned, truth = estimated("many_channels")
    order = truth["azimuth_deg"].argsort()
    assert found.azimuth_deg.tolist() == pytest.approx(truth["azimuth_deg"][order], abs=0.5)
    assert found.frequency_hz.tolist() == pytest.approx(truth["carrier_hz"] + truth["offsets_hz"][order], abs=5e3)
    assert found.reliable.all() and not warned


def test_a_source_that_moves_is_one_source_with_its_drift(estimated):
    found, _, _ = estimated("drifting")
    assert found.azimuth_deg.tolist() == pytest.approx([4.02], abs=0.05)
    assert found.drift_deg.tolist() == pytest.approx([3], abs=0.1) and found.reliable.all()
