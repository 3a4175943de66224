"""What a user knows of the scene, from the flag to the result. Each case is wrong, or different, without its flag."""

import numpy as np
import pytest
import torch

import torchcream as tc
from torchcream.model.geometry import circle_positions

HZ, LINE = [0.99e9, 1e9], 0.14 * np.arange(8)


def write(name, positions, *angles_deg, range_m=None, level=1.0, jammer_deg=None, seed=0):
    """One source at 20 dB, and perhaps a jammer that is 10 dB stronger."""
    model, generator = tc.ArrayModel(positions, HZ), torch.Generator().manual_seed(seed)
    signal, jamming, noise = (torch.randn(2, n, 400, dtype=torch.cdouble, generator=generator) for n in (1, 1, 8))
    snapshots = level * model.steering(*angles_deg, range_m=range_m) @ signal + 0.035 * noise
    if jammer_deg is not None:
        snapshots = snapshots + 3 * model.steering(jammer_deg) @ jamming
    tc.save_capture(name, tc.Capture(snapshots, HZ, positions))


def found(cli, *flags):
    return cli("estimate", "a.npz", "--json", *flags).captures[0]


def test_measured_noise_takes_a_jammer_away(cli):
    write("a.npz", LINE, 20, jammer_deg=-30)
    write("quiet.npz", LINE, 20, level=0, jammer_deg=-30, seed=1)
    assert found(cli)["azimuth_deg"] == pytest.approx([-30, 20], abs=0.1)
    assert found(cli, "--noise", "quiet.npz")["azimuth_deg"] == pytest.approx([20], abs=0.1)


def test_a_field_of_view_chooses_the_side_and_the_source(cli):
    write("a.npz", LINE, 150)
    assert found(cli)["azimuth_deg"] == pytest.approx([30], abs=0.1)
    assert found(cli, "--field-of-view", 90, -90)["azimuth_deg"] == pytest.approx([150], abs=0.1)
    outside = found(cli, "--field-of-view", -60, 0, "--sources", 1)
    assert outside["reliable"] == [False] and outside["warnings"]


def test_elevations_choose_the_side_of_a_ring(cli):
    write("a.npz", circle_positions(8, 0.13), 70, -35)
    assert found(cli)["elevation_deg"] == pytest.approx([35], abs=0.3)
    assert found(cli, "--elevation", -90, 0)["elevation_deg"] == pytest.approx([-35], abs=0.3)


def test_the_wavefront_can_be_forced_either_way(cli):
    write("a.npz", LINE, 20, range_m=3)
    assert found(cli)["range_m"] == pytest.approx([3], rel=0.03)
    assert set(found(cli, "--far-field")["range_m"]) == {None}
    assert found(cli, "--method", "bsc", "--sources", 1)["range_m"] == [None]
    assert found(cli, "--method", "bsc", "--sources", 1, "--near-field")["range_m"] == pytest.approx([3], rel=0.03)
