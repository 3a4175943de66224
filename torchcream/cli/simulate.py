"""`torchcream simulate`."""

from argparse import Namespace
from typing import Any

from omegaconf import ListConfig

from torchcream._text import printable
from torchcream.errors import require_count
from torchcream.experiments.config import build, compose, short_errors
from torchcream.io.backups import replacing
from torchcream.io.captures import save_capture
from torchcream.io.memory import require_memory
from torchcream.simulation.simulator import simulate

# A complex sample in single precision, and half as much again for the work on it.
_BYTES_PER_SAMPLE = 12
# The combiner and the work of checking and factorising it, in double precision.
_BYTES_PER_WEIGHT = 6 * 16


def run(options: Namespace) -> None:
    config = compose("simulate", options.words)
    with short_errors():
        if not isinstance(config.trials, ListConfig):
            require_count("trials", config.trials)
        if config.array.get("rf_chains") is not None:
            elements = _count(config.array.get("elements"))
            needed_bytes = _BYTES_PER_WEIGHT * elements * _count(config.array.get("outputs") or elements)
            remedy = "lower array.elements, or do without the combiner by array.rf_chains=null"
            require_memory(f"a combiner for {elements:,} elements", needed_bytes, remedy)
        model, scene = build(config.array), build(config.scene)
        shape = (_count(config.trials), model.subcarriers, model.elements, scene.snapshots)
        require_memory(
            f"simulating snapshots of shape {shape}",
            _BYTES_PER_SAMPLE * shape[0] * shape[1] * shape[2] * shape[3],
            "lower trials or array.elements, or write several files with different seeds",
        )
        receiver = build(config.receiver) if "receiver" in config else None
        trials = simulate(
            model, scene, build(config.coupling), receiver=receiver, trials=config.trials, seed=config.seed
        )
    capture = (trials[0] if len(trials.snapshots) == 1 else trials).capture(model)
    with replacing(options.output, "simulate") as temporary:
        save_capture(temporary, capture)
    print(f"wrote {printable(options.output)}: snapshots of shape {tuple(capture.snapshots.shape)}")


def _count(value: Any) -> int:
    """A config value as a size. The simulator itself refuses one that is neither a number nor a list."""
    return value if isinstance(value, int) else len(value) if isinstance(value, ListConfig) else 0
