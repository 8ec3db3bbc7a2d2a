"""The shifted systems that do without a factor, for as long as that is the cheaper way."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from dolfinx_fracpow.core.linalg.parallel import Array
from dolfinx_fracpow.core.linalg.pencil import Pencil
from dolfinx_fracpow.core.multigrid.hierarchy import Hierarchy, build_hierarchy
from dolfinx_fracpow.core.multigrid.sums import TooSlow, solve_shifted
from dolfinx_fracpow.errors import OperatorError, SolveError

from .costs import Costs
from .inner_solver import InnerSolver
from .matrices import shifted_matrix
from .routes import Route, cg_options
from .work import Work

MOST_ITERATIONS = 10_000
# A route is left once it has cost this many factorisations more than back-solves would have. It is
# chosen only if a solve loses less than one, so a second solve never finds itself factoring.
_PATIENCE = 3


@dataclass
class _Account:
    """A shift's route and KSP. ``loss`` is the cost of its solves less that of back-solves."""

    route: Route
    most_iterations: int
    solver: InnerSolver | None = None
    loss: float = 0.0


class IterativeSystems:
    """Solves (K + σM) x = b by preconditioned CG, for the shifts that were given such a route.

    Attributes:
        hierarchy: The one that all shifts share, once ``share_a_hierarchy`` has built it.
    """

    def __init__(
        self, pencil: Pencil, costs: Costs, prefix: str, options: Mapping[str, object], work: Work
    ) -> None:
        self._pencil, self._costs, self._work = pencil, costs, work
        self._prefix, self._options = prefix, options
        self._accounts: dict[float, _Account] = {}
        self._abandoned: set[float] = set()
        self.hierarchy: Hierarchy | None = None

    def share_a_hierarchy(self) -> None:
        """Build the hierarchy if the pencil can have one. Options for a KSP rule it out."""
        if self._pencil.is_symmetric and not self._options:
            self.hierarchy = build_hierarchy(self._pencil)
        if self.hierarchy is not None:
            self._work.hierarchies += 1
            self._costs.learn_hierarchy(self.hierarchy.complexity)

    def give_up_multigrid(self, shift: float) -> None:
        """Leave K to a factor. The coarse levels have been no use, and only the smoother stays."""
        self.withdraw(shift)
        if self.hierarchy is not None:
            self.hierarchy.drop_coarse_levels()
            self._costs.learn_hierarchy(self.hierarchy.complexity)

    def route(self, shift: float) -> Route:
        """Return the route that a shift takes now."""
        return self._accounts[shift].route if shift in self._accounts else Route.FACTOR

    def assign(self, shift: float, route: Route, most_cost: float = math.inf) -> None:
        """Give a new shift a route, which it leaves if one solve would exceed ``most_cost``."""
        if route is not Route.FACTOR and not (shift in self._accounts or shift in self._abandoned):
            iterations = min(most_cost / self._costs.iterating(route, 1), MOST_ITERATIONS)
            self._accounts[shift] = _Account(route, math.ceil(iterations))

    def solver(self, shift: float) -> InnerSolver:
        """Return the KSP of a shift that has a route, but not on the shared hierarchy."""
        account, pencil = self._accounts[shift], self._pencil
        if account.solver is None:
            options = cg_options(account.route, pencil)
            options |= {"ksp_max_it": account.most_iterations, **self._options}
            mat = shifted_matrix(pencil, shift)
            account.solver = InnerSolver(mat, pencil.M_diagonal, f"{self._prefix}cg_", options)
            self._work.factorizations += account.route is Route.MULTIGRID
            account.solver.set_up()
        return account.solver

    def solve(
        self, shift: float, loads: Array, rtol: float, of_solution: float | None
    ) -> tuple[Array, Array] | None:
        """Like ``ShiftedSystems.solve``, for a shift that has a route; ``None`` if CG fails."""
        if self.is_on_the_hierarchy(shift):
            shifts = [shift] * len(loads)
            return self.solve_side_by_side(shifts, loads, of_solution or rtol, not of_solution)
        account = self._accounts[shift]
        try:
            result = self._by_ksp(shift, loads, rtol)
        except (OperatorError, SolveError):
            if "ksp_max_it" in self._options:
                raise
            return None
        self._work.count(account.route.value, len(loads), 0)
        account.loss -= len(loads) * self._costs.back_solve
        return result

    def is_on_the_hierarchy(self, shift: float) -> bool:
        """Return whether the shared hierarchy serves a shift."""
        return self.hierarchy is not None and self.route(shift) is Route.MULTIGRID

    def solve_side_by_side(
        self, shifts: Sequence[float], loads: Array, rtol: float, is_relative_to_load: bool = True
    ) -> tuple[Array, Array] | None:
        """Like ``solve``, with a shift for each load. All must be on the hierarchy."""
        accounts, costs = [self._accounts[shift] for shift in shifts], self._costs

        def charge(cost: float) -> None:
            for account in accounts:
                account.loss += cost / len(accounts)

        def report(systems: int, steps: int) -> None:
            self._work.iterations += steps
            alone = costs.iterating(Route.MULTIGRID, float(steps), solves=1)
            charge(alone if systems == 1 else steps * costs.step_on_all_lanes)

        assert self.hierarchy is not None
        most = max(account.most_iterations for account in accounts)
        try:
            result = solve_shifted(
                self.hierarchy, np.array(shifts), loads, rtol, is_relative_to_load, most, report
            )
        except TooSlow:
            return None
        self._work.count(Route.MULTIGRID.value, len(loads), 0)
        charge(-len(loads) * costs.back_solve)
        return result

    def _by_ksp(self, shift: float, loads: Array, rtol: float) -> tuple[Array, Array]:
        account, solver = self._accounts[shift], self.solver(shift)
        before = solver.iterations
        result = solver.solve(loads, rtol)
        self._work.iterations += (iterations := solver.iterations - before)
        account.loss += self._costs.iterating(account.route, float(iterations), len(loads))
        return result

    def overdue(self) -> list[float]:
        """Return the shifts whose loss exceeds a few factorisations, the largest loss first."""
        losses = {shift: account.loss for shift, account in self._accounts.items()}
        late = [shift for shift in losses if losses[shift] > _PATIENCE * self._costs.factor]
        return sorted(late, key=losses.__getitem__, reverse=True)

    def withdraw(self, shift: float) -> None:
        """Take a shift's route away, so that it can be given another."""
        account = self._accounts.pop(shift, None)
        if account is not None and account.solver is not None:
            account.solver.destroy()

    def abandon(self, shift: float) -> None:
        """Leave a shift to a factor for good."""
        self.withdraw(shift)
        self._abandoned.add(shift)

    def release(self, but: float | None = None) -> None:
        """Free the solvers, all but one shift's."""
        for shift in [shift for shift in self._accounts if shift != but]:
            self.withdraw(shift)

    def destroy(self) -> None:
        """Free the solvers and the hierarchy."""
        self.release()
        if self.hierarchy is not None:
            self.hierarchy.destroy()
        self.hierarchy = None
