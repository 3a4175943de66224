import csv
from pathlib import Path

import pytest
from helpers import errors_deg, rms, shell

import torchcream as tc
from torchcream.learned.checkpoint import read_record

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
    tc.save_capture("labelled.npz", capture)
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
