import numpy as np
import pytest
import torch
from helpers import NO_COUPLING
from scipy.integrate import quad
from torch.testing import assert_close

import torchcream as tc
from torchcream.simulation.dipoles import mutual_impedance_ohm

QUIET = tc.Scene(sources=1, snr_db=200, snapshots=2, signal="passive")


def pair_ohm(y, z):
    model = tc.ArrayModel([[0, 0, 0], [0, y, z]], [1.0], speed_mps=1.0)
    return tc.Dipoles(radius_wavelengths=1e-6).impedance_ohm(model)[0, 0].tolist()


def test_half_wave_dipoles_have_their_textbook_impedances():
    assert pair_ohm(0.5, 0) == pytest.approx([73.1 + 42.5j, -12.5 - 29.9j], abs=0.05)
    assert pair_ohm(1.0, 0)[1] == pytest.approx(4.0 + 17.7j, abs=0.06)
    assert pair_ohm(0, 0.5)[1] == pytest.approx(26.4 + 20.2j, abs=0.06)


@pytest.mark.parametrize("seed", range(3))
def test_the_closed_form_is_the_integral_of_the_near_field(seed):
    across, along, half = np.random.default_rng(seed).uniform([0.3, 0, 1], [6, 6, 2.2])

    def integrand(z):
        ends, centre = np.hypot(across, [z - half, z + half]), np.hypot(across, z)
        field = (np.exp(-1j * ends) / ends).sum() - 2 * np.cos(half) * np.exp(-1j * centre) / centre
        return 29.979j * field * np.sin(half - abs(z - along)) / np.sin(half) ** 2

    expected = quad(integrand, along - half, along + half, points=[along], complex_func=True)[0]
    assert mutual_impedance_ohm(across, along, half) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("name", ["line16", "line8_dense", "ring5", "panel4x4"])
def test_dipoles_agree_with_the_method_of_moments(data, name):
    solved = tc.SolvedArray(data / "arrays" / f"{name}.npz")
    model = solved.model()
    truth = tc.simulate(model, tc.Scene(sources=8, min_separation=0.01), solved)
    scene = tc.Scene(8, azimuth_deg=truth.azimuth_deg[0].tolist(), elevation_deg=truth.elevation_deg[0].tolist())
    # The files do not give the wires' length. The panel's are shorter than its pitch, or its rows would be joined.
    dipoles = tc.Dipoles(length_wavelengths=0.46 if name == "panel4x4" else 0.5)
    ours = tc.response_error(tc.simulate(model, scene, dipoles).response, truth.response)
    uncoupled = tc.response_error(model.steering(truth.azimuth_deg, truth.elevation_deg), truth.response)
    assert ours.mean() < 0.3 * uncoupled.mean()


def test_dipoles_that_overlap_are_refused():
    with pytest.raises(tc.OptionError, match="overlap"):
        tc.simulate(tc.make_array(shape="rectangle", elements=4, rows=2, spacing_wavelengths=0.3), None, tc.Dipoles())


@pytest.fixture
def solved_file(tmp_path):
    model, azimuth_deg = tc.make_array(elements=6, subcarriers=3), np.linspace(-80, 80, 17)
    response = 5 * model.steering(azimuth_deg).mT.numpy() * np.arange(1, 7)
    geometry = {"frequencies_hz": model.frequencies_hz.numpy(), "positions_m": model.positions_m.numpy()}
    np.savez(tmp_path / "solved.npz", response=response, azimuth_deg=azimuth_deg, **geometry)
    return tmp_path / "solved.npz"


def test_a_solved_array_gives_its_own_directions_and_responses(solved_file, line16):
    solved = tc.SolvedArray(solved_file)
    model = solved.model()
    trials = tc.simulate(model, tc.Scene(min_beamwidths=1), solved, trials=60)
    assert set(trials.azimuth_deg.flatten().tolist()) == set(range(-80, 81, 10))
    assert trials.azimuth_deg.deg2rad().sin().diff().min() > 1 / 3
    weights = torch.arange(1, 7.0).double()[:, None]
    assert_close(trials.response, model.steering(trials.azimuth_deg) * weights / weights.square().mean().sqrt())
    assert tc.simulate(model, tc.Scene(azimuth_deg=[-12, 33]), solved).azimuth_deg.tolist() == [[-10, 30]]
    assert tc.simulate(model, tc.Scene(azimuth_range_deg=[5, 45]), solved, trials=9).azimuth_deg.min() == 10
    with pytest.raises(tc.OptionError, match="other positions"):
        tc.simulate(line16, None, solved)


def test_a_sweep_takes_the_array_from_the_solved_file(cli, solved_file):
    words = ["coupling=solved", f"coupling.file={solved_file}", "receiver=channels", "trials=2", "estimators=bsc"]
    assert "bsc" in cli("evaluate", *words, "folder=out").out


@pytest.mark.parametrize("coupling", [tc.RandomCoupling(), tc.Dipoles()])
def test_the_snapshots_lie_along_the_true_response(coupling):
    model = tc.make_array(elements=16, subcarriers=3)
    trials = tc.simulate(model, QUIET, coupling, receiver=tc.Receiver(1, 10, 0.1), trials=3, dtype=torch.complex128)
    assert tc.response_error(trials.snapshots[..., :1], model.combiner(trials.response)).max() < 1e-6


def test_channel_errors_have_their_stated_sizes(line16):
    def gains(**options):
        trials = tc.simulate(line16, QUIET, NO_COUPLING, receiver=tc.Receiver(**options), trials=200)
        return (trials.response / line16.steering(trials.azimuth_deg))[..., 0]

    constant = gains(gain_std_db=0.5, phase_std_deg=5, strength=2)
    assert float(20 * constant.abs().log10().std()) == pytest.approx(1, rel=0.05)
    assert float(constant.angle().rad2deg().std()) == pytest.approx(10, rel=0.05)
    assert_close(constant[:, 0], constant[:, -1])
    delays_s = gains(delay_std_cycles=0.02).angle() / (2 * torch.pi * line16.frequencies_hz[:, None])
    assert_close(300e9 * delays_s[:, 0], 300e9 * delays_s[:, -1])
    assert float(300e9 * delays_s.std()) == pytest.approx(0.02, rel=0.05)
    assert_close(*gains(phase_std_deg=5, seed=3)[:2])


def test_noise_and_offsets_have_their_stated_sizes():
    model, scene = tc.make_array(elements=60, subcarriers=1), tc.Scene(0, 20_000, snr_db=-6, signal="passive")
    receiver = tc.Receiver(noise_std_db=3, noise_correlation=0.5, offset=2)
    noise = tc.simulate(model, scene, receiver=receiver).snapshots[0, 0] / 10**0.3
    assert float(noise.mean(-1).abs().square().mean().sqrt()) == pytest.approx(2, rel=0.2)
    levels = noise.var(-1)
    assert float(levels.mean()) == pytest.approx(1, rel=0.02)
    assert float(10 * levels.log10().std()) == pytest.approx(3, rel=0.3)
    assert noise.corrcoef()[0, :4].abs().tolist() == pytest.approx([1, 0.5, 0.25, 0.125], abs=0.02)


def test_a_receiver_leaves_the_rest_of_a_trial_alone(line16):
    plain, faulty = (tc.simulate(line16, receiver=r, trials=3) for r in (None, tc.Receiver(phase_std_deg=1e-6)))
    assert plain.response is None
    assert_close(faulty.snapshots, plain.snapshots)


def test_the_new_parts_run_on_the_meta_device():
    model = tc.make_array(elements=12).to("meta")
    assert tc.simulate(model, None, tc.Dipoles(), receiver=tc.Receiver(1, 1, 1, 1, 0.5, 1)).response.is_meta
