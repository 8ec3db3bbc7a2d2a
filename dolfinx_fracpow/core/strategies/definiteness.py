"""A test for negative eigenvalues, for direct solvers that do not count negative pivots."""

from dolfinx_fracpow.core.linalg.pencil import Pencil
from dolfinx_fracpow.core.operator import Operator
from dolfinx_fracpow.core.settings import Settings
from dolfinx_fracpow.core.shifted.factor_reuse import Analyses

from .krylov.iteration import apply_krylov


def definite_operator(
    pencil: Pencil, settings: Settings, analyses: Analyses | None = None
) -> Operator:
    """Return the operator of a pencil, or raise if it is indefinite."""
    operator = Operator(pencil, settings, analyses)
    try:
        require_definite(operator)
    except BaseException:
        operator.destroy()
        raise
    return operator


def require_definite(operator: Operator) -> None:
    """Raise if the operator has a negative eigenvalue that its solvers have not reported."""
    if operator.is_definite:
        return
    pencil = operator.pencil
    # The space cannot resolve a random vector without a Ritz value near each outlier.
    start = pencil.project(pencil.random_vector())
    apply_krylov(operator, [lambda lam: lam**-0.1], start[None], 1e-3 / pencil.size**0.5)
    operator.systems.release_kept()
