from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import NO_COUPLING, errors_deg, rms
from scipy.linalg import toeplitz

import torchcream as tc

SCENE = tc.Scene(snr_db=30, signal="passive", min_separation=0.3)
REFERENCES = replace(SCENE, sources=1, azimuth_range_deg=(-75, 75))


def flawed(model, **flaws):
    """`model` as it is really built."""
    calibration = tc.Calibration(model.positions_m, model.frequencies_hz, **flaws)
    combiner = None if model.combiner is None else model.combiner.matrix
    return tc.ArrayModel(model.positions_m, model.frequencies_hz, combiner, calibration=calibration)


def observe(model, scene, trials, seed=0):
    return tc.simulate(model, scene, NO_COUPLING, trials=trials, seed=seed).capture(model)


def flaws(kind):
    random = np.random.default_rng(1)

    def normal(*shape):
        return random.normal(size=shape) + 1j * random.normal(size=shape)

    row = np.r_[1, 0.2 * normal(11) / np.arange(1, 12)]
    gains, inverse = np.diag(1 + 0.15 * normal(12)), np.linalg.inv(toeplitz(row, row))
    matrices = {
        "impedance": inverse,
        "gains": gains,
        "both": gains @ inverse,
        "full": np.eye(12) + 0.05 * normal(12, 12),
    }
    if kind in matrices:
        return {"matrix": np.tile(matrices[kind], (3, 1, 1))}
    if kind == "positions":
        return flaws("gains") | {"position_offsets_m": 2e-5 * random.normal(size=(12, 3))}
    sectors = 2 if kind == "sectors" else 1
    bands = np.concatenate([np.ones((3, sectors, 1)), 0.2 * normal(3, sectors, 3)], -1)
    return {"sector_coupling": bands, "sector_edges_deg": [0.0] * (sectors - 1)}


@pytest.fixture
def nominal():
    return tc.make_array(elements=12, subcarriers=3, rf_chains=None)


@pytest.mark.parametrize(
    ("kind", "options", "chosen"),
    [
        ("banded", {}, "banded"),
        ("impedance", {}, "impedance"),
        ("gains", {}, "gain-phase"),
        ("both", {}, "impedance with gain-phase"),
        ("full", {}, "full"),
        ("sectors", {"coupling": "banded", "sectors": 2, "band": 4}, "banded"),
        ("positions", {"coupling": "gain-phase", "position_errors": True}, "gain-phase, position errors"),
        ("impedance", {"coupling": "impedance", "blind": True}, "impedance"),
        ("banded", {"coupling": "banded", "blind": True}, "banded"),
    ],
)
def test_each_model_recovers_its_own_kind_of_flaw(nominal, kind, options, chosen):
    real = flawed(nominal, **flaws(kind))
    fit, test = tc.calibrate(observe(real, REFERENCES, 40), **options), observe(real, SCENE, 8, seed=1)
    assert fit.calibration.description == chosen and fit.held_out == 40
    assert fit.misfit_after < 0.01 * fit.misfit_before
    before, after = (rms(errors_deg(tc.estimate(test, 2, "bsc", calibration=c), test)) for c in (None, fit.calibration))
    assert after < 0.01 and after < before / 10


@pytest.mark.parametrize("outputs", [12, 9])
def test_calibrating_through_a_combiner(outputs):
    real = flawed(tc.make_array(elements=12, subcarriers=3, rf_chains=4, outputs=outputs), **flaws("impedance"))
    calibration, test = (
        tc.calibrate(observe(real, REFERENCES, 8), "impedance").calibration,
        observe(real, SCENE, 4, seed=1),
    )
    assert rms(errors_deg(tc.estimate(test, 2, calibration=calibration), test)) < 0.02


def test_a_large_full_matrix_comes_from_the_closed_form():
    model = tc.make_array(elements=36, subcarriers=1, rf_chains=None)
    real = flawed(model, matrix=(np.eye(36) + 0.05 * np.random.default_rng(0).normal(size=(36, 36)))[None])
    fit = tc.calibrate(observe(real, replace(REFERENCES, azimuth_range_deg=(-90, 90), snr_db=40), 300), "full")
    assert fit.misfit_after < 1e-3 * fit.misfit_before


def test_the_module_can_be_fitted_by_any_optimiser(nominal):
    fit = tc.CalibrationFit(observe(flawed(nominal, **flaws("gains")), REFERENCES, 3), "gain-phase")
    before, optimizer = fit().item(), torch.optim.Adam(fit.parameters(), 0.02)
    for _ in range(100):
        optimizer.zero_grad()
        fit().backward()
        optimizer.step()
    learned, solved = fit().item(), fit.solve()().item()
    assert solved <= learned < before / 100


@pytest.mark.parametrize(
    ("references", "options", "cause"),
    [
        (8, {"coupling": "gain-phase", "blind": True}, "phase slope"),
        (8, {"coupling": "full"}, "too few references"),
        (1, {"coupling": "impedance", "gain_phase": True}, "too few references"),
        (1, {"coupling": "impedance", "blind": True}, "too few references"),
        (1, {"coupling": "banded", "sectors": 3}, "too few references"),
        (2, {"coupling": "gain-phase", "position_errors": True}, "position errors"),
    ],
)
def test_what_the_data_cannot_determine_is_refused(nominal, references, options, cause):
    with pytest.raises(tc.IdentifiabilityError, match=cause):
        tc.calibrate(observe(flawed(nominal, **flaws("impedance")), REFERENCES, references), **options)


def test_references_at_broadside_cannot_determine_the_impedance(nominal):
    references = observe(flawed(nominal, **flaws("impedance")), replace(REFERENCES, azimuth_deg=[0.0]), 6)
    with pytest.raises(tc.IdentifiabilityError, match="too alike"):
        tc.calibrate(references, "impedance")


def test_the_measurement_route_solves_for_the_matrix(nominal):
    matrix, uncoupled = torch.tensor(flaws("full")["matrix"]), nominal.steering(torch.linspace(-80, 80, 20))
    array = (nominal.positions_m, nominal.frequencies_hz)
    found = tc.calibration_from_responses(*array, matrix @ uncoupled, uncoupled)
    torch.testing.assert_close(found(nominal.frequencies_hz)[0], matrix)
    with pytest.raises(tc.IdentifiabilityError, match="too few"):
        tc.calibration_from_responses(*array, uncoupled[..., :5], uncoupled[..., :5])


@pytest.mark.filterwarnings("ignore:the array model does not fit")
def test_dipoles_from_references_and_blind(data):
    scene, references = (tc.load_capture(data / f"dipole16_{name}.npz") for name in ("scene", "reference"))
    calibration = tc.calibrate(references).calibration
    assert rms(errors_deg(tc.estimate(scene, 2, calibration=calibration), scene)) <= 0.005
    assert rms(errors_deg(tc.estimate(replace(scene, azimuth_deg=None), 2, coupling="impedance"), scene)) <= 0.02
    with pytest.warns(tc.TorchcreamWarning, match="needs two sources"):
        alone = tc.estimate(references, 1, coupling="impedance")
    torch.testing.assert_close(alone.azimuth_deg, tc.estimate(references, 1, coupling="none").azimuth_deg)


@pytest.mark.filterwarnings("ignore:the array model does not fit")
def test_a_tile_with_simulated_mutual_impedances(data):
    tile = np.load(data / "mwa_impedance.npz")
    kept = tile["freq_hz"] < 136e6
    frequencies_hz = tile["freq_hz"][kept]
    positions_m = 1.1 * np.array([[0, column, row] for row in range(4) for column in range(4)])
    load_ohm = np.interp(frequencies_hz, tile["z_lna_freq_hz"], tile["z_lna"])
    truth = tc.calibration_from_impedance(positions_m, frequencies_hz, tile["Z"][kept, :16, :16], load_ohm)
    real, scene = (
        tc.ArrayModel(positions_m, frequencies_hz, calibration=truth),
        replace(SCENE, elevation_range_deg=(-40, 40)),
    )
    calibration, test = (
        tc.calibrate(observe(real, replace(scene, sources=1), 16)).calibration,
        observe(real, scene, 30, seed=1),
    )
    ideal, blind, after = (
        rms(errors_deg(tc.estimate(test, 2, **options), test))
        for options in ({"coupling": "none"}, {}, {"calibration": calibration})
    )
    assert after < ideal / 20 and after < blind / 2
