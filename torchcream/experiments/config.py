"""Running a task under Hydra, with short errors, and building objects from its config."""

import os
import platform
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from importlib.metadata import version
from importlib.resources import files
from pathlib import Path
from typing import Any

import hydra
import yaml
from hydra.errors import HydraException, InstantiationException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

import torchcream
from torchcream.errors import FileError, OptionError, TorchcreamError


@contextmanager
def short_errors() -> Iterator[None]:
    """Turn a mistake in the overrides into an `OptionError`."""
    try:
        yield
    except (HydraException, OmegaConfBaseException, yaml.YAMLError) as error:
        cause: BaseException | None = error
        while cause is not None:
            if isinstance(cause, TorchcreamError):
                raise cause from None
            cause = cause.__cause__
        text = str(error).split("Config search path:")[0].split("\nSee https://")[0].split("\n    full_key")[0]
        text = text.split("\nfull_key")[0].replace(", set env var HYDRA_FULL_ERROR=1 to see chained exception.", "")
        if isinstance(error, InstantiationException) and isinstance(error.__cause__, ImportError):
            text += f" {str(error.__cause__).splitlines()[-1]}"
        raise OptionError(" ".join(text.split())) from None


def launch(name: str, task: Callable[[DictConfig], None], arguments: Sequence[str]) -> None:
    """Run `task` with the config `name` and a command line of Hydra's."""
    saved, full_error = sys.argv, os.environ.get("HYDRA_FULL_ERROR")
    # Hydra takes overrides only in one run, after its flags.
    flags = [word for word in arguments if word in ("-m", "--multirun")]
    sys.argv = [f"torchcream {name}", *flags, *(word for word in arguments if word not in flags)]
    os.environ["HYDRA_FULL_ERROR"] = "1"
    try:
        with short_errors():
            hydra.main("pkg://torchcream.conf", name, "1.3")(task)()
    except (FileExistsError, NotADirectoryError, PermissionError) as error:
        raise FileError(f"cannot write {error.filename}: {error.strerror}") from error
    finally:
        sys.argv = saved
        if full_error is None:
            del os.environ["HYDRA_FULL_ERROR"]


def compose(name: str, overrides: Sequence[str]) -> DictConfig:
    with short_errors(), hydra.initialize_config_module("torchcream.conf", version_base="1.3"):
        return hydra.compose(name, list(overrides))


def use_working_folder() -> None:
    """Let a config name code that lies in the working directory."""
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))


def build(node: DictConfig, *arguments: Any, **options: Any) -> Any:
    """The object that a config node's `_target_` names, which may lie in the working directory."""
    use_working_folder()
    with short_errors():
        return hydra.utils.instantiate(node, *arguments, **options, _convert_="all")


def plain(node: Any, resolve: bool = True) -> Any:
    return OmegaConf.to_container(node, resolve=resolve)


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
    ideal = yaml.safe_load(files("torchcream.conf").joinpath("receiver", "ideal.yaml").read_text("utf-8"))
    whole = {"receiver": ideal} | stored | {"scene": {"min_beamwidths": 0} | stored["scene"]}
    return whole | {"data": {"receivers": [{}]} | stored["data"]} if "data" in stored else whole


def versions() -> dict[str, str]:
    libraries = {name: version(name) for name in ("torch", "numpy", "lightning", "hydra-core")}
    return {"torchcream": torchcream.__version__, "python": platform.python_version()} | libraries
