"""Small problems and checks that many tests share."""

import os
import re
import signal
import subprocess
import sys
from functools import cache
from pathlib import Path
from types import SimpleNamespace

from support.meshes import zero_on_boundary

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from petsc4py import PETSc

from dolfinx_fracpow import FractionalSolver
from reference import Dense, gather, owned

COMM = MPI.COMM_WORLD
ROOT = Path(__file__).parents[1]
IS_COMPLEX = np.iscomplexobj(PETSc.ScalarType(0))
AMG = {"ksp_type": "cg", "pc_type": "hypre" if PETSc.Sys.hasExternalPackage("hypre") else "gamg"}


def constant(domain, value):
    return fem.Constant(domain, PETSc.ScalarType(value))


def square_space(n=10, element=("Lagrange", 1), comm=COMM, **keywords):
    return fem.functionspace(mesh.create_unit_square(comm, n, n, **keywords), element)


def form(V, diffusion=1.0, reaction=0.0):
    """Numbers become constants, so that they share one compiled form."""
    w, phi = ufl.TrialFunction(V), ufl.TestFunction(V)
    a, q = (constant(V.mesh, c) if np.isscalar(c) else c for c in (diffusion, reaction))
    return (ufl.inner(a * ufl.grad(w), ufl.grad(phi)) + q * ufl.inner(w, phi)) * ufl.dx


def rough(V, seed=0):
    """A function with random-looking values that depend on the position, not on the partition."""
    f = fem.Function(V)
    if V.ufl_element().is_mixed or not V.element.interpolation_ident or V.dofmap.index_map_bs > 1:
        f.x.array[:] = np.random.default_rng([seed, COMM.rank]).standard_normal(len(f.x.array))
        f.x.scatter_forward()
    else:
        size = COMM.allreduce(np.abs(V.mesh.geometry.x).max(initial=0), MPI.MAX)
        f.interpolate(lambda x: np.sin((97 + seed) * (1 + [7, 11, 13] @ (x / size)) ** 2))
    return f


@cache
def standard():
    """Variable coefficients on the unit square, with its dense eigendecomposition."""
    V = square_space(12)
    x = ufl.SpatialCoordinate(V.mesh)
    a, bcs = form(V, 1 + x[0] * x[1], 2 + x[0]), [zero_on_boundary(V)]
    return SimpleNamespace(V=V, x=x, a=a, bcs=bcs, dense=Dense(a, bcs), f=rough(V))


def standard_solver(alpha=0.5, **keywords):
    return FractionalSolver(standard().a, alpha, bcs=standard().bcs, **keywords)


def assert_meets(solver, error, rtol=1e-8):
    """1e-13 allows for the round-off of the dense reference."""
    assert error <= rtol
    assert error - 1e-13 <= solver.info.error_estimate <= rtol


def check_against_dense(a, bcs=(), alpha=0.4, nullity=0, **keywords):
    dense = Dense(a, bcs, keywords.get("mass"), nullity)
    f = rough(dense.V)
    with FractionalSolver(a, alpha, bcs=bcs, **keywords) as solver:
        u = solver.solve(f)
    assert_meets(solver, dense.error(u, dense.power(alpha, f)), keywords.get("rtol", 1e-8))
    lower, upper = solver.info.spectrum
    # Multigrid certifies a point further below λ_min than Lanczos with a factor does.
    assert (
        dense.eigenvalues[0] / (4 if solver.info.hierarchies else 1.6)
        < lower
        < dense.eigenvalues[0]
    )
    assert dense.eigenvalues[-1] <= upper
    return solver.info


def petsc_matrix(array):
    mat = PETSc.Mat().createAIJ(array.shape, comm=COMM)
    mat.setUp()
    for row in range(*mat.getOwnershipRange()):
        columns = np.flatnonzero(array[row]).astype(PETSc.IntType)
        mat.setValues(row, columns, array[row, columns])
    mat.assemble()
    return mat


def petsc_vector(mat, array):
    vec = mat.createVecRight()
    vec.array[:] = array[slice(*vec.getOwnershipRange())]
    return vec


def from_petsc(vec):
    return np.concatenate(COMM.allgather(np.array(vec.array_r)))


def as_array(V, operation):
    """The dense matrix of a PETSc operation (x, y) in the layout of V."""
    x = PETSc.Vec().createMPI((owned(V), None), comm=COMM)
    y, columns = x.duplicate(), []
    for index in range(x.getSize()):
        x.array[:] = np.arange(*x.getOwnershipRange()) == index
        operation(x, y)
        columns.append(gather(V, y.array_r).real)
    return np.array(columns).T


def recipe(title):
    """The code of one released recipe, after the set-up that they share."""
    page = ROOT / "tests" / "project" / "released_examples" / "recipes.md"
    set_up, *sections = page.read_text().split("\n## ")
    (section,) = [section for section in sections if section.startswith(title)]
    return "\n".join(re.findall(r"^```py\w*\n(.*?)^```", set_up + section, re.DOTALL | re.M))


def run(*arguments, ranks=1, seconds=240, cwd=ROOT):
    """Run Python in processes of its own, and end them all if they take too long."""
    launcher = ["mpirun", "-n", str(ranks)] if ranks > 1 else []
    path = os.pathsep.join([str(ROOT), str(ROOT / "demos"), os.environ.get("PYTHONPATH", "")])
    command = [*launcher, sys.executable, *map(str, arguments)]
    with subprocess.Popen(
        command,
        cwd=cwd,
        env=os.environ | {"PYTHONPATH": path, "MPIEXEC_TIMEOUT": str(seconds)},
        text=True,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        start_new_session=True,
    ) as process:
        try:
            output, errors = process.communicate(timeout=seconds + 10)
        except subprocess.TimeoutExpired:
            os.killpg(process.pid, signal.SIGKILL)
            raise
    return subprocess.CompletedProcess(command, process.returncode, output, errors)


def output_of(*arguments, **keywords):
    result = run(*arguments, **keywords)
    assert result.returncode == 0, result.stdout[-6000:] + result.stderr[-3000:]
    return result.stdout
