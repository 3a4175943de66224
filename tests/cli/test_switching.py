"""Channels that are sampled in turn."""

import numpy as np
import pytest
import soundfile
import torch

import torchcream as tc

SWITCHING_S = 4e-6


def tones(model, azimuth_deg, offsets_hz, rounds, snr_db, round_s=None):
    """(B, 1, P, T) snapshots of (B, K) tones, each value taken at its own time."""
    random, channels = np.random.default_rng(0), model.outputs
    times_s = np.arange(rounds) * (round_s or channels * SWITCHING_S) + SWITCHING_S * np.arange(channels)[:, None]
    waves = np.exp(2j * np.pi * np.asarray(offsets_hz)[..., None, None] * times_s)
    clean = np.einsum("bmpk,bkpt->bmpt", model(azimuth_deg).numpy() * channels**0.5, waves)
    return 10 ** (snr_db / 20) * clean + random.normal(size=(*clean.shape, 2)) @ [1, 1j] / 2**0.5


def array(elements, shape="line"):
    return tc.make_array(
        shape=shape, elements=elements, subcarriers=1, carrier_hz=2.44e9, bandwidth_hz=0, rf_chains=None
    )


@pytest.mark.parametrize("model", [array(4), array(7, "circle")])
def test_tones_at_any_offset_are_within_their_bars(model):
    random = np.random.default_rng(1)
    azimuth_deg, cycles = random.uniform(-60, 60, (100, 1)), random.uniform(-0.48, 0.48, (100, 1))
    snapshots = tones(model, azimuth_deg, cycles / (model.outputs * SWITCHING_S), 9, 25)
    found = tc.estimate(tc.Capture(snapshots, model.frequencies_hz, model.positions_m), switching_s=SWITCHING_S)
    scores = ((found.azimuth_deg - torch.tensor(azimuth_deg)) / found.azimuth_std_deg)[:, 0]
    assert ((found.sources == 1) & (scores.abs() < 3)).sum() >= 95 and 0.8 < scores.std() < 1.25


@pytest.mark.parametrize("method", ["joint", "music", "esprit"])
def test_two_tones_keep_their_own_frequencies_with_a_gap_and_a_channel_left_out(cli, method):
    model = array(8)
    snapshots = tones(model, [[-20.0, 35.0]], [[7100.0, -4300.0]], 40, 40, round_s=50e-6)
    tc.save_capture("a.npz", tc.Capture(snapshots, model.frequencies_hz, model.positions_m))
    words = ("--switching", "4us", "--rate", "20k", "--channels", "1-6", "--method", method, "--json")
    assert cli("estimate", "a.npz", *words).captures[0]["azimuth_deg"] == pytest.approx([-20, 35], abs=0.03)


def test_the_bluetooth_case(cli, data):
    (found,) = cli("estimate", data.parent / "cases/scenes/ble_switched.npz", "--switching", "4us", "--json").captures
    assert found["sources"] == 1 and abs(found["azimuth_error_deg"][0]) < 3 * found["azimuth_std_deg"][0] < 0.5


@pytest.mark.parametrize("is_radio", [True, False])
def test_a_recording_is_read_at_each_channels_own_times(cli, is_radio):
    random, rate_hz, length = np.random.default_rng(0), 16000, 2**15
    carrier_hz, speed_mps, spacing_m = (1e9, 299792458, 0.15) if is_radio else (0, 343, 0.02)
    baseband_hz = np.fft.fftfreq(length, 1 / rate_hz)
    ahead_s = np.arange(4)[:, None] * spacing_m * np.sin(np.deg2rad(25)) / speed_mps
    cycles = (carrier_hz + baseband_hz) * ahead_s + baseband_hz * np.arange(4)[:, None] * 15e-6
    samples = np.fft.ifft((random.normal(size=(length, 2)) @ [1, 1j]) * np.exp(2j * np.pi * cycles))
    samples += 1e-4 * random.normal(size=(4, length, 2)) @ [1, 1j]
    if is_radio:
        np.ascontiguousarray(samples.T, np.complex64).tofile("a.bin")
        words = ["a.bin", "--raw", "cf32_le", "--raw-channels", 4, "--rate", rate_hz, "--carrier", "1GHz"]
    else:
        soundfile.write("a.wav", samples.real.T, rate_hz, "FLOAT")
        words = ["a.wav"]
    for found in cli(
        "estimate", *words, "--spacing", spacing_m, "--window", 1, "--switching", "15us", "--json"
    ).captures:
        assert found["azimuth_deg"] == pytest.approx([25], abs=0.05)
    assert "do not fit" in cli("estimate", *words, "--spacing", spacing_m, "--switching", "1ms", status=2).err


def test_what_has_no_order_in_time_is_refused():
    model = array(4)
    fields = model.frequencies_hz, model.positions_m
    single = tc.Capture(tones(model, [[0.0]], [[0.0]], 1, 20), *fields)
    for capture in (single, tc.Capture.from_covariances(np.eye(4) + 0j, 50, *fields)):
        with pytest.raises(tc.CaptureError, match="order of time"):
            tc.estimate(capture, switching_s=SWITCHING_S)
    with pytest.raises(tc.OptionError, match="switching_s must be positive"):
        tc.estimate(single, switching_s=-1)
