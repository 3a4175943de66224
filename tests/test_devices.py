"""What can be known of a GPU without one."""

import pytest
import torch
from benchmark import Synchronisations
from pretend_gpu import PretendGpu
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

import torchcream as tc
from torchcream._algebra import MOST_EIGH_MATRICES
from torchcream._devices import memory_budget, worker_device
from torchcream.methods import METHODS

pytestmark = pytest.mark.filterwarnings("ignore::torchcream.errors.TorchcreamWarning")
GPU = torch.device("cuda:1")
SCENE = tc.Scene(snr_db=20, min_separation=0.5, signal="passive")
NO_COUPLING = tc.RandomCoupling("none")


def line(**options):
    return tc.make_array(**{"elements": 16, "subcarriers": 4, "rf_chains": 4} | options)


def observed(model, scene=SCENE, coupling=None, trials=2, **options):
    return tc.simulate(model, scene, coupling, trials=trials, **options).capture(model)


def references(trials=8, **options):
    return observed(line(elements=8, rf_chains=None), tc.Scene(sources=1, snr_db=30), tc.Dipoles(), trials, **options)


def estimated(capture, sources=2, *method, **options):
    return tc.estimate(capture, sources, *method, device=GPU, **options).azimuth_deg


def bound(**options):
    model = line().to(GPU)
    trials = tc.simulate(line(), SCENE)
    truth = {name: getattr(trials, name) for name in ("source_covariance", "noise_variance", "coupling")}
    return tc.cramer_rao_bound(model, trials.azimuth_deg, snapshots=100, **truth, **options).azimuth_std_deg


def calibrated(coupling, **options):
    capture = references(24 if coupling == "table" else 8)
    found = tc.calibrate(capture.to(GPU), coupling, **options)
    return estimated(capture[:1], 1, calibration=found.calibration, coupling="none")


def gradient(method):
    model = line(elements=40)
    snapshots = tc.simulate(model, SCENE).snapshots.to(GPU).requires_grad_()
    return torch.autograd.grad(method(model).to(GPU)(snapshots, 2).azimuth_deg.sum(), snapshots)[0]


def through_a_file(save, load, value, path):
    save(path, value)
    return load(path)


def stored_calibration(folder):
    found = tc.calibrate(references().to(GPU), "gain-phase").calibration
    calibration = through_a_file(tc.save_calibration, tc.load_calibration, found, folder / "calibration.npz")
    return estimated(references(1), 1, calibration=calibration, coupling="none")


def drawn(folder):
    found = tc.estimate(observed(line(), trials=1)[0], 2, device=GPU, spectrum=True)
    tc.plot_spectrum(found)
    return found.spectrum


def from_covariances(folder):
    capture = observed(line(rf_chains=None)).to(GPU)
    covariances = capture.snapshots @ capture.snapshots.mH / 100
    return estimated(tc.Capture.from_covariances(covariances, 100, capture.frequencies_hz.cpu(), capture.positions_m))


def with_a_dead_channel(folder):
    capture = observed(line(rf_chains=None), coupling=NO_COUPLING)
    capture.snapshots[0, :, 3] = 0
    return estimated(capture.to(GPU), coupling="none")


PLANAR = tc.Scene(snr_db=20, azimuth_deg=[-40, 25], elevation_deg=[20, 45])
ANGLES_DEG = torch.tensor([-20.0, 30.0])
CALLS = {
    **{name: lambda _, name=name: estimated(observed(line()), 2, name) for name in METHODS if name != "trained"},
    "counting": lambda _: estimated(observed(line(elements=48)), None),
    "dipoles": lambda _: estimated(observed(line(elements=8), coupling=tc.Dipoles(), receiver=tc.Receiver()), None),
    "impedance": lambda _: estimated(observed(line()), coupling="impedance"),
    "double": lambda _: estimated(observed(line()), precision="double"),
    "range": lambda _: estimated(observed(line(), coupling=NO_COUPLING), near_field=True, coupling="none"),
    "view and pattern": lambda _: estimated(observed(line()), field_of_view_deg=(-70, 70), pattern="cosine"),
    "noise": lambda _: estimated(observed(line()), noise=observed(line(), tc.Scene(snr_db=-60))),
    "panel": lambda _: estimated(observed(line(shape="rectangle", elements=64, rows=8), PLANAR)),
    "ring": lambda _: estimated(observed(line(shape="circle", elements=12), PLANAR), coupling="banded"),
    "start": lambda _: estimated(observed(line()), 2, "cream", start=tc.Start(torch.tensor([1, 0.1j]))),
    "dead channel": with_a_dead_channel,
    "covariances": from_covariances,
    "gradient of joint": lambda _: gradient(tc.Joint),
    "gradient of cream": lambda _: gradient(tc.CreamMusic),
    "simulate": lambda _: tc.simulate(line().to(GPU), SCENE, receiver=tc.Receiver()).snapshots,
    "simulate dipoles": lambda _: tc.simulate(line().to(GPU), SCENE, tc.Dipoles()).snapshots,
    "steering": lambda _: line().to(GPU).steering(ANGLES_DEG),
    "beam_split": lambda _: line().to(GPU).beam_split(ANGLES_DEG),
    "response": lambda _: line().to(GPU).response(ANGLES_DEG, None, torch.tensor([1, 0.1j])),
    "coupling_matrix": lambda _: line().to(GPU).coupling_matrix(torch.tensor([1, 0.1j])),
    "bound": lambda _: bound(),
    "stochastic bound": lambda _: bound(kind="stochastic"),
    "azimuth_errors_deg": lambda _: tc.azimuth_errors_deg(ANGLES_DEG.to(GPU), ANGLES_DEG + 1),
    "match_sources": lambda _: tc.match_sources(ANGLES_DEG.to(GPU), ANGLES_DEG + 1),
    "response_error": lambda _: tc.response_error(line().to(GPU).steering(ANGLES_DEG), line().steering(ANGLES_DEG)),
    "calibrate": lambda _: calibrated("auto"),
    "calibrate a table": lambda _: calibrated("table"),
    "calibrate blind": lambda _: calibrated("impedance", blind=True, sources=1),
    "CalibrationFit": lambda _: tc.CalibrationFit(references(), "gain-phase").to(GPU).solve()(),
    "stored calibration": stored_calibration,
    "stored capture": lambda folder: estimated(
        through_a_file(tc.save_capture, tc.load_capture, observed(line()).to(GPU), folder / "capture.npz")
    ),
    "plot_spectrum": drawn,
}


def test_the_pretend_gpu_refuses_what_a_real_one_does():
    with PretendGpu():
        there = torch.ones(3).to(GPU)
        assert (there[torch.arange(2)] * torch.tensor(2.0)).device == GPU
        for other in (torch.ones(3), torch.ones(3, device="cuda")):
            with pytest.raises(RuntimeError, match="mixes"):
                there + other
        with pytest.raises(TypeError):
            there.numpy()


@pytest.mark.parametrize("name", CALLS)
def test_no_call_mixes_devices(name, tmp_path):
    with PretendGpu():
        found = CALLS[name](tmp_path)
        assert found.device == GPU and found.isfinite().any()


def test_a_sweep_runs_on_a_gpu(tmp_path):
    with PretendGpu() as gpu:
        overrides = ("array=line16", "estimators=[bsc]", "trials=2", "snr_db=10", "device=cuda:1")
        tc.run_sweep(*overrides, folder=tmp_path / "sweep")
    assert gpu.peak > 0 and tc.load_results(tmp_path / "sweep")


def test_parallel_workers_take_the_gpus_in_turn():
    with PretendGpu():
        assert [worker_device(torch.device("cuda"), worker).index for worker in range(3)] == [0, 1, 0]
        assert worker_device(GPU, 0) == GPU and worker_device(torch.device("cpu"), 1).type == "cpu"


@pytest.mark.parametrize(
    ("array", "scene", "method"),
    [
        ({"elements": 64}, SCENE, "joint"),
        ({"elements": 16}, SCENE, "joint"),
        ({"elements": 16}, SCENE, "cream"),
        ({"shape": "circle", "elements": 16}, PLANAR, "joint"),
    ],
)
def test_a_call_stays_within_its_share_of_the_free_memory(array, scene, method):
    capture = observed(line(subcarriers=8, **array), scene, trials=32)
    with PretendGpu(memory=2**25) as gpu:
        budget = memory_budget(GPU)
        estimated(capture, 2, method)
    assert gpu.failures == 0 and budget / 16 < gpu.peak < budget


def test_a_call_goes_on_with_smaller_chunks_after_running_out():
    capture = observed(line(elements=40), trials=16)
    with PretendGpu() as gpu:
        expected = estimated(capture).cpu()
        # Another process takes the memory that seemed free.
        gpu.hidden = gpu.memory - gpu.peak // 3
        assert_close(estimated(capture).cpu(), expected, rtol=0, atol=1e-3)
        assert gpu.failures > 0
        gpu.hidden = gpu.memory - 2**16
        with pytest.raises(torch.OutOfMemoryError):
            estimated(capture)


class LargestEigh(TorchDispatchMode):
    matrices = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if "eig" in func.overloadpacket.__name__:
            self.matrices = max(self.matrices, args[0].shape[:-2].numel())
        return func(*args, **(kwargs or {}))


@pytest.mark.parametrize("method", ["joint", "bsc", "esprit", "root-music", "capon", "tops", "cssm"])
def test_no_call_gives_eigh_more_than_about_a_thousand_matrices(method):
    model = line(elements=6, subcarriers=600, rf_chains=None)
    snapshots = observed(model, tc.Scene(sources=1, snapshots=12, snr_db=20), NO_COUPLING).snapshots
    with LargestEigh() as largest:
        capture = tc.Capture.from_covariances(
            snapshots @ snapshots.mH / 12, 12, model.frequencies_hz, model.positions_m
        )
        tc.estimate(capture, None, method, coupling="none")
    assert MOST_EIGH_MATRICES / 2 < largest.matrices <= MOST_EIGH_MATRICES < 1100


def test_a_batch_waits_for_the_device_at_most_48_times():
    model = tc.make_array()
    snapshots = tc.simulate(model, tc.Scene(snr_db=0), trials=16).snapshots
    with Synchronisations() as waits:
        tc.Joint(model)(snapshots, 2)
    assert waits.count <= 48


def coupled_line(trials):
    model = tc.make_array(elements=16, subcarriers=16, rf_chains=None)
    scene = tc.Scene(signal="passive", min_beamwidths=1, snr_db=20)
    return model, tc.simulate(model, scene, tc.Dipoles(), trials=trials).snapshots


@pytest.mark.parametrize("trials", [1, 64])
def test_a_whole_search_makes_few_operations_whatever_the_batch(trials):
    model, snapshots = coupled_line(trials)
    with Synchronisations() as seen:
        found = tc.Joint(model)(snapshots)
    assert found.model[0] == ["physical"]
    assert seen.operations <= 30_000 and seen.count <= 60


@pytest.mark.parametrize("names", [[], ["physical", "channels"], ["ripple", "range"]])
def test_an_explanation_never_waits_and_does_the_same_work_for_any_data(names):
    model, snapshots = coupled_line(4)
    joint, operations = tc.Joint(model, explanation=names), []
    for data in (snapshots, torch.randn_like(snapshots)):
        with Synchronisations() as seen:
            joint(data, 2)
        assert seen.count == 0
        operations.append(seen.operations)
    assert operations[0] == operations[1]
