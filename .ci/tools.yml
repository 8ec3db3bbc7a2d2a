# The programs that check the scripts and the workflow, and build the conda package.
name: dolfinx-fracpow-tools
channels:
  - conda-forge
dependencies:
  - actionlint
  - rattler-build
  - shellcheck
