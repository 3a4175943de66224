from dataclasses import replace
from functools import partial

import pytest
import torch
from helpers import ROOT, errors_deg, rms
from torch.testing import assert_close

import torchcream as tc
from torchcream.learned.batches import LineBatches
from torchcream.learned.checkpoint import read_network, read_record
from torchcream.learned.data import SceneData
from torchcream.learned.features import beam_maps, end_view
from torchcream.learned.loss import losses


@pytest.fixture
def batch(line16):
    return LineBatches(line16, tc.Scene(snr_db=80, min_separation=0.4), [tc.RandomCoupling()], {}, batch_size=4).batch(
        0, 0
    )


def test_beam_maps_are_the_power_of_steered_beams(batch):
    sines = torch.linspace(-1, 1, 9)
    beams = torch.exp(-2j * torch.pi * batch["spacings"][:, None, None] * sines[:, None] * torch.arange(16))
    for channel, part in enumerate((slice(None), slice(4, 12))):
        snapshots = batch["snapshots"][:, :, part]
        expected = (beams[..., part] @ snapshots).abs().square().sum(-1) / snapshots.abs().square().sum((2, 3))[
            ..., None
        ]
        found = (2 * beam_maps(batch["snapshots"], batch["spacings"], sines, 4)[:, :, channel]).exp()
        assert_close(found, expected, rtol=1e-3, atol=2e-3)


def test_the_end_elements_hold_the_coupling(batch):
    view = end_view(batch["snapshots"], batch["spacings"], batch["sines"], 5)
    assert (view.coupling - batch["coupling"][..., 1:]).abs().median() < 0.01


def test_the_loss_ignores_the_order_of_sources(batch):
    network = read_network(ROOT / "checkpoints" / "line16.safetensors")
    swapped = batch | {"sines": batch["sines"].flip(1), "coupling": batch["coupling"].flip(2)}
    assert_close(losses(network, **swapped), losses(network, **batch), rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("name", ["paper", "line16"])
def test_shipped_checkpoints_are_small_and_describe_themselves(name):
    path = ROOT / "checkpoints" / f"{name}.safetensors"
    assert path.stat().st_size < 5e6 and sum(p.numel() for p in read_network(path).parameters()) <= 500_000
    assert {"array", "config", "seed", "test", "versions"} <= set(read_record(path))


def test_learned_on_the_papers_scene():
    model = tc.make_array()
    trials = tc.simulate(model, tc.Scene(snr_db=0), trials=8)
    found = tc.estimate(trials.capture(model), method="learned")
    assert errors_deg(found, trials).abs().max() < 0.02
    assert (found.coupling - trials.coupling).abs().median() < 0.2


def test_the_warm_start_halves_the_error_at_low_snr():
    model = tc.make_array(subcarriers=16)
    trials = tc.simulate(model, tc.Scene(snr_db=-20), trials=16)
    cold, warm = (estimator(model)(trials.snapshots, 2) for estimator in (tc.CreamMusic, tc.WarmStart))
    assert rms(errors_deg(warm, trials)) < rms(errors_deg(cold, trials)) / 2


def test_the_warm_start_saves_iterations(line16):
    trials, tight = tc.simulate(line16, trials=24), partial(tc.CreamMusic, tolerance=1e-6, max_iterations=200)
    cold, warm = tight(line16)(trials.snapshots, 2), tc.WarmStart(line16, tight)(trials.snapshots, 2)
    assert warm.iterations.sum() < 0.7 * cold.iterations.sum()


def test_an_array_without_a_network_is_told_how_to_train_one():
    with pytest.raises(tc.CalibrationError, match=r"torchcream train .*array\.elements=24"):
        tc.Learned(tc.make_array(elements=24))
    with pytest.raises(tc.CalibrationError, match="along a line"):
        tc.Learned(tc.make_array(shape="circle", elements=16))


@pytest.mark.parametrize(
    ("array", "elevation_range_deg"), [({"elements": 16}, (0, 0)), ({"shape": "circle", "elements": 32}, (10, 60))]
)
def test_the_shipped_subspace_nets_beat_music_on_dipoles(array, elevation_range_deg):
    model = tc.make_array(subcarriers=4, **array)
    scene = tc.Scene(signal="passive", min_beamwidths=1, elevation_range_deg=elevation_range_deg)
    trials = tc.simulate(model, scene, tc.Dipoles(), trials=32)
    plain, refined = (tc.estimate(trials.capture(model), 2, method) for method in ("bsc", "subspace-net"))
    assert rms(errors_deg(refined, trials)) < rms(errors_deg(plain, trials))


def test_subspace_net_passes_gradients_and_knows_its_arrays(line16):
    snapshots = tc.simulate(line16, tc.Scene(min_beamwidths=2), tc.Dipoles(), dtype=torch.complex128).snapshots
    change, estimator = snapshots.roll(1, -2), tc.SubspaceNet(line16).double()
    step = torch.zeros((), dtype=torch.float64, requires_grad=True)
    at, ahead, behind = (estimator(snapshots + s * change, 2).azimuth_deg[0, 0] for s in (step, 1e-5, -1e-5))
    assert float(torch.autograd.grad(at, step)[0]) == pytest.approx(float(ahead - behind) / 2e-5, rel=1e-3)
    with pytest.raises(tc.CalibrationError, match="torchcream train network=subspace"):
        tc.SubspaceNet(tc.make_array(shape="circle", elements=16))


def test_the_learned_network_trains_on_dipoles_without_coupling_labels(line16):
    receivers = [tc.Receiver(phase_std_deg=10)]
    batch = LineBatches(line16, tc.Scene(), [tc.Dipoles()], {}, receivers=receivers, subcarriers=5).batch(0, 0)
    assert batch["snapshots"].shape == (16, 5, 16, 100) and batch["spacings"].shape == (5,)
    terms = losses(read_network(ROOT / "checkpoints" / "line16.safetensors"), **batch)
    assert "coupling" not in terms and all(value.isfinite() for value in terms.values())


def test_batches_differ_by_role_rank_and_epoch(line16):
    batches = LineBatches(line16, replace(tc.Scene(), snapshots=2), [tc.RandomCoupling()], {}, batch_size=2)
    data = SceneData(batches, batches_per_epoch=2, held_out_batches=2)
    loaders = [data.val_dataloader(), data.test_dataloader()]
    for epoch, rank in ((0, 0), (0, 1), (1, 0), (1, 1)):
        data.trainer = type("Trainer", (), {"current_epoch": epoch, "global_rank": rank, "world_size": 2})
        loaders.append(data.train_dataloader())
    sines = torch.cat([batch["sines"].flatten() for loader in loaders for batch in loader])
    assert len(sines.unique()) == len(sines) == 48
    assert_close(next(iter(data.val_dataloader()))["sines"].flatten(), sines[:4])
