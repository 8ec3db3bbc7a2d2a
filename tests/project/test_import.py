"""What the import says on a stack that is not supported."""

import sys

import dolfinx
import numpy as np
import pytest
from petsc4py import PETSc

from dolfinx_fracpow._requirements import require_dolfinx
from helpers import run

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
