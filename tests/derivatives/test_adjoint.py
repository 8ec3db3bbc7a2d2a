"""The solve on pyadjoint's tape, together with dolfinx-adjoint's own blocks."""

import importlib
import re
import sys
from types import SimpleNamespace

from support.meshes import boundary_facets, zero_on_boundary

import numpy as np
import pytest
import ufl
from dolfinx import fem
from taped import adjoint, dxa, pyadjoint, square, tape, tracked  # noqa: F401

from dolfinx_fracpow import ArgumentError, FracpowError, FractionalSolver, Load
from helpers import COMM, ROOT, constant, form, rough, square_space
from reference import values

LU = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
DIRECT = {f"{kind}petsc_options": LU for kind in ("", "adjoint_", "tlm_")}


def direction(V, seed=0):
    function = dxa.Function(V)
    function.x.array[:] = 0.3 * rough(V, seed).x.array
    return function


@pytest.fixture
def p():
    V = square_space(8)
    m, f = tracked(V, lambda x: x[0] * x[1]), tracked(V, lambda x: 1 + x[0])
    dofs = fem.locate_dofs_topological(V, 1, boundary_facets(V.mesh))
    edge, q = constant(V.mesh, 0.1), constant(V.mesh, 1)
    bcs = [fem.dirichletbc(edge, dofs, V)]
    with FractionalSolver(form(V, ufl.exp(m), q), 0.6, bcs=bcs, rtol=1e-10) as solver:
        yield SimpleNamespace(V=V, m=m, f=f, q=q, edge=edge, dofs=dofs, solver=solver)


def assert_taylor(J, controls, directions):
    """The adjoint passes a Taylor test, and the tangent gives the same slope."""
    reduced = pyadjoint.ReducedFunctional(J, [pyadjoint.Control(c) for c in controls])
    slope = sum(
        values(h) @ values(g) for h, g in zip(directions, reduced.derivative(), strict=True)
    )
    assert reduced.tlm(directions) == pytest.approx(slope, rel=1e-8)
    assert pyadjoint.taylor_test(reduced, controls, directions) == pytest.approx(2, abs=0.05)
    return reduced


@pytest.mark.slow
def test_between_two_linear_problems(p):
    w, phi, bcs = ufl.TrialFunction(p.V), ufl.TestFunction(p.V), [zero_on_boundary(p.V)]

    def smoothed(source):
        a = ufl.inner((1 + p.m) * ufl.grad(w), ufl.grad(phi)) * ufl.dx
        u = dxa.Function(p.V)
        problem = dxa.LinearProblem(a, 20 * source * phi * ufl.dx, u=u, bcs=bcs, **DIRECT)
        problem.solve()
        return u, problem

    first, _first_problem = smoothed(p.f)
    last, _last_problem = smoothed(adjoint.solve(p.solver, first))
    assert_taylor(square(last), [p.m, p.f], [direction(p.V), direction(p.V, 1)])


def test_steps_in_place_replay_what_the_tape_does_not_follow(p):
    u = adjoint.solve(p.solver, p.f)
    for step in (2, 3):
        p.q.value, p.edge.value = step, 0.1 * step
        p.solver.update(0.2 * step)
        assert adjoint.solve(p.solver, u, u) is u
    J, start = square(u), p.m.x.array.copy()
    reduced = assert_taylor(J, [p.m], [direction(p.V)])
    assert reduced([p.m]) == pytest.approx(float(J), rel=1e-9)
    reduced([direction(p.V, 1)])
    assert all(COMM.allgather(np.array_equal(p.m.x.array, start)))
    assert (p.q.value, p.edge.value) == (3, 0.1 * 3)


@pytest.mark.slow
def test_a_load_and_a_constant(p):
    k, b = dxa.Constant(p.V.mesh, 1.3), direction(p.V, 2)
    with FractionalSolver(form(p.V, k**2, 1.0), -0.3, rtol=1e-10) as solver:
        J = square(adjoint.solve(solver, Load(b)))
        assert_taylor(J, [k, b], [dxa.Constant(p.V.mesh, 0.4), direction(p.V)])
        vector = rough(p.V).x
        J = square(adjoint.solve(solver, Load(vector)))
        vector.array[:] = 0
        assert pyadjoint.ReducedFunctional(J, pyadjoint.Control(k))(k) == pytest.approx(float(J))


@pytest.mark.slow
def test_an_optimiser_recovers_a_constant(p):
    k = dxa.Constant(p.V.mesh, 1.7)
    with FractionalSolver(form(p.V, k**2, 1.0), 0.6, bcs=[zero_on_boundary(p.V)]) as solver:
        data = solver.solve(p.f)
        k.x.array[:] = 1
        J = dxa.assemble_scalar(1e3 * (adjoint.solve(solver, p.f) - data) ** 2 * ufl.dx)
        reduced = pyadjoint.ReducedFunctional(J, pyadjoint.Control(k))
        assert values(pyadjoint.minimize(reduced)) == pytest.approx([1.7], abs=1e-3)


def test_a_solver_is_left_alone_unless_a_coefficient_changed(p):
    p.solver.solve(p.f)
    with pyadjoint.stop_annotating():
        adjoint.solve(p.solver, p.f)
    assert p.solver.info.factorizations == 0
    assert pyadjoint.get_working_tape().get_blocks() == []


def test_a_replay_does_not_show_in_the_next_solve(p):
    u = adjoint.solve(p.solver, p.f)
    reduced = pyadjoint.ReducedFunctional(square(u), pyadjoint.Control(p.m))
    reduced(direction(p.V))
    reduced.derivative()
    assert p.solver.info.factorizations == 0
    np.testing.assert_allclose(values(p.solver.solve(p.f)), values(u), rtol=1e-9)


def test_a_replay_does_not_show_in_the_next_gradient(p):
    reduced = pyadjoint.ReducedFunctional(
        square(adjoint.solve(p.solver, p.f)), pyadjoint.Control(p.m)
    )
    before = p.solver.gradient(p.f, Load(p.f), ["alpha"])
    reduced(direction(p.V))
    assert p.solver.gradient(p.f, Load(p.f), ["alpha"]) == pytest.approx(before, rel=1e-8)


def test_refusals(p):
    reduced = pyadjoint.ReducedFunctional(
        square(adjoint.solve(p.solver, p.f)), pyadjoint.Control(p.m)
    )
    reduced.derivative()
    with pytest.raises(FracpowError, match="no Hessian"):
        reduced.hessian(direction(p.V))
    with pytest.raises(ArgumentError, match=r"pass a dolfinx_adjoint\.Function"):
        adjoint.solve(p.solver, p.f, fem.Function(p.V))
    with pytest.raises(ArgumentError, match="f is a list"):
        adjoint.solve(p.solver, [p.f])


def test_dirichlet_values_are_no_control(p):
    g = tracked(p.V, lambda x: x[0])
    with FractionalSolver(form(p.V, ufl.exp(p.m)), 0.6, bcs=[dxa.dirichletbc(g, p.dofs)]) as solver:
        J = square(adjoint.solve(solver, p.f))
        reduced = pyadjoint.ReducedFunctional(J, pyadjoint.Control(p.m))
        assert pyadjoint.taylor_test(reduced, p.m, direction(p.V)) > 1.9
        with pytest.raises(ArgumentError, match="Dirichlet values"):
            pyadjoint.ReducedFunctional(J, pyadjoint.Control(g)).derivative()


def test_a_missing_package_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "dolfinx_adjoint", None)
    monkeypatch.delitem(sys.modules, "dolfinx_fracpow.adjoint")
    with pytest.raises(ImportError, match="needs dolfinx-adjoint"):
        importlib.import_module("dolfinx_fracpow.adjoint")


@pytest.mark.slow
def test_the_manual():
    names = {}
    page = (ROOT / "docs" / "gradients.md").read_text()
    exec("\n".join(re.findall(r"^```py\w*\n(.*?)^```", page, re.DOTALL | re.M)), names)
    a = ufl.exp(names["best"]) * ufl.inner(ufl.grad(names["w"]), ufl.grad(names["phi"])) * ufl.dx
    with pyadjoint.stop_annotating(), FractionalSolver(a, 0.6, bcs=names["bcs"]) as solver:
        misfit = fem.form((solver.solve(1.0) - 0.5) ** 2 * ufl.dx)
    assert COMM.allreduce(fem.assemble_scalar(misfit)) < float(names["J"]) / 2
