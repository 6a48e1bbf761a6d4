"""Plants, problems and weights, and the controllers that they give.

The names below are for the packages above this one; users import from `lqrjax`.
"""

from lqrjax.regulator._diagnosis import diagnose_horizon
from lqrjax.regulator._estimate import Factorisation
from lqrjax.regulator._extremal import Extremal, assemble, solve_extremal
from lqrjax.regulator._factorise import factorise_horizon
from lqrjax.regulator._partials import (
    DerivativeCheck,
    Sensitivities,
    check_derivatives,
    linearise,
    sensitivities,
    terminal_jacobian,
)
from lqrjax.regulator._problem import RANKS, Problem, Weights, matched, single
from lqrjax.regulator._solution import Solution, ask, raise_if_failed, solve
from lqrjax.regulator._steady import Estimator, Regulator, dlqe, dlqr, lqe, lqr
