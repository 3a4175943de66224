"""The package as it is used in a notebook."""

import json
import re
import runpy
from dataclasses import replace
from xml.etree import ElementTree

import matplotlib.pyplot as plt
import numpy as np
import pytest
import torch
from helpers import NO_COUPLING, ROOT
from torch.utils.data import DataLoader

import torchcream as tc

MODEL = tc.make_array(elements=8, subcarriers=2, rf_chains=None)
SCENE = tc.Scene(snr_db=20, snapshots=30, signal="passive", azimuth_deg=[-20, 35])
TRIALS = tc.simulate(MODEL, SCENE, NO_COUPLING, trials=5)
CAPTURE = TRIALS.capture(MODEL)


@pytest.fixture(scope="module")
def result():
    return tc.estimate(CAPTURE, 2, coupling="none")


def test_estimate_takes_a_path_or_what_makes_a_capture(tmp_path, result):
    class Recorder:
        def capture(self):
            return CAPTURE

    tc.save_capture(tmp_path / "a.npz", CAPTURE)
    for given in (tmp_path / "a.npz", str(tmp_path / "a.npz"), Recorder()):
        torch.testing.assert_close(tc.estimate(given, 2, coupling="none").azimuth_deg, result.azimuth_deg)


def test_a_calibration_is_taken_in_every_form():
    fit = tc.CalibrationFit(CAPTURE, "gain-phase").solve()
    with pytest.warns(tc.TorchcreamWarning, match="does not lower the unexplained share"):
        calibrated = tc.calibrate(CAPTURE, "gain-phase")
    wanted = CAPTURE.model(calibrated.calibration).response(10)
    for given in (fit, calibrated):
        torch.testing.assert_close(CAPTURE.model(given).response(10), wanted)
        assert tc.estimate(CAPTURE[0], 2, calibration=given).azimuth_deg.tolist() == pytest.approx([-20, 35], abs=0.2)


@pytest.mark.parametrize("kind", ["Joint", "CreamMusic", "Capon"])
def test_modules_take_arrays_captures_and_trials(kind):
    module = getattr(tc, kind)(MODEL)
    wanted = module(TRIALS.snapshots, 2).azimuth_deg
    for given in (TRIALS.snapshots.numpy(), CAPTURE, TRIALS):
        torch.testing.assert_close(module(given, 2).azimuth_deg, wanted)


def test_a_module_takes_the_count_behind_covariances(result):
    covariances = CAPTURE.snapshots @ CAPTURE.snapshots.mH / 30
    capture = tc.Capture.from_covariances(covariances, 30, MODEL.frequencies_hz, MODEL.positions_m)
    found = tc.Joint(MODEL, band=1)(capture, 2)
    torch.testing.assert_close(found.azimuth_std_deg, result.azimuth_std_deg, rtol=0.02, atol=0)


def test_metrics_take_arrays_and_records(result):
    wanted = result.azimuth_deg - torch.tensor([-20, 35])
    for pair in ((result, CAPTURE), (result, TRIALS), (result.azimuth_deg.numpy(), [-20, 35])):
        torch.testing.assert_close(tc.azimuth_errors_deg(*pair), wanted)
    response = MODEL.steering([10, 30])
    assert tc.response_error(response.numpy(), 2j * response).max() < 1e-7


def test_a_narrowband_matrix_is_a_capture():
    matrix = CAPTURE.snapshots[0, 1].numpy()
    capture = tc.Capture(matrix, float(MODEL.frequencies_hz[1]), MODEL.positions_m)
    for found in (tc.estimate(capture), tc.Joint(capture.model())(matrix)):
        assert found.azimuth_deg.tolist() == pytest.approx([-20, 35], abs=0.3)


REFUSED = {
    "an array for a capture": lambda: tc.estimate(CAPTURE.snapshots.numpy()),
    "nothing": lambda: tc.estimate(None),
    "a list": lambda: tc.estimate([CAPTURE]),
    "a number for a calibration": lambda: tc.estimate(CAPTURE, calibration=3),
    "an array for the noise": lambda: tc.estimate(CAPTURE, noise=np.eye(8)),
    "a tensor for a start": lambda: tc.estimate(CAPTURE, 2, start=torch.ones(3)),
    "a fraction of a source": lambda: tc.estimate(CAPTURE, 1.5),
    "a module for a method": lambda: tc.estimate(CAPTURE, 2, tc.Joint(MODEL)),
    "a function for a method": lambda: tc.estimate(CAPTURE, 2, lambda model: 3),
    "a number for a device": lambda: tc.estimate(CAPTURE, 2, device=1.5),
    "a list for a coupling": lambda: tc.estimate(CAPTURE, 2, coupling=["none"]),
    "a capture for a model": lambda: tc.Joint(CAPTURE),
    "text for snapshots": lambda: tc.Joint(MODEL)("a.npz"),
    "another array's capture": lambda: tc.Joint(MODEL)(replace(CAPTURE, positions_m=2 * CAPTURE.positions_m)),
    "a matrix with two frequencies": lambda: tc.Capture(CAPTURE.snapshots[0, 0], [1e9, 2e9], MODEL.positions_m),
    "ragged positions": lambda: tc.ArrayModel([[0, 0, 0], [0, 1]], 1e8),
    "no positions": lambda: tc.Capture(CAPTURE.snapshots, MODEL.frequencies_hz, None),
    "text for a speed": lambda: tc.ArrayModel([0, 1], 1e8, speed_mps="light"),
    "a file for a model's calibration": lambda: CAPTURE.model("c.npz"),
    "too many elevations": lambda: MODEL.steering([1, 2], [1, 2, 3]),
    "an array to calibrate": lambda: tc.calibrate(CAPTURE.snapshots),
    "an array to load": lambda: tc.load_capture(np.ones(3)),
    "an array to save": lambda: tc.save_capture("a.npz", np.ones(3)),
    "nothing to save": lambda: tc.save_calibration("a.npz", None),
    "a calibration to load": lambda: tc.load_calibration(3.5),
    "no truth": lambda: tc.azimuth_errors_deg([1.0], replace(CAPTURE, azimuth_deg=None)),
    "a part of a capture": lambda: CAPTURE[:, 0],
    "a capture for ambiguities": lambda: tc.ambiguities(CAPTURE, [10]),
}


@pytest.mark.parametrize("case", REFUSED)
def test_what_is_refused_gets_one_of_our_errors(tmp_path, monkeypatch, case):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(tc.TorchcreamError):
        REFUSED[case]()


@pytest.mark.filterwarnings("ignore:ComplexHalf")
def test_half_precision_is_refused():
    half = CAPTURE.snapshots.to(torch.complex32)
    for attempt in (
        lambda: replace(CAPTURE, snapshots=half),
        lambda: tc.Joint(MODEL)(half, 2),
        lambda: tc.Joint(CAPTURE.model()).half()(CAPTURE, 2),
        lambda: tc.Joint(CAPTURE.model()).bfloat16()(CAPTURE.snapshots, 2),
        lambda: tc.ArrayModel(np.arange(4, dtype=np.float16), 1e8),
        lambda: CAPTURE.to(torch.float16),
    ):
        with pytest.raises(tc.OptionError, match="half precision"):
            attempt()


def test_an_estimate_prints_as_a_short_table(result):
    header, first, second = str(result[0]).splitlines()[1:]
    assert "azimuth (°)" in header and "yes" in first
    assert float(second.split()[0]) == pytest.approx(float(result.azimuth_deg[0, 1]), abs=0.005)
    many = repr(result[torch.arange(200) % 5]).splitlines()
    assert len(many) == 15 and "194 more captures" in many[-1]
    assert "no source" in str(tc.estimate(CAPTURE, 0)) and "5 captures" in str(result.to("meta"))


def test_names_stay_text_in_a_notebook(result):
    named = replace(result, _kept=torch.ones(5, 1, dtype=torch.bool), _term_names=("<b>&mine",))
    rows = list(ElementTree.fromstring(named._repr_html_()).iter("tr"))
    assert len(rows) == 11 and rows[1][-1].text == "<b>&mine"


@pytest.mark.parametrize("kind", ["result", "capture", "trials"])
def test_records_behave_like_tensors(result, kind):
    record = {"result": result, "capture": CAPTURE, "trials": TRIALS}[kind]
    assert (len(record), len(record[1:3]), len(record[0]), len(list(record))) == (5, 2, 1, 5)
    tracked = replace(record, azimuth_deg=record.azimuth_deg.clone().requires_grad_())
    assert tracked.azimuth_deg.requires_grad and not tracked.detach().cpu().azimuth_deg.requires_grad
    assert all(value.is_meta for value in vars(record.to("meta")).values() if isinstance(value, torch.Tensor))
    name = "coupling" if kind == "result" else "snapshots"
    assert getattr(record.to(torch.float64), name).dtype == torch.complex128
    batches = list(DataLoader(record, batch_size=2))
    assert [len(batch) for batch in batches] == [2, 2, 1] and type(batches[0]) is type(record)
    torch.testing.assert_close(getattr(batches[1], name), getattr(record, name)[2:4])


def test_a_loader_pads_estimates_and_refuses_unlike_captures(result):
    (batch,) = DataLoader([result[0], tc.estimate(CAPTURE[0], 1, coupling="none", method="bsc")][::-1], batch_size=2)
    assert batch.azimuth_deg.isnan().tolist() == [[False, True], [False, False]]
    with pytest.raises(tc.CaptureError, match="positions_m"):
        list(DataLoader([CAPTURE[0], replace(CAPTURE[1], positions_m=2 * CAPTURE.positions_m)], batch_size=2))


def test_devices_are_not_mixed(result):
    assert tc.azimuth_errors_deg(result.azimuth_deg.to("meta"), CAPTURE.azimuth_deg).is_meta
    model = CAPTURE.model(pattern="cosine").to("meta")
    assert model.response(10, coupling=torch.ones(2, 1, 3, dtype=torch.cfloat)).is_meta
    for coupling in ("physical", "banded", "impedance"):
        fit = tc.CalibrationFit(CAPTURE, coupling)
        before = fit()
        assert fit.double()() == before and fit.to("meta")().is_meta


@pytest.mark.parametrize("kind", ["deterministic", "stochastic"])
def test_the_bound_is_differentiable_in_the_positions(kind):
    def bound(positions_m):
        model = tc.ArrayModel(positions_m, [1e8, 1.1e8]).with_calibration(None)
        options = {"source_covariance": torch.eye(2), "noise_variance": 0.1, "snapshots": 10, "kind": kind}
        return tc.cramer_rao_bound(model, [-20, 35], **options).azimuth_std_deg

    line = torch.nn.functional.pad(1.3 * torch.arange(5, dtype=torch.float64)[:, None], (1, 1))
    assert torch.autograd.gradcheck(bound, line.requires_grad_())


def test_descending_the_bound_designs_a_better_array(capsys):
    runpy.run_path(str(ROOT / "examples" / "design_array.py"))
    compact, first, *_, last = map(float, re.findall(r"bound ([\d.]+)", capsys.readouterr().out))
    assert last < 0.95 * first and last < compact / 2


def test_the_notebook_runs_outside_a_clone(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(plt, "show", lambda: plt.savefig("comparison.png"))
    notebook, names = json.loads((ROOT / "examples" / "imperfect_array.ipynb").read_text(encoding="utf-8")), {}
    for cell in notebook["cells"]:
        if cell["cell_type"] == "code":
            exec("".join(cell["source"]), names)
    plt.close(names["figure"])
    assert names["rmse_deg"]["calibrated"][-1] < names["rmse_deg"]["uncalibrated"][-1] / 3
