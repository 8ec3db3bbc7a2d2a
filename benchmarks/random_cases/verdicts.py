"""From a seed to a trial, and from a trial to a verdict."""

import math
import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby

from mpi4py import MPI

import numpy as np

from dolfinx_fracpow import AccuracyWarning, FracpowError

from .suites.solver import FAMILIES
from .trial import CutShort, Family, Problem, Trial, pick

TRIALS_PER_PROBLEM = 10

MET, WARNED, NEEDLESS = "met rtol", "said that it missed rtol", "needless warning"
UNDECIDED, TOO_LONG = "beyond the reference", "cut short as too long"
# PETSc's verdicts on a solver that the caller named. Passing them on is no false refusal.
GAVE_UP, _WEAK_SOLVER = "named solver too weak", ("DIVERGED_INDEFINITE_PC", "DIVERGED_MAX_IT")
SILENT, LOW, REFUSED = FAILURES = ("silent miss", "low estimate", "false refusal")
VERDICTS = (MET, WARNED, NEEDLESS, UNDECIDED, TOO_LONG, GAVE_UP, *FAILURES)


@dataclass(frozen=True)
class Case:
    """What became of a trial."""

    seed: int
    trial: Trial
    verdict: str
    error: float = math.nan
    estimate: float = math.nan
    message: str = ""

    def __str__(self) -> str:
        return (
            f"seed {self.seed}: {self.verdict}: error {self.error:.1e}, estimate "
            f"{self.estimate:.1e}, rtol {self.trial.rtol:.1e}\n    {self.trial.description}"
            + f"\n    {self.message}"
            * bool(self.message)
        )


def judge(seed: int, trial: Trial) -> Case:
    """Run a trial, and compare what the solver says of its error with the truth."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", AccuracyWarning)
        try:
            u, estimate = trial.run()
        except FracpowError as refusal:
            if isinstance(refusal.__cause__, CutShort):
                return Case(seed, trial, TOO_LONG)
            is_weak = trial.names_solver and any(reason in str(refusal) for reason in _WEAK_SOLVER)
            return Case(seed, trial, GAVE_UP if is_weak else REFUSED, message=repr(refusal))
    messages = [str(w.message) for w in caught if issubclass(w.category, AccuracyWarning)]
    error = trial.error(u, False)
    if error <= trial.rtol:
        verdict = NEEDLESS if messages else MET
    elif not (messages or (trial.fixes_scheme and estimate > trial.rtol)):
        verdict = SILENT
    else:
        verdict = WARNED if estimate >= error / 2 else LOW
    if verdict in FAILURES and abs(trial.error(u, True) - error) > error / 2:
        verdict = UNDECIDED
    return Case(seed, trial, verdict, error, estimate, " ".join(messages))


def _problem(number: int, comm: MPI.Comm, families: Sequence[Family]) -> Problem:
    rng = np.random.default_rng([0, number])
    family = pick(rng, *families)
    while True:
        try:
            return family(rng, comm)
        except np.linalg.LinAlgError:
            continue


def cases(
    seeds: Iterable[int], comm: MPI.Comm, families: Sequence[Family] = FAMILIES
) -> Iterator[Case]:
    """Yield the case of each seed. Neighbouring seeds share a problem and its reference."""
    for number, group in groupby(seeds, lambda seed: seed // TRIALS_PER_PROBLEM):
        problem = _problem(number, comm, families)
        for seed in group:
            yield judge(seed, problem.trial(np.random.default_rng([1, seed])))
