"""SciPy's matrix-equation solvers and `expm` for real input: compiled, batched and differentiable.

Each function takes SciPy's arguments, leading batch axes included, and these keywords besides:

- `autodiff`: `"reverse"` for `grad`, `jacrev` and `hessian`, `"forward"` for `jvp` and `jacfwd`, or `"unrolled"`.
- `lyapunov` (not `expm`): `"auto"`, `"kronecker"`, `"bartels_stewart"` or `"smith"`.
- `throw`: whether a failure on concrete inputs raises `lqrjax.SolveError`. Otherwise the failed member is NaN.
"""

from lqrjax.linalg._equations import (
    expm,
    solve_continuous_are,
    solve_continuous_lyapunov,
    solve_discrete_are,
    solve_discrete_lyapunov,
    solve_sylvester,
)

__all__ = [
    "expm",
    "solve_continuous_are",
    "solve_continuous_lyapunov",
    "solve_discrete_are",
    "solve_discrete_lyapunov",
    "solve_sylvester",
]
