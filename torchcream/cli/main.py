"""The `torchcream` command. Nothing heavy is imported until the arguments have been parsed."""

import io
import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Any

from torchcream._files import is_out_of_memory
from torchcream._text import printable
from torchcream.cli.parser import HYDRA_COMMANDS, build_parser
from torchcream.errors import TorchcreamError, TorchcreamWarning

_LESS_MEMORY = (
    "use fewer captures, elements or subcarriers, or a part of the file with --band, --channels or --duration"
)


def main(arguments: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if arguments is None else arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        warnings.simplefilter("default", TorchcreamWarning)
        try:
            _run(words)
            sys.stdout.flush()
        except TorchcreamError as error:
            print_error(str(error))
            return 2
        except (MemoryError, RuntimeError) as error:
            if not is_out_of_memory(error):
                raise
            cause = " ".join(str(error).split("DefaultCPUAllocator: ")[-1].split())[:160]
            print_error(f"out of memory ({cause}); {_LESS_MEMORY}")
            return 2
        except KeyboardInterrupt:
            return 130
        except BrokenPipeError:
            _drop_output()
            return 141
        except OSError as error:
            # Standard output, and the files that Hydra and Lightning write themselves.
            print_error(f"{error.filename or 'cannot write the output'}: {error.strerror or error}")
            try:
                sys.stdout.flush()
            except OSError:
                _drop_output()
            return 2
    return 0


def _drop_output() -> None:
    """Keep the interpreter's own last flush quiet."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _run(words: list[str]) -> None:
    if words and words[0] in HYDRA_COMMANDS and not {"-h", "--help"} & set(words):
        import_module(HYDRA_COMMANDS[words[0]]).main(words[1:])
        return
    parser = build_parser()
    options, rest = parser.parse_known_args(words)
    # A list of words may go on after a flag.
    listed = getattr(options, "words", None)
    if rest and (listed is None or any(word.startswith("-") for word in rest)):
        parser.error(f"unrecognized arguments: {' '.join(rest)}")
    if listed is not None:
        listed += rest
    import_module(f"torchcream.cli.{options.command}").run(options)


def print_error(message: str) -> None:
    print(f"torchcream: error: {printable(message)}", file=sys.stderr)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"torchcream: warning: {printable(str(message))}", file=sys.stderr)
