"""The experiments of Duan, Lazarov and Pasciak, with the settings that their tables need.

The paper does not state δ, the cells in 2D or the steps behind UM's orders in 1D. The values here
are those that reproduce it.
"""

import csv
import math
import warnings
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from scipy.special import spence

from dolfinx_fracpow import GRM, UM, AccuracyWarning, FractionalSolver

from .exact import relative_error, sine_solution
from .meshes import interval, zero_on_boundary
from .problems import laplacian, square_loads, unit_box

# For each dimension: the cells along a side, δ and L.
SETTINGS = {1: (1000, 5.0, 20), 2: (100, 10.0, 14)}
UM_STEPS_ON_GRADED_MESHES = 100_000


def printed(table: str) -> list[dict[str, str]]:
    """Return the rows of one of the paper's tables."""
    with (Path(__file__).parents[1] / "data" / f"paper_{table}.csv").open() as file:
        return list(csv.DictReader(file))


def _iterate(V: Any, bc: Any, alpha: float, f: Any, **keywords: Any) -> Any:
    with warnings.catch_warnings():
        # The tolerance is as tight as can be, so that only the scheme's error shows.
        warnings.simplefilter("ignore", AccuracyWarning)
        with FractionalSolver(laplacian(V), alpha, bcs=[bc], **keywords) as solver:
            return solver.solve(f)


@cache
def _uniform_problem(d: int) -> tuple[Any, Any, dict[str, Any]]:
    V, bc = unit_box(d, SETTINGS[d][0])
    if d == 2:
        return V, bc, dict(zip("ef", square_loads(V.mesh).values(), strict=True))
    x = ufl.SpatialCoordinate(V.mesh)[0]
    loads = [ufl.exp(4 - 1 / x - 1 / (1 - x)), x * (1 - x), 0.5 - abs(x - 0.5), ufl.as_ufl(1.0)]
    return V, bc, dict(zip("abcd", loads, strict=True))


def error(d: int, name: str, m: int, alpha: float, case: str, steps: int, strategy: str) -> float:
    """Return a scheme's error for a right-hand side on the uniform mesh in d dimensions."""
    (V, bc, loads), (cells, delta, L) = _uniform_problem(d), SETTINGS[d]
    scheme = GRM(m, steps // (L + 1), L, delta) if name == "GRM" else UM(m, steps, delta)
    u = _iterate(V, bc, alpha, loads[case], scheme=scheme, strategy=strategy, rtol=1e-13)
    return relative_error(u, sine_solution(V, loads[case], alpha, cells))


def order(d: int, name: str, m: int, alpha: float, case: str, strategy: str) -> float:
    """Return the order of convergence from 8 (L + 1) steps to twice as many."""
    steps = 8 * (SETTINGS[d][2] + 1)
    coarse, fine = (error(d, name, m, alpha, case, k * steps, strategy) for k in (1, 2))
    return math.log2(coarse / fine)


def _half_power_of_one(x: Any) -> Any:
    """Return (−d²/dx²)^-½ 1 on (0, 1), whose sine series sums to dilogarithms."""
    z = np.exp(1j * np.pi * x[0])
    return 2 / np.pi**2 * (spence(1 - z) - spence(1 + z)).imag


def graded_row(N: int) -> dict[str, float]:
    """Return a row of Table 3, on the mesh with N cells in each of its dyadic intervals."""
    levels = 2 * round(math.log2(4 * N)) + 1
    ends = np.append(0, 2.0 ** np.arange(-levels, 0))
    half = np.interp(np.arange(levels * N + 1) / N, np.arange(levels + 1), ends)
    V = fem.functionspace(interval(np.append(half, 1 - half[-2::-1])), ("Lagrange", 1))
    bc, delta, L = zero_on_boundary(V), SETTINGS[1][1], -2 * round(math.log2(half[1]))

    def solve(**keywords: Any) -> fem.Function:
        return _iterate(V, bc, 0.5, 1.0, **keywords)

    reference, interpolant = solve(rtol=1e-11), fem.Function(V)
    interpolant.interpolate(_half_power_of_one)
    row = {"cells": 2 * levels * N, "e_semi": relative_error(interpolant, reference)}
    for m in (1, 2):
        steps, reached = 0, math.inf
        while reached >= row["e_semi"]:
            steps = max(2 * steps, 1)
            reached = relative_error(solve(scheme=GRM(m, steps, L, delta), rtol=1e-10), reference)
        uniform = solve(
            scheme=UM(m, UM_STEPS_ON_GRADED_MESHES, delta), strategy="krylov", rtol=1e-7
        )
        row[f"grm_error_m{m}"], row[f"grm_steps_m{m}"] = reached, steps * (L + 1)
        row[f"um_error_m{m}"] = relative_error(uniform, reference)
    return row
