"""The commands and their flags."""

import argparse
from typing import Any

from torchcream import __version__
from torchcream.cli.compare_flags import add_compare
from torchcream.methods import METHODS

HYDRA_COMMANDS = {"evaluate": "torchcream.experiments.sweep", "train": "torchcream.experiments.train"}
_MODELS = ("none", "banded", "impedance", "gain-phase", "full")
_SCENE_GROUPS = """\
  array=paper|line16|rectangle|circle   scene=paper|paper90|rectangle|circle   coupling=paper|smooth|none
"""
_EVALUATE = f"""\
examples:
  torchcream evaluate snr_db=0 trials=200 estimators=[cream,joint]
  torchcream evaluate -m snr_db=-10,0,10 folder=outputs/snr hydra/launcher=joblib
  torchcream evaluate experiment=snr

groups:
{_SCENE_GROUPS}\
  estimators=[music,bsc,mcc,cream,joint,learned,cream-warm,joint-warm,cream-prior]
  experiment=snr|snr_paper|bandwidth|snapshots|array_size|separation|coupling_strength|learned

Add --cfg job to print every key. Running a sweep again in the same folder completes it.
"""
_TRAIN = """\
examples:
  torchcream train array=line16 folder=trained
  torchcream train data.files=[labelled.npz] start_from=shipped learning_rate=3e-4 trainer.max_epochs=2

groups:
  array=paper|line16   network=default|tiny   data=simulated   trainer=default|ddp

Add --cfg job to print every key. Running it again in the same folder resumes.
"""
_SIMULATE = f"""\
examples:
  torchcream simulate -o scene.npz
  torchcream simulate -o scene.npz array=line16 snr_db=0 scene.sources=3 trials=10 seed=1

groups:
{_SCENE_GROUPS}"""


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "torchcream", description="Wideband direction finding with beam-split and mutual-coupling calibration."
    )
    parser.add_argument("--version", action="version", version=f"torchcream {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str, epilog: str | None = None) -> argparse.ArgumentParser:
        layout = argparse.RawDescriptionHelpFormatter
        return commands.add_parser(
            name, help=summary, description=summary, epilog=epilog, formatter_class=layout, allow_abbrev=False
        )

    _add_estimate(command("estimate", "find the directions in a capture"))
    _add_calibrate(command("calibrate", "fit the array's coupling, gains or positions, and write a calibration"))
    compare = command("compare", "run several methods side by side on your captures")
    add_compare(compare)
    _add_shared(compare)
    simulate = command("simulate", "write a simulated capture", _SIMULATE)
    simulate.add_argument("-o", "--output", required=True, metavar="CAPTURE", help="an .npz or .mat file")
    evaluate = command("evaluate", "compare estimators and the bound on simulated trials", _EVALUATE)
    evaluate.add_argument("-m", "--multirun", action="store_true", help="sweep over comma-separated values")
    for hydra in (simulate, evaluate, command("train", "train or fine-tune a network", _TRAIN)):
        hydra.add_argument("words", nargs="*", metavar="KEY=VALUE", help="Hydra overrides")
    command("report", "write tables, figures and a page for a folder of results").add_argument(
        "folder", metavar="FOLDER"
    )
    return parser


def _add_estimate(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("capture", metavar="CAPTURE", help=".npz, .npy, .mat, HDF5, SigMF or WAV")
    add("--sources", type=int, metavar="K", help="number of sources (default: estimated)")
    add("--method", choices=METHODS, default="joint", metavar="NAME", help=f"{', '.join(METHODS)} (default: joint)")
    add(
        "--coupling",
        choices=_MODELS,
        metavar="MODEL",
        help="what to fit within each capture: none, banded or impedance",
    )
    add("--coefficients", type=int, metavar="L", help="fix the band of banded coupling, counting the leading 1")
    add("--calibration", metavar="FILE", help="from torchcream calibrate, or a Touchstone file")
    add("--checkpoint", metavar="FILE", help="a trained network (default: the shipped one that fits)")
    add("--json", action="store_true", help="print one JSON document")
    add("--plot", metavar="FILE", help="draw the spectra of the first 6 captures")
    add("--precision", choices=("single", "double"), default="single", help="of the bulk of the work (default: single)")
    _add_shared(parser)


def _add_calibrate(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("words", nargs="+", metavar="CAPTURE", help="captures of one array, a file of responses, or a Touchstone file")
    add("-o", "--output", required=True, metavar="FILE")
    add(
        "--coupling",
        choices=("auto", *_MODELS),
        default="auto",
        metavar="MODEL",
        help=f"{', '.join(_MODELS)} (default: the best)",
    )
    add("--gain-phase", action="store_true", help="also fit each element's gain and phase")
    add("--position-errors", action="store_true", help="also fit the elements' positions")
    add("--coefficients", type=int, metavar="L", help="band of the banded model (default: 5)")
    add("--sectors", type=int, default=1, metavar="S", help="sectors of azimuth for the banded model")
    add("--frequency-bins", type=int, metavar="F", help="fit this many frequencies (default: each subcarrier)")
    add("--blind", action="store_true", help="ignore the captures' known directions")
    add("--sources", type=int, metavar="K", help="in captures without known directions (default: estimated)")
    _add_shared(parser)


def _add_shared(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--load-ohm", type=complex, default=50, metavar="Z", help="load for a Touchstone file, such as 50 or 30-12j"
    )
    parser.add_argument("--device", default="auto", metavar="D", help="auto, cpu, cuda or cuda:N (default: auto)")
    add = parser.add_argument_group("what the file lacks, or gets wrong").add_argument
    add(
        "--variable",
        type=_assignment,
        action="append",
        metavar="OURS=ITS",
        help="its name for an array: snapshots=Y; repeatable",
    )
    add("--axes", metavar="ORDER", help="of B (capture), M (subcarrier), P (channel) and T (snapshot), such as PTM")
    add("--spacing", dest="spacing_m", type=float, metavar="METRES", help="pitch of a line array")
    add("--positions", dest="positions_m", metavar="CSV", help="one element a row: y, or x,y,z, in metres")
    add("--carrier", dest="carrier_hz", type=float, metavar="HZ", help="centre of the band")
    add("--bandwidth", dest="bandwidth_hz", type=float, metavar="HZ", help="width that the subcarriers divide evenly")
    add("--speed", dest="speed_mps", type=float, metavar="M/S", help="default: light, or 343 for WAV")
    add("--conjugate", action="store_true", help="the data use the opposite phase sign")
    add("--snapshot-count", type=int, metavar="T", help="snapshots behind covariances")
    add("--band", dest="band_hz", type=float, nargs=2, metavar=("LOW_HZ", "HIGH_HZ"), help="use only these frequencies")
    add("--frame", type=int, metavar="SAMPLES", help="frame length for WAV and SigMF")


def file_options(options: argparse.Namespace) -> dict[str, Any]:
    """The arguments of `load_capture`."""
    names = (
        "axes",
        "spacing_m",
        "positions_m",
        "carrier_hz",
        "bandwidth_hz",
        "speed_mps",
        "conjugate",
        "snapshot_count",
        "band_hz",
        "frame",
    )
    return {name: getattr(options, name) for name in names} | {"variables": dict(options.variable or ())}


def _assignment(text: str) -> tuple[str, str]:
    ours, equals, its = text.partition("=")
    return (ours, its) if equals else ("snapshots", text)
