"""A call that would use an operator with old coefficients says so."""

from types import SimpleNamespace

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from petsc4py import PETSc

from dolfinx_fracpow import (
    FracpowWarning,
    FractionalPC,
    FractionalProblem,
    FractionalSolver,
    Load,
    MaternField,
)
from dolfinx_fracpow.fem.parameters import Snapshot
from helpers import COMM, constant, form, rough, square_space
from reference import Dense, owned


@pytest.fixture
def s():
    V = square_space(4)
    kappa, q = fem.Function(fem.functionspace(V.mesh, ("DG", 0)), name="kappa"), constant(V.mesh, 2)
    kappa.x.array[:] = 1
    x = PETSc.Vec().createMPI((owned(V), None), comm=COMM)
    x.set(1)
    return SimpleNamespace(V=V, kappa=kappa, q=q, a=form(V, kappa, q), f=rough(V), x=x)


def steady(solver, s):
    u = fem.Function(s.V)
    with FractionalProblem(solver, ufl.inner(u - s.f, ufl.TestFunction(s.V)) * ufl.dx, u) as p:
        p.solve()


CALLS = {
    "solve": lambda solver, s: solver.solve(s.f),
    "apply": lambda solver, s: solver.apply(s.f),
    "evaluate": lambda solver, s: solver.evaluate(np.sqrt, s.f),
    "gradient": lambda solver, s: solver.gradient(s.f, Load(s.f), ["alpha"]),
    "product": lambda solver, s: s.shell.mult(s.x, s.x.duplicate()),
    "matrix": lambda solver, s: solver.matrix(),
    "steady": steady,
    "estimate": pytest.param(
        lambda solver, s: solver.estimate_error(s.f, s.f), marks=pytest.mark.slow
    ),
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_every_call_warns_until_the_update(s, call):
    with FractionalSolver(s.a, 0.5) as solver:
        s.shell = solver.matrix()
        s.kappa.x.array[:] = 3
        with pytest.warns(FracpowWarning, match=r"Function 'kappa' in a .* update\(\)") as seen:
            call(solver, s)
        assert [warning.filename for warning in seen] == [__file__]
        solver.update()
        call(solver, s)


@pytest.mark.three_ranks
def test_a_change_on_one_rank_is_named_on_all_and_the_old_operator_is_used(s):
    dense = Dense(s.a, [])
    with FractionalSolver(s.a, 0.5) as solver:
        s.q.value = 5 if COMM.rank == COMM.size - 1 else 2
        with pytest.warns(FracpowWarning, match=rf"date: the Constant {s.q} \(formerly \(?2.*a ch"):
            u = solver.solve(s.f)
        s.q.value = 2
        assert dense.error(u, dense.power(0.5, s.f)) < 1e-8
        solver.solve(s.f)


@pytest.mark.three_ranks
def test_a_moved_mesh_is_named_even_where_ranks_have_no_cell():
    domain = mesh.create_unit_square(COMM, 1, 1)
    snapshot = Snapshot(domain, {})
    assert snapshot.changed() == []
    domain.geometry.x[:] *= 2
    assert snapshot.changed() == ["the mesh's geometry"]


def test_a_preconditioner_warns_of_a_weight(s):
    weight = constant(s.V.mesh, 1)
    with FractionalPC(s.a, {0.5: weight}) as preconditioner, FractionalSolver(s.a, 0.5) as solver:
        pc = PETSc.PC().create(COMM)
        pc.setOperators(solver.matrix())
        preconditioner.attach(pc)
        weight.value = 2
        with pytest.warns(FracpowWarning, match=r"weight of A\^0.5 .* FractionalPC .* update"):
            pc.apply(s.x, s.x.duplicate())
        preconditioner.update()
        pc.apply(s.x, s.x.duplicate())
        pc.destroy()


def test_a_field_warns_of_sigma(s):
    with MaternField(s.V, 1.0, 0.3, sigma=s.q, seed=0) as field:
        s.q.value = 3
        with pytest.warns(FracpowWarning, match=r"in sigma .* MaternField .* update"):
            field.sample()
        field.update()
        field.sample()
