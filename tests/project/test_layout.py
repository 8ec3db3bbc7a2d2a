"""Imports point down."""

import ast

import pytest

from helpers import ROOT

pytestmark = pytest.mark.serial
PACKAGE = ROOT / "dolfinx_fracpow"
# From the bottom up. A module that is not listed is one that users hold, and is above them all.
LAYERS = [
    "errors",
    "validation",
    "settings",
    "rational",
    "info",
    "linalg",
    "accuracy",
    "shifted",
    "spectrum",
    "strategies",
    "fem",
    "arguments",
    "assembled",
    "lifetime",
]
MODULES = sorted(
    path.relative_to(PACKAGE) for path in PACKAGE.rglob("*.py") if path.name != "__init__.py"
)


def height(name):
    return LAYERS.index(name) if name in LAYERS else len(LAYERS)


def imports(module):
    """The layers, and the other packages, that a module imports."""
    layers, packages = set(), set()
    for node in ast.walk(ast.parse((PACKAGE / module).read_text())):
        if isinstance(node, ast.Import):
            packages |= {alias.name.split(".")[0] for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            targets = [node.module] if node.module else [alias.name for alias in node.names]
            tops = {target.split(".")[0] for target in targets}
            if node.level == 0:
                packages |= tops
            elif node.level == len(module.parts):
                layers |= tops
    return layers, packages


def test_imports_point_down():
    seen = set()
    for module in MODULES:
        layer, (layers, _) = module.with_suffix("").parts[0], imports(module)
        assert all(height(other) <= height(layer) for other in layers), module
        seen |= layers
    assert seen >= set(LAYERS)


@pytest.mark.parametrize(
    ("packages", "is_allowed"),
    [
        ({"dolfinx", "ufl", "basix"}, lambda layer: layer in ("fem", "adjoint")),
        ({"petsc4py", "mpi4py"}, lambda layer: height(layer) >= height("linalg")),
    ],
    ids=["dolfinx", "petsc"],
)
def test_each_library_stays_in_its_layers(packages, is_allowed):
    users = {module for module in MODULES if imports(module)[1] & packages}
    assert users
    assert [module for module in users if not is_allowed(module.with_suffix("").parts[0])] == []


def test_every_folder_has_its_place():
    assert {module.parts[0] for module in MODULES if len(module.parts) > 1} <= set(LAYERS)
