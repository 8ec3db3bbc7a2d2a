# What the package, its demos, tests, linters and manual need. ./run makes it once.
name: dolfinx-fracpow
channels:
  - conda-forge
dependencies:
  - python=3.12
  - fenics-dolfinx=0.11
  - petsc=*=real*
  - mpich
  # Left alone, the solver may pick BLIS, which makes solves slower.
  - libblas=*=*openblas
  - c-compiler
  - scipy
  - tqdm
  - matplotlib-base
  # The tests
  - dolfinx_mpc
  - h5py
  - hypothesis
  - pytest
  # The manual
  - furo
  - myst-parser
  - sphinx
  - sphinx-gallery
  - pip
  - pip:
      # For the tests of the tape
      - dolfinx-adjoint==0.4.0
      - fenicsx-compat==0.4.0
      - pyadjoint-ad==2026.10.0
      # The linters, in the versions of pyproject.toml
      - mypy>=2.5,<2.6
      - ruff>=0.17.8,<0.18
