"""A slice of the random campaign, and that it would notice a broken promise."""

import warnings
from collections import Counter
from functools import partial

import numpy as np
import pytest

from dolfinx_fracpow import AccuracyWarning, SolveError
from helpers import COMM, ROOT, output_of

with pytest.MonkeyPatch.context() as patch:
    patch.syspath_prepend(ROOT / "benchmarks")
    from random_cases import verdicts
    from random_cases.eigenpairs import LONG, Eigenpairs
    from random_cases.forms import finite_elements
    from random_cases.matrices import designed_spectrum, graph
    from random_cases.non_symmetric import Resolvents
    from random_cases.trial import Trial

TRIANGLES = partial(finite_elements, element=("triangle", "scalar", 1))


def assert_clean(seeds, families):
    cases = list(verdicts.cases(seeds, COMM, families))
    assert [str(case) for case in cases if case.verdict in verdicts.FAILURES] == []
    assert Counter(case.verdict for case in cases)[verdicts.MET] > len(cases) / 2


@pytest.mark.parametrize(
    "family", [designed_spectrum, graph, TRIANGLES], ids=["spectra", "graphs", "forms"]
)
def test_a_quick_slice(family):
    assert_clean([10 * problem + trial for problem in range(4) for trial in range(4)], [family])


@pytest.mark.parametrize(
    "seed",
    [335, 4024, 6469],
    ids=["units make CG's residual jump", "a second basis spreads round-off", "one eigenvalue"],
)
def test_badly_scaled_or_nearly_trivial_graphs(seed):
    # Choosing among several families takes one random number, as it does in the campaign.
    (case,) = verdicts.cases([seed], COMM, [graph, graph])
    assert case.verdict in (verdicts.MET, verdicts.WARNED, verdicts.NEEDLESS), str(case)


@pytest.mark.parametrize(
    ("seed", "kind"),
    [(1619, "clusters spectrum"), (13870, "repeated spectrum"), (15449, "repeated spectrum")],
)
def test_functions_on_close_eigenvalues(seed, kind):
    (case,) = verdicts.cases([seed], COMM)
    assert kind in case.trial.description
    assert case.verdict not in (*verdicts.FAILURES, verdicts.UNDECIDED)


@pytest.mark.slow
@pytest.mark.serial
def test_the_command():
    output = output_of("benchmarks/campaign.py", "--cases", 40, "--first", 20, "--verbose")
    assert output.count("seed ") == 40
    assert "silent miss                     0" in output


@pytest.mark.parametrize(
    ("error", "estimate", "warns", "verdict"),
    [
        (1e-9, 2e-9, False, verdicts.MET),
        (1e-9, 1e-7, True, verdicts.NEEDLESS),
        (1e-7, 1e-7, True, verdicts.WARNED),
        (1e-7, 2e-9, False, verdicts.SILENT),
        (np.nan, 2e-9, False, verdicts.SILENT),
        (1e-7, 2e-8, True, verdicts.LOW),
        (0, None, False, verdicts.REFUSED),
    ],
)
def test_verdicts(error, estimate, warns, verdict):
    def run():
        if estimate is None:
            raise SolveError("no")
        if warns:
            warnings.warn("beware", AccuracyWarning, stacklevel=1)
        return np.zeros(1), estimate

    assert verdicts.judge(0, Trial("", 1e-8, run, lambda u, second: error)).verdict == verdict


@pytest.mark.serial
def test_the_reference_is_better_than_double_precision():
    # The constant is an eigenvector, with the eigenvalue 1; a plain eigh loses εκ = 1e-5 of it.
    k = np.array([1e10, 1, 3e10])
    K = np.diag(1 + np.r_[0, k] + np.r_[k, 0]) - np.diag(k, 1) - np.diag(k, -1)
    pairs = Eigenpairs(K, np.eye(4), np.empty((0, 4)))
    mean = pairs.function(lambda lam: lam < 1.5, np.eye(4)[0])
    assert np.abs(mean - 0.25).max() < 1e10 * np.finfo(LONG).eps


@pytest.mark.serial
def test_the_reference_stays_orthonormal_among_close_eigenvalues():
    rotation = np.linalg.qr(np.random.default_rng(0).standard_normal((12, 12)))[0]
    K = rotation * np.repeat([1, 1e11], 6) @ rotation.T
    pairs, f = Eigenpairs((K + K.T) / 2, np.eye(12), np.empty((0, 12))), np.ones(12)
    assert pairs.norm(pairs.function(np.ones_like, f) - f) < 1e-14


@pytest.mark.serial
def test_katos_reference_stays_outside_a_null_space_that_rounding_has_blurred():
    K, constant = np.array([[1 + 1e-9, -1], [-1, 1]]), np.ones((1, 2))
    reference = Resolvents(K, np.eye(2), constant, np.array([2.0, 2.0]), 0.0)
    assert abs(reference.power(1.5, np.eye(2)[0]).sum()) < 1e-16
