import numpy as np
import pytest
import torch
from helpers import NO_COUPLING, errors_deg, rms

import torchcream as tc
from torchcream.model.geometry import circle_positions, rectangle_positions
from torchcream.model.manifold import Manifold
from torchcream.model.pattern import Pattern

HZ = [0.98e9, 1e9, 1.02e9]
RING, LINE, PANEL = circle_positions(8, 0.13), 0.14 * np.arange(8), rectangle_positions(2, 2, 0.14)
TILTED = Pattern("cardioid", RING + torch.tensor([0, 0, 0.1]) * (torch.arange(8) % 2)[:, None])
BOTH_WAYS = Pattern("cardioid", [0, 180] * 4)


class Beam(torch.nn.Module):
    """A complex pattern that narrows with frequency."""

    def __init__(self, dtype=torch.float64):
        super().__init__()
        self.sharpness = torch.nn.Parameter(torch.tensor(1.0, dtype=dtype))

    def forward(self, directions, frequencies_hz):
        return torch.exp(self.sharpness * frequencies_hz / 1e9 * (directions[..., 0] - 1) + 0.3j * directions[..., 1])


def observe(model, azimuth_deg, elevation_deg, trials=2, snr_db=20):
    scene = tc.Scene(
        sources=len(azimuth_deg), snr_db=snr_db, signal="passive", azimuth_deg=azimuth_deg, elevation_deg=elevation_deg
    )
    return tc.simulate(model, scene, NO_COUPLING, trials=trials).capture(model)


def gains(model, *angles_deg, **more):
    return (model.response(*angles_deg, **more) / model.steering(*angles_deg, **more))[0, :, 0].real.numpy()


def test_the_built_in_patterns_match_their_closed_forms():
    off = np.cos(np.radians(20)) * np.cos(np.radians(50 - 45 * np.arange(8)))
    wire = np.cos(np.pi / 2 * np.cos(np.radians(70))) / np.sin(np.radians(70))
    for name, wanted in {"cardioid": (1 + off) / 2, "cosine": off.clip(min=1e-3), "dipole": wire}.items():
        np.testing.assert_allclose(gains(tc.ArrayModel(RING, HZ, pattern=name), 50, 20), wanted, atol=1e-12)


@pytest.mark.parametrize("positions", [LINE, PANEL], ids=["line", "panel"])
def test_other_elements_face_the_front(positions):
    np.testing.assert_allclose(gains(tc.ArrayModel(positions, HZ, pattern="cosine"), 60), 0.5)


def test_a_near_source_meets_each_element_at_its_own_angle():
    wanted = 0.6 / np.hypot(0.6, LINE - LINE.mean())
    np.testing.assert_allclose(gains(tc.ArrayModel(LINE, HZ, pattern="cosine"), 0, range_m=0.6), wanted)


@pytest.mark.parametrize(
    ("positions", "pattern"), [(RING, "cardioid"), (RING, TILTED), (LINE, BOTH_WAYS), (PANEL, "dipole"), (RING, Beam())]
)
def test_slopes_match_autograd_of_the_response(positions, pattern):
    model = tc.ArrayModel(positions, HZ, pattern=pattern)
    manifold = Manifold(model).near()
    point = torch.full((1, 1, manifold.chart.axes), 0.3, dtype=torch.float64)
    slopes = manifold.steering(point, slopes=True)[0, :, 0, 1:]
    exact = torch.autograd.functional.jacobian(lambda at: torch.view_as_real(manifold.steering(at)[0, :, 0]), point)
    torch.testing.assert_close(torch.view_as_real(slopes), exact[..., 0, 0, :].movedim(-1, 1), atol=1e-8, rtol=1e-7)
    outside = model.response(*manifold.chart.angles_deg(point), range_m=manifold.chart.ranges_m(point, None)[0])
    assert tc.response_error(manifold.steering(point).mT, outside) < 1e-7


def test_a_ring_of_cardioids_keeps_a_source_on_the_horizon(cli):
    tc.save_capture("ring.npz", observe(tc.ArrayModel(RING, HZ, pattern="cardioid"), [40], [0], snr_db=30))
    for found in cli("estimate", "ring.npz", "--pattern", "cardioid", "--json").captures:
        assert found["azimuth_deg"] == pytest.approx([40], abs=0.1) and found["elevation_deg"][0] < 3
        assert found["reliable"] == [True] and not found["warnings"]


@pytest.mark.parametrize(
    ("positions", "pattern", "elevation_deg"), [(LINE, BOTH_WAYS, [0, 0]), (RING, TILTED, [0, -30])]
)
def test_elements_that_face_different_ways_see_behind_the_array(positions, pattern, elevation_deg):
    capture = observe(tc.ArrayModel(positions, HZ, pattern=pattern), [20, 150], elevation_deg)
    found = tc.estimate(capture, pattern=pattern)
    assert found.azimuth_deg.flatten().tolist() == pytest.approx([20, 150] * 2, abs=0.3) and found.reliable.all()
    assert found.elevation_deg is None or (found.elevation_deg - torch.tensor(elevation_deg)).abs().max() < 2


def test_boresights_on_the_command_line(cli):
    tc.save_capture("line.npz", observe(tc.ArrayModel(LINE, HZ, pattern=BOTH_WAYS), [150], [0]))
    done = cli("estimate", "line.npz", "--pattern", "cardioid", "--boresights", "0,180,0,180,0,180,0,180")
    assert "yes" in done.out and "RMSE against the known directions: 0.0" in done.out and "mirror" not in done.out
    assert "2 boresights" in cli("estimate", "line.npz", "--pattern", "cosine", "--boresights", 0, 1, status=2).err


def test_sides_that_barely_differ_are_not_reliable():
    pattern = Pattern("cardioid", [0, 0.01] * 4)
    with pytest.warns(tc.TorchcreamWarning, match="alias"):
        found = tc.estimate(observe(tc.ArrayModel(LINE, HZ, pattern=pattern), [40], [0]), 1, pattern=pattern)
    assert not found.reliable.any()


def test_estimates_reach_the_bound_of_directional_elements():
    model = tc.ArrayModel(RING, HZ, pattern="cardioid")
    capture = observe(model, [40], [30], trials=100, snr_db=10)
    bound = tc.cramer_rao_bound(model, 40, 30, source_covariance=[[8.0]], noise_variance=0.1, snapshots=100)
    found = tc.estimate(capture, 1, coupling="none", pattern="cardioid")
    assert rms(errors_deg(found, capture)) == pytest.approx(float(bound.azimuth_std_deg), rel=0.2)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_gradients_reach_a_users_module(dtype):
    capture = observe(tc.ArrayModel(RING, HZ, pattern=Beam()), [40], [30], trials=1)
    beam = Beam(dtype)

    def elevation(sharpness):
        beam.sharpness.data.fill_(sharpness)
        return tc.estimate(capture, 1, coupling="none", pattern=beam, precision="double").elevation_deg.sum()

    change = (elevation(1.01) - elevation(0.99)).item() / 0.02
    elevation(1).backward()
    assert float(beam.sharpness.grad) == pytest.approx(change, rel=0.02)


@pytest.mark.parametrize(
    ("pattern", "cause"),
    [
        ("horn", "unknown pattern"),
        (3, "not int"),
        (lambda d: d, "a gain for each"),
        (lambda d: d[..., 0].sqrt(), "finite"),
    ],
)
def test_a_bad_pattern_is_refused(pattern, cause):
    with pytest.raises(tc.OptionError, match=cause):
        tc.ArrayModel(RING, HZ, pattern=pattern)


@pytest.mark.parametrize("pattern", ["cardioid", TILTED, Beam()], ids=["built in", "tilted", "own"])
def test_a_calibration_keeps_its_pattern(tmp_path, pattern):
    flaw = torch.diag(torch.polar(torch.linspace(0.8, 1.2, 8), torch.arange(8.0).sin() / 2)).expand(3, 8, 8)
    true = tc.ArrayModel(RING, HZ, calibration=tc.Calibration(RING, HZ, matrix=flaw), pattern=pattern)
    references = [observe(true, [azimuth], [20], 1, 40) for azimuth in (0, 100, -130)]
    tc.save_calibration(tmp_path / "c.npz", tc.calibrate(references, "gain-phase", pattern=pattern))
    capture, options = observe(true, [55], [30], snr_db=30), {"calibration": tmp_path / "c.npz", "coupling": "none"}
    with pytest.raises(tc.CalibrationError, match="pattern"):
        tc.estimate(capture, 1, pattern=None if isinstance(pattern, Beam) else "cosine", **options)
    found = tc.estimate(capture, 1, pattern=pattern if isinstance(pattern, Beam) else None, **options)
    assert (found.azimuth_deg - 55).abs().max() < 0.1 and (found.elevation_deg - 30).abs().max() < 0.3
