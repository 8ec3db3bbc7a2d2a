"""Reproduce the five tables and the figure of Duan, Lazarov and Pasciak.

    1, 2    orders of convergence on (0, 1), for m = 1 and m = 2
    3       errors on meshes graded towards the ends of (0, 1)
    4, 5    errors of UM and of GRM on the unit square
    figure  errors against the number of solves on (0, 1)

Each entry is ours, with the paper's in brackets. A star marks a difference of more than 0.04 in an
order, or of more than 1.5 % + 2e-10 in an error. The paper prints no values for its figure.
"""

from pathlib import Path

from support import cli
from support.output import new_figure, save
from support.paper_tables import SETTINGS, error, graded_row, order, printed

ALPHAS_1D = (0.1, 0.5, 0.9)
PARTS = ["1", "2", "3", "4", "5", "figure"]


def beside(ours: float, theirs: str) -> str:
    """Return our value in the format of the paper's, which follows it."""
    if "e" in theirs:
        text, allowed = f"{ours:.2e}", 0.015 * float(theirs) + 2e-10
    else:
        text, allowed = f"{ours:.2f}" if "." in theirs else f"{ours:.0f}", 0.04
    return f"{text} ({theirs}){'*' if abs(ours - float(theirs)) > allowed else ' '}"


def orders_table(m: int, strategy: str) -> None:
    """Print Table 1 or 2."""
    rows: dict[str, list[str]] = {}
    for entry in printed("1d_orders"):
        if int(entry["m"]) == m:
            name, case = entry["scheme"], entry["case"]
            ours = order(1, name, m, float(entry["alpha"]), case, strategy)
            rows.setdefault(f"{name} ({case})", []).append(beside(ours, entry["order"]))
    cli.say(f"\nTable {m}: orders of convergence in 1D, m = {m}")
    header = ["", *(f"α = {alpha}" for alpha in ALPHAS_1D)]
    cli.print_table(header, ([name, *rows[name]] for name in sorted(rows)))


def graded_table(count: int) -> None:
    """Print the first rows of Table 3."""
    entries = printed("graded_mesh")[:count]
    columns = [name for name in entries[0] if name != "N"]
    rows = []
    for entry in entries:
        ours = graded_row(int(entry["N"]))
        rows.append([entry["N"], *(beside(ours[name], entry[name]) for name in columns)])
    cli.say("\nTable 3: graded meshes in 1D, α = 0.5, f = 1")
    cli.print_table(["N", *columns], rows)


def errors_table(number: int, name: str, strategy: str) -> None:
    """Print Table 4 or 5."""
    rows: dict[tuple[str, float], list[str]] = {}
    entries = [entry for entry in printed("2d_errors") if entry["scheme"] == name]
    for entry in entries:
        case, alpha = entry["case"], float(entry["alpha"])
        ours = error(2, name, 2, alpha, case, int(entry["steps"]), strategy)
        rows.setdefault((case, alpha), []).append(beside(ours, entry["relative_error"]))
    cli.say(f"\nTable {number}: errors of {name} in 2D, m = 2")
    cli.print_table(
        ["steps", *dict.fromkeys(entry["steps"] for entry in entries)],
        ([f"({case}) α = {alpha}", *cells] for (case, alpha), cells in rows.items()),
    )


def figure(path: Path, strategy: str) -> None:
    """Draw Figure 1."""
    steps = [(SETTINGS[1][2] + 1) * 2**k for k in range(6)]
    curves = {
        (m, name, alpha): [error(1, name, m, alpha, "c", count, strategy) for count in steps]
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
        axes[m - 1].set(title=f"Case (c), m = {m}", xlabel="solves", ylabel="relative L² error")
    picture.legend(*axes[0].get_legend_handles_labels(), loc="outside right")
    save(picture, path)


def main() -> None:
    """Print the tables that were asked for."""
    parser = cli.Parser(__doc__)
    add = parser.add_argument
    add("--only", choices=PARTS, nargs="+", default=PARTS, help="the parts to reproduce")
    add("--graded-rows", type=cli.integer(1), default=6, help="the rows of Table 3")
    add(
        "--strategy",
        choices=["krylov", "recurrence"],
        default="krylov",
        help="on the uniform meshes; the recurrence gives the same iterates, more slowly",
    )
    parser.add_output("paper.png")
    parser.set_defaults(output=Path("output"))
    flags = parser.parse()
    parts = {
        "1": lambda: orders_table(1, flags.strategy),
        "2": lambda: orders_table(2, flags.strategy),
        "3": lambda: graded_table(flags.graded_rows),
        "4": lambda: errors_table(4, "UM", flags.strategy),
        "5": lambda: errors_table(5, "GRM", flags.strategy),
        "figure": lambda: figure(flags.output / "paper.png", flags.strategy),
    }
    cli.say("Ours, with the paper's value in brackets; * where they differ.")
    for part in flags.only:
        parts[part]()


if __name__ == "__main__":
    cli.run(main)
