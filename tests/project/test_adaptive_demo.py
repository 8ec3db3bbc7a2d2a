"""The adaptive demo and its benchmark. Nothing here looks at a time."""

import pytest

from demo_output import assert_is_a_picture, rows
from helpers import COMM, output_of

pytestmark = pytest.mark.slow


def test_the_demo_converges_and_draws(demo, folder):
    coarse = demo("adaptive", "--degree", 1, "--tol", 5e-2, "--output", folder)
    fine = demo("adaptive", "--degree", 1, "--tol", 1e-2)
    errors = rows(fine, "level")[:, 3]
    assert errors[0] > 5e-2
    assert errors[-1] < 1e-2
    assert rows(coarse, "mean of u:") == pytest.approx(rows(fine, "mean of u:"), rel=5e-2)
    if COMM.rank == 0:
        assert_is_a_picture(folder / "adaptive.png")
    assert "tol is 2" in demo("adaptive", "--tol", 2, fails=True)


@pytest.mark.serial
def test_the_benchmark_runs(tmp_path):
    flags = ["--shrink", 32, "--degrees", 1, "--output", tmp_path]
    output = output_of("benchmarks/adaptivity.py", *flags)
    ratios = rows(output, "square, f = 1|L-shape, f = 1")[:, 2:]
    assert ratios.shape == (2, 5)
    assert ((ratios >= 0.8) & (ratios <= 1.25)).all()
    _, tol, error = rows(output, r"adaptive P\d")[:, :3].T
    assert (error < tol).all()
    assert_is_a_picture(tmp_path / "adaptivity.png")
