"""SciPy's installed solver tests, pointed at `lqrjax.linalg`. They compile many sizes, so they need `--scipy`.

lqrjax refuses complex input. Those cases go to SciPy itself, so that the rest of each test still runs.
"""

import warnings

import numpy as np
import pytest
import scipy.linalg

from lqrjax import SolveError, linalg

with warnings.catch_warnings(action="ignore"):  # SciPy's own marks are unknown here
    theirs = pytest.importorskip("scipy.linalg.tests.test_solvers")

ON_THE_AXIS = 10  # CAREX 2.5 keeps poles at +/- 1j, which SciPy accepts and lqrjax reports

pytestmark = pytest.mark.skipif("not config.getoption('--scipy')", reason="pass --scipy")

test_generalized_continuous_are = theirs.test_solve_generalized_continuous_are
test_generalized_discrete_are = theirs.test_solve_generalized_discrete_are


class TestLyapunov(theirs.TestSolveLyapunov):
    test_size_0 = None


class TestSylvester(theirs.TestSolveSylvester):
    test_size_0 = None


@pytest.mark.parametrize("j", range(len(theirs.TestSolveContinuousAre.cases)))
def test_continuous_are(j, request):
    suite = theirs.TestSolveContinuousAre()
    if j == ON_THE_AXIS:
        request.applymarker(pytest.mark.xfail(raises=SolveError, strict=True, reason="no stabilising solution"))
    suite.test_solve_continuous_are(j, suite.cases[j])


@pytest.mark.parametrize("j", range(len(theirs.TestSolveDiscreteAre.cases)))
def test_discrete_are(j):
    suite = theirs.TestSolveDiscreteAre()
    suite.test_solve_discrete_are(j, suite.cases[j])


def test_infeasible():
    theirs.TestSolveDiscreteAre().test_infeasible()


@pytest.mark.parametrize("name", ["solve_continuous_are", "solve_discrete_are"])
def test_a_skipped_argument(name):
    theirs.TestSolveCommonAre().test_with_skipped_array_argument_gh23336(getattr(theirs, name))


@pytest.fixture(autouse=True)
def pointed_at_lqrjax(monkeypatch):
    def pointed(name):
        def call(*inputs, **options):
            module = scipy.linalg if any(map(np.iscomplexobj, inputs)) else linalg
            return np.array(getattr(module, name)(*inputs, **options))

        return call

    for name in set(linalg.__all__) - {"expm"}:
        monkeypatch.setattr(theirs, name, pointed(name))
