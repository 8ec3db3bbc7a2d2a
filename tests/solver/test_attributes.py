"""What a solver says of itself."""

import numpy as np
import pytest

from dolfinx_fracpow import FracpowError, FractionalSolver
from helpers import petsc_matrix, standard, standard_solver


def test_the_properties_and_the_repr_follow_the_solver():
    with standard_solver(0.5, rtol=1e-6) as solver:
        solver.update(0.25)
        assert (solver.alpha, solver.rtol, solver.function_space) == (0.25, 1e-6, standard().V)
        assert repr(solver) == "<FractionalSolver from forms, alpha=0.25, rtol=1e-06>"
    assert repr(solver) == "<FractionalSolver, destroyed>"
    with FractionalSolver.from_matrices(petsc_matrix(np.eye(6)), None, -1) as solver:
        assert solver.function_space is None
        assert "from matrices, alpha=-1," in repr(solver)


@pytest.mark.parametrize(
    ("name", "remedy"), [("alpha", "update"), ("rtol", "new"), ("function_space", "new")]
)
def test_assigning_is_refused_with_the_remedy(name, remedy):
    with standard_solver() as solver:
        with pytest.raises(AttributeError, match=f"{name} cannot .*{remedy}") as caught:
            setattr(solver, name, 0.1)
        assert isinstance(caught.value, FracpowError)
        assert (solver.alpha, solver.rtol) == (0.5, 1e-8)
