"""What the measuring scripts share."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch

from torchcream.experiments.config import build, compose
from torchcream.experiments.summary import summarise
from torchcream.experiments.trials import Outcomes, run_trials

LINE16 = "array=line16 scene.signal=passive scene.min_beamwidths=1"
"""Two passive sources, a beamwidth or more apart, before a line of 16 elements."""


def setting(overrides: str, device: torch.device | str = "cpu") -> tuple[Any, Any, Any, dict[str, Callable[..., Any]]]:
    """The model, scene, coupling and estimators that `torchcream evaluate` builds from these overrides."""
    config = compose("evaluate", overrides.split())
    model = build(config.array).to(device)
    estimators = {name: build(node, model) for name, node in config.estimators.items()}
    return model, build(config.scene), build(config.coupling), estimators


def outcomes_of(overrides: str, trials: int, seed: int = 0) -> Outcomes:
    config = compose("evaluate", overrides.split())
    return run_trials(*setting(overrides), trials, seed=seed, bound=config.bound, receiver=build(config.receiver))


def summaries_of(overrides: str, methods: Sequence[str], trials: int) -> dict[str, dict[str, float]]:
    """Each method's figures on the same trials."""
    outcomes = outcomes_of(f"estimators=[{','.join(methods)}] {overrides}", trials)
    return {method: summarise(outcomes, method) for method in methods}


def print_table(rows: Sequence[Mapping[str, object]]) -> None:
    """As Markdown, for the docs."""
    lines = [list(rows[0]), ["---"] * len(rows[0]), *(row.values() for row in rows)]
    print("\n".join(f"| {' | '.join(map(str, line))} |" for line in lines), end="\n\n", flush=True)


def rms(values: torch.Tensor) -> float:
    return float(values.square().mean().sqrt())
