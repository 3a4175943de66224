"""Many targets in separate bins or channels, and sources that move, on random lines, rings and grids.

    python scripts/more_sources.py [--scenes N] [--seed S] [--show]

The count is never given. Targets are right if there are as many as were sent, and each has a source of its own in its
subcarriers, within a tenth of a beamwidth. A source that moves is right if it is one, its middle is within a twentieth
of a beamwidth, and its drift within a tenth of itself plus a fortieth of a beamwidth.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from common import print_table
from field import Setup, channels, directions
from stress import CARRIER_HZ, Rng, gaussian, line, ring

import torchcream as tc

SLOTS, STILL_CAPTURES = 32, 4
Trial = tuple[list[bool], str]
"""Whether each capture or source is right, and what was sent and found."""


def geometry(rng: Rng) -> tuple[str, np.ndarray]:
    kind = rng.choice(["line", "ring", "grid"])
    if kind == "line":
        return kind, line(rng.choice([4, 6, 8, 12, 16]), rng.uniform(0.35, 0.48))
    if kind == "ring":
        return kind, ring(rng.choice([5, 6, 8, 12]), rng.uniform(0.3, 0.45))
    across, upright = (line(int(count), rng.uniform(0.35, 0.48)) for count in (rng.integers(3, 5), rng.integers(2, 4)))
    return kind, (across[:, None] + upright[:, [0, 2, 1]]).reshape(-1, 3)


def widest(setup: Setup) -> float:
    """Radians from boresight: all round, unless the array has a back."""
    return np.pi if np.ptp(setup.positions_m[:, 0]) else 1.0


def gaps(found_deg: np.ndarray, azimuth: np.ndarray) -> np.ndarray:
    return abs(np.angle(np.exp(1j * (np.radians(found_deg) - azimuth))))


def estimated(setup: Setup, snapshots: np.ndarray) -> tc.Estimate:
    data = torch.tensor(snapshots, dtype=torch.complex64)
    with warnings.catch_warnings(action="ignore"):
        return tc.estimate(tc.Capture(data, torch.tensor(setup.frequencies_hz), torch.tensor(setup.positions_m)))


def targets(rng: Rng, positions_m: np.ndarray, count: int, width: int) -> tuple[bool, str]:
    """Each has `width` subcarriers to itself, at 10 to 30 dB. A width of 1 means range bins at one frequency."""
    slot = width + 1
    setup = Setup(positions_m, CARRIER_HZ * (1 + 1e-4 * (width > 1) * np.arange(SLOTS * slot)), 32)
    azimuth = widest(setup) * (2 * (np.arange(count) + rng.uniform(0.25, 0.75, count)) / count - 1)
    firsts = slot * rng.choice(SLOTS, count, replace=False)
    places = np.arange(SLOTS * slot)[:, None] - firsts
    amplitudes = ((places >= 0) & (places < width)) * 10 ** (rng.uniform(10, 30, count) / 20)
    signals = setup.steering(azimuth) @ (amplitudes[..., None] * gaussian(rng, *places.shape, setup.snapshots))
    found = estimated(setup, signals + gaussian(rng, *signals.shape))
    assert found.presence is not None
    is_near = gaps(found.azimuth_deg.numpy()[:, None], azimuth) < setup.beamwidth(azimuth) / 10
    matches = is_near & (found.presence[firsts].numpy().T > 0.5)
    is_right = len(matches) == count and (matches.sum(0) == 1).all() and (matches.sum(1) == 1).all()
    figures = f"{(~matches.any(0)).sum()} missed, {(~matches.any(1)).sum()} ghosts"
    return bool(is_right), f"{count} targets, {len(matches)} found, {figures}, model {found.model}"


def many(rng: Rng, positions_m: np.ndarray, width: int) -> Trial:
    """More targets than channels, and up to twice as many."""
    is_right, story = targets(rng, positions_m, len(positions_m) + int(rng.integers(len(positions_m))) + 1, width)
    return [is_right], story


def narrow_setup(rng: Rng, positions_m: np.ndarray) -> Setup:
    return Setup(positions_m, CARRIER_HZ * (1 - 0.005 * np.arange(rng.choice([1, 8]))), rng.choice([256, 1000]))


def moving(rng: Rng, positions_m: np.ndarray) -> Trial:
    """One source at 15 to 35 dB, which moves steadily by 0.05 to 1 beamwidth."""
    setup, share, snr_db = narrow_setup(rng, positions_m), 0.05 ** rng.random(), rng.uniform(15, 35)
    middle = rng.uniform(-1, 1, 1) * (np.pi if widest(setup) > 1 else 0.6)
    (beamwidth,) = setup.beamwidth(middle)
    drift = rng.choice([-1, 1]) * share * beamwidth
    responses = setup.steering(middle + drift * ((np.arange(setup.snapshots) + 0.5) / setup.snapshots - 0.5))
    signals = 10 ** (snr_db / 20) * responses * gaussian(rng, len(responses), 1, setup.snapshots)
    found = estimated(setup, signals + gaussian(rng, *signals.shape))
    assert found.drift_deg is not None
    found_deg, drifts_deg = found.azimuth_deg.numpy(), found.drift_deg.numpy()
    is_right = (
        len(found_deg) == 1
        and gaps(found_deg, middle)[0] < beamwidth / 20
        and gaps(drifts_deg, drift)[0] < abs(drift) / 10 + beamwidth / 40
    )
    sent = f"{np.degrees(middle[0]):.1f}° moving {np.degrees(drift):.1f}° ({share:.2f} beamwidths), {snr_db:.0f} dB"
    return [is_right], f"{signals.shape}, {sent}: {found_deg.round(1)} moving {drifts_deg.round(1)}, {found.model}"


def still(rng: Rng, positions_m: np.ndarray) -> Trial:
    """One or two sources at 0 to 35 dB, whose powers may swell and fade, on channels that may be unequal."""
    setup, count = narrow_setup(rng, positions_m), int(rng.integers(1, 3))
    azimuth = directions(rng, setup, count)
    responses = setup.steering(azimuth)
    responses = channels(rng, setup, azimuth, responses) if rng.random() < 0.5 else responses
    snr_db = rng.uniform(0, 25) + rng.uniform(0, 10, (count, 1))
    swells_db = rng.choice([0, 6]) * rng.standard_normal((count, 1)) * np.linspace(-1, 1, setup.snapshots)
    sent = 10 ** ((snr_db + swells_db) / 20) * gaussian(rng, STILL_CAPTURES, len(responses), count, setup.snapshots)
    signals = responses @ sent
    found = estimated(setup, signals + gaussian(rng, *signals.shape))
    assert found.drift_deg is not None
    drifts_deg = found.drift_deg[found.azimuth_deg.isfinite()]
    return (drifts_deg == 0).tolist(), f"{signals.shape}, {count} sources: drifts {drifts_deg.numpy().round(2)}"


KINDS: dict[str, Callable[[Rng, np.ndarray], Trial]] = {
    "targets in range bins": partial(many, width=1),
    "targets in channels": partial(many, width=3),
    "one source that moves": moving,
    "still sources without a drift": still,
}


def row(kind: str, scenes: int, seed: int, show: bool) -> dict[str, object]:
    marks: dict[str, list[bool]] = {"all": [], "line": [], "ring": [], "grid": []}
    start = time.process_time()
    for number in range(scenes):
        rng = np.random.default_rng([seed, number])
        shape, positions_m = geometry(rng)
        are_right, story = KINDS[kind](rng, positions_m)
        for name in ("all", shape):
            marks[name] += are_right
        if show and not all(are_right):
            print(f"{kind}, scene {number}, {shape} of {len(positions_m)}: {story}", flush=True)
    figures = {name: f"{sum(own)} of {len(own)}" for name, own in marks.items()}
    seconds = (time.process_time() - start) / scenes
    return {"kind": kind, "right": f"{np.mean(marks['all']):.1%}", **figures, "CPU seconds": f"{seconds:.2f}"}


def median_seconds(count: int, width: int, seed: int) -> float:
    """Of five scenes on a line of 8."""
    seconds = []
    for number in range(5):
        start = time.process_time()
        targets(np.random.default_rng([seed, number]), line(8), count, width)
        seconds.append(time.process_time() - start)
    return float(np.median(seconds))


def table(scenes: int, seed: int, show: bool = False) -> None:
    print_table([row(kind, scenes, seed, show) for kind in KINDS])
    for name, width in (("range bins", 1), ("channels", 3)):
        few, more = (median_seconds(count, width, seed) for count in (3, 30))
        print(f"in {name}, 3 targets take {few:.2f} s and 30 take {more:.2f} s: {more / few:.1f} times as long")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--scenes", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--show", action="store_true", help="print each scene that is not right")
    options = parser.parse_args()
    table(options.scenes, options.seed, options.show)
