"""The tables of Duan, Lazarov and Pasciak. The parallel runs take fewer entries."""

import numpy as np
import pytest
from paper import error, graded_row, order
from scipy.fft import dst
from scipy.special import binom

from helpers import COMM
from paper_tables import printed

pytestmark = pytest.mark.slow
ALPHAS = ["0.1", "0.5", "0.9"] if COMM.size == 1 else ["0.5"]


def is_reproducible(entry):
    """Eight of the orders for m = 2 are not; demos/paper.py shows them."""
    name, case, alpha = entry["scheme"], entry["case"], entry["alpha"]
    if entry["m"] == "1":
        return True
    if name == "UM":
        return case != "a" and (case, alpha) != ("b", "0.9")
    return case not in "bc" or alpha == "0.1"


def order_of_um(m, alpha, case):
    """The paper's recurrence on each sine mode of 1000 cells, with Padé's closed form."""
    cells, delta = 1000, 5.0
    nodes, weights = np.polynomial.legendre.leggauss(6)
    s, weights = (nodes + 1) / 2, weights / 2
    x = (np.arange(cells)[:, None] + s) / cells
    f = {"a": np.exp(4 - 1 / x - 1 / (1 - x)), "b": x * (1 - x), "c": 0.5 - abs(x - 0.5), "d": x**0}
    load = f[case][:-1] @ (weights * s) + f[case][1:] @ (weights * (1 - s))
    cosines = np.cos(np.pi * np.arange(1, cells) / cells)
    lam = 6 * cells**2 * (1 - cosines) / (2 + cosines)
    in_the_mass_norm = dst(load, 1) / np.sqrt(2 + cosines)
    j = np.arange(m, -1, -1)
    p, q = (np.poly1d(binom(m, j) * binom(m + a, j) / binom(2 * m, j)) for a in (-alpha, alpha))

    def error_with(steps):
        t = np.arange(steps)[:, None] / steps
        z = (lam - delta) / steps / (delta + t * (lam - delta))
        iterate = delta**-alpha * np.prod(p(z) / q(z), axis=0)
        return np.linalg.norm((iterate - lam**-alpha) * in_the_mass_norm)

    return np.log2(error_with(168) / error_with(336))


@pytest.mark.parametrize("alpha", ALPHAS)
def test_tables_1_and_2(alpha):
    entries = [entry for entry in printed("1d_orders") if entry["alpha"] == alpha]
    assert len(entries) == 16
    for entry in entries:
        ours = order(1, entry["scheme"], int(entry["m"]), float(alpha), entry["case"], "krylov")
        if is_reproducible(entry):
            assert ours == pytest.approx(float(entry["order"]), abs=0.04), entry
        elif entry["scheme"] == "GRM":
            assert ours == pytest.approx(4, abs=0.04), entry
        if entry["scheme"] == "UM":
            expected = order_of_um(int(entry["m"]), float(alpha), entry["case"])
            assert ours == pytest.approx(expected, abs=0.01), entry


@pytest.mark.parametrize("index", range(2 if COMM.size == 1 else 1))
def test_table_3(index):
    entry = printed("graded_mesh")[index]
    for name, ours in graded_row(int(entry["N"])).items():
        is_loose = name.startswith("um") or name == "grm_error_m2"
        assert ours == pytest.approx(float(entry[name]), rel=0.25 if is_loose else 0.01), name


@pytest.mark.parametrize(
    ("alpha", "steps", "strategy"),
    [("0.5", 15, "recurrence"), *((alpha, 120, "krylov") for alpha in ALPHAS)],
)
def test_tables_4_and_5(alpha, steps, strategy):
    entries = [e for e in printed("2d_errors") if (e["alpha"], e["steps"]) == (alpha, str(steps))]
    assert len(entries) == 4
    for entry in entries:
        ours = error(2, entry["scheme"], 2, float(alpha), entry["case"], steps, strategy)
        theirs = float(entry["relative_error"])
        assert abs(ours - theirs) <= 0.015 * theirs + 2e-10, entry
