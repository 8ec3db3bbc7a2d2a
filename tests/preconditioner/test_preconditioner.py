"""FractionalPC against dense blocks, and as a part of PETSc."""

from support.compat import linear_problem
from support.meshes import zero_on_boundary

import cases
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import assemble_matrix
from petsc4py import PETSc

from dolfinx_fracpow import (
    GRM,
    UM,
    ArgumentError,
    FracpowError,
    FractionalPC,
    FractionalSolver,
    Minimax,
)
from dolfinx_fracpow.core.linalg.petsc import inserted
from helpers import (
    AMG,
    COMM,
    as_array,
    constant,
    form,
    from_petsc,
    petsc_matrix,
    square_space,
)
from reference import Dense, gather, owned

CYCLE = {"pc_type": AMG["pc_type"]}


def matrix_of(a, bcs=()):
    mat = assemble_matrix(fem.form(a), bcs=list(bcs))
    mat.assemble()
    return mat


def attached(fpc, a, prefix=None):
    pc = PETSc.PC().create(COMM)
    pc.setOptionsPrefix(prefix)
    pc.setOperators(matrix_of(a))
    fpc.attach(pc)
    return pc


def preconditioned_eigenvalues(dense, inverse, terms):
    """Check that the inverse is symmetric, definite and the identity on Dirichlet rows."""
    free = dense.free
    np.testing.assert_array_equal(inverse[~free], np.eye(len(free))[~free])
    block = inverse[np.ix_(free, free)]
    np.testing.assert_allclose(block, block.T, atol=1e-10 * np.abs(block).max())
    assert np.linalg.eigvalsh(block)[0] > 0
    terms = terms if isinstance(terms, dict) else {terms: 1}
    root = (dense.M @ dense.modes)[free] * np.sqrt(
        sum(w * dense.eigenvalues**e for e, w in terms.items())
    )
    return np.linalg.eigvalsh(root.T @ block @ root)


def deviation(a, terms, **keywords):
    dense = Dense(a, keywords.get("bcs", ()), keywords.get("mass"), cases.nullity(keywords))
    with FractionalPC(a, terms, **keywords) as fpc:
        inverse = as_array(dense.V, attached(fpc, a).apply)
    error = np.abs(preconditioned_eigenvalues(dense, inverse, terms) - 1).max()
    assert error <= fpc.info.error_estimate + 1e-9
    return error


@pytest.mark.parametrize("alpha", [-1, -0.5, 0, 0.3, 1])
@pytest.mark.parametrize(
    ("scheme", "rtol"), [(None, 1e-2), (Minimax(), 1e-8), (GRM(), 1e-3), (UM(m=4), 0.1)], ids=str
)
def test_single_powers(alpha, scheme, rtol):
    a, keywords = cases.curve_with_ends()
    assert deviation(a, alpha, scheme=scheme, rtol=rtol, **keywords) <= rtol


@pytest.mark.parametrize("weight", [1e-12, 1e-6, 1e-2, 1, 1e6])
@pytest.mark.parametrize("exponents", [(-0.5, 0.5), (0, 0.5), (-1, 1)], ids=str)
def test_sums_of_powers(exponents, weight):
    a, keywords = cases.closed_curve()
    assert deviation(a, dict(zip(exponents, (3.0, weight), strict=True)), **keywords) <= 1e-2


@pytest.mark.parametrize("case", cases.ALL)
def test_each_kind_of_problem(case):
    a, keywords = case()
    assert deviation(a, -0.5, rtol=0.1, **keywords) <= 0.1


@pytest.mark.three_ranks
def test_no_free_dof():
    V = square_space(1)
    with FractionalPC(form(V), 0.5, bcs=[zero_on_boundary(V)]) as fpc:
        np.testing.assert_array_equal(as_array(V, attached(fpc, form(V)).apply), np.eye(4))


def test_it_is_linear_and_its_own_transpose():
    a, _ = cases.robin()
    with FractionalPC(a, {-0.5: 1, 0.5: 0.1}) as fpc:
        pc = attached(fpc, a)
        inverse = as_array(a.arguments()[0].ufl_function_space(), pc.applyTranspose)
        x, y = pc.getOperators()[0].createVecs()
        x.setRandom()
        pc.apply(x, y)
    expected = inverse @ from_petsc(x)
    np.testing.assert_allclose(from_petsc(y), expected, atol=1e-13 * np.abs(expected).max())


@pytest.mark.parametrize(
    ("terms", "cycles_in_series"),
    [(0.5, 1), (-0.5, 2), (-1, 0), ({-0.5: 1, 0.5: 0.01}, 2), ({0: 1, 0.5: 0.1}, 1)],
    ids=str,
)
def test_one_multigrid_cycle_for_each_shift(terms, cycles_in_series):
    V = square_space(10)
    bcs, options = [zero_on_boundary(V)], CYCLE | {"pc_gamg_coarse_eq_limit": 10}

    def eigenvalues(a, terms):
        with FractionalPC(a, terms, bcs=bcs, petsc_options=options) as fpc:
            inverse = as_array(V, attached(fpc, a).apply)
        return preconditioned_eigenvalues(Dense(a, bcs), inverse, terms), fpc.info.error_estimate

    # How good a cycle is depends on the package and the ranks; we may lose only what it loses.
    cycle = np.array([eigenvalues(form(V, 1.0, shift), 1)[0] for shift in (0.0, 1e2, 1e3, 1e4)])
    assert 0.5 < cycle.min() <= cycle.max() < 1.3
    ours, rational_error = eigenvalues(form(V), terms)
    assert rational_error < 0.2
    assert ours[0] > (0.99 - rational_error) * cycle.min() ** cycles_in_series
    # In R K R, a cycle may move its error to where K is larger.
    overshoot = cycle.min() ** -2 if cycles_in_series == 2 else cycle.max()
    assert ours[-1] < (1.01 + rational_error) * overshoot


def test_seven_solves_where_kappa_is_a_million():
    V = fem.functionspace(mesh.create_unit_interval(COMM, 910), ("Lagrange", 1))
    with FractionalPC(form(V), 0.5, bcs=[zero_on_boundary(V)]) as fpc:
        pc = attached(fpc, form(V))
        pc.apply(*pc.getOperators()[0].createVecs())
    assert fpc.info.spectrum[1] / fpc.info.spectrum[0] > 1e6
    assert fpc.info.solves <= 7


def test_a_linear_problem_factors_nothing_until_update():
    V = square_space(12)
    diffusion, weight = constant(V.mesh, 1), constant(V.mesh, 1)
    a, bcs = form(V, diffusion), [zero_on_boundary(V)]
    L = ufl.inner(weight, ufl.TestFunction(V)) * ufl.dx
    problem = linear_problem(a, L, bcs, {"ksp_type": "cg", "ksp_rtol": 1e-10}, "outer_")
    with FractionalPC(a, {1: weight}, bcs=bcs) as fpc:
        made = fpc.info.factorizations
        fpc.attach(problem.solver.getPC())
        for _ in range(2):
            problem.solve()
            assert problem.solver.getIterationNumber() == 1
        assert fpc.info.factorizations == made

        b, before = problem.b, problem.b.duplicate()
        after = b.duplicate()
        problem.solver.getPC().apply(b, before)
        diffusion.value[...], weight.value[...] = 2, 5
        fpc.update()
        problem.solver.getPC().apply(b, after)
        np.testing.assert_allclose(10 * from_petsc(after), from_petsc(before), rtol=1e-12)
        assert fpc.info.factorizations == 2 * made


def test_it_preconditions_the_forward_operator():
    V = square_space(16)
    a, bcs = form(V), [zero_on_boundary(V)]
    with FractionalSolver(a, 0.5, bcs=bcs) as solver, FractionalPC(a, 0.5, bcs=bcs) as fpc:
        ksp = PETSc.KSP().create(COMM)
        ksp.setOperators(solver.matrix())
        ksp.setType("cg")
        ksp.setTolerances(rtol=1e-9)
        fpc.attach(ksp.getPC())
        x, b = ksp.getOperators()[0].createVecs()
        dense = Dense(a, bcs)
        b.array[:] = dense.as_function(dense.free * dense.load(constant(V.mesh, 1))).x.array[
            : owned(V)
        ]
        ksp.solve(b, x)
    assert ksp.getIterationNumber() <= 4
    exact = dense.power(0.5, constant(V.mesh, 1))
    assert dense.norm(gather(V, x.array_r) - exact) < 2e-8 * dense.norm(exact)


@pytest.mark.parametrize("kind", ["nest", "aij"])
@pytest.mark.parametrize("route", ["attach", "options"])
@pytest.mark.three_ranks
def test_as_a_block_of_fieldsplit(kind, route, tmp_path):
    a, keywords = cases.curve_with_ends()
    dense = Dense(a, **keywords)
    nest = PETSc.Mat().createNest(
        [[petsc_matrix(2 * np.eye(7)), None], [None, matrix_of(a, **keywords)]]
    )
    nest.assemble()
    fields = nest.getNestISs()[0]
    ksp = PETSc.KSP().create(COMM)
    ksp.setOptionsPrefix("split_")
    ksp.setOperators(nest if kind == "nest" else nest.convert("aij", PETSc.Mat()))
    options = {
        "ksp_type": "preonly",
        "pc_fieldsplit_type": "additive",
        "fieldsplit_u_pc_type": "jacobi",
    }
    options["fieldsplit_p_fracpow_pc_type"] = "lu"
    if route == "options":
        options["fieldsplit_p_pc_type"] = "python"
        options["fieldsplit_p_pc_python_type"] = "dolfinx_fracpow.PCContext"
        options["fieldsplit_p_pc_fracpow_name"] = "interface"
    with inserted("split_", options), FractionalPC(a, -0.5, **keywords) as fpc:
        assert fpc.info is None, "the factors wait for the options under the outer prefix"
        ksp.pc.setType("fieldsplit")
        ksp.pc.setFieldSplitIS(("u", fields[0]), ("p", fields[1]))
        ksp.setFromOptions()
        if route == "attach":
            fpc.attach(ksp.pc.getFieldSplitSubKSP()[1].getPC())
        else:
            fpc.register("interface")
        whole, result = (PETSc.Vec().createMPI(nest.getSizes()[0], comm=COMM) for _ in range(2))

        def second_block(x, y):
            whole.array[fields[0].getLocalSize() :] = x.array_r
            ksp.solve(whole, result)
            y.array[:] = result.array_r[fields[0].getLocalSize() :]

        inverse = as_array(dense.V, second_block)
        path = COMM.bcast(tmp_path / "view.txt")
        viewer = PETSc.Viewer().createASCII(str(path), comm=COMM)
        ksp.view(viewer)
        viewer.destroy()
    assert np.abs(preconditioned_eigenvalues(dense, inverse, -0.5) - 1).max() < 1e-2
    COMM.barrier()
    inner_view = path.read_text().split("FractionalPC: the inverse of M (1 A^-0.5)")[1]
    assert "(split_fieldsplit_p_fracpow_)" in inner_view
    assert "type: lu" in inner_view


def test_options_set_after_construction_are_obeyed():
    a, _ = cases.robin()
    with FractionalPC(a, 0.5) as fpc:
        made = fpc.info.factorizations
        attached(fpc, a, "first_").setUp()
        assert fpc.info.factorizations == made
        with (
            inserted("second_fracpow_", {"pc_type": "no_such_type"}),
            pytest.raises(ArgumentError, match="second_fracpow_"),
        ):
            attached(fpc, a, "second_")


@pytest.mark.parametrize(
    ("alpha", "keywords", "cause"),
    [
        (1.5, {}, "exponent"),
        ({}, {}, "is zero"),
        ({0.5: 0}, {}, "is zero"),
        ({0.5: -1, 0: 5}, {}, "weight .* is -1"),
        ({0.5: np.nan}, {}, "weight .* is nan"),
        ({0: 1, 0.5: 1}, {"scheme": GRM()}, "single power"),
        (0.5, {"scheme": GRM(), "petsc_options": CYCLE}, "direct inner solves"),
    ],
    ids=str,
)
def test_bad_arguments(alpha, keywords, cause):
    with pytest.raises(ArgumentError, match=cause):
        FractionalPC(cases.robin()[0], alpha, **keywords)


def cause_of(action):
    """PETSc wraps what a Python callback raises."""
    with pytest.raises((PETSc.Error, FracpowError)) as caught:
        action()
    return f"{caught.value} {caught.value.__cause__}"


def test_misuse_inside_petsc():
    a, _ = cases.robin()
    fpc = FractionalPC(a, 0.5)
    assert "layout" in cause_of(attached(fpc, form(square_space(3))).setUp)
    pc = attached(fpc, a)
    pc.setUp()
    pc.destroy()
    pc = attached(fpc, a)
    vectors = pc.getOperators()[0].createVecs()
    pc.apply(*vectors)
    fpc.destroy()
    assert "destroyed" in cause_of(lambda: pc.apply(*vectors))

    orphan = PETSc.PC().create(COMM)
    orphan.setOperators(matrix_of(a))
    orphan.setType("python")
    orphan.setPythonType("dolfinx_fracpow.PCContext")
    assert "register" in cause_of(orphan.setUp)
