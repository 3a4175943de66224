"""Each source's own signal, subcarriers and track."""

import csv
import io
import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch
from helpers import NO_COUPLING
from recordings import write_sigmf

import torchcream as tc
from torchcream.cli.tracks import Tracker
from torchcream.io import transform


def error_db(found, true):
    return 10 * np.log10(np.square(abs(found - true)).sum() / np.square(abs(true)).sum())


def mixed(model, responses, levels, snapshots=60):
    """A capture of (M, N, K) responses in unit noise, and its signals."""
    random = torch.Generator().manual_seed(0)
    signals, noise = (
        torch.randn(model.subcarriers, rows, snapshots, dtype=torch.complex128, generator=random)
        for rows in (responses.shape[-1], model.elements)
    )
    signals = signals * torch.as_tensor(levels)[..., None]
    combiner = None if model.combiner is None else model.combiner.matrix
    data = responses @ signals + noise
    data = data if combiner is None else combiner.mH @ data
    return tc.Capture(data.cfloat(), model.frequencies_hz, model.positions_m, combiner), signals


@pytest.mark.parametrize("rf_chains", [None, 4])
def test_a_weak_source_comes_out_as_with_the_true_responses(rf_chains):
    model = tc.make_array(elements=16, subcarriers=6, rf_chains=rf_chains)
    responses = tc.simulate(model, tc.Scene(azimuth_deg=[-30, 10]), tc.Dipoles()).response[0]
    capture, signals = mixed(model, responses, [1000, 30])

    def left_db(found):
        gains = torch.linalg.vecdot(signals[:, 1], found[:, 1].cdouble()) / signals[:, 1].abs().square().sum(-1)
        return error_db((found[:, 1] / gains[:, None]).numpy(), signals[:, 1].numpy())

    best_db = left_db(
        torch.linalg.pinv(responses)
        @ mixed(tc.make_array(elements=16, subcarriers=6, rf_chains=None), responses, [1000, 30])[0].snapshots.cdouble()
    )
    assert left_db(tc.separate(capture, tc.estimate(capture, 2))) < best_db + 1
    assert left_db(tc.separate(capture, tc.estimate(capture, 2, "bsc"))) > best_db + 5


def test_the_responses_and_signals_give_the_snapshots_past_a_dead_channel_and_a_missing_source(line16):
    captures = [mixed(line16, line16.steering(angles), 300.0)[0] for angles in ([-20.0, 30.0], [10.0])]
    snapshots = torch.stack([one.snapshots for one in captures])
    snapshots[0, :, 3] = 0
    capture = replace(captures[0], snapshots=snapshots)
    with pytest.warns(tc.TorchcreamWarning, match="dead"):
        found = tc.estimate(capture, coupling="none")
    signals = tc.separate(capture, found)
    assert signals.shape == (2, 16, 2, 60) and not signals[1, :, 1].any()
    assert (found.response.nan_to_num(0).mT @ signals.cdouble() - snapshots).abs().square().mean() < 1
    with pytest.raises(tc.CaptureError, match="sizes disagree"):
        tc.separate(capture[0], found)
    with pytest.raises(tc.CaptureError, match="covariances"):
        tc.separate(replace(capture, snapshot_count=1000), found)


def test_gradients_pass_through_the_estimate_and_the_separation():
    model = tc.make_array(elements=6, subcarriers=2, rf_chains=None)
    capture = mixed(model, model.steering([-20.0, 30.0]), [30, 10], 12)[0].to(dtype=torch.complex128)
    step = torch.randn(capture.snapshots.shape, dtype=torch.complex128, generator=torch.Generator().manual_seed(1))

    def loss(size):
        moved = replace(capture, snapshots=capture.snapshots + size * step)
        return tc.separate(moved, tc.Joint(model, coupling="none")(moved, 2))[:, 1].real.sum()

    size = torch.zeros((), dtype=torch.float64, requires_grad=True)
    assert float(torch.autograd.grad(loss(size), size)[0]) == pytest.approx(
        float(loss(1e-4) - loss(-1e-4)) / 2e-4, 1e-3
    )


def waves(angles_deg, bands, length, carrier, pitch):
    """(time, 6) samples of a line and the (time, K) signals at its centre. Times count samples."""
    random, frequencies = np.random.default_rng(0), np.fft.fftfreq(length)
    spectra = np.fft.fft(random.normal(size=(len(bands), length)))
    spectra *= [(low < frequencies) & (frequencies < high) for low, high in bands]
    leads = np.sin(np.radians(angles_deg))[:, None, None] * pitch * (np.arange(6) - 2.5)[:, None]
    samples = np.fft.ifft((spectra[:, None] * np.exp(2j * np.pi * (carrier + frequencies) * leads)).sum(0))
    return samples.T + 1e-3 * random.normal(size=(length, 6, 2)) @ [1, 1j], np.fft.ifft(spectra).T


@pytest.mark.parametrize("flags", [(), ("--frame", 255), ("--window", "250ms", "--hop", "125ms", "--start", "125ms")])
def test_a_wav_gives_a_channel_for_each_source_whatever_the_blocks(cli, monkeypatch, flags):
    samples, signals = waves([-30, 20], [(0.1, 0.4)] * 2, 12000, 0, 1)
    soundfile.write("a.wav", samples.real, 16000, "FLOAT")
    words = ("estimate", "a.wav", "--spacing", 343 / 16000, "--sources", 2, "--coupling", "none", *flags, "--signals")
    cli(*words, "b.wav")
    found, rate_hz = soundfile.read("b.wav")
    assert rate_hz == 16000 and error_db(found, signals.real[2000 * ("--start" in flags) :]) < -25
    monkeypatch.setattr(transform, "_BLOCK_VALUES", 1)
    assert "backup" not in cli(*words, "b.wav").err
    np.testing.assert_allclose(soundfile.read("b.wav")[0], found, atol=1e-4)


@pytest.mark.parametrize("conjugate", [False, True])
def test_a_radios_channels_come_out_as_sigmf_with_their_frequencies(cli, conjugate):
    samples, signals = waves([-30, 20], [(-0.3, -0.2), (0.05, 0.15)], 8000, 1000, 0.14e6 / 299792458)
    write_sigmf(Path("a"), (samples.conj() if conjugate else samples).astype("c8"), num_channels=6)
    words = ("estimate", "a.sigmf-meta", "--spacing", 0.14, "--sources", 2, *["--conjugate"] * conjugate)
    Path("b.sigmf-data").write_text("the user's")
    (found,) = cli(*words, "--json", "--signals", "b.sigmf-meta").captures
    assert found["frequency_hz"] == pytest.approx([1e9 - 250e3, 1e9 + 100e3], abs=5e3)
    assert found["bandwidth_hz"] == pytest.approx([100e3] * 2, rel=0.15)
    assert error_db(np.fromfile("b.sigmf-data", "<c8").reshape(-1, 2), signals) < -25
    meta = json.loads(Path("b.sigmf-meta").read_text())
    assert meta["global"]["core:num_channels"] == 2 and meta["captures"][0]["core:frequency"] == 1e9
    assert Path("b.sigmf-data.backup1").read_text() == "the user's"
    assert "real samples" in cli(*words, "--signals", "b.wav", status=2).err
    assert "also an input" in cli(*words, "--signals", "a.sigmf-meta", status=2).err


def test_sources_in_their_own_subcarriers_are_listed_drawn_and_separated(cli, line16):
    levels = torch.zeros(16, 2)
    levels[2:5, 0] = levels[9, 1] = 40
    capture, _ = mixed(line16, line16.steering([-20.0, 30.0]), levels)
    tc.save_capture("a.npz", capture)
    (found,) = cli("estimate", "a.npz", "--json", "--explain", "--signals", "b.npz", "--plot", "a.svg").captures
    assert found["presence"] == [[2, 3, 4], [9]] and "Frequency (GHz)" in Path("a.svg").read_text()
    assert found["explanations"][0]["model"] == found["model"] and found["explanations"][0]["sources"] == 2
    estimate = tc.estimate(capture)
    np.testing.assert_allclose(np.load("b.npz")["signals"], tc.separate(capture, estimate), atol=1e-3)
    assert [row["presence"] for row in csv.DictReader(io.StringIO(cli("estimate", "a.npz", "--csv").out))] == [
        "2-4",
        "9",
    ]
    table = cli("estimate", "a.npz", "--explain").out
    assert "GHz" in table and "GHz" in repr(estimate) and "2 sources" in table
    assert "no time samples" in cli("estimate", "a.npz", "--signals", "b.wav", status=2).err


def test_sources_that_fill_the_band_are_shown_without_it(cli, line16):
    trials = tc.simulate(line16, tc.Scene(signal="passive"), NO_COUPLING)
    tc.save_capture("a.npz", trials.capture())
    assert "frequency" not in cli("estimate", "a.npz").out + repr(tc.estimate(trials))


def tracked(paths_deg, resolution_deg=0.0, hop=1.0):
    """For each source, its tracks where it was seen alone. NaN is silence, and sources too close come out as one."""
    random, tracker, tracks = np.random.default_rng(0), Tracker(1.0), [[] for _ in paths_deg]
    for window, angles in enumerate(np.transpose(paths_deg)):
        there = [source for source in np.argsort(angles) if not np.isnan(angles[source])]
        merged = len(there) == 2 and np.ptp(angles[there]) < resolution_deg
        seen = [angles[there].mean()] if merged else angles[there]
        seen = (np.add(seen, 0.1 * random.normal(size=len(seen))) + 180) % 360 - 180
        entry = {"time_s": window * hop, "recording": None, "sources": len(seen), "azimuth_deg": seen}
        entry |= {"azimuth_std_deg": [0.1] * len(seen)} | dict.fromkeys(("frequency_hz", "bandwidth_hz"), [None] * 2)
        numbers = tracker.numbers(entry, 0.125)
        # Within their noise of each other, either number is right.
        for source, number in (
            () if merged or 0 < np.nanmax([0, np.ptp(angles)]) < 0.4 else zip(there, numbers, strict=True)
        ):
            tracks[source].append(number)
    return [sorted(set(own)) for own in tracks]


@pytest.mark.parametrize(("windows", "hop"), [(15, 1), (60, 1), (240, 0.25)])
@pytest.mark.parametrize("resolution_deg", [0, 5])
@pytest.mark.parametrize("other_deg", [(20, -25), (3, 3)])
def test_tracks_last_through_a_crossing(windows, hop, resolution_deg, other_deg):
    assert tracked([np.linspace(-30, 30, windows), np.linspace(*other_deg, windows)], resolution_deg, hop) == [[0], [1]]


def test_a_track_lasts_through_a_short_silence_and_behind_the_array_but_not_a_long_silence_or_a_leap():
    def silent(windows):
        return np.where((np.arange(40) < 10) | (np.arange(40) >= 10 + windows), np.linspace(150, 230, 40), np.nan)

    assert tracked([silent(6)]) == [[0]] and tracked([silent(15)]) == [[0, 1]]
    assert tracked([np.repeat([10.0, 50, 10], 5)]) == [[0, 1]]


def test_windows_of_crossing_sources_keep_their_tracks(cli, line16):
    pairs = np.stack([np.linspace(-20, 20, 9), np.linspace(16, -16, 9)], 1)
    pieces = [mixed(line16, line16.steering(pair), 20.0, 20)[0].snapshots for pair in pairs]
    tc.save_capture("a.npz", tc.Capture(torch.cat(pieces, -1), line16.frequencies_hz, line16.positions_m))
    captures = cli("estimate", "a.npz", "--window", 20, "--coupling", "none", "--json", "--signals", "b.npz").captures
    assert [one["track"] for one in captures[:4] + captures[5:]] == [[0, 1]] * 4 + [[1, 0]] * 4
    np.testing.assert_allclose(np.load("b.npz")["azimuth_deg"][5:], pairs[5:], atol=0.1)
