from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import errors_deg, rms
from table_accuracy import observed, responses_of

import torchcream as tc
from torchcream.model.geometry import circle_positions, rectangle_positions
from torchcream.model.manifold import Manifold

RING, PANEL = circle_positions(6, 0.13), rectangle_positions(2, 3, 0.14)
HORIZON = {"elevation_deg": (0, 0)}


def scattered(positions, azimuth_deg, elevation_deg=0.0, frequencies_hz=(0.98e9, 1e9, 1.02e9)):
    """Responses of an array whose channels have errors, and whose elements each hear a scatterer of their own."""
    random = np.random.default_rng(0)
    azimuth = torch.as_tensor(azimuth_deg, dtype=torch.float64)[:, None]
    elevation = torch.as_tensor(elevation_deg, dtype=torch.float64).reshape(-1, 1).expand_as(azimuth)
    direct, echo = (
        tc.ArrayModel(places, frequencies_hz).steering(azimuth, elevation) * 6**0.5
        for places in (positions, positions + torch.tensor(0.06 * random.normal(size=(6, 3))))
    )
    channels = torch.tensor(np.exp(2j * random.normal(size=(6, 1))))
    return tc.Capture(channels * (direct + 0.4 * echo), frequencies_hz, positions, None, 299792458, azimuth, elevation)


@pytest.fixture(scope="module")
def sector():
    return tc.calibrate(observed(scattered(RING, np.arange(120, 241, 8)), 0), "table").calibration


def test_a_ring_among_masts(data):
    solved = tc.SolvedArray(data / "arrays" / "ring6_masts.npz")
    responses, scene = responses_of(solved, slice(0, None, 2)), observed(responses_of(solved, slice(1, None, 2)), 1)
    with pytest.warns(tc.TorchcreamWarning):
        uncalibrated = rms(errors_deg(tc.estimate(scene, 1, coupling="none"), scene))
    for fit, gain in ((tc.calibrate(responses, "table"), 100), (tc.calibrate(observed(responses, 0)), 30)):
        found = tc.estimate(scene, 1, calibration=fit, **HORIZON)
        assert fit.calibration.description == "table" and rms(errors_deg(found, scene)) < uncalibrated / gain
        assert (errors_deg(found, scene).abs() < 1.96 * found.azimuth_std_deg).double().mean() >= 0.88


def test_auto_is_no_worse_than_a_full_matrix_on_reflectors(data):
    solved = tc.SolvedArray(data / "arrays" / "line16_reflectors.npz")
    references, scene = (observed(responses_of(solved, slice(first, None, 2)), first) for first in (0, 1))
    full, auto = (
        rms(errors_deg(tc.estimate(scene, 1, calibration=fit, coupling="none", field_of_view_deg=(-60, 60)), scene))
        for fit in (tc.calibrate(references, "full"), tc.calibrate(references))
    )
    assert auto <= full * 1.001


def test_uneven_directions_and_other_frequencies():
    references = observed(scattered(RING, np.random.default_rng(1).uniform(-180, 180, 40)), 0)
    scene = observed(scattered(RING, np.linspace(-180, 175, 24), frequencies_hz=(0.99e9, 1.01e9)), 1)
    found = tc.estimate(scene, 1, calibration=tc.calibrate(references, "table"), **HORIZON)
    assert rms(errors_deg(found, scene)) < 0.1 and found.reliable.all()


def test_azimuth_and_elevation():
    grid = torch.cartesian_prod(torch.arange(-60, 61, 15), torch.arange(-30, 31, 15))
    with torch.inference_mode():
        fit = tc.calibrate(observed(scattered(PANEL, *grid.T), 0), "table")
    scene = observed(scattered(PANEL, [-52, 8, 37], [22, -7, -23]), 1)
    with pytest.warns(tc.TorchcreamWarning, match="elevations from -37.5° to 37.5°"):
        found = tc.estimate(scene, calibration=fit)
    assert rms(errors_deg(found, scene)) < 0.1 and rms(found.elevation_deg - scene.elevation_deg) < 0.2


def test_a_sector_is_all_that_is_searched(sector):
    scene = observed(scattered(RING, [133, 180, -141, 100, 0, -60]), 1)
    with pytest.warns(tc.TorchcreamWarning) as caught:
        found = tc.estimate(scene, 1, calibration=sector)
    assert "azimuths from 116° to -116°, at an elevation of 0°; other directions are not" in str(caught[0].message)
    assert found.reliable[:, 0].tolist() == [True] * 3 + [False] * 3 and errors_deg(found, scene)[:3].abs().max() < 0.1
    with pytest.raises(tc.OptionError, match="lies outside"):
        tc.estimate(scene, 1, calibration=sector, field_of_view_deg=(-30, 30))


@pytest.mark.parametrize("kind", ["clouds", "kernel", "centred kernel"])
def test_slopes_match_autograd(sector, kind):
    model = scattered(RING, [0], frequencies_hz=(0.99e9, 1.02e9)).model(sector)
    if kind != "clouds":
        stored = Path(__file__).parents[1] / "formats" / "v2"
        model = tc.load_capture(stored / "capture.npz").model(tc.load_calibration(stored / "table.npz"))
        model.table.centred = kind != "kernel"
    manifold = Manifold(model).near()
    # The second is a reference's own direction, where sin(x)/x is 0/0.
    for azimuth in (2.6, np.radians(152)):
        point = torch.tensor([[[azimuth, 0.2]]], dtype=torch.float64)
        exact = torch.autograd.functional.jacobian(lambda at: torch.view_as_real(manifold.steering(at)[0, :, 0]), point)
        slopes = manifold.steering(point, slopes=True)
        wanted = exact[..., 0, 0, :].movedim(-1, 1)
        torch.testing.assert_close(torch.view_as_real(slopes[0, :, 0, 1:]), wanted, atol=1e-6, rtol=1e-6)
    torch.testing.assert_close(manifold.steering(point, slopes=True, dtype=torch.float32), slopes.cfloat())
    before = model.response(150)
    assert tc.response_error(model.float().response(150), before) < 1e-3


def test_gradients_reach_the_table(sector):
    model = scattered(RING, [0]).model(sector)
    weights = model.table.weights.requires_grad_()
    step = 1e-6 * torch.randn(weights.shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    before = model.response(170).real.sum()
    (slopes,) = torch.autograd.grad(before, weights)
    weights.data += step
    assert (model.response(170).real.sum() - before).item() == pytest.approx((slopes * step).sum().item(), rel=1e-4)


def test_from_a_file_of_responses_to_a_plot(cli):
    known = scattered(RING, np.arange(-180, 180, 12))
    arrays = {"frequencies_hz": known.frequencies_hz, "positions_m": RING, "azimuth_deg": known.azimuth_deg[:, 0]}
    np.savez("turntable.npz", response=known.snapshots[..., 0].transpose(0, 1), **arrays)
    done = cli("calibrate", "turntable.npz", "--coupling", "table", "-o", "table.npz", "--plot", "table.png")
    assert "covers every azimuth, at an elevation of 0°" in done.out and Path("table.png").stat().st_size > 10_000
    tc.save_capture("scene.npz", observed(scattered(RING, [-175]), 1))
    done = cli("estimate", "scene.npz", "--calibration", "table.npz", "--json", "--plot", "spectrum.png")
    assert done.captures[0]["azimuth_deg"] == pytest.approx([-175], abs=0.05) and "not searched" in done.err
    assert not cli("estimate", "scene.npz", "--calibration", "table.npz", "--elevation", 0, 0).err


def test_the_nulls_of_directional_elements_are_not_dead_channels():
    true = tc.ArrayModel(RING, [1e9, 1.02e9], pattern="cardioid")
    azimuth_deg = torch.arange(0.0, 360, 6)[:, None]
    every = tc.Capture(6**0.5 * true.response(azimuth_deg), true.frequencies_hz, RING, azimuth_deg=azimuth_deg)
    fit, scene = tc.calibrate(observed(every[::2], 0), "table"), observed(every[1::2], 1)
    assert rms(errors_deg(tc.estimate(scene, 1, calibration=fit, **HORIZON), scene)) < 0.1


def test_what_cannot_make_a_table_is_refused():
    enough = observed(scattered(RING, np.arange(0, 360, 20)), 0)
    shuffled = replace(enough, azimuth_deg=enough.azimuth_deg[np.random.default_rng(0).permutation(18)])
    for references, options, cause in (
        (enough[:5], {}, "needs 8 directions"),
        (enough[:2], {"blind": True}, "known azimuth"),
        (enough, {"position_errors": True}, "whole response"),
        (shuffled, {}, "misses"),
    ):
        with pytest.raises(tc.TorchcreamError, match=cause):
            tc.calibrate(references, "table", **options)


@pytest.mark.parametrize("model", ["gain-phase", "table"])
def test_references_at_a_known_range(cli, model):
    nominal = tc.ArrayModel(0.14 * np.arange(8), [1e9, 1.02e9])
    channels = torch.polar(torch.ones(8), torch.arange(8.0).square().sin() / 2)[:, None]

    def sources(azimuth_deg, **near):
        angles = torch.tensor(azimuth_deg, dtype=torch.float64)[:, None]
        responses = 8**0.5 * channels * nominal.steering(angles, **near)
        return observed(tc.Capture(responses, nominal.frequencies_hz, nominal.positions_m, azimuth_deg=angles), 0)

    near = sources(range(-50, 51, 10), range_m=1.5)
    tc.save_capture("bare.npz", near)
    tc.save_capture("ranged.mat", replace(near, range_m=1.5))
    tc.save_capture("scene.npz", sources([33]))
    for words, is_right in ((["bare.npz", "--range", "150cm"], True), (["ranged.mat"], True), (["bare.npz"], False)):
        cli("calibrate", *words, "--coupling", model, "-o", "c.npz")
        found = cli("estimate", "scene.npz", "--calibration", "c.npz", "--coupling", "none", "--sources", 1, "--json")
        (azimuth_deg,), (bar_deg,) = found.captures[0]["azimuth_deg"], found.captures[0]["azimuth_std_deg"]
        assert (found.captures[0]["misfit"] < 2 and abs(azimuth_deg - 33) < 0.05 and bar_deg < 0.02) == is_right
