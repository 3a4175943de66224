"""Wideband direction finding with beam-split and mutual-coupling calibration.

Names load on first use, so that the command line can answer `--help` without importing torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.2.0"

_EXPORTS = {
    "api.calibrate": ["calibrate"],
    "api.estimate": ["estimate"],
    "api.separate": ["separate"],
    "calibration.fit": ["CalibrationFit"],
    "calibration.measured": ["calibration_from_impedance", "calibration_from_responses"],
    "errors": [
        "CalibrationError",
        "CaptureError",
        "FileError",
        "IdentifiabilityError",
        "OptionError",
        "TorchcreamError",
        "TorchcreamWarning",
    ],
    "estimators.base": ["Estimator"],
    "estimators.classical.algebraic": ["Esprit", "RootMusic"],
    "estimators.classical.beams": ["Beamformer", "Capon", "SrpPhat"],
    "estimators.classical.subspaces": ["Cssm", "NormMusic", "Tops"],
    "estimators.joint": ["Joint"],
    "estimators.music.cream": ["CreamMusic"],
    "estimators.result": ["Estimate", "Start"],
    "experiments.public": ["load_results", "plot_results", "plot_spectrum", "plot_training", "run_sweep"],
    "io.calibrations": ["load_calibration", "save_calibration"],
    "io.captures": ["load_capture", "save_capture"],
    "io.touchstone": ["load_touchstone"],
    "learned.data": ["SceneData"],
    "learned.training": ["NetworkTraining"],
    "learned.estimators": ["Learned", "WarmStart"],
    "learned.trained": ["SubspaceNet", "Trained"],
    "model.ambiguity": ["ambiguities"],
    "model.array": ["ArrayModel"],
    "model.calibration": ["Calibration"],
    "model.pattern": ["Pattern"],
    "model.terms.base": ["ArrayTerm"],
    "model.noises.base": ["NoiseModel"],
    "model.capture": ["Capture"],
    "performance.bounds": ["cramer_rao_bound"],
    "performance.metrics": ["azimuth_errors_deg", "match_sources", "response_error"],
    "simulation.arrays": ["make_array"],
    "simulation.coupling": ["RandomCoupling"],
    "simulation.dipoles": ["Dipoles"],
    "simulation.receiver": ["Receiver"],
    "simulation.scene": ["Scene"],
    "simulation.simulator": ["simulate"],
    "simulation.solved": ["SolvedArray"],
}
_MODULES = {name: module for module, names in _EXPORTS.items() for name in names}
# A star import would wait seconds for Lightning.
__all__ = sorted(_MODULES.keys() - {"NetworkTraining", "SceneData"})

if TYPE_CHECKING:
    from torchcream.api.calibrate import calibrate as calibrate
    from torchcream.api.estimate import estimate as estimate
    from torchcream.api.separate import separate as separate
    from torchcream.calibration.fit import CalibrationFit as CalibrationFit
    from torchcream.calibration.measured import (
        calibration_from_impedance as calibration_from_impedance,
        calibration_from_responses as calibration_from_responses,
    )
    from torchcream.errors import (
        CalibrationError as CalibrationError,
        CaptureError as CaptureError,
        FileError as FileError,
        IdentifiabilityError as IdentifiabilityError,
        OptionError as OptionError,
        TorchcreamError as TorchcreamError,
        TorchcreamWarning as TorchcreamWarning,
    )
    from torchcream.estimators.base import Estimator as Estimator
    from torchcream.estimators.classical.algebraic import Esprit as Esprit, RootMusic as RootMusic
    from torchcream.estimators.classical.beams import Beamformer as Beamformer, Capon as Capon, SrpPhat as SrpPhat
    from torchcream.estimators.classical.subspaces import Cssm as Cssm, NormMusic as NormMusic, Tops as Tops
    from torchcream.estimators.joint import Joint as Joint
    from torchcream.estimators.music.cream import CreamMusic as CreamMusic
    from torchcream.estimators.result import Estimate as Estimate, Start as Start
    from torchcream.experiments.public import (
        load_results as load_results,
        plot_results as plot_results,
        plot_spectrum as plot_spectrum,
        plot_training as plot_training,
        run_sweep as run_sweep,
    )
    from torchcream.io.calibrations import load_calibration as load_calibration, save_calibration as save_calibration
    from torchcream.io.captures import load_capture as load_capture, save_capture as save_capture
    from torchcream.io.touchstone import load_touchstone as load_touchstone
    from torchcream.learned.data import SceneData as SceneData
    from torchcream.learned.estimators import Learned as Learned, WarmStart as WarmStart
    from torchcream.learned.trained import SubspaceNet as SubspaceNet, Trained as Trained
    from torchcream.learned.training import NetworkTraining as NetworkTraining
    from torchcream.model.ambiguity import ambiguities as ambiguities
    from torchcream.model.array import ArrayModel as ArrayModel
    from torchcream.model.calibration import Calibration as Calibration
    from torchcream.model.capture import Capture as Capture
    from torchcream.model.noises.base import NoiseModel as NoiseModel
    from torchcream.model.pattern import Pattern as Pattern
    from torchcream.model.terms.base import ArrayTerm as ArrayTerm
    from torchcream.performance.bounds import cramer_rao_bound as cramer_rao_bound
    from torchcream.performance.metrics import (
        azimuth_errors_deg as azimuth_errors_deg,
        match_sources as match_sources,
        response_error as response_error,
    )
    from torchcream.simulation.arrays import make_array as make_array
    from torchcream.simulation.coupling import RandomCoupling as RandomCoupling
    from torchcream.simulation.dipoles import Dipoles as Dipoles
    from torchcream.simulation.receiver import Receiver as Receiver
    from torchcream.simulation.scene import Scene as Scene
    from torchcream.simulation.simulator import simulate as simulate
    from torchcream.simulation.solved import SolvedArray as SolvedArray


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'torchcream' has no attribute {name!r}")
    return getattr(import_module(f"torchcream.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return [*_MODULES, "__version__"]
