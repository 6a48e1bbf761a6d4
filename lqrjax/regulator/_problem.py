"""The plant with its horizon, and the weights."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from lqrjax._core import (
    as_columns,
    as_rows,
    as_weight,
    check_shape,
    check_square,
    check_unbatched,
    exportable,
    real_arrays,
    sym,
)


@exportable
class Problem(eqx.Module):
    """The plant `x' = A x + B u`, started from `x0` at `t0` and regulated until `tf`.

    A 1-D `B` is a column. Every field is an array and a leaf, so a new value never recompiles. Fields may carry a
    leading batch axis for `jax.vmap`, `tune_batch` or `tune_shared`; a batch of `B` always has three axes.
    """

    A: Float[Array, "*batch n n"]
    B: Float[Array, "*batch n m"]
    x0: Float[Array, "*batch n"]
    tf: Float[Array, "*batch"]
    t0: Float[Array, "*batch"]

    def __init__(self, A: Any, B: Any, x0: Any, tf: Any, *, t0: Any = 0.0) -> None:
        A, B, x0, self.tf, self.t0 = real_arrays(A=A, B=B, x0=x0, tf=tf, t0=t0)
        self.A, self.B = as_rows(A), as_columns(B)
        n = check_square("A", self.A)
        self.x0 = x0.reshape(-1) if x0.ndim == 0 or (n > 1 and x0.shape == (n, 1)) else x0
        check_shape("B", self.B, (n, self.B.shape[-1]), "with a row for each state")
        check_shape("x0", self.x0, (n,), "with an entry for each state")

    @classmethod
    def from_system(cls, sys: Any, x0: Any, tf: Any, *, t0: Any = 0.0) -> "Problem":
        """The problem for a continuous-time state-space system of python-control or `scipy.signal`."""
        return cls(*state_space(sys, discrete=False)[:2], x0, tf, t0=t0)


def state_space(sys: Any, *, discrete: bool) -> tuple[Any, Any, Any]:
    """`A`, `B` and `C` of a python-control or SciPy system, without importing either package."""
    if not (hasattr(sys, "A") and hasattr(sys, "B")):
        raise ValueError(
            f"sys must be a state-space system with matrices A and B, not a {type(sys).__name__}. Convert a transfer "
            "function with control.ss(sys) or sys.to_ss() first, so that you know what its states are."
        )
    dt = getattr(sys, "dt", None)
    if dt and not discrete:
        raise ValueError(
            f"sys is a discrete-time system (dt={dt}), but a continuous-time one is needed. Pass the model from "
            "before it was sampled, or use dlqr for a steady-state discrete design."
        )
    # python-control marks continuous time by dt=0, and SciPy by dt=None, which python-control uses for "either".
    if discrete and not dt and not (dt is None and hasattr(sys, "isdtime")):
        raise ValueError("sys is a continuous-time system, but a discrete-time one is needed. Sample it first.")
    return sys.A, sys.B, getattr(sys, "C", None)


@exportable
class Weights(eqx.Module):
    """The weights of `J = x(tf)' Sf x(tf) / 2 + integral of (x' Q x + u' R u) / 2` (Eq. 1).

    A 1-D weight is a diagonal, and a scalar is 1 by 1. Only the symmetric part of each is used.
    """

    Q: Float[Array, "*batch n n"]
    R: Float[Array, "*batch m m"]
    Sf: Float[Array, "*batch n n"]

    def __init__(self, Q: Any, R: Any, Sf: Any) -> None:
        self.Q, self.R, self.Sf = map(as_weight, real_arrays(Q=Q, R=R, Sf=Sf))
        n = check_square("Q", self.Q)
        check_square("R", self.R)
        check_shape("Sf", self.Sf, (n, n), "like Q")

    @classmethod
    def identity(cls, n: int, m: int, *, dtype: DTypeLike | None = None) -> "Weights":
        """Identity matrices for `n` states and `m` inputs: the paper's start."""
        return cls(jnp.eye(n, dtype=dtype), jnp.eye(m, dtype=dtype), jnp.eye(n, dtype=dtype))

    @classmethod
    def bryson(cls, x_max: Any, u_max: Any) -> "Weights":
        """Bryson's rule: `Q = Sf = diag(1 / x_max^2)` and `R = diag(1 / u_max^2)`, from one size per channel."""
        x_max, u_max = real_arrays(x_max=x_max, u_max=u_max)
        if max(x_max.ndim, u_max.ndim) > 1:
            raise ValueError(f"x_max and u_max must be 1-D, but their shapes are {x_max.shape} and {u_max.shape}.")
        return cls(1 / x_max**2, 1 / u_max**2, 1 / x_max**2)

    def to_vector(self) -> Float[Array, "*batch M"]:
        """The parameter vector of Eq. 26: the upper triangles of Q, R and Sf, each row by row."""
        return jnp.concatenate([upper(0.5 * W + 0.5 * W.mT) for W in (self.Q, self.R, self.Sf)], axis=-1)

    @classmethod
    def from_vector(cls, p: Any, n: int, m: int) -> "Weights":
        """The inverse of `to_vector`. An off-diagonal parameter fills both of its entries."""
        (p,) = real_arrays(p=p)
        states, inputs = n * (n + 1) // 2, m * (m + 1) // 2
        check_shape("p", p, (2 * states + inputs,), f"for n = {n} and m = {m}")
        return cls(p[..., _positions(n)], p[..., states + _positions(m)], p[..., states + inputs + _positions(n)])


def upper(W: Float[Array, "*batch n n"]) -> Float[Array, "*batch triangle"]:
    """The upper triangle, row by row."""
    rows, columns = np.triu_indices(W.shape[-1])
    return W[..., rows, columns]


def _positions(n: int) -> np.ndarray:
    positions = np.zeros((n, n), int)
    positions[np.triu_indices(n)] = np.arange(n * (n + 1) // 2)
    return np.maximum(positions, positions.T)


def symmetrised(weights: Weights) -> Weights:
    return Weights(sym(weights.Q), sym(weights.R), sym(weights.Sf))


def matched(problem: Problem, weights: Weights | None) -> tuple[Problem, Weights]:
    """The two in one precision, with sizes that agree. No weights means identities."""
    if not isinstance(problem, Problem):
        raise ValueError(f"problem must be a lqrjax.Problem, not a {type(problem).__name__}.")
    if not isinstance(weights, Weights | None):
        raise ValueError(f"weights must be a lqrjax.Weights, not a {type(weights).__name__}.")
    # Rebuilding checks fields that were swapped in by `jax.tree.map` or `equinox.tree_at`.
    problem = Problem(problem.A, problem.B, problem.x0, problem.tf, t0=problem.t0)
    n, m = problem.B.shape[-2:]
    if weights is None:
        return problem, Weights.identity(n, m, dtype=problem.A.dtype)
    A, Q, R, Sf = real_arrays(A=problem.A, Q=weights.Q, R=weights.R, Sf=weights.Sf)
    if A.dtype != problem.A.dtype:
        problem = Problem(A, problem.B, problem.x0, problem.tf, t0=problem.t0)
    weights = Weights(Q, R, Sf)
    check_shape("Q", weights.Q, (n, n), "with a row and a column for each state")
    check_shape("R", weights.R, (m, m), "with a row and a column for each input")
    return problem, weights


RANKS = {"A": 2, "B": 2, "x0": 1, "tf": 0, "t0": 0, "Q": 2, "R": 2, "Sf": 2}


def single(problem: Problem, weights: Weights | None) -> tuple[Problem, Weights]:
    """Like `matched`, for a function that takes no batch."""
    problem, weights = matched(problem, weights)
    fields = vars(problem) | vars(weights)
    check_unbatched({name: (fields[name], rank) for name, rank in RANKS.items()})
    return problem, weights
