import pytest

from demo_output import rows


def test_fit_alpha(demo):
    output = demo("fit_alpha", "--cells", 12, "--alpha", 0.8, "--noise", 0.01)
    exact, by_differences = rows(output, r"dJ/dα at 0.2, \D*")[:, 0]
    assert exact == pytest.approx(by_differences, rel=1e-5)
    assert rows(output, "fitted α").item() == pytest.approx(0.8, abs=2e-3)
