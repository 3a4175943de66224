from functools import partial

import numpy as np
import pytest
import torch
from helpers import NO_COUPLING, errors_deg
from torch.testing import assert_close

import torchcream as tc

ANY_ARRAY = {"beamformer": tc.Beamformer, "srp-phat": tc.SrpPhat, "capon": tc.Capon, "norm-music": tc.NormMusic}
ANY_ARRAY |= {"cssm": tc.Cssm, "tops": tc.Tops}
ALL = ANY_ARRAY | {"root-music": tc.RootMusic, "esprit": tc.Esprit}
AVERAGING = ["capon", "norm-music", "cssm", "root-music", "esprit"]
ONE = tc.Scene(sources=1, snr_db=60, snapshots=20, signal="passive")


def half_wave_line(elements):
    return tc.ArrayModel(0.5 * np.arange(elements), [1.0], speed_mps=1.0)


def exact(model, azimuth_deg, sources=None, noise=1.0):
    """Snapshots whose covariance is exactly A·S·Aᴴ + noise·I."""
    steering = model.elements**0.5 * model.steering(azimuth_deg)
    covariance = steering @ (steering.mH if sources is None else sources.to(steering.dtype) @ steering.mH)
    return torch.linalg.cholesky(covariance + noise * torch.eye(model.elements))


def wide_line(**options):
    return tc.make_array(**{"elements": 8, "subcarriers": 5, "bandwidth_hz": 200e9, "rf_chains": None} | options)


@pytest.mark.parametrize(
    ("method", "elements", "sources", "tolerance"),
    [(name, 10, 5, 1e-6) for name in ("norm-music", "root-music", "esprit", "cssm")]
    + [(name, 16, 6, 1e-2) for name in ("capon", "beamformer")],
)
def test_exact_covariances_give_the_angles_as_in_doatools(method, elements, sources, tolerance):
    model, azimuth_deg = half_wave_line(elements), torch.linspace(-60, 60, sources).double()
    found = ALL[method](model)(exact(model, azimuth_deg), sources)
    assert_close(found.azimuth_deg, azimuth_deg, rtol=tolerance, atol=1e-6)


def test_music_has_its_asymptotic_variances():
    """The figures are doatools.py's."""
    model, powers_db = half_wave_line(12), (10 * np.log10([1, 2, 3, 2])).tolist()
    scene = tc.Scene(4, 100, 0, signal="passive", azimuth_deg=[-60, -25, 10, 45], powers_db=powers_db)
    trials = tc.simulate(model, scene, NO_COUPLING, trials=1500)
    variances = errors_deg(tc.NormMusic(model)(trials.snapshots, 4), trials).deg2rad().square().mean(0)
    assert variances.tolist() == pytest.approx([1.58491e-5, 2.31249e-6, 1.30340e-6, 3.85004e-6], rel=0.12)


def test_smoothing_separates_coherent_sources_as_on_matlabs_spsmooth_page():
    model, amplitudes = half_wave_line(10), torch.tensor([0.2, 1.0]).double()
    snapshots = exact(model, [-25, 0], torch.outer(amplitudes, amplitudes), 10**-0.5)
    assert tc.RootMusic(model, subarrays=2)(snapshots, 2).azimuth_deg.tolist() == pytest.approx([-25, 0], abs=5e-5)
    assert tc.RootMusic(model)(snapshots, 2).azimuth_deg.tolist() != pytest.approx([-25, 0], abs=0.1)


@pytest.mark.parametrize("method", ["norm-music", "srp-phat", "cssm", "tops"])
def test_the_ring_of_pyroomacoustics_tests(method):
    turn = np.arange(12) * np.pi / 6
    model = tc.ArrayModel(
        0.15 * np.stack([np.cos(turn), np.sin(turn), 0 * turn], 1), 62.5 * np.arange(5, 60), None, 343
    )
    trials = tc.simulate(model, tc.Scene(1, 20, signal="passive", azimuth_deg=[61]), NO_COUPLING, trials=3)
    assert (ALL[method](model)(trials.snapshots, 1).azimuth_deg - 61).abs().max() < 0.3


def textbook_spectrum(method, snapshots, steering):
    """For (M, N, T) snapshots and (M, N, G) unit steering vectors, with one source."""
    total = 0
    for data, vectors in zip(snapshots, steering, strict=True):
        data = data / abs(data) if method == "srp-phat" else data
        covariance = data @ data.conj().T
        if method == "capon":
            loaded = covariance + 1e-3 * covariance.diagonal().mean() * np.eye(len(data))
            total += 1 / (vectors.conj() * np.linalg.solve(loaded, vectors)).sum(0).real
        elif method == "norm-music":
            null = (abs(np.linalg.eigh(covariance)[1][:, :-1].conj().T @ vectors) ** 2).sum(0)
            total += null.min() / null
        else:
            total += (vectors.conj() * (covariance @ vectors)).sum(0).real
    return total / total.max()


@pytest.mark.parametrize("method", ["beamformer", "srp-phat", "capon", "norm-music"])
def test_the_spectrum_is_the_textbooks(method):
    model = wide_line()
    snapshots = tc.simulate(model, tc.Scene(1, 30, 0), NO_COUPLING, dtype=torch.complex128).snapshots[0]
    found = ALL[method](model)(snapshots, 1, spectrum=True)
    expected = textbook_spectrum(method, snapshots.numpy(), model.steering(found.spectrum_azimuth_deg).numpy())
    np.testing.assert_allclose(found.spectrum / found.spectrum.max(), expected, rtol=0.01)


@pytest.mark.parametrize("method", ALL)
def test_each_method_draws_a_spectrum_that_peaks_at_its_estimate(method):
    model = wide_line()
    found = tc.estimate(tc.simulate(model, ONE, NO_COUPLING).capture(model), 1, method, spectrum=True)
    assert_close(found.spectrum_azimuth_deg[0, found.spectrum.argmax()], found.azimuth_deg[0, 0])


@pytest.mark.parametrize(
    ("method", "options"),
    [(name, {}) for name in ALL] + [(name, {"forward_backward": True, "subarrays": 2}) for name in AVERAGING],
)
def test_a_calibration_a_combiner_and_any_order_of_elements_are_honoured(method, options):
    plain, random = wide_line(rf_chains=4), np.random.default_rng(1)
    positions_m = plain.positions_m[random.permutation(8)]
    matrix = np.eye(8) + 0.2 * random.normal(size=(5, 8, 8, 2)) @ [1, 1j]
    calibration = tc.Calibration(positions_m, plain.frequencies_hz, matrix=matrix)
    model = tc.ArrayModel(positions_m, plain.frequencies_hz, plain.combiner.matrix, calibration=calibration)
    trials = tc.simulate(model, ONE, NO_COUPLING, trials=4)
    assert errors_deg(ALL[method](model, **options)(trials.snapshots, 1), trials).abs().max() < 0.01


@pytest.mark.parametrize("method", [name for name in ANY_ARRAY if name != "tops"])
def test_fewer_outputs_than_elements(method):
    model = wide_line(elements=16, rf_chains=4, outputs=12)
    trials = tc.simulate(model, ONE, NO_COUPLING, trials=4)
    assert errors_deg(ALL[method](model)(trials.snapshots, 1), trials).abs().max() < 0.01


@pytest.mark.parametrize("method", ANY_ARRAY)
def test_a_cloud_of_elements_gives_both_angles(method):
    model = tc.ArrayModel(np.random.default_rng(0).uniform(0, 1.5, (10, 3)), [0.6, 0.8, 1.0], speed_mps=1.0)
    scene = tc.Scene(1, 20, 60, azimuth_range_deg=(-180, 180), elevation_range_deg=(-50, 50))
    trials = tc.simulate(model, scene, NO_COUPLING, trials=4)
    found = ALL[method](model)(trials.snapshots, 1)
    assert max(errors_deg(found, trials).abs().max(), (found.elevation_deg - trials.elevation_deg).abs().max()) < 0.02


@pytest.mark.parametrize("method", AVERAGING)
@pytest.mark.parametrize("options", [{"forward_backward": True}, {"subarrays": 3}])
def test_averaging_separates_coherent_sources(method, options):
    model = half_wave_line(10)
    snapshots = exact(model, [10, 17], torch.ones(2, 2), 1e-4)
    assert ALL[method](model, **options)(snapshots, 2).azimuth_deg.tolist() == pytest.approx([10, 17], abs=0.3)


@pytest.mark.parametrize(
    ("build", "model", "message"),
    [
        (tc.RootMusic, tc.make_array(shape="circle", elements=6), "root-music needs an evenly spaced line"),
        (tc.Esprit, tc.ArrayModel([0, 0.5, 1.5, 2], [1.0], speed_mps=1.0), "esprit .* is uneven"),
        (tc.Esprit, wide_line(spacing_wavelengths=1.5), "half a wavelength"),
        (tc.Tops, wide_line(rf_chains=4, outputs=6), "tops needs an output for every element"),
        (tc.Tops, half_wave_line(4), "two frequencies"),
        (partial(tc.Capon, forward_backward=True), tc.make_array(shape="circle", elements=5), "forward-backward"),
        (partial(tc.Cssm, subarrays=2), tc.make_array(shape="circle", elements=6), "spatial smoothing in cssm"),
        (partial(tc.Capon, subarrays=4), half_wave_line(4), "too short"),
    ],
)
def test_a_geometry_that_a_method_cannot_serve_is_refused_by_name(build, model, message):
    with pytest.raises(tc.IdentifiabilityError, match=message):
        build(model)(tc.simulate(model, ONE, NO_COUPLING).snapshots, 1)


@pytest.mark.parametrize("method", ALL)
def test_a_capture_is_unharmed_by_its_batch_its_scale_and_a_silent_subcarrier(method):
    model = wide_line()
    trials = tc.simulate(model, tc.Scene(snr_db=20, min_beamwidths=2), NO_COUPLING, trials=3)
    snapshots, estimator = trials.snapshots, ALL[method](model)
    snapshots[1, 2] = 0
    expected = estimator(3e19j * snapshots[1], 2).azimuth_deg
    assert_close(expected, trials.azimuth_deg[1], rtol=0, atol=1)
    snapshots[0, 1, 2, 3], snapshots[2] = torch.nan, 0
    found = estimator(snapshots, 2)
    assert_close(found.azimuth_deg[1], expected, rtol=0, atol=2e-3)
    assert found.azimuth_deg[::2].isnan().all() and not found.converged[::2].any()


@pytest.mark.parametrize(
    ("method", "options", "shape"),
    [(name, {}, "line") for name in ALL]
    + [("root-music", {"forward_backward": True, "subarrays": 2}, "line"), ("norm-music", {}, "circle")],
)
def test_gradients_match_finite_differences(method, options, shape):
    model = wide_line(shape=shape, subcarriers=3)
    scene = tc.Scene(2, 20, azimuth_deg=[-20, 50], elevation_deg=[30, 30] if shape == "circle" else None)
    snapshots = tc.simulate(model, scene, NO_COUPLING, dtype=torch.complex128).snapshots
    change = torch.randn(snapshots.shape, dtype=snapshots.dtype, generator=torch.Generator().manual_seed(0))

    def azimuth(step):
        return ALL[method](model, **options)(snapshots + step * change, 2).azimuth_deg[0, 0]

    step = torch.zeros((), dtype=torch.float64, requires_grad=True)
    (slope,) = torch.autograd.grad(azimuth(step), step)
    assert float(slope) == pytest.approx(float(azimuth(1e-4) - azimuth(-1e-4)) / 2e-4, rel=5e-3)


@pytest.mark.parametrize("method", ALL)
def test_the_count_and_covariances(method):
    model = wide_line()
    trials = tc.simulate(model, tc.Scene(snr_db=20, azimuth_deg=[-20, 35], signal="passive"), NO_COUPLING)
    data = trials.snapshots[0]
    capture = tc.Capture.from_covariances(data @ data.mH / 100, 100, model.frequencies_hz, model.positions_m)
    assert tc.estimate(capture, method=method).azimuth_deg.tolist() == pytest.approx([-20, 35], abs=0.7)


@pytest.mark.parametrize("method", ALL)
def test_no_tensor_is_made_on_the_wrong_device(method):
    model = wide_line().to("meta")
    found = ALL[method](model)(torch.empty(3, 5, 8, 20, dtype=torch.complex64, device="meta"), 2, spectrum=True)
    assert found.azimuth_deg.is_meta and found.azimuth_deg.shape == (3, 2)


def test_tops_refuses_directional_elements():
    plain = tc.make_array(shape="circle", elements=6, subcarriers=4, rf_chains=None)
    model = tc.ArrayModel(plain.positions_m, plain.frequencies_hz, pattern="cardioid")
    with pytest.raises(tc.OptionError, match="equally sensitive"):
        tc.Tops(model)(tc.simulate(plain, coupling=tc.RandomCoupling("none")).snapshots, 1)
