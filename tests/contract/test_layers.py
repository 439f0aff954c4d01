"""The tree shows the design: public modules at the top, imports that run down, no private names."""

import ast
import importlib
import re
import sys
from configparser import ConfigParser
from pathlib import Path

import pytest

import torch_alas

ROOT = Path(torch_alas.__file__).parent
TREES = {path.relative_to(ROOT): ast.parse(path.read_text("utf-8")) for path in ROOT.rglob("*.py")}
PUBLIC = {
    "covariance": "covariance",
    "curve_fit": "curve_fit CurveFit",
    "fit": "fit FitRecord History",
    "nets": "SineNet",
    "optimizer": "ALAS",
    "plots": "plot_history",
    "report": "StepKind StepRecord StepStatus",
    "sampling": "PartitionSampler UniformSampler",
    "solve": "solve",
    "theory": "Constants",
}
# Each may import only itself and the lines below it. It is the table in docs/architecture.md.
LAYERS = [
    "__init__",
    "covariance curve_fit fit plots sampling solve theory",
    "curves optimizer pinn supervised",
    "supervised/heads",
    "supervised/data",
    "nets run",
    "engine/step",
    "engine/adaptive engine/whitened",
    "engine/published",
    "engine/batch",
    "engine/curvature",
    "engine/objective",
    "engine/closures",
    "core engine",
    "report",
]
DEPTHS = {name: depth for depth, names in enumerate(LAYERS) for name in names.split()}


def imports(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, "a relative import would escape this test"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def layer_of(parts):
    return inner if (inner := "/".join(parts[:2])) in DEPTHS else parts[0]


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def private_names(tree):
    """Those that the module defines or assigns."""
    found = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            found.add(node.name)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            found.add(node.id)
        elif is_own_attribute(node) and isinstance(node.ctx, ast.Store):
            found.add(node.attr)
    return set(filter(is_private, found))


def is_own_attribute(node):
    return isinstance(node, ast.Attribute) and getattr(node.value, "id", "") == "self"


def test_only_public_modules_are_at_the_top():
    assert {path.stem for path in ROOT.glob("*.py")} == {"__init__", *PUBLIC}


@pytest.mark.parametrize("module", PUBLIC)
def test_released_import_paths(module):
    found = importlib.import_module(f"torch_alas.{module}")
    for name in PUBLIC[module].split():
        assert getattr(found, name) is getattr(torch_alas, name, getattr(found, name))


def test_imports_run_down_the_layers():
    upward = []
    for path, tree in TREES.items():
        own = layer_of(path.with_suffix("").parts)
        names = (name.split(".") for name in imports(tree) if name.startswith("torch_alas."))
        others = {layer_of(parts[1:]) for parts in names} - {own}
        upward += [(str(path), other) for other in others if DEPTHS[other] <= DEPTHS[own]]
    assert upward == []


def test_no_module_uses_anothers_private_names():
    owned = {path: private_names(tree) for path, tree in TREES.items()}
    # NamedTuple's own methods have these names too.
    everyones, used = set().union(*owned.values()) - {"_replace"}, []
    for path, tree in TREES.items():
        names = [n.rpartition(".")[2] for n in imports(tree) if n.startswith("torch_alas.")]
        attributes = (node for node in ast.walk(tree) if isinstance(node, ast.Attribute))
        others = (node for node in attributes if not ast.unparse(node).startswith("torch."))
        names += [node.attr for node in others if not is_own_attribute(node)]
        used += [(str(path), name) for name in set(names) & everyones - owned[path]]
    assert used == []


def test_every_package_that_is_imported_is_declared():
    (config := ConfigParser()).read(Path(__file__).parents[2] / "setup.cfg")
    declared = config["options"]["install_requires"] + config["options.extras_require"]["plots"]
    imported = {name.split(".")[0] for tree in TREES.values() for name in imports(tree)}
    assert imported - sys.stdlib_module_names == {"torch_alas", *re.findall("[a-z]+", declared)}


def test_every_warning_goes_through_one_function():
    texts = {path.name: (ROOT / path).read_text("utf-8") for path in TREES}
    assert [name for name, text in texts.items() if "warnings.warn(" in text] == ["messages.py"]
