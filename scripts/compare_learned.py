"""Learned against model-based methods on the same trials, and what a network's start does for the solvers."""

import argparse
import warnings
from pathlib import Path

from common import LINE16, print_table, summaries_of

import torchcream as tc
from torchcream.experiments.plots import log_axis
from torchcream.experiments.style import figure, style_of
from torchcream.experiments.tables import number

METHODS = ("bsc", "cream", "cream-prior", "cream-warm", "learned", "subspace-net", "joint")
PAPER_CASES = {"−20 dB": "snr_db=-20", "0 dB": "snr_db=0"}
LINE_CASES = {
    "ideal": "coupling=none",
    "dipoles": "coupling=dipoles",
    "channel errors": "coupling=dipoles receiver=channels",
    "coherent": "coupling=dipoles scene.correlation=1",
    "5 snapshots": "coupling=dipoles scene.snapshots=5",
}
START_CASES = {
    "10 dB": "",
    "−15 dB": "snr_db=-15",
    "three sources, a third of a beamwidth or more apart": "scene.sources=3 scene.min_beamwidths=0.33",
    "coherent": "scene.correlation=1",
    "channels off by 30°": "receiver=channels receiver.strength=3",
}
Results = dict[str, dict[str, dict[str, float]]]


def draw(panels: dict[str, Results], path: Path) -> None:
    with figure((10, 3.8), path) as drawing:
        plots = drawing.subplots(1, len(panels), width_ratios=list(map(len, panels.values())))
        for plot, (title, results) in zip(plots, panels.items(), strict=True):
            for rank, method in enumerate(METHODS):
                errors_deg = [case.get(method, {}).get("rmse_deg") for case in results.values()]
                places = [place + 0.8 * (rank + 0.5) / len(METHODS) - 0.4 for place in range(len(results))]
                plot.plot(places, errors_deg, label=method, **style_of(method) | {"linestyle": ""})
            plot.set_xticks(range(len(results)), [name.replace(", ", ",\n").replace("l e", "l\ne") for name in results])
            plot.set_xticks([place + 0.5 for place in range(len(results) - 1)], minor=True)
            plot.grid(False, axis="x")
            plot.grid(True, "minor", "x")
            log_axis(plot.yaxis)
            plot.set(title=title, ylabel="RMSE (°)", xlim=(-0.5, len(results) - 0.5))
        drawing.legend(*plot.get_legend_handles_labels(), loc="outside right center")


def error_rows(results: Results) -> list[dict[str, str]]:
    def cell(summary: dict[str, float] | None) -> str:
        return "-" if summary is None else f"{number(summary['rmse_deg'])}; {number(summary['median_deg'])}"

    return [
        {"method": f"`{method}`"} | {case: cell(summaries.get(method)) for case, summaries in results.items()}
        for method in METHODS
    ]


def start_row(case: str, overrides: str, methods: tuple[str, ...], trials: int) -> dict[str, str]:
    """Mean iterations, the share of errors over 1°, and the RMSE."""
    return {"scene": case} | {
        f"`{method}`": f"{summary['iterations']:.1f}; {summary['outlier_rate']:.1%}; {number(summary['rmse_deg'])}°"
        for method, summary in summaries_of(overrides, methods, trials).items()
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("figure", type=Path)
    parser.add_argument("--trials", type=int, default=48)
    options = parser.parse_args()
    warnings.simplefilter("ignore", tc.TorchcreamWarning)
    # No subspace-net is shipped for the paper's 128 elements.
    on_paper = [method for method in METHODS if method != "subspace-net"]
    paper = {case: summaries_of(words, on_paper, options.trials) for case, words in PAPER_CASES.items()}
    line = {case: summaries_of(f"{LINE16} {words}", METHODS, options.trials) for case, words in LINE_CASES.items()}
    draw({"The paper's scene": paper, "16 elements at 10 dB": line}, options.figure)
    print_table(error_rows(paper))
    print_table(error_rows(line))

    nodes = ("cream", "cream-prior", "cream-warm.solver")
    tight = " ".join(f"estimators.{node}.tolerance=1e-7 estimators.{node}.max_iterations=200" for node in nodes)
    creams = ("cream", "cream-prior", "cream-warm")
    print_table(
        [start_row(f"{snr} dB", f"array=line16 {tight} snr_db={snr}", creams, options.trials) for snr in (0, 20)]
    )
    print_table(
        [
            start_row(case, f"{LINE16} coupling=dipoles {words}", ("joint", "joint-warm"), options.trials)
            for case, words in START_CASES.items()
        ]
    )


if __name__ == "__main__":
    main()
