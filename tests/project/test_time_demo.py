"""The demos and the benchmark of whole equations."""

import numpy as np
import pytest

from demo_output import assert_is_a_picture, rows
from helpers import output_of


@pytest.mark.slow
def test_time_evolution(demo, folder):
    outputs = [
        demo("time_evolution", "--cells", cells, "--steps", 8, "--output", folder).split("\n\n")
        for cells in (16, 32)
    ]
    coarse, fine = (rows(diffusion, r"[\d.]+")[:, 0] for diffusion, _ in outputs)
    np.testing.assert_allclose(coarse / fine, [4] * 4, rtol=0.15)
    _, mixing, _, factorizations = rows(outputs[1][1], r"\d+").T
    assert np.all(np.diff(mixing) < 0)
    assert factorizations.max() <= 3
    assert (folder / "allen_cahn.xdmf").read_text().count("<Time ") == 9
    assert_is_a_picture(folder / "time_evolution.png")


def test_chosen_steps_agree_with_fixed_ones(demo):
    fixed, chosen = (
        rows(demo("time_evolution", "--cells", 6, *flags).split("\n\n")[1], r"\d+")[-1, :2]
        for flags in (["--steps", 5], ["--steps", 1, "--tau", 2, "--rtol", 1e-2])
    )
    np.testing.assert_allclose(fixed, chosen, rtol=1e-2)


def test_steady_state(demo, folder):
    errors, steps, _ = rows(demo("steady_state", "--cells", 8, 16, "--output", folder), r"\d+").T
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.2)
    assert steps.max() < 10
    assert_is_a_picture(folder / "steady_state.png")


@pytest.mark.slow
@pytest.mark.serial
def test_the_benchmark():
    output = output_of("benchmarks/equations.py", "--shrink", 32, "--loop-steps", 20, 40)
    assert rows(output, r"0\.[27]5")[:, 1:].max() <= 9
    assert rows(output, "evolution,")[-1, -1] <= 1e-4
    assert rows(output, "Order of the loop:").item() == pytest.approx(1, abs=0.15)
    assert rows(output, "Ratio of solves:").item() > 5


@pytest.mark.slow
@pytest.mark.serial
def test_the_benchmark_of_a_system_and_a_caputo_derivative():
    output = output_of("benchmarks/evolution.py", "--cells", 8, "--only", "system", "caputo")
    assert rows(output, "evolution,")[:, -1].max() < 1e-3
    np.testing.assert_allclose(rows(output, "Order of the loop:"), 1, atol=0.3)
