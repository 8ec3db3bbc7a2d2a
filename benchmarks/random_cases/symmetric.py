"""The calls that are drawn for a symmetric problem: loads, exponents, functions and settings."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from petsc4py import PETSc

from dolfinx_fracpow import GRM, UM, FractionalSolver, Minimax
from dolfinx_fracpow.core.linalg.parallel import Array
from forced_routes import ROUTES, SHARED, forced_route

from .eigenpairs import Eigenpairs
from .trial import Trial, pick

Function = Callable[[Array], Array]
# Beyond this the solver refuses a problem, and rightly: its least eigenvalue has no digits left.
_MOST_ROUND_OFF = 1e-3
_MOST_KAPPA = 1e22


@dataclass
class SymmetricProblem:
    """Dense matrices on the free unknowns, and the ways into and out of the solver."""

    description: str
    K: Array
    M: Array
    null: Array
    solver: Callable[..., FractionalSolver]
    to_input: Callable[[Array], Any]
    from_output: Callable[[Any], Array]
    asks_for_multishift: bool = field(default=False, init=False)

    def __post_init__(self) -> None:
        if len(self.K) <= len(self.null):
            raise np.linalg.LinAlgError("No eigenvalue is positive.")
        self.pairs = Eigenpairs(self.K, self.M, self.null)
        self.lam = self.pairs.eigenvalues.astype(float)
        self.kappa = self.lam[-1] / self.lam[0]
        if not (self.pairs.round_off < _MOST_ROUND_OFF and 0 < self.kappa < _MOST_KAPPA):
            raise np.linalg.LinAlgError("The problem is singular in double precision.")

    @cached_property
    def _second_pairs(self) -> Eigenpairs:
        return Eigenpairs(self.K, self.M, self.null, stir=0.3 * self.lam[0])

    def trial(self, rng: np.random.Generator) -> Trial:
        """Draw a call of ``solve``, ``apply`` or ``evaluate``."""
        load, f = self._load(rng)
        call = pick(rng, "solve", "solve", "solve", "solve", "apply", "evaluate", "evaluate")
        rtol = float(pick(rng, 1e-8, *10 ** rng.uniform(-12, -2, 4)))
        keywords: dict[str, Any] = {"rtol": rtol, "petsc_options": _inner_solver(rng)}
        if self.asks_for_multishift:
            call, keywords["petsc_options"] = pick(rng, "solve", "solve", "solve", "apply"), None
        if call == "evaluate":
            alpha, (name, g, at_zero) = 1.0, self._function(rng)
        else:
            alpha = draw_exponent(rng) * (-1 if call == "apply" else 1)
            name = f"alpha={alpha!r}"
            keywords["scheme"] = self._scheme(rng)
            keywords["strategy"] = pick(rng, "auto", "krylov", "recurrence")

        is_open = not keywords["petsc_options"] and keywords.get("strategy") != "recurrence"
        route = pick(rng, *ROUTES) if is_open and rng.random() < 1 / 3 else None
        if self.asks_for_multishift:
            keywords["strategy"], route = "multishift", pick(rng, SHARED, SHARED, SHARED, None)

        def run() -> tuple[Array, float]:
            with (
                forced_route(route) if route else nullcontext(),
                self.solver(alpha, **keywords) as solver,
            ):
                arguments = [g] if call == "evaluate" else []
                u = getattr(solver, call)(*arguments, self.to_input(f))
            assert solver.info is not None
            return self.from_output(u), solver.info.error_estimate

        def error(u: Array, second: bool) -> float:
            pairs = self._second_pairs if second else self.pairs
            if call == "evaluate":
                exact = pairs.function(g, f, at_zero)
            else:
                exact = pairs.power(-alpha if call == "apply" else alpha, f)
            distance, size = pairs.norm(u - exact), pairs.norm(exact)
            return distance / size if size else np.inf if distance else 0.0

        description = (
            f"{self.description}, n={len(f)}, nullity={len(self.null)}, κ={self.kappa:.0e}, "
            f"round-off={self.pairs.round_off:.0e}; {call} {name}, f={load}, {keywords}, "
            f"route={route}"
        )
        is_fixed = keywords.get("scheme") in FIXED_SCHEMES
        return Trial(description, rtol, run, error, is_fixed, bool(keywords["petsc_options"]))

    def _load(self, rng: np.random.Generator) -> tuple[str, Array]:
        size, modes = len(self.K), self.pairs.modes.astype(float)
        shares, index = rng.standard_normal(len(self.lam)), np.arange(len(self.lam))
        loads = {
            "random": rng.standard_normal(size),
            "white": modes @ shares,
            "smooth": modes @ (shares * (self.lam[0] / self.lam) ** rng.uniform(0.5, 2)),
            "hat": 1.0 * (np.arange(size) == rng.integers(size)),
            "mode": modes[:, pick(rng, 0, -1, rng.choice(index))],
            "upper half": modes @ (shares * (index >= len(index) // 2)),
            "faint low modes": modes @ (shares * np.where(index < 3, 10 ** -rng.uniform(3, 12), 1)),
            "one": np.ones(size),
        }
        name = pick(rng, *loads)
        f = loads[name]
        if self.pairs.norm(self.pairs.power(0, f)) < 1e-6 * self.pairs.norm(f):
            name, f = "random", loads["random"]
        if len(self.null) and rng.random() < 0.3:
            z, weight = self.null[0], 10 ** rng.uniform(-1, 6)
            name = f"{name} + {weight:.0e} null"
            f = f + weight * z * self.pairs.norm(self.pairs.power(0, f)) / self.pairs.norm(z)
        return name, f * pick(rng, 1, 1, 1, 10 ** rng.uniform(-60, 60))

    def _scheme(self, rng: np.random.Generator) -> GRM | UM | Minimax | None:
        if rng.random() < 0.04:
            return pick(rng, *FIXED_SCHEMES)
        # The steps of UM grow like κ.
        return pick(rng, None, Minimax(), UM(m=8) if self.kappa < 30 else Minimax(), GRM())

    def _function(self, rng: np.random.Generator) -> tuple[str, Function, float]:
        """Return a name, g, and what the null space takes."""
        lam, s = self.lam, rng.uniform(0.1, 1)
        scale = lam[0] * 10 ** rng.uniform(-1.4, min(np.log10(self.kappa), 4))
        # Among hundreds of close eigenvalues, a sharp feature is beyond a Krylov space's limit.
        k = rng.integers(len(lam) if len(lam) < 40 else 8)
        width, turns = 10 ** rng.uniform(-4, -0.5), rng.uniform(1, 20) / np.sqrt(lam[-1])
        centre = lam[k] * (1 + width * rng.uniform(-0.9, 0.9))
        height, cut = 10 ** rng.uniform(-6, 0), lam[k] * (1 + width)

        def bump(x: Array) -> Array:
            return np.exp(-(((x / centre - 1) / width) ** 2))

        functions: dict[str, tuple[Function, float]] = {
            "heat": (lambda x: np.exp(-x / scale), 1),
            "fractional heat": (lambda x: np.exp(-((x / scale) ** s)), 1),
            "implicit step": (lambda x: 1 / (1 + (x / scale) ** s), 1),
            "phi": (lambda x: -np.expm1(-((x / scale) ** s)) / (x / scale) ** s, 1),
            "power": (lambda x: (x / scale) ** (-2 * s), 0),
            "growing power": (lambda x: (x / scale) ** s, 0),
            "logarithm": (lambda x: np.log(x / scale), 0),
            "wave": (lambda x: np.cos(turns * np.sqrt(x)), 1),
            "high pass": (lambda x: np.tanh(x / scale) ** 2, 0),
            "peak": (bump, float(bump(np.zeros(1))[0])),
            "notch": (lambda x: 1 - height * bump(x), 1 - height * float(bump(np.zeros(1))[0])),
            "pass band": (lambda x: 1.0 * (abs(x / centre - 1) < width), 0),
            "stop band": (lambda x: 1e-3 + (abs(x / centre - 1) > width), 1 + 1e-3),
            "step": (lambda x: 1.0 * (x < cut), 1),
        }
        name = pick(rng, *functions)
        details = f"scale/λ_min={scale / lam[0]:.1e}, s={s:.2f}, mode {k}, width={width:.1e}"
        return f"{name} ({details})", *functions[name]


FIXED_SCHEMES = (GRM(m=2, N=1), UM(m=2, N=10), Minimax(poles=4))


def draw_exponent(rng: np.random.Generator) -> float:
    """Return an α that is often whole, or within a hair of it."""
    whole = int(rng.integers(-2, 4))
    near = np.clip(whole + pick(rng, -1, 1) * 10 ** rng.uniform(-12, -2), -2, 3)
    return float(pick(rng, *rng.uniform(0, 1, 3), *rng.uniform(-2, 3, 3), whole, near, near))


def _inner_solver(rng: np.random.Generator) -> dict[str, object] | None:
    multigrid = "hypre" if PETSc.Sys.hasExternalPackage("hypre") else "gamg"
    if rng.random() < 0.85:
        return None
    return {"ksp_type": "cg", "pc_type": pick(rng, multigrid, "jacobi")}
