"""What the import says on a stack that is not supported, and which way imports point."""

import ast
import sys

import dolfinx
import numpy as np
import pytest
from petsc4py import PETSc

from dolfinx_fracpow._requirements import require_dolfinx
from helpers import ROOT, run

pytestmark = pytest.mark.serial


def test_without_dolfinx():
    result = run("-c", "import sys; sys.modules['dolfinx'] = None; import dolfinx_fracpow")
    assert "ImportError: DOLFINx is missing" in result.stderr
    assert "pip install '.[binary]'" in result.stderr


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda patch: patch.setattr(dolfinx, "__version__", "0.8.0"), "0.8.0 is too old"),
        (lambda patch: patch.setattr(dolfinx, "has_petsc", False), "without PETSc"),
        (lambda patch: patch.setitem(sys.modules, "petsc4py.PETSc", None), "petsc4py is missing"),
        (lambda patch: patch.setattr(PETSc, "RealType", np.float32), "not in double"),
    ],
)
def test_an_unsupported_stack(damage, cause, monkeypatch):
    damage(monkeypatch)
    with pytest.raises(ImportError, match=f"{cause}.*conda install"):
        require_dolfinx()


@pytest.mark.parametrize(
    ("layer", "forbidden"),
    [
        ("rational", {"petsc4py", "mpi4py", "dolfinx", "ufl", "linalg", "fem", "session"}),
        ("linalg", {"dolfinx", "ufl", "fem", "session", "solver"}),
        ("fem", {"session", "solver", "preconditioner"}),
    ],
)
def test_imports_point_down(layer, forbidden):
    imported = set()
    for path in (ROOT / "dolfinx_fracpow" / layer).glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                imported |= {alias.name.split(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and node.module:
                imported.add(node.module.split(".")[0])
    assert "numpy" in imported
    assert not imported & forbidden
