"""The calls of ``gradient`` that are drawn for a model."""

import warnings
from contextlib import nullcontext
from dataclasses import replace
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl

from dolfinx_fracpow import GRM, AccuracyWarning, Load, Minimax
from dolfinx_fracpow.core.linalg.parallel import Array
from forced_routes import SHARED, forced_route

from ..eigenpairs import LONG
from ..trial import Trial, pick
from .model import Model, filled, gathered
from .reference import Reference, norm

# The promise: 10 rtol, of the derivative or of a thousandth of the terms that cancel in it.
_RTOL_MULTIPLE, _VANISHING = 10, 1e-3


class GradientProblem:
    """A model, from which calls of ``gradient`` are drawn."""

    def __init__(
        self, rng: np.random.Generator, comm: MPI.Comm, element: tuple[str, str, int] | None = None
    ) -> None:
        self._model = model = Model(rng, comm, element)
        self._f, self._c = (model.function(0 * model.data) for _ in "fc")

    @cached_property
    def _second_reference(self) -> Reference:
        model = self._model
        return model.new_reference(model.K, stir=0.3 * float(model.reference.lam[0]))

    def _vector(self, rng: np.random.Generator) -> tuple[str, Array]:
        """Draw the values of f, or of the density of ∂J/∂u."""
        reference, size = self._model.reference, len(self._model.K)
        modes, lam = reference.modes.astype(float), reference.lam.astype(float)
        noise = rng.standard_normal(len(lam))
        vectors = {
            "random": rng.standard_normal(size),
            "smooth": modes @ (noise * lam[0] / lam),
            "white": modes @ noise,
            "hat": 1.0 * (np.arange(size) == np.argmax(abs(modes @ noise))),
            "mode": modes[:, pick(rng, 0, -1, rng.integers(len(lam)))],
        }
        name = pick(rng, *vectors)
        vector = vectors[name] / abs(vectors[name]).max()
        if self._model.has_null_space and rng.random() < 0.5:
            z, weight = reference.null[:, -1].astype(float), 10 ** rng.uniform(-1, 3)
            name, vector = f"{name} + {weight:.0e} null", vector + weight * z / abs(z).max()
        return name, vector * pick(rng, 1, 1, 10 ** rng.uniform(-20, 20))

    def trial(self, rng: np.random.Generator) -> Trial:
        """Draw an exponent, the loads, the parameters and the solver's settings."""
        model = self._model
        (f_name, f), (c_name, c) = self._vector(rng), self._vector(rng)
        near = rng.integers(-1, 3) + pick(rng, -1, 1) * 10 ** rng.uniform(-9, -2)
        alpha = float(pick(rng, *rng.uniform(0, 1, 3), *rng.uniform(-2, 3, 2), 1, 2, -1, near))
        rtol = float(pick(rng, 1e-8, *10 ** rng.uniform(-11, -3, 3)))
        keywords = {
            "rtol": rtol,
            "strategy": pick(rng, "auto", "auto", "krylov", "recurrence"),
            "scheme": pick(rng, None, None, Minimax(), GRM()),
            "factor_memory": pick(rng, None, None, None, 0),
            "petsc_options": pick(rng, *[None] * 7, {"ksp_type": "cg", "pc_type": "jacobi"}),
        }
        kind, history = pick(rng, "Function", "Load", "form"), pick(rng, "solve", "none", "update")
        possible = ["a", "f", "alpha", *["q"] * (not model.has_null_space)]
        possible += ["rho"] * (model.product == "weighted")
        names = [str(name) for name in rng.permutation(possible)[: rng.integers(1, 6)]]
        # The load of f is linear in it; the Dirichlet values are made as large as the rest of u.
        matrix = {"Function": model.M, "Load": np.eye(len(f)), "form": model.L2}[kind]
        f = model.M @ f if kind == "Load" else f
        b, c = matrix.astype(LONG) @ f, model.M @ c
        rest = model.reference.power(alpha, b)
        data_scale = float(abs(rest).max()) * 10 ** rng.uniform(-2, 2)
        route = pick(rng, None, None, SHARED)

        def run() -> tuple[Array, float]:
            model.scale_data(data_scale)
            filled(self._f, f)
            form = ufl.inner(self._f, ufl.TestFunction(model.V)) * ufl.dx
            source = {"Function": self._f, "Load": Load(self._f), "form": form}[kind]
            objects = {"a": model.a, "q": model.q, "rho": model.rho, "f": self._f, "alpha": "alpha"}
            with (
                forced_route(route) if route else nullcontext(),
                model.solver(0.3 if history == "update" else alpha, **keywords) as solver,
            ):
                if history == "update":
                    solver.update(alpha)
                if history == "solve":
                    with warnings.catch_warnings():
                        warnings.simplefilter("ignore", AccuracyWarning)
                        solver.solve(source)
                wrt: list[Any] = [objects[name] for name in names]
                results = solver.gradient(source, Load(filled(self._c, c)), wrt)
            assert solver.info is not None
            entries = [np.array([r]) if isinstance(r, float) else gathered(r) for r in results]
            return np.concatenate(entries), solver.info.error_estimate

        def error(entries: Array, second: bool) -> float:
            reference = self._second_reference if second else model.reference
            weights = reference.weights(alpha, b, c.astype(LONG))
            weights = replace(weights, lifting=data_scale * weights.lifting)
            through_f = np.outer(weights.load, f) * (kind == "Function")
            terms = {
                "a": [model.by_cell("a", W) for W in (weights.stiffness, weights.lifting)],
                "q": [model.by_cell("q", W) for W in (weights.stiffness, weights.lifting)],
                "rho": [model.by_cell("q", W) for W in (weights.mass, through_f)],
                "f": [matrix @ weights.load],
                "alpha": [np.array([weights.alpha])],
            }
            errors = []
            for name in names:
                exact = np.sum(terms[name], axis=0)
                largest = weights.alpha_bound if name == "alpha" else max(map(norm, terms[name]))
                result, entries = entries[: len(exact)], entries[len(exact) :]
                distance, size = norm(result - exact), max(norm(exact), _VANISHING * largest)
                errors.append(distance / size if size else np.inf if distance else 0.0)
            return float(np.max(errors))

        description = (
            f"{model.description}; alpha={alpha!r}, {kind} f={f_name}, dJ={c_name}, wrt={names}, "
            f"after {history}, {keywords}, route={route}"
        )
        names_solver = bool(keywords["petsc_options"])
        return Trial(description, _RTOL_MULTIPLE * rtol, run, error, names_solver=names_solver)
