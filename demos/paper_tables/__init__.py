"""Prints our values beside the published ones, and draws the paper's figure.

The CSV files hold Tables 1 and 2 (orders in 1D), 3 (graded meshes), and 4 and 5 (errors in 2D) of
B. Duan, R. Lazarov and J. Pasciak, Numerical Approximation of Fractional Powers of Elliptic
Operators.
"""

import csv
from collections.abc import Callable
from pathlib import Path

from support import cli
from support.output import new_figure, save

ALPHAS_1D = (0.1, 0.5, 0.9)
# Each takes the scheme's name, m, α and the case. An error also takes the number of steps.
Order = Callable[[str, int, float, str], float]
Error = Callable[[str, int, float, str, int], float]


def printed(table: str) -> list[dict[str, str]]:
    """Return the rows of one of the paper's tables."""
    with Path(__file__).with_name(f"paper_{table}.csv").open() as file:
        return list(csv.DictReader(file))


def beside(ours: float, theirs: str) -> str:
    """Return our value in the format of the paper's, which follows it."""
    if "e" in theirs:
        text, allowed = f"{ours:.2e}", 0.015 * float(theirs) + 2e-10
    else:
        text, allowed = f"{ours:.2f}" if "." in theirs else f"{ours:.0f}", 0.04
    return f"{text} ({theirs}){'*' if abs(ours - float(theirs)) > allowed else ' '}"


def orders_table(m: int, order: Order) -> None:
    """Print Table 1 or 2."""
    rows: dict[str, list[str]] = {}
    for entry in printed("1d_orders"):
        if int(entry["m"]) == m:
            name, case = entry["scheme"], entry["case"]
            ours = order(name, m, float(entry["alpha"]), case)
            rows.setdefault(f"{name} ({case})", []).append(beside(ours, entry["order"]))
    cli.say(f"\nTable {m}: orders of convergence in 1D, m = {m}")
    header = ["", *(f"α = {alpha}" for alpha in ALPHAS_1D)]
    cli.print_table(header, ([name, *rows[name]] for name in sorted(rows)))


def graded_table(count: int, graded_row: Callable[[int], dict[str, float]]) -> None:
    """Print the first rows of Table 3."""
    entries = printed("graded_mesh")[:count]
    columns = [name for name in entries[0] if name != "N"]
    rows = []
    for entry in entries:
        ours = graded_row(int(entry["N"]))
        rows.append([entry["N"], *(beside(ours[name], entry[name]) for name in columns)])
    cli.say("\nTable 3: graded meshes in 1D, α = 0.5, f = 1")
    cli.print_table(["N", *columns], rows)


def errors_table(number: int, name: str, error: Error) -> None:
    """Print Table 4 or 5."""
    rows: dict[tuple[str, float], list[str]] = {}
    entries = [entry for entry in printed("2d_errors") if entry["scheme"] == name]
    for entry in entries:
        case, alpha = entry["case"], float(entry["alpha"])
        ours = error(name, 2, alpha, case, int(entry["steps"]))
        rows.setdefault((case, alpha), []).append(beside(ours, entry["relative_error"]))
    cli.say(f"\nTable {number}: errors of {name} in 2D, m = 2")
    cli.print_table(
        ["steps", *dict.fromkeys(entry["steps"] for entry in entries)],
        ([f"({case}) α = {alpha}", *cells] for (case, alpha), cells in rows.items()),
    )


def figure(path: Path, steps: list[int], error: Error) -> None:
    """Draw Figure 1."""
    curves = {
        (m, name, alpha): [error(name, m, alpha, "c", count) for count in steps]
        for m in (1, 2)
        for name in ("GRM", "UM")
        for alpha in ALPHAS_1D
    }
    if cli.COMM.rank > 0:
        return
    picture, axes = new_figure(1, 2, 5.0, 4.2)
    for (m, name, alpha), values in curves.items():
        style = f"C{ALPHAS_1D.index(alpha)}{'o-' if name == 'GRM' else 's--'}"
        axes[m - 1].loglog([m * k for k in steps], values, style, label=f"{name}, α = {alpha}")
    for m, ax in enumerate(axes, 1):
        ax.set(title=f"Case (c), m = {m}", xlabel="solves", ylabel="relative L² error")
        # Over so short a range matplotlib labels the minor ticks too, and they overprint.
        ax.set_xticks([m * k for k in steps], [str(m * k) for k in steps])
        ax.set_xticks([], minor=True)
    picture.legend(*axes[0].get_legend_handles_labels(), loc="outside right")
    save(picture, path)
