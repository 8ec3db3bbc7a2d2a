"""The C kernel against plain NumPy, under the sanitizers, and its cache."""

import subprocess

from mpi4py import MPI

import numpy as np
import pytest
import scipy.sparse

from dolfinx_fracpow.core.multigrid import kernel
from dolfinx_fracpow.core.multigrid.kernel import LINEAR, SINGLE, WIDE, structure
from dolfinx_fracpow.core.multigrid.level import ENTRY
from helpers import ROOT, output_of, run

pytestmark = pytest.mark.serial
ROWS, GHOSTS, COARSE = 23, 6, 7
LAYOUTS = pytest.mark.parametrize("layout", [WIDE, SINGLE, LINEAR], ids=str)


def csr(dense, pattern, dtype):
    rows, columns = np.nonzero(pattern)
    start = scipy.sparse.csr_array(pattern).indptr
    return start.astype(np.intc), columns.astype(np.intc), dense[rows, columns].astype(dtype)


def check_against_numpy(call, layout):
    """One V-cycle's sweeps and one step of CG, on rows that have ghost columns."""
    rng, lanes, real = np.random.default_rng(0), layout.lanes, call.dtype
    pattern = (rng.random((ROWS, ROWS + GHOSTS)) < 0.3) | np.eye(ROWS, ROWS + GHOSTS, dtype=bool)
    K, M = pattern * rng.uniform(-1, 1, (2, *pattern.shape)) + 3 * np.eye(*pattern.shape)
    P = (rng.random((ROWS, COARSE)) < 0.3) * rng.random((ROWS, COARSE))
    arrays = *csr(K, pattern, float), csr(M, pattern, float)[2]
    pencil, entries = structure(ROWS, *arrays), pattern.sum()
    starts = [np.empty(ROWS + 1, np.intc) for _ in range(2)]
    parts = *starts, *(np.empty(n, ENTRY) for n in (entries, ROWS, entries)), *csr(P, P, np.float32)
    level, scales = structure(ROWS, *parts), np.array([0.5, 2.0])
    call("split", pencil, scales, level)

    shifts = rng.uniform(0, 3, lanes)
    scaled = scales[:, None, None] * np.array([K, M])
    diagonals = scaled.diagonal(axis1=1, axis2=2)
    excess = np.maximum(np.abs(scaled[:, :, ROWS:]).sum(axis=2) / 2 - diagonals / 3, 0)
    assert excess.any()
    A = [scaled[0] + s * scaled[1] for s in shifts]
    l1 = [np.diag(excess[0] + s * excess[1]) for s in shifts]

    def each_lane(function):
        return np.array([function(j) for j in range(lanes)]).T

    def assert_close(found, expected, rtol=3e-6):
        np.testing.assert_allclose(found, expected, 0, rtol * np.abs(expected).max())

    b, x = rng.standard_normal((2, ROWS + GHOSTS, lanes)).astype(real)
    call("forward", level, shifts.astype(real), b, x)
    lower = [np.tril(A[j][:, :ROWS]) + l1[j] for j in range(lanes)]
    assert_close(x[:ROWS], each_lane(lambda j: np.linalg.solve(lower[j], b[:ROWS, j])))

    coarse = np.ones((COARSE, lanes), real)
    call("restrict_residual", level, shifts.astype(real), x, coarse)
    assert_close(coarse, 1 + P.T @ each_lane(lambda j: b[:ROWS, j] - A[j] @ x[:, j]))

    expected = x[:ROWS] + P @ coarse
    call("prolong", level, coarse, x)
    assert_close(x[:ROWS], expected)

    upper, dots = [np.triu(A[j][:, :ROWS]) + l1[j] for j in range(lanes)], np.empty(lanes)
    expected += each_lane(lambda j: np.linalg.solve(upper[j], b[:ROWS, j] - A[j] @ x[:, j]))
    call("backward", level, shifts.astype(real), b, x, dots)
    assert_close(x[:ROWS], expected)
    assert_close(dots, np.sum(b[:ROWS] * expected, axis=0))

    loads, (scale, beta, length, weight) = rng.random((min(lanes, 3), ROWS)), rng.random((4, lanes))
    (r, q), p = np.empty((2, ROWS, lanes)), np.ones_like(x)
    call("start", ROWS, len(loads), loads, scale, r, b, p)
    assert np.array_equal(r, np.resize(loads, (lanes, ROWS)).T)
    assert_close(b[:ROWS], scale * r)
    assert not p[:ROWS].any()

    p[:ROWS] = 2
    call("direction", ROWS, beta.astype(real), x, p)
    assert_close(p[:ROWS], x[:ROWS] + 2 * beta)

    call("product", pencil, shifts, p, q, dots)
    own = p[:ROWS].astype(float)
    assert_close(q, K @ p + shifts * (M @ p), 1e-14)
    assert_close(dots, np.sum(own * q, axis=0), 1e-14)

    norms, squares = rng.random((2, ROWS)), np.empty((2, lanes))
    for is_summed in (0, 1):
        u, expected = np.ones((ROWS, 1 if is_summed else lanes)), r - length * q
        call("step", ROWS, length, weight, scale, *norms, p, q, r, b, is_summed, u, squares)
        assert_close(r, expected, 1e-14)
        assert_close(b[:ROWS], scale * r)
        assert_close(u, 1 + (own @ weight[:, None] if is_summed else own * weight), 1e-14)
        assert_close(squares, [norms[0] @ r**2, norms[1] @ own**2], 1e-14)


@LAYOUTS
def test_each_loop_against_numpy(layout):
    check_against_numpy(kernel.kernels(MPI.COMM_SELF)[layout], layout)


@pytest.mark.slow
@LAYOUTS
def test_without_the_instructions_of_this_processor(layout, tmp_path, monkeypatch):
    monkeypatch.setattr(kernel, "_FOR_THIS_PROCESSOR", [["-no-such-option"], []])
    kernel.compile_library(tmp_path / "plain.so", layout, ["-std=c99", "-Wall", "-Werror"])
    check_against_numpy(kernel.Kernel(tmp_path / "plain.so", layout), layout)


SANITIZED = """
import sys
from pathlib import Path
sys.path[:0] = ["tests", "tests/core/multigrid", "benchmarks"]
import test_kernel as t
from forced_routes import SHARED, forced_route
from helpers import standard, standard_solver
layouts = t.WIDE, t.SINGLE, t.LINEAR
found = {l: t.kernel.Kernel(Path(sys.argv[1]) / f"{l.lanes}.so", l) for l in layouts}
for layout, call in found.items():
    t.check_against_numpy(call, layout)
t.kernel._on_this_rank = lambda: found
with forced_route(SHARED), standard_solver(1.5) as solver:
    solver.solve([standard().f] * 3)
print(solver.info.strategy, flush=True)
found[t.SINGLE]("direction", 100, *t.np.ones((3, 4), "f"))
"""


@pytest.mark.slow
def test_under_the_address_and_undefined_behaviour_sanitizers(tmp_path, monkeypatch):
    flags = ["-g", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
    for layout in (WIDE, SINGLE, LINEAR):
        kernel.compile_library(tmp_path / f"{layout.lanes}.so", layout, flags)
    ask = [*kernel._compiler(), "-print-file-name=libasan.so"]
    monkeypatch.setenv("LD_PRELOAD", subprocess.check_output(ask, text=True).strip())
    monkeypatch.setenv("ASAN_OPTIONS", "detect_leaks=0")
    # UCX would hook the allocator too.
    monkeypatch.setenv("UCX_MEM_EVENTS", "no")
    result = run("-c", SANITIZED, tmp_path)
    assert result.stdout.strip() == "multishift", result.stderr[-4000:]
    # The script's last line overruns a vector, to show that the sanitizer was watching.
    assert "heap-buffer-overflow" in result.stderr


def test_the_cache_tells_sources_compilers_and_processors_apart(tmp_path, monkeypatch):
    paths = {kernel.cached_path(layout) for layout in (WIDE, SINGLE)}
    monkeypatch.setattr(kernel, "_processor", lambda: "another")
    paths.add(kernel.cached_path(WIDE))
    monkeypatch.setenv("CC", f"{kernel._compiler()[0]} -O1")
    paths.add(kernel.cached_path(WIDE))
    monkeypatch.setattr(kernel, "SOURCE", ROOT / "README.md")
    assert len(paths | {kernel.cached_path(WIDE)}) == 5


def test_a_damaged_library_is_compiled_again(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    path = kernel.cached_path(SINGLE)
    path.parent.mkdir()
    path.write_bytes(b"")
    check_against_numpy(kernel._load(SINGLE), SINGLE)


@pytest.mark.slow
def test_jobs_that_start_together_compile_once(tmp_path, monkeypatch):
    wrapper, log = tmp_path / "counting-cc", tmp_path / "log"
    wrapper.write_text(f'#!/bin/sh\necho >>{log}\nexec {" ".join(kernel._compiler())} "$@"\n')
    wrapper.chmod(0o755)
    monkeypatch.setenv("CC", str(wrapper))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    script = (
        "from mpi4py import MPI; from dolfinx_fracpow.core.multigrid.kernel import kernels;"
        "MPI.COMM_WORLD.barrier(); assert kernels(MPI.COMM_SELF)"
    )
    output_of("-c", script, ranks=3)
    assert len(log.read_text()) == 3
    assert len(list((tmp_path / "dolfinx_fracpow").iterdir())) == 3 + 1
