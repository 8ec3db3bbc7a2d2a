"""The tables of Duan, Lazarov and Pasciak. The parallel runs take fewer entries."""

import pytest
from paper import error, graded_row, order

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
