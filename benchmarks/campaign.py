"""Test the solver's promise on seeded random problems.

The promise is an error within rtol, or else a warning whose estimate covers the error. Each
failure is printed with its seed; `--first SEED --cases 1 --verbose` replays it on as many ranks.
"""

import importlib
import pkgutil
import sys
from collections import Counter

import demo_path  # noqa: F401
from support import cli

from mpi4py import MPI

from random_cases import suites
from random_cases.verdicts import FAILURES, MET, NEEDLESS, VERDICTS, WARNED, cases


def main() -> None:
    """Run the cases, print the tally, and exit with 1 if any failed."""
    parser = cli.Parser(__doc__)
    names = [module.name for module in pkgutil.iter_modules(suites.__path__)]
    parser.add_argument("--suite", choices=names, default="solver", help="what to test")
    parser.add_argument("--cases", type=cli.integer(1), default=1000, help="how many cases to run")
    parser.add_argument("--first", type=cli.integer(0), default=0, help="the seed of the first")
    parser.add_argument("--verbose", action="store_true", help="print every case")
    arguments = parser.parse()
    comm = MPI.COMM_WORLD
    tally: Counter[str] = Counter()
    families = importlib.import_module(f"{suites.__name__}.{arguments.suite}").FAMILIES
    for case in cases(range(arguments.first, arguments.first + arguments.cases), comm, families):
        tally[case.verdict] += 1
        if comm.rank == 0 and (arguments.verbose or case.verdict not in (MET, WARNED, NEEDLESS)):
            print(case, flush=True)
    for verdict in VERDICTS if comm.rank == 0 else []:
        print(f"{verdict:<26}{tally[verdict]:>7}{tally[verdict] / max(tally.total(), 1):>9.2%}")
    sys.exit(any(tally[verdict] for verdict in FAILURES))


if __name__ == "__main__":
    cli.run(main)
