import csv
from dataclasses import replace
from pathlib import Path

import pytest
import torch
from helpers import NO_COUPLING

import torchcream as tc

METHODS = ("--methods", "bsc,capon", "-o", "out")


def rows(path):
    return list(csv.DictReader(Path(path).read_text().splitlines()))


def capture_of(model, **scene):
    return tc.simulate(model, tc.Scene(**{"azimuth_deg": [-20, 30]} | scene), NO_COUPLING, trials=3).capture(model)


def test_misses_and_false_sources_are_counted(cli, line16):
    capture = capture_of(line16)
    tc.save_capture("right.npz", capture)
    # One label is off by half a degree, one names the mirror image, and one names a source that is not there.
    tc.save_capture("wrong.npz", replace(capture, azimuth_deg=torch.tensor([-20.5, 150, 70])))
    tc.save_capture("half.npz", replace(capture, azimuth_deg=torch.tensor([30.0])))
    assert "missed" in cli("compare", "right.npz", "wrong.npz", "half.npz", *METHODS).out
    for row in rows("out/report.csv"):
        assert [row[key] for key in ("captures", "sources", "known", "missed", "false")] == ["9", "18", "18", "3", "3"]
        assert float(row["rmse_deg"]) == pytest.approx((3 * 0.5**2 / 15) ** 0.5, abs=0.01)
    assert len(rows("out/estimates.csv")) == 36 and Path("out/spectra.png").exists()


def test_unlabelled_captures_show_their_angles_and_a_refusal_stops_no_other_method(cli):
    ring = tc.make_array(shape="circle", elements=7, subcarriers=3)
    capture = capture_of(ring, snr_db=70, elevation_deg=[40, 25])
    tc.save_capture("<b>ring.npz", replace(capture, azimuth_deg=None, elevation_deg=None))
    done = cli("compare", "<b>ring.npz", "--methods", "esprit,norm-music", "--sources", 2, "-o", "out")
    assert "-20.00, 30.00" in done.out and "missed" not in done.out
    assert "esprit needs an evenly spaced line" in done.err
    page = Path("out/report.html").read_text()
    assert "&lt;b&gt;ring" in page and "<b>" not in page and "scaled to a peak of 1" in page
    assert "none of the methods" in cli("compare", "<b>ring.npz", "--methods", "esprit", status=2).err
    assert "unknown method 'musik'" in cli("compare", "<b>ring.npz", "--methods", "musik", status=2).err
