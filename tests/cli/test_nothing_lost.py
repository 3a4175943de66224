"""Outputs that are links or pipes, full disks, folders in use, and limits."""

import io
import json
import os
import resource
import shutil
import stat
from contextlib import contextmanager
from pathlib import Path

import pytest
import torch
from helpers import ROOT
from safetensors import safe_open
from safetensors.torch import load_file, save_file

import torchcream as tc
from torchcream.experiments import results, sweep
from torchcream.experiments.folders import locked
from torchcream.learned.checkpoint import find_checkpoint, read_record

SMALL = ("array=line16", "array.subcarriers=2", "scene.snapshots=4")
SWEEP = ("evaluate", *SMALL, "trials=2", "estimators=bsc", "folder=run")
TRAIN = ("train", *SMALL, "network=tiny", "data.batches_per_epoch=1", "data.held_out_batches=1", "data.batch_size=2")
TRAIN += ("trainer.enable_progress_bar=false", "trainer.accelerator=cpu", "folder=run")


@pytest.fixture(autouse=True)
def no_figures(monkeypatch):
    monkeypatch.setattr("torchcream.experiments.report.plot_metric", lambda *arguments: arguments[3].touch())
    monkeypatch.setattr("torchcream.experiments.train.plot_curves", lambda *arguments: None)


@contextmanager
def room_for(size_bytes):
    """No file can grow past this size, as on a disk that fills."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size_bytes, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def test_an_output_is_written_through_a_link_and_keeps_its_permissions(cli):
    Path("store").mkdir()
    Path("store/real.npz").write_text("mine")
    Path("a.npz").symlink_to("store/real.npz")
    cli("simulate", "-o", "a.npz", *SMALL)
    assert Path("a.npz").is_symlink() and Path("store/real.npz.backup1").read_text() == "mine"
    Path("a.npz").chmod(0o600)
    cli("simulate", "-o", "a.npz", *SMALL, "trials=3")
    assert len(tc.load_capture("store/real.npz")) == 3 and stat.S_IMODE(Path("a.npz").stat().st_mode) == 0o600


def test_a_pipe_is_written_to(cli):
    os.mkfifo("a.npz")
    with io.FileIO(os.open("a.npz", os.O_RDONLY | os.O_NONBLOCK)) as pipe:
        cli("simulate", "-o", "a.npz", *SMALL)
        Path("b.npz").write_bytes(pipe.read())
    assert Path("a.npz").is_fifo() and tc.load_capture("b.npz").snapshots.shape == (2, 16, 4)


@pytest.mark.parametrize(
    ("words", "size_bytes", "name"),
    [
        (("simulate", "-o", "a.npz", *SMALL), 100, "a.npz"),
        ((*SWEEP, "-m", "seed=0,1"), 100, "the output"),
        (("estimate", "a.npz", "--method", "bsc", "--plot", "a.pdf"), 4000, "a.pdf"),
        (SWEEP, 3000, "run/results"),
    ],
)
def test_a_full_disk_gives_one_line(cli, words, size_bytes, name):
    cli("simulate", "-o", "a.npz", *SMALL)
    with room_for(size_bytes):
        line = cli(*words, status=2).err.splitlines()[-1]
    assert "cannot write" in line and name in line and not list(Path().rglob("*.partial*"))


def test_a_training_loses_nothing(cli):
    Path("run").mkdir()
    foreign = {"config.json": '{"mine": 1}', "network.safetensors": "weights", "last.ckpt": "another project's"}
    for name, text in foreign.items():
        Path("run", name).write_text(text)
    cli(*TRAIN, "trainer.max_epochs=1")
    assert {name: Path("run", f"{name}.backup1").read_text() for name in foreign} == foreign
    state = Path("run/last.ckpt").read_bytes()
    with room_for(len(state) // 3):
        (line,) = cli(*TRAIN, "trainer.max_epochs=2", status=2).err.splitlines()
    assert ".ckpt: File too large" in line
    assert Path("run/last.ckpt").read_bytes() == state
    Path("run/last.ckpt").write_bytes(b"")
    assert "best.ckpt takes its place" in cli(*TRAIN, "trainer.max_epochs=2").err
    assert (
        torch.load("run/last.ckpt", weights_only=True)["epoch"] == 1 and len(list(Path("run").glob("*.backup*"))) == 3
    )


@pytest.mark.parametrize("words", [TRAIN, SWEEP, (*SWEEP, "-m", "seed=0,1")])
def test_a_folder_in_use_is_left_alone(cli, words):
    with locked(Path("run")):
        assert "in use" in cli(*words, status=2).err
        assert [path.name for path in Path("run").iterdir()] == [".torchcream.lock"]


def test_a_sweep_reads_and_compares_few_files_for_each_point(cli, monkeypatch):
    opened, compared, open_arrays, differences = [], [], results.open_arrays, sweep.differences
    monkeypatch.setattr(results, "open_arrays", lambda path: opened.append(1) or open_arrays(path))
    monkeypatch.setattr(sweep, "differences", lambda *both: compared.append(1) or differences(*both))
    cli(*SWEEP, "-m", "snr_db=range(6)")
    assert len(results.result_files("run")) == 6 and len(opened) <= 2 * 6 and len(compared) <= 2 * 6


@pytest.mark.parametrize(
    "words",
    [SWEEP, TRAIN, ("evaluate", "folder=run"), ("simulate", "-o", "a.npz", "array=circle", "array.rf_chains=null")],
)
def test_too_many_elements_are_refused_before_they_are_laid_out(cli, monkeypatch, words):
    monkeypatch.delattr("torchcream.simulation.arrays.subcarrier_frequencies")
    assert "over the limit of 4096" in cli(*words, "array.elements=100000", status=2).err


def edited(line16, path, edit):
    source = find_checkpoint(line16)
    with safe_open(source, "pt") as file:
        record = json.loads(file.metadata()["torchcream"])
    edit(record)
    save_file(load_file(source), path, {"torchcream": json.dumps(record)})
    return path


@pytest.mark.parametrize("keys", ["format_version", "network", "array", "array.elements", "array.spacing_wavelengths"])
def test_a_network_record_that_lacks_a_key(tmp_path, line16, keys):
    group, _, key = keys.rpartition(".")
    path = edited(line16, tmp_path / "a", lambda record: (record[group] if group else record).pop(key))
    with pytest.raises(tc.FileError, match=f"lacks the key '{key}'"):
        tc.Learned(line16, path)


def test_a_networks_shapes_are_checked_before_its_weights_are_made(tmp_path, line16):
    path = edited(line16, tmp_path / "a", lambda record: record["network"].update(head_width=1000))
    devices = set()
    hook = torch.nn.modules.module.register_module_parameter_registration_hook(
        lambda *it: devices.add(it[2].device.type)
    )
    with hook, pytest.raises(tc.FileError, match="do not fit"):
        tc.Learned(line16, path)
    assert devices == {"meta"}


def test_a_network_under_a_name_that_is_not_unicode(tmp_path):
    source = next((ROOT / "checkpoints").glob("*.safetensors"))
    assert read_record(shutil.copy(source, tmp_path / os.fsdecode(b"\xe9"))) == read_record(source)
