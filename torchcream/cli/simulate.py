"""`torchcream simulate`."""

from argparse import Namespace

from torchcream._text import printable
from torchcream.experiments.config import build, compose, short_errors
from torchcream.io.captures import save_capture
from torchcream.simulation.simulator import simulate


def run(options: Namespace) -> None:
    config = compose("simulate", options.words)
    with short_errors():
        model = build(config.array)
        trials = simulate(model, build(config.scene), build(config.coupling), trials=config.trials, seed=config.seed)
    capture = (trials[0] if len(trials.snapshots) == 1 else trials).capture(model)
    save_capture(options.output, capture)
    print(f"wrote {printable(options.output)}: snapshots of shape {tuple(capture.snapshots.shape)}")
