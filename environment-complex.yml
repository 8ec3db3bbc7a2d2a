# What the package, its demos and tests need for complex numbers: FRACPOW_SCALAR=complex ./run.
name: dolfinx-fracpow-complex
channels:
  - conda-forge
dependencies:
  - fenics-dolfinx=0.10
  - petsc=*=complex*
  - mpich
  - libblas=*=*openblas
  - c-compiler
  - scipy
  - tqdm
  - matplotlib-base
  - h5py
  - hypothesis
  - pytest
  - pip
