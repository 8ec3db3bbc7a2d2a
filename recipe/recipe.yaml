# From the top of a clone: rattler-build build --recipe recipe --channel conda-forge
context:
  version: "0.2.0"
  python_min: "3.10"

package:
  name: dolfinx-fracpow
  version: ${{ version }}

source:
  path: ..

build:
  number: 0
  noarch: python
  script: python -m pip install . --no-deps --no-build-isolation -vv

requirements:
  host:
    - python ${{ python_min }}.*
    - pip
    - setuptools >=77
  run:
    - python >=${{ python_min }}
    # This brings the C compiler, which builds the forms and the multigrid kernel on first use.
    - fenics-dolfinx >=0.9
    - mpi4py
    - petsc4py
    - numpy >=1.23
    - scipy >=1.10
    - tqdm >=4.60

tests:
  - python:
      imports:
        - dolfinx_fracpow
      pip_check: true
      python_version: ${{ python_min }}.*
  - files:
      source:
        - tests/check_install.py
    requirements:
      run:
        - mpich
    script:
      - MPIEXEC_TIMEOUT=600 mpirun -n 2 python -m mpi4py tests/check_install.py 2

about:
  summary: Fractional powers of elliptic operators for FEniCSx
  description: |
    Solves equations with a spectral fractional power of the operator of a UFL form, in parallel
    and to a given tolerance. It includes a PETSc preconditioner, time stepping, derivatives,
    mesh adaptivity and Matérn random fields.
  license: MIT
  license_file: LICENSE
