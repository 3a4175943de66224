"""`torchcream train`. Its keys are checked before torch and Lightning, which take seconds to import."""

import sys
from collections.abc import Sequence

from omegaconf import DictConfig

from torchcream.experiments.config import launch


def main(arguments: Sequence[str]) -> None:
    command = sys.argv

    def task(config: DictConfig) -> None:
        from torchcream.experiments.train import train

        train(config, command)

    launch("train", task, arguments)
