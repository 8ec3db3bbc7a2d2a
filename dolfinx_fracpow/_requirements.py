"""Checks for DOLFINx and PETSc, which pip cannot install as ordinary requirements."""

import importlib

_HOW = (
    "dolfinx_fracpow needs DOLFINx 0.9 or later with petsc4py, in double precision. Install it "
    "with 'conda install -c conda-forge fenics-dolfinx', or 'apt install python3-dolfinx' on "
    "Debian 13; or, on Linux x86-64 in a venv of Python 3.12 or later, install this package with "
    "its 'binary' extra: pip install '.[binary]'."
)


def require_dolfinx() -> None:
    """Raise an ``ImportError`` that says what to install, unless the stack is supported."""
    try:
        # The binary wheel finds its MPI library only if mpi4py has loaded it.
        importlib.import_module("mpi4py.MPI")
        dolfinx = importlib.import_module("dolfinx")
    except (ImportError, RuntimeError) as error:
        raise ImportError(f"DOLFINx is missing or broken ({error}). {_HOW}") from error
    if tuple(int(part) for part in dolfinx.__version__.split(".")[:2]) < (0, 9):
        raise ImportError(f"DOLFINx {dolfinx.__version__} is too old. {_HOW}")
    if not getattr(dolfinx, "has_petsc", True):
        raise ImportError(f"This DOLFINx was built without PETSc. {_HOW}")
    try:
        petsc = importlib.import_module("petsc4py.PETSc")
    except ImportError as error:
        raise ImportError(f"petsc4py is missing or broken ({error}). {_HOW}") from error
    if petsc.RealType(0).itemsize != 8:
        raise ImportError(f"This PETSc is not in double precision. {_HOW}")


require_dolfinx()
