"""SciPy's installed solver tests, pointed at `lqrjax.linalg`. They compile many sizes, so they need `--scipy`.

lqrjax refuses complex and empty input. Complex cases go to SciPy itself, so that the rest of each test still runs.
"""

import numpy as np
import pytest
import scipy.linalg
from scipy.linalg.tests import test_solvers as theirs

from lqrjax import linalg

pytestmark = pytest.mark.skipif("not config.getoption('--scipy')", reason="pass --scipy")

test_solve_generalized_continuous_are = theirs.test_solve_generalized_continuous_are
test_solve_generalized_discrete_are = theirs.test_solve_generalized_discrete_are


class TestLyapunov(theirs.TestSolveLyapunov):
    test_size_0 = None


class TestSylvester(theirs.TestSolveSylvester):
    test_size_0 = None


TestContinuousAre, TestDiscreteAre = theirs.TestSolveContinuousAre, theirs.TestSolveDiscreteAre


@pytest.fixture(autouse=True)
def pointed_at_lqrjax(monkeypatch):
    def pointed(name):
        def call(*inputs, **options):
            module = scipy.linalg if any(map(np.iscomplexobj, inputs)) else linalg
            return np.array(getattr(module, name)(*inputs, **options))

        return call

    for name in set(linalg.__all__) - {"expm"}:
        monkeypatch.setattr(theirs, name, pointed(name))
