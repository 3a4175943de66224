"""A channel's response: its simulation, its bound, its score and its outputs."""

import csv
import io
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import NO_COUPLING
from torch.testing import assert_close

import torchcream as tc
from torchcream.experiments.summary import summarise
from torchcream.experiments.trials import run_trials

JITTER = {"snapshot_timing_std_s": 2e-11, "snapshot_phase_std_deg": 90}


def test_paths_have_one_amplitude_and_one_delay_at_the_centroid():
    model = tc.make_array(elements=8, subcarriers=12, rf_chains=4)
    scene = tc.Scene(3, 5, 200, signal="paths", azimuth_deg=[40, -10, 5], delay_s=[3e-11, 9e-11, 2e-11], **JITTER)
    trial = tc.simulate(model, scene, dtype=torch.complex128)[0]
    assert trial.delay_s.tolist() == pytest.approx([7e-11, 0, 1e-11], abs=1e-20)
    positions_m = model.positions_m - model.positions_m.mean(0)
    centred = tc.ArrayModel(positions_m, model.frequencies_hz, model.combiner.matrix)
    signals = torch.linalg.lstsq(centred(trial.azimuth_deg, None, trial.coupling), trial.snapshots).solution
    signals = signals * torch.exp(2j * torch.pi * model.frequencies_hz[:, None] * trial.delay_s)[..., None]
    shares = signals / signals[:, :1]
    assert_close(shares, shares[:1, :, :1].expand_as(shares))
    steps = (signals[1:, 0] / signals[:-1, 0]).angle()
    assert_close(steps, steps[:1].expand_as(steps))
    assert 0.2 < steps[0].std() / (2 * torch.pi * model.frequencies_hz.diff()[0] * 2e-11) < 2


@pytest.mark.parametrize(
    ("array", "kind"),
    [
        ({"elements": 3, "rf_chains": None}, "none"),
        ({"elements": 24, "rf_chains": 4, "outputs": 18}, "deterministic"),
        ({"elements": 24, "rf_chains": 4, "outputs": 18}, "known-coupling"),
        ({"elements": 6, "rf_chains": None, "shape": "rectangle", "rows": 2}, "none"),
    ],
)
def test_the_bound_matches_autograd_with_each_snapshots_timing_and_phase_unknown(array, kind):
    model, planar = tc.make_array(subcarriers=8, **array), "rows" in array
    scene = tc.Scene(4, 3, signal="paths", min_separation=0.2, elevation_range_deg=(-30 * planar, 30 * planar))
    trial = tc.simulate(model, scene, NO_COUPLING if kind == "none" else tc.RandomCoupling(magnitudes=[[0.5]]))[0]
    matrix = None if model.combiner is None else model.combiner.matrix
    centred = tc.ArrayModel(model.positions_m - model.positions_m.mean(0), model.frequencies_hz)
    whitener = torch.eye(model.elements) + 0j if matrix is None else torch.linalg.qr(matrix).Q.mH
    amplitudes = torch.tensor([1, 0.5j, -0.7, 0.3 + 0.3j], dtype=torch.complex128)
    first, lags = int(trial.delay_s.argmin()), trial.coupling[..., 1:]
    sizes = [4, 4, 4 * planar, 8, 4, 2 * lags.numel() * (kind == "deterministic")]

    def factors(delay_s):
        return torch.exp(-2j * torch.pi * model.frequencies_hz[:, None] * delay_s)

    def mean(changes):
        azimuth, delay_ps, elevation, gains, jitter, coupled = changes.split(sizes)
        own = lags + torch.complex(*coupled.view(2, *lags.shape)) if len(coupled) else lags
        coupling = torch.cat([trial.coupling[..., :1], own], -1)
        response = centred.response(
            trial.azimuth_deg + azimuth, trial.elevation_deg + elevation if planar else None, coupling
        )
        signals = (amplitudes + torch.complex(*gains.view(2, 4))) * factors(trial.delay_s + 1e-12 * delay_ps)
        timing_ps, phase = torch.nn.functional.pad(jitter.view(2, 2), (1, 0))
        snapshots = response @ signals[..., None] * (factors(1e-12 * timing_ps) * torch.exp(1j * phase))[:, None]
        return torch.view_as_real(whitener.to(snapshots.dtype) @ snapshots).flatten()

    slopes = torch.autograd.functional.jacobian(
        mean, torch.zeros(sum(sizes), dtype=torch.float64), vectorize=True, strategy="forward-mode"
    )
    covariance = torch.linalg.inv(2 / 0.1 * slopes.T @ slopes)
    after_first = torch.eye(4).double() - torch.eye(4)[first]
    signals = amplitudes * factors(trial.delay_s)
    # The bound takes the signals that multiply the responses of the model, whose origin may not be its centroid.
    signals = (
        signals
        * (
            centred.steering(trial.azimuth_deg, trial.elevation_deg)
            / model.steering(trial.azimuth_deg, trial.elevation_deg)
        )[:, 0]
    )
    bound = tc.cramer_rao_bound(
        model,
        trial.azimuth_deg,
        trial.elevation_deg,
        source_covariance=signals[..., None] * signals[:, None].conj(),
        noise_variance=0.1,
        snapshots=3,
        coupling=trial.coupling,
        kind=kind.replace("none", "deterministic"),
        delay_s=trial.delay_s,
    )
    assert_close(bound.azimuth_std_deg, covariance.diagonal()[:4].sqrt(), rtol=1e-5, atol=0)
    expected_ps = (after_first @ covariance[4:8, 4:8] @ after_first.T).diagonal().sqrt()
    assert_close(1e12 * bound.delay_std_s, expected_ps, rtol=1e-5, atol=0)


def test_a_sweep_scores_the_delays_after_the_first_against_their_bounds(line16):
    scene = tc.Scene(3, 4, signal="paths", min_separation=0.3)
    truth = tc.simulate(line16, scene, NO_COUPLING, trials=2)
    late = replace(
        tc.estimate(truth, 3, "bsc"),
        azimuth_deg=truth.azimuth_deg.flip(-1),
        delay_s=(truth.delay_s + 1e-12 * (truth.delay_s > 0)).flip(-1),
    )
    outcomes = run_trials(line16, scene, NO_COUPLING, {"late": lambda *_: late}, 2)
    figures, bounds_s = summarise(outcomes, "late"), outcomes["truth"]["delay_bound_s"]
    assert figures["delay_rmse_ns"] == pytest.approx(1e-3) and (bounds_s > 0).sum() == 4
    assert figures["delay_error_over_bound"] == pytest.approx(np.mean((1e-12 / bounds_s[bounds_s > 0]) ** 2) ** 0.5)


def test_delay_and_drift_are_shown_only_where_they_hold_something(cli, clean, monkeypatch):
    np.savez("a.npz", **clean)
    plain = cli("estimate", "a.npz").out + repr(tc.estimate("a.npz"))
    (found,) = cli("estimate", "a.npz", "--json").captures
    assert "delay" not in plain and "drift" not in plain
    assert (found["delay_s"], found["delay_std_s"], found["drift_deg"]) == ([None] * 2, [None] * 2, [0, 0])

    def with_paths(capture, channel_response, **options):
        values = torch.tensor([[12.34e-9, 0], [0.25e-9, 0], [0, -3]], dtype=torch.float64)
        found = tc.estimate(capture, **options)
        delay_s, delay_std_s, drift_deg = (row.expand_as(found.azimuth_deg) for row in values)
        return replace(found, delay_s=delay_s, delay_std_s=delay_std_s, drift_deg=drift_deg)

    monkeypatch.setattr("torchcream.cli.estimate.estimate", with_paths)
    for text in (
        cli("estimate", "a.npz", "--channel-response", "--plot", "a.svg").out,
        repr(with_paths("a.npz", True)),
    ):
        assert all(cell in text for cell in ("12.34 ± 0.25 ns", "first", "drift (°)", " -3 "))
    assert "Delay after the first path (ns)" in Path("a.svg").read_text()
    rows = csv.DictReader(io.StringIO(cli("estimate", "a.npz", "--channel-response", "--csv").out))
    assert [(float(row["delay_s"]), float(row["drift_deg"])) for row in rows] == [(12.34e-9, 0), (0, -3)]


@pytest.mark.parametrize("method", ["music", "capon", "joint-warm"])
def test_other_methods_refuse_a_channel_response(cli, clean, method):
    np.savez("a.npz", **clean)
    assert "joint does" in cli("estimate", "a.npz", "--channel-response", "--method", method, status=2).err


def test_the_wifi_case(cli, data):
    (found,) = cli("estimate", data.parent / "cases/scenes/wifi_paths.npz", "--channel-response", "--json").captures
    assert found["azimuth_deg"] == pytest.approx([-26.35, -1.78, 30.04, 57.69], abs=0.2)
    assert [delay_s == 0 for delay_s in found["delay_s"]] == [False, False, True, False]


@pytest.mark.parametrize("paths", [2, 3, 4])
def test_free_coupling_hides_the_delays_of_three_paths_on_a_line(paths):
    """The 4 lags of K paths span at most their K steering vectors and the 8 elements at the ends."""
    model = tc.make_array(elements=32, subcarriers=8, rf_chains=None)
    truth = run_trials(
        model,
        tc.Scene(paths, 2, signal="paths", min_separation=0.2),
        tc.RandomCoupling(),
        {"zero": lambda _, count: torch.zeros(4, count)},
        4,
    )["truth"]
    assert (np.isinf(truth["delay_bound_s"]) == ((truth["delay_s"] > 0) & (paths > 2))).all()
    assert (truth["azimuth_bound_deg"] < 0.1).all()


@pytest.mark.parametrize(("kind", "snr_db"), [("independent", 0), ("smooth", 30)])
def test_paths_under_the_papers_coupling_reach_the_bound_in_angle_and_own_up_in_delay(kind, snr_db):
    model, scene = tc.make_array(), tc.Scene(signal="paths", sources=4, snapshots=16, min_separation=0.1, snr_db=snr_db)
    trials = tc.simulate(model, scene, tc.RandomCoupling(kind), trials=8)
    found, order = tc.estimate(trials.capture(model), channel_response=True), trials.azimuth_deg.argsort(1)
    assert (found.sources == 4).all() and found.reliable.all()
    truth = {key: getattr(trials, key) for key in ("source_covariance", "noise_variance", "coupling", "delay_s")}
    bound_deg = tc.cramer_rao_bound(model, trials.azimuth_deg, snapshots=16, **truth).azimuth_std_deg.gather(1, order)
    assert ((found.azimuth_deg - trials.azimuth_deg.gather(1, order)) / bound_deg).square().mean().sqrt() < 1.3
    errors_s = found.delay_s - (trials.delay_s - trials.delay_s.amin(1, keepdim=True)).gather(1, order)
    assert (errors_s.abs() <= 2 * found.delay_std_s).double().mean() > 0.8 and errors_s.abs().median() < 5e-12
