"""One table and one figure of every method on the same trials, with the networks in and out of their training."""

import argparse
import warnings
from pathlib import Path

from common import outcomes_of, print_table, rms, setting

import torchcream as tc
from torchcream.experiments.style import figure, style_of
from torchcream.experiments.summary import summarise

METHODS = ("music", "bsc", "mcc", "cream", "cream-prior", "cream-warm", "learned", "joint")
CHOSEN = f"estimators=[{','.join(METHODS)}]"
CASES = {
    "−20 dB": "snr_db=-20",
    "0 dB": "snr_db=0",
    "smooth, −20 dB": "snr_db=-20 coupling=smooth",
    "strength 0.5": "snr_db=0 coupling.strength=0.5",
    "strength 1.5": "snr_db=0 coupling.strength=1.5",
}
DIPOLES = Path(__file__).parent.parent / "examples" / "dipole16_scene.npz"


def on_dipoles() -> dict[str, dict[str, float]]:
    capture, summaries = tc.load_capture(DIPOLES), {}
    assert capture.azimuth_deg is not None
    # The dipoles have this array's geometry and subcarriers.
    for name, estimator in setting(f"array=line16 {CHOSEN}")[3].items():
        found = estimator(capture.snapshots, 2)
        errors_deg = tc.azimuth_errors_deg(found.azimuth_deg, capture.azimuth_deg)
        summaries[name] = {"rmse_deg": rms(errors_deg)}
    return summaries


def iteration_rows(trials: int) -> list[dict[str, object]]:
    methods = ("cream", "cream-prior", "cream-warm")
    nodes = ("cream", "cream-prior", "cream-warm.solver")
    tight = " ".join(f"estimators.{node}.tolerance=1e-7 estimators.{node}.max_iterations=200" for node in nodes)
    rows: list[dict[str, object]] = []
    for case in ("snr_db=0", "snr_db=20", "snr_db=20 coupling=smooth"):
        outcomes = outcomes_of(f"array=line16 estimators=[{','.join(methods)}] {tight} {case}", trials)
        summaries = {method: summarise(outcomes, method) for method in methods}
        cells = {
            m: f"{s['iterations']:.1f}; {s['rmse_deg']:.2g}°; {s['median_deg']:.2g}°" for m, s in summaries.items()
        }
        rows.append({"overrides": f"`{case}`", **cells})
    return rows


def draw(results: dict[str, dict[str, dict[str, float]]], path: Path) -> None:
    with figure((10, 3.6), path) as drawing:
        errors, cost = drawing.subplots(1, 2, width_ratios=(2.6, 1), sharey=True)
        for index, method in enumerate(METHODS):
            places = [place + 0.085 * (index - 3.5) for place in range(len(results))]
            errors.plot(
                places, [case[method]["rmse_deg"] for case in results.values()], ls="", label=method, **style_of(method)
            )
            cost.plot(
                results["0 dB"][method]["time_ms"], results["0 dB"][method]["rmse_deg"], ls="", **style_of(method)
            )
        errors.set_xticks(range(len(results)), list(results))
        errors.set_xticks([place + 0.5 for place in range(len(results) - 1)], minor=True)
        errors.grid(False, axis="x")
        errors.grid(True, "minor", "x")
        errors.set(yscale="log", ylabel="RMSE (°)")
        cost.set(xlabel="Time per capture at 0 dB (ms)", xlim=(0, None))
        drawing.legend(loc="outside right center")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("figure", type=Path)
    parser.add_argument("--trials", type=int, default=200)
    options = parser.parse_args()
    warnings.simplefilter("ignore", tc.TorchcreamWarning)
    runs = {case: outcomes_of(f"{CHOSEN} {overrides}", options.trials) for case, overrides in CASES.items()}
    results = {case: {method: summarise(outcomes, method) for method in METHODS} for case, outcomes in runs.items()}
    results["dipoles"] = on_dipoles()
    draw(results, options.figure)
    print_table(
        [
            {"method": f"`{method}`"}
            | {case: f"{summaries[method]['rmse_deg']:.2g}" for case, summaries in results.items()}
            | {
                "median, 0 dB": f"{results['0 dB'][method]['median_deg']:.2g}",
                "over 1°, 0 dB": f"{results['0 dB'][method]['outlier_rate']:.1%}",
                "coupling error, −20 dB": f"{results['−20 dB'][method]['coupling_error']:.3f}",
                "coupling error, smooth": f"{results['smooth, −20 dB'][method]['coupling_error']:.3f}",
                "ms, 0 dB": f"{results['0 dB'][method]['time_ms']:.0f}",
            }
            for method in METHODS
        ]
    )
    print_table(iteration_rows(options.trials))


if __name__ == "__main__":
    main()
