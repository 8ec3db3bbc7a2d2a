"""What an optimiser does: hundreds of updates, each with a solve and a gradient."""

import gc
from pathlib import Path

from support.meshes import zero_on_boundary

import pytest
import ufl
from dolfinx import fem

from demo_output import rows
from dolfinx_fracpow import FractionalSolver
from helpers import COMM, form, output_of, square_space

STATM = Path("/proc/self/statm")
pytestmark = [pytest.mark.slow, pytest.mark.skipif(not STATM.exists(), reason="needs Linux")]


@pytest.mark.skipif(COMM.size > 2, reason="slow where ranks outnumber the cores")
def test_memory_is_flat_over_500_updates(monkeypatch):
    V = square_space(6)
    c, u, megabytes = fem.Function(V), fem.Function(V), []
    c.x.array[:] = 1
    dJ = ufl.inner(u, ufl.TestFunction(V)) * ufl.dx
    with FractionalSolver(form(V, c), 0.5, bcs=[zero_on_boundary(V)], rtol=1e-2) as solver:
        for step in range(551):
            c.x.array[:] += 1e-3
            solver.update(0.5 + 1e-4 * step)
            solver.solve(1.0, u)
            solver.gradient(1.0, dJ, [c, "alpha"])
            # No form is compiled after the first round.
            monkeypatch.setattr(fem, "form", None)
            if step in (50, 550):
                gc.collect()
                megabytes.append(int(STATM.read_text().split()[1]) * 4096 / 1e6)
    assert max(COMM.allgather(megabytes[1] - megabytes[0])) < 2


@pytest.mark.serial
def test_the_benchmark_runs():
    output = output_of("benchmarks/derivatives.py", "--shrink", 64)
    assert rows(output, "factorisations in the gradient").item() == 0
    assert rows(output, "DG 0")[0, 0] == 2 * 8**2
    assert len(rows(output, r"after \d+")) == 7
