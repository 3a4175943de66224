"""A command line's overrides: quoting what Hydra's grammar refuses, and finding those that nothing reads."""

import difflib
import json
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from torchcream.errors import warn

# These keys hold one path, in which a comma or a bracket is just a character.
_PATHS = ("folder", "start_from")
# What a value may hold without quotes, beside the brackets and commas of lists and sweeps.
_PLAIN = re.compile(r"[\w /:+.$%*@?|\\()=-]*", re.ASCII)


def key_of(override: str) -> str:
    return override.partition("=")[0].lstrip("+~")


def quoted(override: str) -> str:
    """The override with quotes around a path, and around any item that has accents or other unusual characters."""
    key, equals, value = override.partition("=")
    if not equals or key.startswith("-") or value == "null" or value.startswith(("'", '"')) or "${" in value:
        return override
    if key_of(override) in _PATHS:
        return f"{key}={_in_quotes(value)}"
    if re.search(r"[\[,{:(]\s*['\"]|[{}]", value):
        return override
    items = re.split(r"([\[\],])", value)
    items[::2] = [item if _PLAIN.fullmatch(item) else _in_quotes(item.strip()) for item in items[::2]]
    return f"{key}={''.join(items)}"


def _in_quotes(text: str) -> str:
    """Within Hydra's quotes, backslashes are doubled only where a quote follows them."""
    return "'" + re.sub(r"(\\*)('|\Z)", lambda found: 2 * found[1] + found[2].replace("'", "\\'"), text) + "'"


def keys_of(config: Mapping[str, Any], prefix: str = "") -> Iterator[str]:
    """Every dotted key of a nested config."""
    for key, value in config.items():
        yield f"{prefix}{key}"
        if isinstance(value, Mapping):
            yield from keys_of(value, f"{prefix}{key}.")


def nearest_key(key: str, known: Sequence[str]) -> str | None:
    """The key that was probably meant. The last part counts most, because people often leave out the group."""

    def likeness(other: str) -> float:
        last, other_last = key.rpartition(".")[2], other.rpartition(".")[2]
        ending = difflib.SequenceMatcher(None, last, other_last).ratio() + 0.3 * other_last.startswith(last)
        return ending + 0.2 * difflib.SequenceMatcher(None, key, other).ratio()

    return max((other for other in known if other != key and "_target_" not in other), key=likeness, default=None)


def warn_of_unread(config: Mapping[str, Any], overrides: Sequence[str], read: Sequence[str]) -> None:
    """Warn of added keys that lie outside the top-level keys that are `read`, and that no other value refers to.

    Inside those, a key is an argument of some class, which refuses it if it is unknown.
    """
    known = list(keys_of({key: value for key, value in config.items() if key in read}))
    for key in (key_of(override) for override in overrides if override.startswith("+")):
        top = re.split(r"[./@]", key)[0]
        referred_to = re.search(rf"\$\{{{re.escape(top)}[.}}]", json.dumps(config))
        if top in config and top not in read and not referred_to:
            warn(f"nothing reads the override {key}; the nearest real key is {nearest_key(key, known)}")
