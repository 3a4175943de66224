import json
import os
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import ROOT

import torchcream as tc
from torchcream.cli.main import main


@pytest.fixture(scope="session")
def data():
    folder = Path(os.environ.get("TORCHCREAM_TEST_DATA", ROOT.parent / "shared" / "data")).resolve()
    if not folder.is_dir():
        pytest.skip(f"no test data in {folder}; set TORCHCREAM_TEST_DATA")
    return folder


@pytest.fixture
def line16():
    return tc.make_array(elements=16, subcarriers=16, rf_chains=None)


@pytest.fixture(scope="session")
def clean():
    """The arrays of a small capture file, with a different size on each axis."""
    model = tc.make_array(elements=12, subcarriers=6, rf_chains=None)
    scene = tc.Scene(snapshots=20, snr_db=20, azimuth_deg=[-25, 31], signal="passive")
    return {
        "snapshots": tc.simulate(model, scene, tc.RandomCoupling("none")).snapshots[0].numpy().astype(np.complex128),
        "frequencies_hz": model.frequencies_hz.numpy(),
        "positions_m": model.positions_m[:, 1].numpy(),
    }


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs the command line in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*words, status=0):
        capsys.readouterr()
        try:
            code = main([str(word) for word in words])
        except SystemExit as stop:
            code = stop.code
        out, err = capsys.readouterr()
        assert code == status, err
        captures = json.loads(out)["captures"] if "--json" in words and code == 0 else None
        return SimpleNamespace(out=out, err=err, captures=captures)

    return run


@pytest.fixture(autouse=True)
def forget_users_modules(tmp_path_factory):
    """A user's module of one test must not stand in for another's of the same name."""
    search_path, loaded = list(sys.path), set(sys.modules)
    yield
    sys.path[:] = search_path
    for name in set(sys.modules) - loaded:
        if str(tmp_path_factory.getbasetemp()) in str(vars(sys.modules[name]).get("__file__")):
            del sys.modules[name]
