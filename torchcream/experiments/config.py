"""Running a task under Hydra, with short errors, and building objects from its config."""

import os
import platform
import re
import shutil
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from functools import cache, wraps
from importlib.metadata import version
from importlib.resources import files
from importlib.util import find_spec
from typing import Any

import hydra
import yaml
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, InstantiationException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

import torchcream
from torchcream._names import use_working_folder
from torchcream.errors import FileError, OptionError, TorchcreamError
from torchcream.experiments.overrides import key_of, keys_of, nearest_key, quoted, warn_of_unread

_HYDRA_ERRORS = (HydraException, OmegaConfBaseException, yaml.YAMLError)
# A number and then letters, but not a complex number such as 50j.
_WITH_UNIT = re.compile(r"[+-]?[\d.]+(e[+-]?\d+)?\s*(?![ij]$)([^\W\d]+|m/s|°)")


# What a callback of Hydra's holds until the command ends. Callbacks are pickled for workers, so cannot hold it.
_UNTIL_THE_END = ExitStack()


class _Refusal(BaseException):
    """Carries an error past Hydra, which would turn a callback's `Exception` into a warning."""


@contextmanager
def in_callback() -> Iterator[ExitStack]:
    """Lets our errors out of code that Hydra calls, and yields a stack for what must last until `launch` returns."""
    try:
        yield _UNTIL_THE_END
    except TorchcreamError as error:
        raise _Refusal(error) from error


@contextmanager
def short_errors(known_keys: Callable[[], Sequence[str]] = tuple) -> Iterator[None]:
    """Turn a mistake in the overrides into an `OptionError`, which names the nearest of the known keys."""
    try:
        yield
    except _HYDRA_ERRORS as error:
        cause: BaseException | None = error
        while cause is not None:
            if isinstance(cause, TorchcreamError):
                raise cause from None
            if isinstance(cause, MissingMandatoryValue):
                raise OptionError(f"{cause.full_key} needs a value: add {cause.full_key}=...") from None
            cause = cause.__cause__
        raise OptionError(_shortened(error, known_keys)) from None


def _shortened(error: Exception, known_keys: Callable[[], Sequence[str]]) -> str:
    unknown = re.search(
        r"Could not override '([^']+)'\.\s*To append to your config|keyword argument '(\w+)'", str(error)
    )
    if unknown and (nearest := nearest_key(unknown[1] or unknown[2], known_keys())):
        return f"there is no key {unknown[1] or unknown[2]}; the nearest is {nearest}. To add a key, start it with +"
    text = str(error).split("Config search path:")[0].split("\nSee https://")[0].split("\n    full_key")[0]
    text = text.split("\nfull_key")[0].replace(", set env var HYDRA_FULL_ERROR=1 to see chained exception.", "")
    if isinstance(error, InstantiationException) and isinstance(error.__cause__, ImportError):
        text += f" {str(error.__cause__).splitlines()[-1]}"
    return " ".join(text.split())


def launch(name: str, task: Callable[[DictConfig], None], arguments: Sequence[str]) -> None:
    """Run `task` with the config `name` and a command line of Hydra's."""
    _require_launcher(arguments)
    read = _top_keys(name)

    @wraps(task)
    def checked(config: DictConfig) -> None:
        warn_of_unread(plain(config, resolve=False), HydraConfig.get().overrides.task, read)
        # Hydra adds a line that names the job that failed, which is of use only in a sweep.
        with in_callback() if HydraConfig.get().mode == RunMode.RUN else nullcontext():
            task(config)

    saved, full_error = sys.argv, os.environ.get("HYDRA_FULL_ERROR")
    # Hydra takes overrides only in one run, after its flags.
    flags = [word for word in arguments if word in ("-m", "--multirun")]
    words = [quoted(word) for word in arguments if word not in flags]
    sys.argv = [f"torchcream {name}", *flags, *words]
    os.environ["HYDRA_FULL_ERROR"] = "1"
    try:
        with _UNTIL_THE_END, short_errors(lambda: _known_keys(name, words)):
            hydra.main("pkg://torchcream.conf", name, "1.3")(checked)()
    except _Refusal as refusal:
        raise refusal.args[0] from None
    except (FileExistsError, NotADirectoryError, PermissionError) as error:
        raise FileError(f"cannot write {error.filename}: {error.strerror}") from error
    finally:
        sys.argv = saved
        if full_error is None:
            del os.environ["HYDRA_FULL_ERROR"]


def _require_launcher(arguments: Sequence[str]) -> None:
    launcher = next((word.partition("=")[2] for word in arguments if key_of(word) == "hydra/launcher"), "")
    if "slurm" in launcher and find_spec("submitit") is None:
        raise OptionError("the Slurm launcher is not installed: pip install 'torchcream[slurm]'")
    only_prints = {"--cfg", "-c", "--info", "-i"} & set(arguments)
    if launcher in ("slurm", "submitit_slurm") and not only_prints and shutil.which("sbatch") is None:
        raise OptionError("this machine has no Slurm (sbatch is not on the path); hydra/launcher=joblib runs here")


def compose(name: str, overrides: Sequence[str]) -> DictConfig:
    words = list(map(quoted, overrides))
    with short_errors(lambda: _known_keys(name, words)):
        config = _composed(name, words)
    warn_of_unread(plain(config, resolve=False), words, _top_keys(name))
    return config


def _composed(name: str, overrides: Sequence[str]) -> DictConfig:
    with hydra.initialize_config_module("torchcream.conf", version_base="1.3"):
        return hydra.compose(name, list(overrides))


def _known_keys(name: str, overrides: Sequence[str]) -> list[str]:
    """The keys of the config with the groups that the overrides choose."""
    groups = [word for word in overrides if key_of(word) in _top_keys(name)]
    for words in (groups, []):
        with suppress(*_HYDRA_ERRORS):
            return list(keys_of(plain(_composed(name, words), resolve=False)))
    return []


@cache
def _top_keys(name: str) -> list[str]:
    """The keys and groups that a command reads."""
    primary = _shipped(f"{name}.yaml")
    return [*primary, *(group for entry in primary["defaults"] if isinstance(entry, dict) for group in entry)]


@cache
def _shipped(path: str) -> dict[str, Any]:
    return yaml.safe_load(files("torchcream.conf").joinpath(path).read_text("utf-8"))


def build(node: DictConfig, *arguments: Any, **options: Any) -> Any:
    """The object that a config node's `_target_` names, which may lie in the working directory."""
    use_working_folder()
    with short_errors(lambda: list(node)):
        _refuse_units(node)
        return hydra.utils.instantiate(node, *arguments, **options, _convert_="all")


def _refuse_units(node: DictConfig) -> None:
    """A key whose name ends in its unit takes a plain number, where a flag would take 2.4GHz."""
    if not str(node.get("_target_")).startswith("torchcream."):
        return
    values: Any = OmegaConf.to_container(node, resolve=True)
    for key, value in values.items():
        has_unit = str(key).endswith(("_hz", "_m", "_mps", "_s", "_deg", "_db", "_ohm", "_wavelengths"))
        for one in value if isinstance(value, list) else [value]:
            if has_unit and isinstance(one, str) and _WITH_UNIT.fullmatch(one):
                raise OptionError(f"{key} must be a plain number, in the unit that ends its name, not {one!r}")


def plain(node: Any, resolve: bool = True) -> Any:
    return OmegaConf.to_container(node, resolve=resolve, throw_on_missing=resolve)


def differences(first: Any, second: Any, prefix: str = "") -> list[str]:
    """The dotted keys at which two nested configs disagree."""
    if not (isinstance(first, Mapping) and isinstance(second, Mapping)):
        return [] if first == second else [prefix]
    keys = sorted({*first, *second})
    return [
        found for key in keys for found in differences(first.get(key), second.get(key), f"{prefix}.{key}".lstrip("."))
    ]


def with_later_keys(stored: dict[str, Any]) -> dict[str, Any]:
    """A stored config, with the keys that were added since at the values that leave its results unchanged."""
    whole = {"receiver": _shipped("receiver/ideal.yaml"), "count_sources": False} | stored
    whole["scene"] = {"min_beamwidths": 0, "range_m": None, "range_limits_m": None} | stored["scene"]
    if "data" in stored:
        whole["data"] = {"receivers": [{}]} | stored["data"]
    return whole


def versions() -> dict[str, str]:
    libraries = {name: version(name) for name in ("torch", "numpy", "lightning", "hydra-core")}
    return {"torchcream": torchcream.__version__, "python": platform.python_version()} | libraries
