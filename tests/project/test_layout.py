"""Imports point down, at the top of the package and inside `core/`."""

import ast

import pytest

from helpers import ROOT

pytestmark = pytest.mark.serial
PACKAGE = ROOT / "dolfinx_fracpow"
# From the bottom up. A place imports from lower levels only, never from its own level.
LEVELS = {
    (): [
        {"errors", "_requirements"},
        {"core"},
        {"fem"},
        {"derivatives", "mesh_error", "matern", "preconditioner"},
        {"solver"},
        {"equations", "adaptivity", "adjoint"},
    ],
    ("core",): [
        {"settings", "validation", "progress"},
        {"linalg", "rational"},
        {"multigrid"},
        {"accuracy", "shifted", "info", "callbacks"},
        {"spectrum", "arguments"},
        {"operator"},
        {"strategies"},
        {"nonsymmetric"},
        {"assembled"},
        {"lifetime", "engine"},
    ],
}
MODULES = sorted(
    path.relative_to(PACKAGE).with_suffix("").parts
    for path in PACKAGE.rglob("*.py")
    if path.name != "__init__.py"
)


def imports(module):
    """The full name, as a tuple, of everything that a module imports."""
    source = PACKAGE.joinpath(*module).with_suffix(".py").read_text()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (tuple(alias.name.split(".")) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            start = (PACKAGE.name, *module[: -node.level]) if node.level else ()
            middle = node.module.split(".") if node.module else ()
            yield from ((*start, *middle, alias.name) for alias in node.names)


@pytest.mark.parametrize("folder", LEVELS, ids=["package", "core"])
def test_imports_point_down(folder):
    depth = len(folder)
    height = {place: level for level, places in enumerate(LEVELS[folder]) for place in places}
    modules = [module for module in MODULES if module[:depth] == folder]
    assert {module[depth] for module in modules} == set(height)
    edges = {
        (module, name[depth + 1])
        for module in modules
        for name in imports(module)
        if name[: depth + 1] == (PACKAGE.name, *folder) and name[depth + 1] != module[depth]
    }
    assert edges
    assert [edge for edge in edges if height[edge[1]] >= height[edge[0][depth]]] == []


@pytest.mark.parametrize(
    ("folder", "packages"),
    [(("core",), {"dolfinx", "ufl", "basix"}), (("core", "rational"), {"petsc4py", "mpi4py"})],
    ids=["dolfinx", "petsc"],
)
def test_each_library_stays_out_of_the_folders_below_it(folder, packages):
    users = [module for module in MODULES if {name[0] for name in imports(module)} & packages]
    assert users
    assert [module for module in users if module[: len(folder)] == folder] == []
