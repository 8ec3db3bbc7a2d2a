import pytest

from demo_output import assert_is_a_picture, rows


def test_the_derivative_and_the_picture(demo, folder):
    output = demo("fit_alpha", "--cells", 6, "--noise", 0, "--iterations", 1, "--output", folder)
    exact, by_differences = rows(output, r"dJ/dα at 0.2, \D*")[:, 0]
    assert exact == pytest.approx(by_differences, rel=1e-5)
    assert_is_a_picture(folder / "fit_alpha.png")


@pytest.mark.slow
def test_the_coefficient_and_alpha_are_recovered(demo):
    output = demo("fit_alpha", "--cells", 12, "--alpha", 0.8, "--noise", 0.01, "--iterations", 30)
    assert rows(output, "fitted α").item() == pytest.approx(0.8, abs=1e-2)
    assert rows(output, "relative error of a").item() < 0.1
