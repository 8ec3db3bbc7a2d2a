# From the top of the repository: docker build -f docker/Dockerfile -t dolfinx-fracpow .
ARG BASE=debian:trixie-slim
FROM ${BASE}
USER root

COPY docker/provide-dolfinx /usr/local/sbin/
RUN provide-dolfinx

WORKDIR /opt/fracpow
COPY . .
# A base that has all the requirements needs no package index.
RUN export PIP_BREAK_SYSTEM_PACKAGES=1 PIP_NO_CACHE_DIR=1 PIP_ROOT_USER_ACTION=ignore \
    && { python -m pip install --no-index --no-build-isolation '.[test]' \
        || python -m pip install '.[test]'; } \
    && rm -rf build ./*.egg-info \
    && chmod -R a+rX . \
    && { id fracpow || useradd --non-unique --uid 1000 --home-dir /tmp fracpow; } \
    && install -d -m 1777 /output \
    && ln -sfn /output output

# Caches go to /tmp, so that any --user works.
ENV HOME=/tmp XDG_CACHE_HOME=/tmp/.cache OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
# Open MPI: any number of ranks, which talk through shared memory. That is backed by /tmp, since
# Docker's /dev/shm holds only 64 MB, and is copied twice, since Docker may forbid direct access.
ENV PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe \
    OMPI_MCA_rmaps_base_oversubscribe=1 \
    OMPI_MCA_pml=ob1 \
    OMPI_MCA_btl=self,sm \
    OMPI_MCA_btl_sm_backing_directory=/tmp \
    OMPI_MCA_osc_sm_backing_directory=/tmp \
    OMPI_MCA_smsc=^cma

USER fracpow
CMD ["python", "demos/square.py", "--output", "/output"]
