"""A user's own terms, noise, method and network, wherever they can be given."""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import NO_COUPLING, rms, shell

import torchcream as tc
from torchcream.methods import METHODS

MINE = """
import torch
import torchcream as tc

class Crosstalk(tc.ArrayTerm):
    name = "crosstalk"

    def apply(self, coefficients, rows):
        return rows + coefficients * rows.unflatten(-1, (-1, 2)).flip(-1).flatten(-2)

class Hum(tc.NoiseModel):
    name = "hum"
    prior_std = 2.0

    def basis(self):
        return torch.ones(1, self.model.outputs, self.model.outputs) / self.model.outputs

class Ahead(tc.Estimator):
    def find(self, snapshots, sources):
        return torch.full((len(snapshots), sources), 12.0)

class Network(torch.nn.Module):
    def __init__(self, model, start=0.0):
        super().__init__()
        self.angle, self.seen = torch.nn.Parameter(torch.tensor(start)), []

    def forward(self, snapshots, sources):
        self.seen += [complex(snapshots.sum())] * self.training
        return self.angle.expand(len(snapshots), sources)
"""
SMALL = ("array=line16", "array.elements=8", "array.subcarriers=2", "coupling=none")
SCENE = tc.Scene(azimuth_deg=[-5, 35], snr_db=20, signal="passive")


@pytest.fixture
def mine(cli):
    Path("mine.py").write_text(MINE)
    sys.path.append(str(Path.cwd()))
    return __import__("mine")


def small(rf_chains=None):
    return tc.make_array(elements=8, subcarriers=2, rf_chains=rf_chains)


def test_a_simulated_term_is_the_users_map_with_one_coefficient(mine):
    receiver = tc.Receiver(terms=[mine.Crosstalk], strength=2)
    trials = tc.simulate(small(), SCENE, NO_COUPLING, receiver=receiver, trials=200)
    ideal = small().steering(trials.azimuth_deg)
    leaks = ((trials.response - ideal) / ideal[:, :, torch.arange(8) ^ 1]).flatten(1)
    assert (leaks - leaks[:, :1]).abs().max() < 1e-9 and rms(leaks.real) == pytest.approx(0.2, rel=0.15)


@pytest.mark.parametrize("rf_chains", [None, 4])
def test_simulated_noise_has_the_covariance_that_the_trials_state(mine, rf_chains):
    model, scene = small(rf_chains), tc.Scene(snr_db=-80, snapshots=20000, signal="passive")
    trials = tc.simulate(model, scene, NO_COUPLING, receiver=tc.Receiver(terms=[mine.Hum]))[0]
    combiner = torch.eye(8).cdouble() if rf_chains is None else model.combiner.matrix.cdouble()
    stated = combiner.mH @ trials.noise_covariance[0] @ combiner
    data = torch.linalg.solve(torch.linalg.cholesky(stated), trials.snapshots[0].cdouble()) / 1e4
    assert (data @ data.mH / 20000 - torch.eye(8)).abs().max() < 0.03
    ratios = torch.linalg.eigvals(torch.linalg.solve(combiner.mH @ combiner, stated))
    assert ((ratios - 1).abs() > 0.01).sum() == 1


def test_the_bound_with_a_users_term_and_noise_matches_autograd(mine):
    model, azimuth_deg = small(), torch.tensor([-5.0, 35.0], dtype=torch.float64)
    noise = torch.eye(8).cdouble() + 0.5 * torch.ones(8, 8)
    signals = 3 * torch.randn(2, 2, 4, dtype=torch.complex128, generator=torch.Generator().manual_seed(0))

    def mean(unknowns):
        steering = model.steering(unknowns[:2])
        response = steering + torch.complex(*unknowns[2:4]) * steering[:, torch.arange(8) ^ 1]
        data = response @ (signals + torch.view_as_complex(unknowns[4:].view(2, 2, 4, 2)))
        return torch.view_as_real(torch.linalg.solve(torch.linalg.cholesky(noise), data)).flatten()

    slopes = torch.autograd.functional.jacobian(mean, torch.cat([azimuth_deg, torch.zeros(34)]))
    prior = torch.diag(torch.tensor([0, 0, 1, 1] + [0] * 32))
    known = {"source_covariance": signals @ signals.mH / 4, "noise_variance": 1, "snapshots": 4}
    bound = tc.cramer_rao_bound(model, azimuth_deg, **known, terms=[mine.Crosstalk, mine.Hum], noise_covariance=noise)
    expected = torch.linalg.inv(2 * slopes.T @ slopes + prior).diagonal()[:2].sqrt()
    np.testing.assert_allclose(bound.azimuth_std_deg, expected, rtol=1e-3)


def test_a_sweep_takes_terms_by_name(cli):
    Path("mine.py").write_text(MINE)
    terms = "terms=[mine.Crosstalk,mine.Hum]"
    words = (*SMALL, "trials=12", "snr_db=30", "scene.min_beamwidths=1", "estimators=[bsc,joint]")
    bsc, joint = tc.run_sweep(*words, f"+receiver.{terms}", f"+estimators.joint.{terms}", folder="a")
    assert 0.6 < joint["error_over_bound"] < 1.5 and joint["coupling_error"] < bsc["coupling_error"] / 10
    page = Path("a/report.html").read_text()
    assert "Array: line16 (line, 8 elements, 2 subcarriers, at 300 GHz" in page and "2 sources" in page
    for key in ("receiver", "estimators.joint"):
        assert "cannot import the term" in cli("evaluate", *words, f"+{key}.terms=[mine.Lost]", status=2).err


def test_the_command_line_takes_a_method_by_name(cli):
    Path("mine.py").write_text(MINE)
    cli("simulate", "-o", "a.npz", *SMALL)
    (found,) = cli("estimate", "a.npz", "--sources", 1, "--method", "mine.Ahead", "--json").captures
    assert found["azimuth_deg"] == pytest.approx([12]) and found["method"] == "mine.Ahead"
    assert "mine.Ahead" in cli("compare", "a.npz", "--methods", "mine.Ahead,Capon").out
    for name, cause in (("mine.Lost", "cannot import"), ("mine.Crosstalk", "no method"), ("mine.tc", "no class")):
        assert cause in cli("estimate", "a.npz", "--method", name, status=2).err


@pytest.mark.filterwarnings("ignore:::lightning")
def test_a_users_own_trainer_gets_new_batches_and_a_file_for_a_sweep(cli, mine):
    from lightning import Trainer

    data = tc.SceneData.of(small(), SCENE, [NO_COUPLING], batch_size=2, batches_per_epoch=2, held_out_batches=1)
    module = tc.NetworkTraining(mine.Network(small(), start=50.0), learning_rate=1)
    Trainer(max_epochs=3, accelerator="cpu", logger=False, enable_checkpointing=False).fit(module, data)
    assert len(set(module.network.seen)) == 6 and module.network.angle < 49
    module.save("a.safetensors", small(), start=50.0)
    assert tc.Trained(small(), "mine.Network", "a.safetensors").network.angle == module.network.angle
    assert "add estimators.learned.checkpoint=" in cli("evaluate", *SMALL, "estimators=learned", status=2).err


def test_a_mistyped_key_is_refused_before_torch_is_imported(tmp_path):
    program = "import sys, torchcream.cli.main as m; print(m.main(['train', 'sed=1']), 'torch' in sys.modules)"
    assert shell([sys.executable, "-c", program], tmp_path).split() == ["2", "False"]


@pytest.mark.filterwarnings("ignore::torchcream.TorchcreamWarning")
@pytest.mark.parametrize("method", METHODS)
def test_every_method_keeps_to_the_view(method, line16):
    def is_within(found, angles_deg, low, high):
        is_marked = found.azimuth_std_deg.isfinite() & ~found.reliable
        return (((angles_deg >= low - 1e-6) & (angles_deg <= high + 1e-6)) | is_marked).all()

    trials = tc.simulate(line16, tc.Scene(azimuth_deg=[-30, 20], signal="passive"), NO_COUPLING)
    found = tc.estimate(trials, 2, method, field_of_view_deg=(0, 60))
    assert is_within(found, found.azimuth_deg, 0, 60)
    if METHODS[method].target.startswith("learned.estimators"):
        for view, angle in (((0, 60), 20), ((-60, 0), -30)):
            assert tc.estimate(trials, 1, method, field_of_view_deg=view).azimuth_deg.item() == pytest.approx(
                angle, abs=2
            )
    elif method not in ("root-music", "esprit", "subspace-net"):
        ring = tc.make_array(shape="circle", elements=8, subcarriers=4, rf_chains=None)
        above = tc.simulate(ring, tc.Scene(1, azimuth_deg=[40], elevation_deg=[50]), NO_COUPLING)
        with pytest.warns(tc.TorchcreamWarning, match="outside"):
            found = tc.estimate(above, 1, method, elevation_deg=(0, 0))
        assert is_within(found, found.elevation_deg, 0, 0) and found.azimuth_deg.item() == pytest.approx(40, abs=1)


@pytest.mark.parametrize("coupling", ["auto", "none", "physical", "banded"])
def test_a_calibration_holds_a_users_term(mine, coupling):
    class Sloping(mine.Crosstalk):
        def profiles(self):
            return torch.stack([1j * self.detuning**0, self.detuning + 0j], -1)

    model = tc.make_array(elements=8, subcarriers=3, rf_chains=None)
    leak = (
        torch.eye(8) + torch.tensor([0.2j - 0.1, 0.2j, 0.2j + 0.1])[:, None, None] * torch.eye(8)[torch.arange(8) ^ 1]
    )
    references = tc.simulate(model, tc.Scene(1, snr_db=30, signal="passive"), NO_COUPLING, trials=6).capture()
    references = replace(references, snapshots=leak @ references.snapshots)
    fitted = tc.calibrate(references, coupling, terms=[Sloping]).calibration
    responses = model.with_calibration(fitted).response([-50, 10]), leak.cdouble() @ model.response([-50, 10])
    assert "crosstalk" in fitted.description and tc.response_error(*responses).max() < 0.005
    with pytest.raises(tc.OptionError, match="holds no noise"):
        tc.calibrate(references, coupling, terms=["mine.Hum"])
