import ast
import sys
from collections import defaultdict
from importlib.util import resolve_name

import pytest
from helpers import ROOT, shell

import torchcream as tc

LAYERS = [
    "model",
    "simulation",
    "fitting",
    "performance",
    "estimators",
    "calibration",
    "learned",
    "io",
    "api",
    "experiments",
    "cli",
]


def layer(module):
    """The helpers at the top of the package lie under every layer."""
    name = [*module.split("."), ""][1]
    return LAYERS.index(name) if name in LAYERS else -1


def sources():
    """Each module's name and syntax tree, apart from the two that gather the others."""
    for path in sorted((ROOT / "torchcream").rglob("*.py")):
        module = ".".join(path.relative_to(ROOT).with_suffix("").parts)
        if module not in ("torchcream.__init__", "torchcream.__main__"):
            yield module, ast.parse(path.read_text())


def imports(module, tree):
    """The full name of everything that a module imports, in any form of the statement."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = resolve_name("." * node.level + (node.module or ""), module.rpartition(".")[0])
            yield from (f"{base}.{alias.name}" for alias in node.names)


def upward_imports(module, tree):
    return [name for name in imports(module, tree) if name.startswith("torchcream.") and layer(name) > layer(module)]


def is_private(name):
    return name.startswith("_") and not name.endswith("__") and name != "_"


def private_members(tree):
    """The private names that a module defines, as methods, fields or attributes."""
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef):
            yield node.name
        elif isinstance(node, ast.Name | ast.Attribute) and isinstance(node.ctx, ast.Store):
            yield getattr(node, "attr", None) or node.id


def trespasses(modules):
    """Uses of private members, and imports of private names, that belong to another layer."""
    own = defaultdict(set)
    for module, tree in modules:
        own[layer(module)].update(private_members(tree))
    for module, tree in modules:
        for node in ast.walk(tree):
            foreign = isinstance(node, ast.Attribute) and is_private(node.attr) and node.attr not in own[layer(module)]
            # A subclass may use what it inherits.
            if foreign and ast.unparse(node.value) not in ("self", "super()"):
                yield f"{module}: {ast.unparse(node)}"
        for name in imports(module, tree):
            if name.startswith("torchcream.") and layer(name) not in (-1, layer(module)):
                yield from (f"{module}: {name}" for part in name.split(".") if is_private(part))


def test_imports_point_only_to_earlier_layers():
    assert [(module, name) for module, tree in sources() for name in upward_imports(module, tree)] == []


def test_no_layer_uses_the_private_members_of_another():
    assert list(trespasses(list(sources()))) == []


@pytest.mark.parametrize(
    "line", ["import torchcream.cli.main", "from torchcream import cli", "from ..cli import main", "from .. import io"]
)
def test_every_form_of_import_is_seen(line):
    assert upward_imports("torchcream.model.array", ast.parse(line))


@pytest.mark.parametrize("line", ["model._lay_out()", "from torchcream.model.layout import _frame"])
def test_a_trespass_is_seen(line):
    assert list(trespasses([("torchcream.cli.main", ast.parse(line))]))


def test_heavy_libraries_load_only_when_needed(tmp_path):
    program = (
        "import sys, torchcream, torchcream.cli.main; print('torch' in sys.modules);"
        "from torchcream import *; print([m for m in ('lightning', 'hydra', 'matplotlib') if m in sys.modules])"
    )
    assert shell([sys.executable, "-c", program], tmp_path).split() == ["False", "[]"]


def test_every_public_name_is_documented():
    page = (ROOT / "docs" / "api.md").read_text()
    assert [name for name in tc.__all__ if f"`{name}`" not in page or not getattr(tc, name).__doc__] == []
