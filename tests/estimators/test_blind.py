"""The default calibrates physical coupling and channel errors within one capture."""

import numpy as np
import physical_arrays
import pytest
import scenes
import torch
from helpers import rms
from scenes import band, dipoles, gaussian, line, received, ring, waves

import torchcream as tc

TRUTH_DEG = torch.tensor([-35.0, 24.0])
IRREGULAR = line(10) + scenes.WAVELENGTH_M * np.outer(np.random.default_rng(0).uniform(-0.1, 0.1, 10), [0, 1, 0])


def fitted(snapshots, positions_m, **options):
    capture = scenes.capture(snapshots, positions_m)
    return tc.Joint(capture.model(), **options)(capture.snapshots, len(TRUTH_DEG))


def error_deg(found):
    return rms(found.azimuth_deg - TRUTH_DEG)


def deviations(found):
    return rms((found.azimuth_deg - TRUTH_DEG) / found.azimuth_std_deg)


@pytest.mark.parametrize(
    ("positions_m", "subcarriers"),
    [(line(12), 8), (line(12), 1), (IRREGULAR, 4), (ring(7), 8)],
    ids=["line", "one subcarrier", "irregular", "ring"],
)
def test_dipole_coupling_is_removed(positions_m, subcarriers):
    responses = dipoles(positions_m, band(subcarriers)) @ waves(positions_m, band(subcarriers), TRUTH_DEG.numpy())
    snapshots = received(np.random.default_rng(0), responses, 30)
    found = fitted(snapshots, positions_m)
    assert all("physical" in names for names in found.model) and found.reliable.all()
    assert error_deg(found) < error_deg(fitted(snapshots, positions_m, coupling="none")) / 8
    assert deviations(found) < 2


def test_dipole_coupling_is_removed_behind_a_combiner():
    positions_m, random = line(16), np.random.default_rng(0)
    weights = np.exp(2j * np.pi * random.random((16, 12)))
    snapshots = received(random, dipoles(positions_m, band(8)) @ waves(positions_m, band(8), TRUTH_DEG.numpy()), 30)
    model = tc.ArrayModel(positions_m, band(8), combiner=torch.tensor(weights))
    found, plain = (tc.Joint(model, coupling=kind)(weights.conj().T @ snapshots, 2) for kind in ("auto", "none"))
    assert error_deg(found) < error_deg(plain) / 8 and deviations(found) < 2


@pytest.mark.parametrize("errors", ["phases", "delays"])
def test_the_bars_hold_the_part_of_the_channel_errors_that_no_data_show(errors):
    positions_m, random = line(10), np.random.default_rng(0)
    turns = 0.2 * random.standard_normal((20, 1, 10, 1))
    turns = turns * (band(4)[:, None, None] / scenes.CARRIER_HZ if errors == "delays" else 1)
    responses = np.exp(1j * turns) * waves(positions_m, band(4), TRUTH_DEG.numpy())
    found = fitted(received(random, responses, 25, captures=20), positions_m)
    assert all("channels" in names for names in found.model) and not found.mismatch.any()
    assert 0.6 < deviations(found) < 1.5


@pytest.mark.parametrize("positions_m", [line(8), ring(5)], ids=["line", "ring"])
@pytest.mark.parametrize("snr_db", [0, 30])
def test_an_ideal_array_loses_nothing(positions_m, snr_db):
    snapshots = received(np.random.default_rng(0), waves(positions_m, band(4), TRUTH_DEG.numpy()), snr_db, captures=20)
    found = fitted(snapshots, positions_m)
    assert error_deg(found) < 1.1 * error_deg(fitted(snapshots, positions_m, coupling="none"))
    assert sum(len(names) > 0 for names in found.model) <= 1


def test_an_array_that_no_term_describes_gets_wide_bars():
    positions_m, random = line(10), np.random.default_rng(0)
    responses = waves(positions_m, band(4), TRUTH_DEG.numpy()) + 0.15 * gaussian(random, 12, 1, 10, 2)
    snapshots = received(random, responses, 30, captures=12)
    found = fitted(snapshots, positions_m)
    assert found.mismatch.all() and deviations(found) < 1.5
    assert error_deg(found) < 1.2 * error_deg(fitted(snapshots, positions_m, coupling="none"))


@pytest.mark.filterwarnings("ignore:the array model does not fit")
@pytest.mark.parametrize("name", ["line16", "line8_dense", "ring5", "panel4x4"])
def test_arrays_solved_by_the_method_of_moments(data, name):
    capture = physical_arrays.captures(data / "arrays" / f"{name}.npz", 2, physical_arrays.Condition(30), 8, seed=1)
    (plain_deg, *_), (default_deg, coverage, _) = (physical_arrays.scored(capture, kind) for kind in ("none", "auto"))
    assert default_deg < plain_deg / 20 and coverage >= 0.75


class Ripple(tc.ArrayTerm):
    name = "ripple"

    def apply(self, coefficients, rows):
        return rows + coefficients * rows.flip(-1)


def test_a_term_of_the_users_competes():
    positions_m = line(8)
    ideal = waves(positions_m, band(4), TRUTH_DEG.numpy())
    for size, expected in ((0.2j, ["ripple"]), (0, [])):
        snapshots = received(np.random.default_rng(0), ideal + size * ideal[:, ::-1], 25, captures=3)
        found = fitted(snapshots, positions_m, terms=[Ripple])
        assert found.model == [expected] * 3 and deviations(found) < 2


@pytest.mark.filterwarnings("ignore::torchcream.TorchcreamWarning")
@pytest.mark.parametrize("snr_db", [0, 10])
def test_masts_beside_a_ring_are_not_misread(data, snr_db):
    capture = physical_arrays.captures(data / "arrays" / "ring6_masts.npz", 2, physical_arrays.Condition(snr_db), 20, 0)
    (plain_deg, *_), (default_deg, coverage, _) = (physical_arrays.scored(capture, kind) for kind in ("none", "auto"))
    assert default_deg < 1.2 * plain_deg and coverage >= 0.85


def test_channel_errors_are_believed_beside_coupling_at_a_moderate_snr():
    random, positions_m = np.random.default_rng(0), line(16)
    responses = dipoles(positions_m, band(8)) @ waves(positions_m, band(8), TRUTH_DEG.numpy())
    found = fitted(received(random, responses * np.exp(0.2 * gaussian(random, 6, 1, 16, 1)), 10), positions_m)
    assert found.model == [["physical", "channels"]] * 6 and deviations(found) < 2
