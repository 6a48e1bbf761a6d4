"""The least solution of a linear system that may be rectangular, or of deficient rank."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from lqrjax._core import (
    Autodiff,
    Matrix,
    Rule,
    Vector,
    by_precision,
    eps,
    eye,
    finite,
    mm,
    power_of_two,
    unbatched_on_cpu,
)


def _pseudoinverse(M: Matrix, floor: float) -> Matrix:
    ok = finite(M)
    U, values, Vt = unbatched_on_cpu(lambda M: tuple(jnp.linalg.svd(M, full_matrices=False)), jnp.where(ok, M, 0))
    rounding = jnp.maximum(10 * max(M.shape) * eps(M) * values[0], floor)
    return jnp.where(ok, mm(Vt.T * jnp.where(values > rounding, 1 / values, 0), U.T), jnp.nan)


def _tangent(M: Matrix, P: Matrix, _: None, dM: Matrix) -> Matrix:
    # Golub and Pereyra's formula, which holds while the rank stays the same.
    left, right = eye(M) - mm(M, P), eye(P) - mm(P, M)
    return mm(P, P.T, dM.T, left) + mm(right, dM.T, P.T, P) - mm(P, dM, P)


def _adjoint(M: Matrix, P: Matrix, _: None, bar: Matrix) -> Matrix:
    left, right = eye(M) - mm(M, P), eye(P) - mm(P, M)
    return mm(left, bar.T, P, P.T) + mm(P.T, P, bar.T, right) - mm(P.T, bar, P.T)


_rule = Rule(_tangent, _adjoint)


def pseudoinverse(M: Matrix, autodiff: Autodiff, floor: float = 0.0) -> Matrix:
    """Moore and Penrose's inverse. Singular values below rounding, or `floor`, count as zero, so scale `M` first."""
    return _rule("forward" if autodiff == "unrolled" else autodiff, M, _pseudoinverse(lax.stop_gradient(M), floor))


def unit_rows(M: Matrix) -> Vector:
    """Powers of two that bring each row to about unit size. They change no solution of a consistent system."""
    size = jnp.abs(lax.stop_gradient(M)).max(axis=1)
    return 1 / power_of_two(jnp.where(size > 0, size, 1))


def consistent(like: Array) -> float:
    """The relative residual up to which a system counts as solved: rounding, with room for a poor condition."""
    return by_precision(like, double=1e-9, single=1e-4)
