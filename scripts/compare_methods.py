"""One figure and one table of all the methods: accuracy against time, in the paper's scene and on dipoles."""

import argparse
import warnings
from pathlib import Path

from common import LINE16, print_table, summaries_of

import torchcream as tc
from torchcream.experiments.plots import log_axis
from torchcream.experiments.style import figure, style_of
from torchcream.experiments.tables import number
from torchcream.methods import METHODS

# No subspace-net is shipped for the paper's 128 elements.
SCENES = {
    "The paper's scene": ("snr_db=10", [method for method in METHODS if method != "subspace-net"]),
    "16 dipoles": (f"{LINE16} coupling=dipoles snr_db=10", list(METHODS)),
}
POINTS = {"linestyle": "", "markersize": 8}
Results = dict[str, dict[str, dict[str, float]]]


def draw(results: Results, path: Path) -> None:
    with figure((10, 4.4), path) as drawing:
        for plot, (scene, summaries) in zip(drawing.subplots(1, len(results)), results.items(), strict=True):
            for method, summary in summaries.items():
                plot.plot(summary["time_ms"], summary["rmse_deg"], label=method, **style_of(method) | POINTS)
            plot.axhline(summaries["joint"]["bound_deg"], color="k", linestyle="--", linewidth=1, label="bound")
            log_axis(plot.xaxis)
            log_axis(plot.yaxis)
            plot.set(title=f"{scene}, 10 dB", xlabel="Time per capture (ms)", ylabel="RMSE (°)")
        drawing.legend(*plot.get_legend_handles_labels(), loc="outside right center")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("figure", type=Path)
    parser.add_argument("--trials", type=int, default=64)
    options = parser.parse_args()
    warnings.simplefilter("ignore", tc.TorchcreamWarning)
    results = {scene: summaries_of(*setting, options.trials) for scene, setting in SCENES.items()}
    draw(results, options.figure)
    columns = {"rmse_deg": "RMSE (°)", "median_deg": "median (°)", "time_ms": "ms"}
    print_table(
        [
            {"method": f"`{method}`"}
            | {
                f"{short}: {heading}": number(summaries[method][key]) if method in summaries else "-"
                for short, summaries in zip(("paper", "dipoles"), results.values(), strict=True)
                for key, heading in columns.items()
            }
            for method in METHODS
        ]
    )


if __name__ == "__main__":
    main()
