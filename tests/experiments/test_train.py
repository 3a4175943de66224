import csv
import sys
import threading
from pathlib import Path

import pytest
import torch
from helpers import errors_deg, rms, shell

import torchcream as tc
from torchcream.learned.batches import LineBatches
from torchcream.learned.checkpoint import read_record, save_network
from torchcream.learned.data import SceneData

QUICK = ["array=line16", "network=tiny", "data.batches_per_epoch=6", "data.held_out_batches=1", "data.batch_size=4"]
QUICK += ["trainer.enable_progress_bar=false", "trainer.accelerator=cpu", "folder=run"]


def logged(key, folder="run"):
    logs = sorted(Path(folder).glob("curves/*/metrics.csv"))
    return [
        float(row[key]) for log in logs for row in csv.DictReader(log.read_text().splitlines()) if row.get("val_loss")
    ]


def test_training_learns_resumes_and_refuses_a_changed_config(cli):
    cli("train", *QUICK, "trainer.max_epochs=2")
    cli("train", *QUICK, "trainer.max_epochs=4")
    assert logged("epoch") == [0, 1, 2, 3] and logged("val_loss")[-1] < logged("val_loss")[0]
    assert Path("run/curves.png").exists() and read_record("run/network.safetensors")["array"]["elements"] == 16
    assert "another seed" in cli("train", *QUICK, "seed=1", status=2).err
    cli("simulate", "-o", "a.npz", "array=line16")
    found = cli(
        "estimate", "a.npz", "--sources", 2, "--method", "learned", "--checkpoint", "run/network.safetensors", "--json"
    )
    assert len(found.captures[0]["azimuth_deg"]) == 2


def test_training_stops_early(cli):
    cli("train", *QUICK, "learning_rate=0", "patience=1", "trainer.max_epochs=9")
    assert logged("epoch") == [0, 1]


def test_fine_tuning_on_labelled_captures(cli, line16):
    """The labels are all 0.02 off in sine, which only the captures can teach."""
    trials = tc.simulate(line16, tc.Scene(sources=1, azimuth_range_deg=(-30, 30)), tc.RandomCoupling("none"), trials=40)
    shifted = (trials.azimuth_deg.deg2rad().sin() + 0.02).asin().rad2deg()
    capture = tc.Capture(trials.snapshots, line16.frequencies_hz, line16.positions_m, azimuth_deg=shifted)
    with_gaps = trials.snapshots * (torch.arange(40) % 10 > 0)[:, None, None, None]
    tc.save_capture(
        "labelled.npz", tc.Capture(with_gaps, line16.frequencies_hz, line16.positions_m, azimuth_deg=shifted)
    )
    cli(
        "train",
        *QUICK,
        "data.files=[labelled.npz]",
        "start_from=shipped",
        "data.batches_per_epoch=40",
        "trainer.max_epochs=1",
    )
    before, after = (tc.Learned(line16, path)(trials.snapshots, 1) for path in (None, "run/network.safetensors"))
    assert rms(errors_deg(after, capture)) < 0.8 * rms(errors_deg(before, capture))


@pytest.mark.filterwarnings("ignore")
def test_two_processes_train_together(tmp_path):
    shell(["torchcream", "train", *QUICK, "trainer=ddp", "trainer.max_epochs=1"], tmp_path)
    assert read_record(tmp_path / "run/network.safetensors")["config"]["trainer"]["devices"] == 2
    assert logged("step", tmp_path / "run") == [5]


OWN = """
import torch


class Mean(torch.nn.Module):
    def __init__(self, model, start=0.0):
        super().__init__()
        self.angle = torch.nn.Parameter(torch.tensor(start + 0j))

    def forward(self, snapshots, sources):
        return self.angle.real.expand(len(snapshots), sources)
"""
MEAN = [word for word in QUICK if not word.startswith("network")]
MEAN += ["network=own", "network._target_=averaging.Mean", "+network.start=5.0", "scene.azimuth_range_deg=[20,21]"]
MEAN += ["data.variations.sources=[1]", "array.subcarriers=2", "scene.snapshots=2"]


def test_a_users_network_trains_and_joins_a_sweep(cli):
    Path("averaging.py").write_text(OWN)
    cli("train", *MEAN, "learning_rate=2", "trainer.max_epochs=5", "coupling=dipoles", "receiver=channels")
    mine = ["estimators.trained.network=averaging.Mean", "estimators.trained.checkpoint=run/network.safetensors"]
    scene = ["array=line16", "scene.sources=1", "scene.azimuth_deg=[20.5]", "trials=2", "estimators=trained"]
    (record,) = tc.run_sweep(*scene, *mine, "array.subcarriers=2", folder="sweep")
    assert record["rmse_deg"] < 2
    assert "other frequencies" in cli("evaluate", *scene, *mine, "folder=other", status=2).err


def test_loading_imports_nothing_that_the_file_names(tmp_path, monkeypatch, line16):
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "named_by_the_file.py").write_text("Network = dict\n")
    named = {"_target_": "named_by_the_file.Network"}
    path = tmp_path / "network.safetensors"
    save_network(path, torch.nn.Linear(2, 1), line16, {"part": named}, config={"network": named})
    seen = []
    tc.Trained(line16, lambda model, part: seen.append(part) or torch.nn.Linear(2, 1), path)
    assert seen == [named] and "named_by_the_file" not in sys.modules
    with pytest.raises(tc.FileError, match=r"torchcream\.Trained"):
        tc.Learned(line16, path)


def test_a_moved_folder_keeps_its_best_epoch_and_takes_a_new_patience(cli):
    Path("averaging.py").write_text(OWN)
    still = [*MEAN, "learning_rate=0", "trainer.max_epochs=9"]
    cli("train", *still, "patience=1")
    Path("run").rename("moved")
    cli("train", *still, "patience=4", "folder=moved")
    assert logged("epoch", "moved") == [0, 1, 2, 3, 4]
    assert torch.load("moved/best.ckpt", weights_only=True)["epoch"] == 0 and not Path("run").exists()


def test_a_spawned_worker_gives_the_same_batches(line16):
    data = SceneData(LineBatches(line16, tc.Scene(snapshots=2), [tc.Dipoles()], {}), held_out_batches=1, workers=1)
    data.trainer = threading.Lock()  # Like a trainer, it cannot be pickled.
    loader = data.val_dataloader()
    loader.multiprocessing_context = "spawn"
    assert next(iter(loader))["sines"].equal(data.batches.batch(1, 0)["sines"])


def test_a_one_task_slurm_job_starts_every_rank_and_they_agree_on_the_folder(tmp_path, monkeypatch):
    for name, value in {"NTASKS": 1, "JOB_NAME": "job", "PROCID": 0, "LOCALID": 0, "NODEID": 0}.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    (tmp_path / "averaging.py").write_text(OWN + "import os\nopen(f'rank{os.getenv(\"LOCAL_RANK\", 0)}', 'w').close()")
    # The second rank alone has a LOCAL_RANK at its start, as if it had read the clock a second later.
    words = [*MEAN, "trainer=ddp", "trainer.max_epochs=1", "folder=run${oc.env:LOCAL_RANK,''}"]
    shell(["torchcream", "train", *words], tmp_path)
    assert [path.parent.name for path in tmp_path.glob("*/network.safetensors")] == ["run"]
    assert (tmp_path / "rank1").exists() and not (tmp_path / "run1").exists()


def test_subspace_net_learns_an_uneven_array_of_dipoles(cli):
    own = ["array=own", "array.positions_m=[0,0.12,0.27,0.38,0.55]", "array.carrier_hz=1e9", "coupling=dipoles"]
    short = [
        "data.batches_per_epoch=60",
        "data.held_out_batches=1",
        "trainer.max_epochs=1",
        "data.variations.sources=[1]",
    ]
    cli("train", *own, *short, "network=subspace", "scene=paper", "snr_db=40", "learning_rate=0.01", *QUICK[-3:])
    trained = ["estimators=[bsc,subspace-net]", "estimators.subspace-net.checkpoint=run/network.safetensors"]
    plain, refined = tc.run_sweep(*own, *trained, "scene.sources=1", "snr_db=20", "trials=30", folder="sweep")
    assert refined["rmse_deg"] < plain["rmse_deg"] / 2
