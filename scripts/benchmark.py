"""Speed, as Markdown tables. Two things that are compared are timed in turns, so that a busy moment slows both.

Each ratio is the median over the turns, with its quartiles in brackets.
"""

import argparse
import io
import itertools
import json
import tempfile
import time
import warnings
from collections.abc import Callable
from contextlib import redirect_stdout
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import baselines
import numpy as np
import torch
from common import print_table, rms, setting
from scipy.io import wavfile
from stress import LIGHT_MPS, gaussian
from torch.utils._python_dispatch import TorchDispatchMode

import torchcream as tc
from torchcream.cli.main import main as command_line

# Operations that make the host wait for a GPU: they return a value, a size or an error code.
WAITING = {"_local_scalar_dense", "nonzero", "_unique2", "unique_dim", "equal", "_linalg_eigh", "_linalg_check_errors"}
# The other libraries take seconds for each capture.
CAPTURES_FOR_OTHERS = 4
SOUND_MPS = 343.0
# NumPy's and torch's threads spin for a while after their work, and take the cores from whatever comes next. So each
# call is repeated for this long before it is timed.
WARM_UP_S = 0.2

Row = dict[str, Any]


class Synchronisations(TorchDispatchMode):
    count = operations = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.count += func.overloadpacket.__name__ in WAITING
        self.operations += not func.is_view
        return func(*args, **(kwargs or {}))


@dataclass(frozen=True)
class Bench:
    device: torch.device
    batch: int
    turns: int
    clock: Callable[[], float]

    def seconds(self, call: Callable[[], Any]) -> float:
        started = self.clock()
        call()
        if self.device.type == "cuda":
            torch.cuda.synchronize(self.device)
        return self.clock() - started

    def in_turns(self, *calls: Callable[[], Any]) -> np.ndarray:
        """(calls, turns) seconds."""
        return np.array([[self.warm_seconds(call) for call in calls] for _ in range(self.turns)]).T

    def warm_seconds(self, call: Callable[[], Any]) -> float:
        spent = 0.0
        while spent < WARM_UP_S:
            spent += self.seconds(call)
        return self.seconds(call)


def spread(values: np.ndarray) -> str:
    low, middle, high = np.quantile(values, [0.25, 0.5, 0.75])
    digits = 0 if middle >= 20 else 1 if middle >= 2 else 2
    return f"{middle:.{digits}f} ({low:.{digits}f}–{high:.{digits}f})"


def milliseconds(seconds: np.ndarray) -> str:
    return f"{1e3 * np.median(seconds):.1f}"


def for_baselines(model: tc.ArrayModel, trials: Any) -> list[tuple[Any, ...]]:
    """Each capture's arguments. The baselines know no combiner, so it is undone for them, free of charge."""
    signals = trials.snapshots.numpy(force=True).astype(complex)
    if model.combiner is not None:
        signals = np.linalg.inv(model.combiner.matrix.mH.numpy(force=True)) @ signals
    array = (model.frequencies_hz.numpy(force=True), model.positions_m[:, 1].numpy(force=True))
    return [(capture, *array, trials.azimuth_deg.shape[-1]) for capture in signals]


def against_the_pass(bench: Bench, model: tc.ArrayModel, trials: Any, sources: int | None) -> np.ndarray:
    """(2, turns) seconds for one capture: of the textbook pass, and of `estimate` on the batch."""
    captures = itertools.cycle(for_baselines(model, trials))
    call = partial(tc.estimate, trials.capture(model), sources)
    return bench.in_turns(lambda: baselines.textbook(*next(captures)), call) / [[1], [bench.batch]]


def paper(bench: Bench) -> list[Row]:
    """The paper's scene."""
    model, rows = tc.make_array().to(bench.device), []
    for snr_db, sources in ((0, 2), (0, None), (-20, 2)):
        trials = tc.simulate(model, tc.Scene(snr_db=snr_db), trials=bench.batch)
        theirs, ours = against_the_pass(bench, model, trials, sources)
        rows.append(
            {
                "SNR (dB)": snr_db,
                "K": "given" if sources else "omitted",
                "pass (ms)": milliseconds(theirs),
                "`estimate` (ms)": milliseconds(ours),
                "speed-up": spread(theirs / ours),
            }
        )
    return rows


def gradient(bench: Bench) -> list[Row]:
    """The gradient by the snapshots, in the paper's scene at 0 dB."""
    model = tc.make_array().to(bench.device)
    trials, joint = tc.simulate(model, tc.Scene(snr_db=0), trials=bench.batch), tc.Joint(model)
    plain, both = bench.in_turns(
        partial(tc.estimate, trials.capture(model), 2),
        lambda: joint(trials.snapshots.detach().requires_grad_(), 2).azimuth_deg.sum().backward(),
    )
    return [{"forward and backward (ms)": milliseconds(both / bench.batch), "in estimates": spread(both / plain)}]


def blind(bench: Bench) -> list[Row]:
    """Blind calibration and estimate on a line of dipoles, with two sources at 10 dB and 16 subcarriers."""
    rows = []
    for elements in (16, 64):
        model = tc.make_array(elements=elements, subcarriers=16, rf_chains=None).to(bench.device)
        scene = tc.Scene(signal="passive", min_beamwidths=1)
        theirs, ours = against_the_pass(bench, model, tc.simulate(model, scene, tc.Dipoles(), trials=bench.batch), 2)
        rows.append(
            {
                "dipoles": elements,
                "pass (ms)": milliseconds(theirs),
                "`estimate` (ms)": milliseconds(ours),
                "in passes": spread(ours / theirs),
            }
        )
    return rows


def recording(bench: Bench) -> list[Row]:
    """Two noises at 10 dB before a ring of 8 microphones, at 16 kHz, in windows of 0.5 s, with the count omitted."""
    return [{"recording (s)": seconds, "times real time": _followed(bench, seconds)} for seconds in (4, 30)]


def _followed(bench: Bench, duration_s: int) -> str:
    rate_hz, window_s, radius_m = 16_000, 0.5, 0.1
    generator, length = np.random.default_rng(0), rate_hz * duration_s
    around = np.arange(8) * np.pi / 4
    positions_m = radius_m * np.stack([np.cos(around), np.sin(around), 0 * around], 1)
    leads_s = radius_m * np.cos(around[:, None] - np.radians([40, 150])) / SOUND_MPS
    phases = np.exp(2j * np.pi * leads_s[..., None] * np.fft.rfftfreq(length, 1 / rate_hz))
    sound = np.fft.irfft((phases * np.fft.rfft(generator.normal(size=(2, length)))).sum(1))
    sound += 0.1**0.5 * generator.normal(size=sound.shape)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "ring.wav")
        wavfile.write(path, rate_hz, 0.1 * sound.T.astype(np.float32))
        load = partial(tc.load_capture, path, positions_m=positions_m, window_s=window_s)
        (seconds,) = replace(bench, turns=min(bench.turns, 3)).in_turns(
            lambda: tc.estimate(load(), device=bench.device)
        )
    return spread(duration_s / seconds)


def radio(bench: Bench) -> list[Row]:
    """A ring of 5 at 2.4 MS/s, from 2 s of SigMF in windows of 100 ms, with a calibration and the count omitted."""
    rate_hz, carrier_hz, duration_s = 2_400_000, 433e6, 2
    generator, around = np.random.default_rng(0), np.arange(5) * 2 * np.pi / 5
    positions_m = 0.24 * np.stack([np.cos(around), np.sin(around), 0 * around], 1)
    gains = np.exp(0.3 * gaussian(generator, 5))

    def write(path: Path, azimuth_deg: float, length: int) -> Path:
        leads_s = 0.24 * np.cos(around - np.radians(azimuth_deg)) / LIGHT_MPS
        samples = 3 * gaussian(generator, length, 1) * gains * np.exp(2j * np.pi * carrier_hz * leads_s)
        (samples + gaussian(generator, length, 5)).astype(np.complex64).tofile(path.with_suffix(".sigmf-data"))
        header = {"core:datatype": "cf32_le", "core:sample_rate": rate_hz, "core:num_channels": 5}
        meta = {"global": header, "captures": [{"core:sample_start": 0, "core:frequency": carrier_hz}]}
        path.write_text(json.dumps(meta))
        return path

    with tempfile.TemporaryDirectory() as folder:
        path, calibration = Path(folder, "ring.sigmf-meta"), Path(folder, "calibration.npz")
        known = [
            tc.load_capture(write(path, azimuth, rate_hz // 50), positions_m=positions_m, azimuth_deg=[azimuth])
            for azimuth in (0, 100, -130)
        ]
        tc.save_calibration(calibration, tc.calibrate(known).calibration)
        words = ["estimate", str(write(path, 40, rate_hz * duration_s)), "--calibration", str(calibration)]
        with redirect_stdout(io.StringIO()):
            follow = partial(command_line, [*words, "--window", "100ms", "--device", str(bench.device)])
            (seconds,) = replace(bench, turns=min(bench.turns, 3)).in_turns(follow)
    return [{"times real time": spread(duration_s / seconds)}]


def layer(bench: Bench) -> list[Row]:
    """`Joint(explanation=["physical", "channels"])` on 16 dipoles, with two sources at 10 dB and 16 subcarriers."""
    model = tc.make_array(elements=16, subcarriers=16, rf_chains=None).to(bench.device)
    scene = tc.Scene(signal="passive", min_beamwidths=1)
    snapshots = tc.simulate(model, scene, tc.Dipoles(), trials=bench.batch).snapshots
    joint = tc.Joint(model, explanation=["physical", "channels"])
    plain, forward, both = bench.in_turns(
        partial(tc.Joint(model, coupling="none"), snapshots, 2),
        partial(joint, snapshots, 2),
        lambda: joint(snapshots.detach().requires_grad_(), 2).azimuth_deg.sum().backward(),
    )
    return [
        {
            "forward (ms)": milliseconds(forward / bench.batch),
            "over `none`": spread(forward / plain),
            "with its gradient, over forward": spread(both / forward),
        }
    ]


def calls(bench: Bench) -> list[Row]:
    """Whole calls with defaults, so with the count omitted."""
    paper_array = tc.make_array()
    line = tc.make_array(elements=16, subcarriers=16, rf_chains=None)
    apart = tc.Scene(signal="passive", min_beamwidths=1, snr_db=20)
    captures = {
        "the paper's scene, one capture": tc.simulate(paper_array, trials=1).capture(paper_array),
        "the paper's scene, 16 captures": tc.simulate(paper_array, trials=16).capture(paper_array),
        "16 dipoles, one capture": tc.simulate(line, apart, tc.Dipoles(), trials=1).capture(line),
        "16 dipoles, 64 captures": tc.simulate(line, apart, tc.Dipoles(), trials=64).capture(line),
    }
    rows = []
    for name, capture in captures.items():
        call = partial(tc.estimate, capture, device=bench.device)
        with Synchronisations() as seen:
            call()
        rows.append(
            {
                "scene": name,
                "ms": milliseconds(bench.in_turns(call)),
                "operations": seen.operations,
                "waits": seen.count,
            }
        )
    return rows


def shapes(bench: Bench) -> list[Row]:
    """Arrays other than a line, with two sources at 10 dB."""
    rows = []
    for name, shape in (("16×16 panel", "rectangle"), ("ring of 32", "circle")):
        model, scene, coupling, _ = setting(f"array={shape} scene={shape} snr_db=10 estimators=joint", bench.device)
        capture = tc.simulate(model, scene, coupling, trials=bench.batch).capture(model)
        (seconds,) = bench.in_turns(partial(tc.estimate, capture, scene.sources))
        rows.append({"array": name, "`estimate` (ms)": spread(1e3 * seconds / bench.batch)})
    return rows


def methods(bench: Bench) -> list[Row]:
    """Each method's module beside other implementations, in the paper's scene at 0 dB."""
    names = "music,bsc,mcc,cream,joint,learned,cream-warm"
    model, scene, coupling, estimators = setting(f"snr_db=0 estimators=[{names}]", bench.device)
    trials = tc.simulate(model, scene, coupling, trials=bench.batch)
    truth = {key: getattr(trials, key) for key in ("source_covariance", "noise_variance", "coupling")}
    bound_deg = tc.cramer_rao_bound(model, trials.azimuth_deg, snapshots=scene.snapshots, **truth).azimuth_std_deg

    def row(name: str, azimuth_deg: torch.Tensor, seconds: np.ndarray, waits: object = "-") -> Row:
        count = len(azimuth_deg)
        errors_deg = tc.azimuth_errors_deg(azimuth_deg.to(bench.device), trials.azimuth_deg[:count])
        return {
            "method": name,
            "ms per capture": milliseconds(seconds),
            "RMSE (°)": f"{rms(errors_deg):.2g}",
            "error/bound": f"{rms(errors_deg / bound_deg[:count]):.3g}",
            "host waits per batch": waits,
        }

    rows, captures = [], for_baselines(model, trials)[:CAPTURES_FOR_OTHERS]
    for name, baseline in baselines.installed().items():
        found = np.stack([baseline(*capture) for capture in captures])
        rows.append(row(name, torch.tensor(found), np.array([bench.seconds(partial(baseline, *c)) for c in captures])))
    for name, estimator in estimators.items():
        call = partial(estimator, trials.snapshots, scene.sources)
        with Synchronisations() as waits:
            azimuth_deg = call().azimuth_deg
        rows.append(row(name, azimuth_deg, bench.in_turns(call) / bench.batch, waits.count))
    return rows


TABLES = {table.__name__: table for table in (paper, calls, gradient, blind, layer, recording, radio, shapes, methods)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", help=f"any of {', '.join(TABLES)}; by default all but methods")
    parser.add_argument("--device", type=torch.device, default="cuda" if torch.cuda.is_available() else "cpu")
    parser.add_argument("--batch", type=int, default=16)
    parser.add_argument("--repeats", type=int, default=7, help="turns for each figure")
    parser.add_argument(
        "--cpu-time", action="store_true", help="count processor time, for one thread on a busy machine"
    )
    options = parser.parse_args()
    if unknown := set(options.tables) - set(TABLES):
        parser.error(f"unknown tables: {', '.join(sorted(unknown))}")
    clock = time.process_time if options.cpu_time else time.perf_counter
    bench = Bench(options.device, options.batch, options.repeats, clock)
    warnings.simplefilter("ignore", tc.TorchcreamWarning)
    print(f"{bench.device}, {torch.get_num_threads()} threads, batch of {bench.batch}\n")
    for name in options.tables or [name for name in TABLES if name != "methods"]:
        print(TABLES[name].__doc__, end="\n\n")
        print_table(TABLES[name](bench))


if __name__ == "__main__":
    main()
