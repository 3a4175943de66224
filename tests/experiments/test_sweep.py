import csv
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import ROOT, shell

import torchcream as tc
from torchcream.experiments.config import build, compose
from torchcream.experiments.results import load_point, result_files, save_point
from torchcream.experiments.summary import summarise
from torchcream.experiments.trials import run_trials

QUICK = ["array=line16", "array.subcarriers=4", "trials=4", "estimators=[bsc,joint]", "device=cpu"]
GROUPS = ("array", "scene", "coupling", "receiver", "estimators", "experiment")
NEED_FILES = ("solved", "own", "trained", "subspace-net")  # The last has no network for the default array.


@pytest.fixture
def no_figures(monkeypatch):
    """Drawing takes most of a small sweep's time."""
    monkeypatch.setattr("torchcream.experiments.report.plot_metric", lambda *arguments: arguments[3].touch())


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
    assert trials.azimuth_deg.shape == (1, config.scene.sources)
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


@pytest.mark.usefixtures("no_figures")
def test_a_method_is_added_to_a_finished_folder(cli):
    sweep = ["evaluate", "-m", *QUICK, "snr_db=0,10", "folder=out"]
    cli(*sweep, "estimators=bsc")
    before = table("out")
    cli(*sweep, "estimators=[capon,bsc]")
    assert [row for row in table("out") if row["method"] == "bsc"] == before and len(result_files("out")) == 2
    assert "already finished" in cli(*sweep, "estimators=capon").err
    alone = tc.run_sweep(*QUICK, "snr_db=0,10", "estimators=capon", folder="alone")
    added = [float(row["rmse_deg"]) for row in table("out") if row["method"] == "capon"]
    assert added == [record["rmse_deg"] for record in alone]
    changed = cli(*sweep, "estimators=capon", "estimators.capon.loading=1", status=2)
    assert "another estimators.capon.loading" in changed.err


@pytest.mark.usefixtures("no_figures")
def test_a_folder_from_before_the_newer_keys_resumes(cli):
    cli("evaluate", *QUICK, "estimators=bsc", "folder=out")
    (path,) = result_files("out")
    point = load_point(path)
    for key in ("receiver", "calibration", "count_sources"):
        del point.record["identity"][key]
    del point.record["identity"]["scene"]["min_beamwidths"], point.record["files"]
    save_point(path, point)
    assert "already finished" in cli("evaluate", *QUICK, "estimators=bsc", "folder=out").err
    assert "another receiver" in cli("evaluate", *QUICK, "receiver=channels", "folder=out", status=2).err


@pytest.mark.usefixtures("no_figures")
def test_positions_come_from_a_list_a_table_or_a_capture(cli):
    Path("café.csv").write_text("y_mm\n0\n100\n400\n600\n")
    own = ["array=own", "coupling=none", "trials=3"]
    band = ["array.carrier_hz=1e9", "array.bandwidth_hz=1e8", "array.subcarriers=2"]
    cli("simulate", "-o", "mine.npz", *own, *band, "array.positions_m=[0,0.1,0.4,0.6]")
    ways = [
        ["array.file=mine.npz"],
        [*band, "array.positions_m=café.csv"],
        [*band, "array.positions_m=[0,0.1,0.4,0.6]"],
    ]
    bounds = [
        tc.run_sweep(*own, *way, "estimators=bsc", folder=f"out{n}")[0]["bound_deg"] for n, way in enumerate(ways)
    ]
    assert bounds == pytest.approx([bounds[0]] * 3)
    Path("café.csv").write_text("y_mm\n0\n100\n400\n700\n")
    assert "another café.csv" in cli("evaluate", *own, *ways[1], "estimators=bsc", "folder=out1", status=2).err


@pytest.mark.usefixtures("no_figures")
def test_a_calibration_reaches_the_methods_and_the_bound(cli):
    model, dipoles = tc.make_array(elements=16, subcarriers=4, rf_chains=None), tc.Dipoles()
    loaded = dipoles.impedance_ohm(model) + 50 * torch.eye(16)
    matrix = loaded[:, :1, :1] * loaded.inverse()
    tc.save_calibration("known.npz", tc.Calibration(model.positions_m, model.frequencies_hz, matrix=matrix))
    words = [*QUICK, "trials=30", "coupling=dipoles", "scene.min_beamwidths=2", "estimators=norm-music"]
    without, given = tc.run_sweep(*words, "calibration=null,known.npz", folder="out")
    assert given["error_over_bound"] == pytest.approx(1, abs=0.3) and without["error_over_bound"] > 3


def test_counted_sources_are_scored(cli):
    Path("counting.py").write_text(
        "import torch\n"
        "def three(model):\n    return lambda y, k: torch.tensor([-20.5, 5, 70]).expand(len(y), 3)\n"
        "def none(model):\n    return lambda y, k: torch.zeros(len(y), 0)\n"
    )
    mine = ["+estimators.three._target_=counting.three", "+estimators.none._target_=counting.none"]
    words = [*QUICK, "estimators=bsc", *mine, "coupling=none", "scene.azimuth_deg=[-20,30]", "count_sources=true"]
    assert "false/capture" in cli("evaluate", *words, "folder=out").out
    keys = ("miss_rate", "false_sources", "count_right", "rmse_deg")
    assert {row["method"]: [row[key] for key in keys] for row in tc.load_results("out")} == {
        "bsc": pytest.approx([0, 0, 1, 0], abs=0.05),
        "three": [0.5, 2, 0, 0.5],
        "none": pytest.approx([1, 0, 0, np.nan], nan_ok=True),
    }


@pytest.mark.parametrize(
    ("word", "status", "message"),
    [
        ("snr=0", 2, "there is no key snr; the nearest is snr_db"),
        ("snapshots=5", 2, "the nearest is scene.snapshots"),
        ("+snr=0", 0, "nothing reads the override snr; the nearest real key is snr_db"),
        ("+scene.snapshot=5", 2, "the nearest is snapshots"),
        ("+estimators.capon.loading=1", 2, "estimators.capon is no method"),
        ("coupling=solved", 2, "coupling.file needs a value"),
        ("hydra/launcher=slurm", 2, "no Slurm"),
    ],
)
@pytest.mark.usefixtures("no_figures")
def test_a_mistaken_override_gets_a_short_message(cli, monkeypatch, word, status, message):
    monkeypatch.setenv("PATH", "")
    assert message in cli("evaluate", *QUICK, "estimators=bsc", word, "folder=out", status=status).err


@pytest.mark.usefixtures("no_figures")
def test_directions_behind_a_line_are_scored_as_it_sees_them(cli):
    words = [
        *QUICK,
        "estimators=bsc",
        "coupling=none",
        "scene.azimuth_deg=[-20,150]",
        "folder=mes résultats (1), l'été",
    ]
    assert "cannot tell" in cli("evaluate", *words).err
    records = tc.load_results("mes résultats (1), l'été", per_trial=True)
    assert [record["true_azimuth_deg"] for record in records] == pytest.approx([-20, 30] * 4)
    assert max(abs(record["azimuth_error_deg"]) for record in records) < 0.1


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
    monkeypatch.setattr(base, "signal_subspace", lambda *given, **named: calls.append(1) or original(*given, **named))
    setting = (line16, tc.Scene(), tc.RandomCoupling())
    together = run_trials(*setting, {"cream": tc.CreamMusic(line16), "joint": tc.Joint(line16)}, 3)
    assert len(calls) == 1
    alone = run_trials(*setting, {"joint": tc.Joint(line16)}, 3)
    np.testing.assert_array_equal(together["joint"]["azimuth_deg"], alone["joint"]["azimuth_deg"])


def test_the_bound_grows_with_unknown_channel_errors(line16):
    setting = (line16, tc.Scene(snr_db=30), tc.Dipoles(), {"beamformer": tc.Beamformer(line16)}, 4)
    ideal, faulty = (run_trials(*setting, receiver=tc.Receiver(0.9, 10, strength=size))["truth"] for size in (0, 1))
    assert (faulty["azimuth_bound_deg"] > 2 * ideal["azimuth_bound_deg"]).all()


def test_the_summary_of_known_errors():
    errors = np.random.default_rng(0).normal(0, 0.5, (4000, 1))
    truth = {"azimuth_deg": 0 * errors, "azimuth_bound_deg": 0 * errors + 0.25}
    found = {"azimuth_error_deg": errors, "azimuth_std_deg": 0 * errors + 0.5, "seconds": np.full(4000, 0.002)}
    summary = summarise({"truth": truth, "m": found}, "m")
    expected = {"rmse_deg": 0.5, "error_over_bound": 2, "median_deg": 0.337, "coverage": 0.95, "time_ms": 2}
    assert {key: summary[key] for key in expected} == pytest.approx(expected, rel=0.04)
    assert summary["outlier_rate"] == pytest.approx(0.0455, abs=0.01)
    assert summary["rmse_high_deg"] - summary["rmse_low_deg"] == pytest.approx(2 * 1.96 * 0.5 / 8000**0.5, rel=0.15)
