"""SciPy's matrix-equation solvers and `expm` for real input: compiled, batched and differentiable.

Each function takes SciPy's arguments, leading batch axes included, and these keywords besides:

- `autodiff`: `"reverse"` for `grad`, `jacrev` and `hessian`, `"forward"` for `jvp` and `jacfwd`, or `"unrolled"`.
- `lyapunov` (not `expm`): `"auto"`, `"kronecker"`, `"bartels_stewart"` or `"smith"`.
- `throw`: whether a failure on concrete inputs raises `lqrjax.SolveError`. Otherwise the failed member is NaN.
"""

from lqrjax.linalg._balance import balance, congruent, similar
from lqrjax.linalg._diagnosis import diagnose_riccati, hidden_mode, indefinite, non_finite
from lqrjax.linalg._doubling import (
    MAX_LEVELS,
    Interval,
    cayley_level,
    first_level,
    hamiltonian,
    interval,
    interval_rule,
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
from lqrjax.linalg._expm import balanced_expm, exponential, exponential_rule, small_expm1
from lqrjax.linalg._lyapunov import Factor, Method, factorise, lyapunov_rule, solve_stable
from lqrjax.linalg._reachable import staircase, unreachable
from lqrjax.linalg._riccati import Riccati, newton_step, riccati_rule, solve_riccati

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
