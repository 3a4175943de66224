import csv
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT, shell

import torchcream as tc
from torchcream.experiments.config import build, compose
from torchcream.experiments.results import load_point, result_files
from torchcream.experiments.summary import summarise
from torchcream.experiments.trials import run_trials

QUICK = ["array=line16", "array.subcarriers=4", "trials=4", "estimators=[bsc,joint]", "device=cpu"]
GROUPS = ("array", "scene", "coupling", "receiver", "estimators", "experiment")
NEED_FILES = ("solved", "own")


def table(folder):
    return list(csv.DictReader(Path(folder, "report.csv").read_text().splitlines()))


def azimuths(folder):
    return np.array([load_point(path).outcomes["joint"]["azimuth_deg"] for path in result_files(folder)])


@pytest.mark.parametrize(
    "choice",
    [f"{g}={p.stem}" for g in GROUPS for p in sorted((ROOT / "conf" / g).glob("*.yaml")) if p.stem not in NEED_FILES],
)
def test_every_config_builds(choice):
    config = compose("evaluate", [choice])
    model = build(config.array)
    trials = tc.simulate(model, build(config.scene), build(config.coupling), receiver=build(config.receiver))
    assert trials.azimuth_deg.shape == (1, 2)
    assert all(build(node, model).model is model for node in config.estimators.values())


def test_a_sweep_reports_resumes_and_never_mixes(cli):
    sweep = ["evaluate", "-m", *QUICK, "folder=out"]
    assert "error/bound" in cli(*sweep, "snr_db=0,10").out
    names = {"report.csv", "report.tex", "report.html", "rmse.png", "rmse.pdf", "time.png", "coupling_error.pdf"}
    assert names <= {path.name for path in Path("out").iterdir()}
    first, second = result_files("out")
    record, written, whole = load_point(first).record, first.stat().st_mtime_ns, azimuths("out")
    assert record["config"]["scene"]["snr_db"] == 0 and record["seed"] == 0 and "torch" in record["versions"]
    second.unlink()
    assert "snr_db=0: already finished" in cli(*sweep, "snr_db=0,10", "batch_size=3").err
    assert first.stat().st_mtime_ns == written
    np.testing.assert_allclose(azimuths("out"), whole, atol=1e-6)
    assert "another scene.snapshots" in cli(*sweep, "snr_db=0,20", "scene.snapshots=50", status=2).err
    assert [(row["snr_db"], row["method"]) for row in table("out")] == [
        ("0", "bsc"),
        ("0", "joint"),
        ("10", "bsc"),
        ("10", "joint"),
    ]


def test_a_shipped_experiment_sweeps_by_itself(cli):
    cli(
        "evaluate",
        "experiment=separation",
        *QUICK,
        "estimators=bsc",
        "scene.separation_deg=1,5",
        "snr_db=0,10",
        "folder=out",
    )
    assert len(table("out")) == 4 and Path("out/resolution.png").exists()


def test_results_do_not_depend_on_the_launcher(cli, tmp_path):
    sweep = ["evaluate", "-m", *QUICK, "coupling=paper,smooth"]
    cli(*sweep, "folder=basic")
    for launcher in ("joblib", "slurm_local"):
        shell(["torchcream", *sweep, f"folder={launcher}", f"hydra/launcher={launcher}"], tmp_path)
        np.testing.assert_allclose(azimuths(launcher), azimuths("basic"), atol=1e-6)
        assert len(table(launcher)) == 4
    from joblib import cpu_count

    assert load_point(result_files("joblib")[0]).record["threads"] <= max(1, cpu_count() // 2)
    assert "SlurmLauncher" in cli("evaluate", "hydra/launcher=slurm", "--cfg", "hydra", "-p", "hydra.launcher").out


def test_a_users_estimator_joins_and_its_name_stays_text(cli):
    Path("mine.py").write_text("def zero(model):\n    return lambda y, k: y.real.new_zeros(len(y), k)\n")
    Path("extra/estimators").mkdir(parents=True)
    Path("extra/estimators/mine.yaml").write_text("'=<b>_$x^$&':\n  _target_: mine.zero\n")
    cli("evaluate", "--config-dir", "extra", *QUICK, "estimators=[joint,mine]", "folder=out")
    truth = load_point(result_files("out")[0]).outcomes["truth"]["azimuth_deg"]
    row = table("out")[1]
    assert row["method"] == "'=<b>_$x^$&" and float(row["rmse_deg"]) == pytest.approx(np.sqrt(np.mean(truth**2)))
    assert "<b>" not in Path("out/report.html").read_text() and "=&lt;b&gt;" in Path("out/report.html").read_text()
    assert r"\_\$x\textasciicircum{}\$\&" in Path("out/report.tex").read_text()


def test_methods_share_one_subspace_and_do_not_affect_each_other(line16, monkeypatch):
    from torchcream.estimators import base

    calls, original = [], base.signal_subspace
    monkeypatch.setattr(base, "signal_subspace", lambda *arguments: calls.append(1) or original(*arguments))
    setting = (line16, tc.Scene(), tc.RandomCoupling())
    together = run_trials(*setting, {"cream": tc.CreamMusic(line16), "joint": tc.Joint(line16)}, 3)
    assert len(calls) == 1
    alone = run_trials(*setting, {"joint": tc.Joint(line16)}, 3)
    np.testing.assert_array_equal(together["joint"]["azimuth_deg"], alone["joint"]["azimuth_deg"])


def test_the_summary_of_known_errors():
    errors = np.random.default_rng(0).normal(0, 0.5, (4000, 1))
    truth = {"azimuth_deg": 0 * errors, "azimuth_bound_deg": 0 * errors + 0.25}
    found = {"azimuth_error_deg": errors, "azimuth_std_deg": 0 * errors + 0.5, "seconds": np.full(4000, 0.002)}
    summary = summarise({"truth": truth, "m": found}, "m")
    expected = {"rmse_deg": 0.5, "error_over_bound": 2, "median_deg": 0.337, "coverage": 0.95, "time_ms": 2}
    assert {key: summary[key] for key in expected} == pytest.approx(expected, rel=0.04)
    assert summary["outlier_rate"] == pytest.approx(0.0455, abs=0.01)
    assert summary["rmse_high_deg"] - summary["rmse_low_deg"] == pytest.approx(2 * 1.96 * 0.5 / 8000**0.5, rel=0.15)
