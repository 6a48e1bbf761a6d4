"""SciPy's matrix-equation solvers and `expm` for real input: compiled, batched and differentiable.

Each function takes SciPy's arguments, leading batch axes included, and these keywords besides:

- `autodiff`: `"reverse"` for `grad`, `jacrev` and `hessian`, `"forward"` for `jvp` and `jacfwd`, or `"unrolled"`.
- `lyapunov` (not `expm`): `"auto"`, `"kronecker"`, `"bartels_stewart"` or `"smith"`.
- `throw`: whether a failure on concrete inputs raises `lqrjax.SolveError`. Otherwise the failed member is NaN.
"""

from lqrjax.linalg._balance import balance, congruent, similar
from lqrjax.linalg._diagnosis import describe_mode, diagnose_riccati, hidden_mode, indefinite, non_finite
from lqrjax.linalg._doubling import (
    MAX_LEVELS,
    Interval,
    Level,
    cayley_level,
    first_level,
    hamiltonian,
    interval,
    interval_rule,
    join,
    ladder,
    levels,
    middle,
    steady_state,
    steady_state_of_two,
)
from lqrjax.linalg._equations import (
    expm,
    solve_continuous_are,
    solve_continuous_lyapunov,
    solve_discrete_are,
    solve_discrete_lyapunov,
    solve_sylvester,
)
from lqrjax.linalg._expm import TAYLOR_RADIUS, balanced_expm, exponential, exponential_rule, halvings, small_expm1
from lqrjax.linalg._least_norm import consistent, pseudoinverse, unit_rows
from lqrjax.linalg._lyapunov import Factor, Method, factorise_stable, lyapunov_rule, solve_stable, stein_rule
from lqrjax.linalg._near_identity import NearIdentity
from lqrjax.linalg._powers import matrix_power, power, repeated, repeated_rule
from lqrjax.linalg._reachable import staircase, unreachable
from lqrjax.linalg._riccati import (
    Riccati,
    attach_riccati,
    newton_step,
    riccati_rule,
    scales,
    solve_riccati,
    stabilising,
)
from lqrjax.linalg._schur import triangular_schur
from lqrjax.linalg._van_loan import VanLoan, attach_van_loan, van_loan

__all__ = [
    "expm",
    "solve_continuous_are",
    "solve_continuous_lyapunov",
    "solve_discrete_are",
    "solve_discrete_lyapunov",
    "solve_sylvester",
]


def __dir__() -> list[str]:
    return __all__  # the other names above are for the packages that build on this one, and are private
