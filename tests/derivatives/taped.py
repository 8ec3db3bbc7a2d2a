"""What the tests of the tape share. Importing it skips them where dolfinx-adjoint is missing."""

import importlib
import os

import pytest
import ufl

IS_REQUIRED = os.environ.get("FRACPOW_REQUIRE_ADJOINT") == "1"
dxa = (importlib.import_module if IS_REQUIRED else pytest.importorskip)("dolfinx_adjoint")
pyadjoint, adjoint = map(importlib.import_module, ["pyadjoint", "dolfinx_fracpow.adjoint"])


@pytest.fixture(autouse=True)
def tape():
    with pyadjoint.set_working_tape() as fresh:
        yield fresh


def tracked(V, formula):
    function = dxa.Function(V)
    function.interpolate(formula)
    return function


def uniform(V, value):
    return tracked(V, lambda x: value + 0 * x[0])


def square(u):
    return dxa.assemble_scalar(u**2 * ufl.dx)
