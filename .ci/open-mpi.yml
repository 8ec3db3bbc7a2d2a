# The second real stack of the tests: FRACPOW_ENVIRONMENT=.ci/open-mpi.yml ./run pytest
name: dolfinx-fracpow-open-mpi
channels:
  - conda-forge
dependencies:
  - python=3.12
  - fenics-dolfinx=0.10
  - petsc=*=real*
  - openmpi
  - libblas=*=*openblas
  - c-compiler
  - scipy
  - tqdm
  - matplotlib-base
  - h5py
  - hypothesis
  - pytest
