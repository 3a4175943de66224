"""Running estimators side by side on the same simulated trials."""

import time
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad
from tqdm import tqdm

from torchcream._records import concatenate, tensors_of
from torchcream._tensors import as_tensor, pick
from torchcream.errors import IdentifiabilityError, OptionError, require_count, warn
from torchcream.estimators.base import Estimator
from torchcream.estimators.result import Estimate
from torchcream.experiments.scoring import as_seen, pair_up
from torchcream.model.array import ArrayModel
from torchcream.model.parts import OwnKind
from torchcream.performance.bounds import Bound, cramer_rao_bound
from torchcream.performance.metrics import response_error, wrap_deg
from torchcream.simulation.coupling import RandomCoupling
from torchcream.simulation.receiver import Receiver
from torchcream.simulation.scene import Scene
from torchcream.simulation.simulator import Coupling, Trials, simulate

TRUTH = "truth"
Outcomes = dict[str, dict[str, np.ndarray]]
"""For `TRUTH` and for each method, arrays with one row for each trial."""


def timed(function: Callable[[], Any], device: torch.device) -> tuple[Any, float]:
    """A call's result and its seconds, with the device idle before and after."""
    wait = partial(torch.cuda.synchronize, device) if device.type == "cuda" else lambda: None
    wait()
    started = time.perf_counter()
    result = function()
    wait()
    return result, time.perf_counter() - started


@torch.no_grad()
def run_trials(
    model: ArrayModel,
    scene: Scene,
    coupling: Coupling,
    estimators: Mapping[str, Callable[..., Any]],
    trials: int,
    seed: int = 0,
    batch_size: int = 16,
    bound: str = "deterministic",
    label: str | None = None,
    receiver: Receiver | None = None,
    count_sources: bool = False,
) -> Outcomes:
    """Each estimator is called with (B, M, P, T) snapshots and K, and nothing else of the truth.

    With `count_sources` it gets None for K. A `label` shows a progress bar. Estimates are stored in the order of the
    true sources.
    """
    for name, value in (("trials", trials), ("batch_size", batch_size), ("scene.sources", scene.sources)):
        require_count(name, value)
    if not estimators or TRUTH in estimators or any("/" in name for name in estimators):
        raise OptionError(f"give at least one estimator, with a name other than {TRUTH!r} and without a slash")
    columns: dict[str, dict[str, list[np.ndarray]]] = defaultdict(lambda: defaultdict(list))
    with tqdm(total=trials, desc=label, unit="trial", disable=label is None, leave=False) as progress:
        for first in range(0, trials, batch_size):
            numbers = range(first, min(trials, first + batch_size))
            batch = simulate(model, scene, coupling, receiver=receiver, trials=numbers, seed=seed)
            results = {TRUTH: _truth(model, batch, bound, _unknown_terms(model, coupling, receiver or Receiver()))}
            results |= _run_batch(model, estimators, batch, None if count_sources else scene.sources)
            for name, values in results.items():
                for key, tensor in values.items():
                    # Small tensors that outlive a batch would pin the heap around them; NumPy's copies do not.
                    columns[name][key].append(tensor.numpy(force=True).copy())
            progress.update(len(batch.snapshots))
            del batch
    return {name: {key: np.concatenate(parts) for key, parts in values.items()} for name, values in columns.items()}


def _run_batch(
    model: ArrayModel, estimators: Mapping[str, Callable[..., Any]], batch: Trials, sources: int | None
) -> dict[str, dict[str, Tensor]]:
    device, results = batch.snapshots.device, {}
    true_response = batch.response
    if true_response is None:
        true_response = model.response(batch.azimuth_deg, batch.elevation_deg, batch.coupling, range_m=batch.range_m)
    subspaces: dict[bool, tuple[Any, float]] = {}
    for name, estimator in estimators.items():
        call, shared_seconds = partial(estimator, batch.snapshots, sources), 0.0
        if sources and batch.delay_s is None and isinstance(estimator, Estimator) and estimator.uses_subspace:
            if estimator.whiten not in subspaces:
                subspaces[estimator.whiten] = timed(partial(estimator.subspace, batch.snapshots, sources), device)
            subspace, shared_seconds = subspaces[estimator.whiten]
            call = partial(call, subspace=subspace)
        found, seconds = timed(call, device)
        results[name] = _score(name, model, found, batch, true_response, counted=sources is None)
        # Each method is charged for the whole subspace, as if it ran alone.
        results[name]["seconds"] = torch.full((len(batch),), (seconds + shared_seconds) / len(batch))
    return results


def _unknown_terms(model: ArrayModel, coupling: Coupling, receiver: Receiver) -> list[OwnKind]:
    """What the bound takes to be unknown of a real array."""
    is_real = receiver.has_channel_errors or not isinstance(coupling, RandomCoupling)
    if is_real and model.calibration is None:
        return ["physical", "channels", *receiver.terms]
    return [*["channels"] * receiver.has_channel_errors, *receiver.terms]


def _bound(model: ArrayModel, batch: Trials, kind: str, terms: Sequence[OwnKind]) -> Bound:
    """Only the deterministic bound has terms, and not beside banded coupling."""
    if batch.noise_covariance is not None and len(batch.snapshots) > 1:
        # Each trial's noise whitens the array in its own way.
        return concatenate([_bound(model, batch[row : row + 1], kind, terms) for row in range(len(batch.snapshots))])
    return cramer_rao_bound(
        model,
        batch.azimuth_deg,
        batch.elevation_deg,
        source_covariance=batch.source_covariance,
        noise_variance=batch.noise_variance,
        snapshots=batch.snapshots.shape[-1],
        coupling=batch.coupling,
        kind=kind,
        range_m=batch.range_m,
        terms=terms if kind == "deterministic" and batch.coupling.shape[-1] == 1 else (),
        response=batch.response,
        noise_covariance=None if batch.noise_covariance is None else batch.noise_covariance[0],
        delay_s=batch.delay_s,
    )


def _truth(model: ArrayModel, batch: Trials, kind: str, terms: Sequence[OwnKind]) -> dict[str, Tensor]:
    azimuth_deg, elevation_deg = as_seen(
        model.layout.chart(batch.snapshots.device), batch.azimuth_deg, batch.elevation_deg
    )
    if not (azimuth_deg.equal(batch.azimuth_deg) and elevation_deg.equal(batch.elevation_deg)):
        warn(
            "the scene has directions that this array cannot tell from others, such as those behind it or above a "
            "line; errors are measured from the direction in front that looks the same"
        )
    truth = {"azimuth_deg": azimuth_deg, "elevation_deg": elevation_deg}
    truth |= {name: values for name, values in tensors_of(batch).items() if name in ("range_m", "delay_s")}
    try:
        bound = _bound(model, batch, kind, terms)
    except IdentifiabilityError as error:
        warn(f"there is no bound: {error}")
        return truth
    return truth | {name.replace("std", "bound"): values for name, values in tensors_of(bound).items()}


def _score(
    name: str, model: ArrayModel, found: Any, batch: Trials, true_response: Tensor, counted: bool
) -> dict[str, Tensor]:
    """`found` is an `Estimate`, anything with an `azimuth_deg`, or the azimuths themselves."""
    device = batch.snapshots.device
    chart, (trials, sources) = model.layout.chart(device), batch.azimuth_deg.shape
    azimuth_deg = as_tensor(getattr(found, "azimuth_deg", found), torch.float64).to(device)
    if azimuth_deg.ndim != 2 or azimuth_deg.shape != (trials, azimuth_deg.shape[1] if counted else sources):
        raise OptionError(f"{name} returned azimuths of shape {tuple(azimuth_deg.shape)}, not {(trials, sources)}")
    elevation_deg = getattr(found, "elevation_deg", None)
    elevation_deg = None if elevation_deg is None else as_tensor(elevation_deg, torch.float64).to(device)
    true_azimuth, true_elevation = as_seen(chart, batch.azimuth_deg, batch.elevation_deg)
    pairing = pair_up(
        chart, azimuth_deg, elevation_deg, true_azimuth, None if elevation_deg is None else true_elevation
    )
    scores = {"azimuth_deg": pairing.of(azimuth_deg)} | (pairing.counts() if counted else {})
    scores["azimuth_error_deg"] = wrap_deg(scores["azimuth_deg"] - true_azimuth)
    if elevation_deg is not None:
        scores["elevation_error_deg"] = pairing.of(elevation_deg) - true_elevation
    if isinstance(found, Estimate):
        responses = model.response(azimuth_deg, elevation_deg, found.coupling, range_m=found.range_m)
        responses = pad(responses, (0, sources), value=torch.nan)
        scores["response_error"] = response_error(pick(responses.mT, pairing.order[:, None], 2).mT, true_response)
        # Other terms than banded coupling show only in the fitted response, which lies after the combiner.
        others = [bool(set(terms) - {"banded", "impedance", "range"}) for terms in found.model]
        if any(others) and found.response is not None:
            fitted = pick(pad(found.response, (0, 0, 0, sources), value=torch.nan), pairing.order[:, None], 2).mT
            seen = true_response if model.combiner is None else model.combiner(true_response)
            scores["response_error"][others] = response_error(fitted, seen)[others]
        scores["azimuth_std_deg"] = pairing.of(found.azimuth_std_deg)
        scores |= {key: getattr(found, key) for key in ("iterations", "converged", "resolved", "band", "misfit")}
        if batch.range_m is not None and found.range_m is not None and found.range_std_m is not None:
            scores |= {"range_m": pairing.of(found.range_m), "range_std_m": pairing.of(found.range_std_m)}
        if batch.delay_s is not None and found.delay_s is not None and found.delay_std_s is not None:
            scores |= {"delay_s": pairing.of(found.delay_s), "delay_std_s": pairing.of(found.delay_std_s)}
        if found.reliable is not None:
            scores["reliable"] = pairing.of(found.reliable) == 1
    return scores
