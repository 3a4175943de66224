import ast
import sys

from helpers import ROOT, shell

import torchcream as tc

LAYERS = [
    "model",
    "simulation",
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


def test_imports_point_only_to_earlier_layers():
    for path in (ROOT / "torchcream").rglob("*.py"):
        module = ".".join(path.relative_to(ROOT).with_suffix("").parts)
        if module not in ("torchcream.__init__", "torchcream.__main__"):
            imported = [
                node.module for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.ImportFrom)
            ]
            assert not [name for name in imported if name.startswith("torchcream") and layer(name) > layer(module)], (
                module
            )


def test_heavy_libraries_load_only_when_needed(tmp_path):
    program = (
        "import sys, torchcream, torchcream.cli.main; print('torch' in sys.modules);"
        "from torchcream import *; print([m for m in ('lightning', 'hydra', 'matplotlib') if m in sys.modules])"
    )
    assert shell([sys.executable, "-c", program], tmp_path).split() == ["False", "[]"]


def test_every_public_name_is_documented():
    page = (ROOT / "docs" / "api.md").read_text()
    assert [name for name in tc.__all__ if f"`{name}" not in page or not getattr(tc, name).__doc__] == []
