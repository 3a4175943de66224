import loop_reference
import numpy as np
import pytest
import torch
from helpers import NO_COUPLING, bound_deg, errors_deg, rms
from torch.testing import assert_close

import torchcream as tc
from torchcream.api.building import builder


@pytest.mark.parametrize("snr_db", [-20, 30])
@pytest.mark.parametrize("band", [1, 5])
def test_the_fast_path_equals_the_loop_version(snr_db, band):
    model = tc.make_array(subcarriers=12)
    trials = tc.simulate(model, tc.Scene(snr_db=snr_db), trials=2)
    fast = tc.CreamMusic(model, band=band)(trials.snapshots, 2)
    exact = tc.CreamMusic(model, band=band)(trials.snapshots.to(torch.complex128), 2)
    array = (model.frequencies_hz.numpy(), model.positions_m[:, 1].numpy(), model.combiner.matrix.numpy())
    for index, snapshots in enumerate(trials.snapshots.numpy().astype(complex)):
        azimuth_deg, coupling, iterations = loop_reference.cream(snapshots, *array, 2, band)
        np.testing.assert_allclose(exact.azimuth_deg[index], azimuth_deg, rtol=0, atol=1e-6)
        np.testing.assert_allclose(exact.coupling[index], coupling, rtol=1e-3, atol=1e-4)
        assert fast.iterations[index] == iterations
        assert abs(fast.azimuth_deg[index].numpy() - azimuth_deg).max() < 0.02 * rms(errors_deg(exact, trials))


@pytest.mark.parametrize(("method", "band"), [("music", 1), ("mcc", 3)])
def test_without_beam_split_the_loop_version_agrees_too(method, band):
    model = tc.make_array(elements=16, subcarriers=3, bandwidth_hz=3e9, outputs=12)
    snapshots = tc.simulate(model, tc.Scene(azimuth_deg=[-30, 20], snr_db=0), dtype=torch.complex128).snapshots[0]
    array = (model.frequencies_hz.numpy(), model.positions_m[:, 1].numpy(), model.combiner.matrix.numpy())
    expected = loop_reference.cream(snapshots.numpy(), *array, 2, band, beam_split=False)[0]
    found = builder(method, None, {"band": band} if band > 1 else {})(model)(snapshots, 2)
    np.testing.assert_allclose(found.azimuth_deg, expected, atol=1e-6)


def test_the_papers_scene_ranks_the_methods_as_published():
    model = tc.make_array()
    trials = tc.simulate(model, tc.Scene(snr_db=10), trials=12)
    capture = trials.capture(model)
    errors = {method: errors_deg(tc.estimate(capture, 2, method), trials) for method in ("music", "bsc", "cream")}
    assert errors["music"].abs().median() > 0.5
    assert 1e-3 < rms(errors["bsc"]) < 4e-3
    assert 1e-4 < rms(errors["cream"]) < 5e-4
    assert rms(errors_deg(tc.estimate(capture, 2, "bsc", whiten=False), trials)) > 2 * rms(errors["bsc"])


@pytest.mark.parametrize("band", [1, 5])
def test_unwhitened_music_finds_a_source_where_the_combiner_gains_most(band):
    model = tc.make_array(subcarriers=16)
    trials = tc.simulate(model, tc.Scene(snr_db=30, azimuth_deg=[-46.5, 0.45]), trials=4)
    assert errors_deg(tc.CreamMusic(model, band=band, whiten=False)(trials.snapshots, 2), trials).abs().max() < 0.1


def test_the_true_coupling_as_a_start_converges_at_once(line16):
    trials = tc.simulate(line16, tc.Scene(snr_db=40, min_separation=0.3), trials=4)
    cream = tc.CreamMusic(line16)
    warm = cream(trials.snapshots, 2, start=tc.Start(trials.coupling, trials.azimuth_deg))
    assert (warm.iterations == 2).all() and (cream(trials.snapshots, 2).iterations > 2).all()
    assert (warm.coupling - trials.coupling).abs().median() < 0.01
    assert rms(errors_deg(warm, trials) / bound_deg(line16, trials)) < 3


def test_the_iteration_cap_is_flagged(line16):
    found = tc.CreamMusic(line16, tolerance=1e-12, max_iterations=3)(tc.simulate(line16).snapshots, 2)
    assert found.iterations.item() == 3 and not found.converged.item()


def test_music_resolves_sources_within_a_beamwidth(line16):
    trials = tc.simulate(line16, tc.Scene(snr_db=30, azimuth_deg=[10, 12]), NO_COUPLING)
    found = tc.CreamMusic(line16, band=1)(trials.snapshots, 2, spectrum=True)
    assert found.resolved.item() and errors_deg(found, trials).abs().max() < 0.01
    assert_close(found.subcarrier_spectra.sum(1), found.spectrum)
    assert (found.spectrum_azimuth_deg[0, found.spectrum.argmax()] - trials.azimuth_deg).abs().min() < 0.2


@pytest.mark.parametrize(
    ("name", "sources", "low", "high"), [("microphones8", 1, 0, 2), ("dipole16_scene", 2, 0.2, 0.3)]
)
def test_bsc_on_outside_data(data, name, sources, low, high):
    capture = tc.load_capture(data / f"{name}.npz")
    assert low < rms(errors_deg(tc.estimate(capture, sources, "bsc"), capture)) < high


def test_music_says_when_it_has_fewer_peaks_than_sources():
    model = tc.make_array(elements=4, subcarriers=1, rf_chains=None)
    snapshots = tc.simulate(
        model, tc.Scene(sources=3, snr_db=0, azimuth_deg=[-3, 0, 3]), NO_COUPLING, trials=20
    ).snapshots
    found = tc.CreamMusic(model, band=1)(snapshots, 3, spectrum=True)
    spectrum = found.spectrum[:, :-1]
    peaks = ((spectrum > spectrum.roll(1, 1)) & (spectrum >= spectrum.roll(-1, 1))).sum(1)
    assert (peaks < 3).any() and not found.resolved[peaks < 3].any()
