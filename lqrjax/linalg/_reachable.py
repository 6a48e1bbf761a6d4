"""The modes that no input reaches, found by an orthogonal Krylov staircase."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from lqrjax.linalg._kernels import Flag, Matrix, Square, eps, eye, length, mm, tiny
from lqrjax.linalg._lyapunov import Smith


def unreachable(A: Square, B: Matrix) -> Square:
    """The orthogonal projector onto the directions in which the inputs cannot move the state. `A` is balanced."""
    A, B = lax.stop_gradient((A, B))
    n, m = B.shape
    floor = 10 * n * eps(A)  # a coupling this weak is rounding
    A = A / jnp.maximum(length(A), tiny(A))
    B = B / jnp.maximum(jnp.abs(B).max(axis=0), tiny(B))

    def extend(k: Array, state: tuple[Square, Matrix]) -> tuple[Square, Matrix]:
        # `pool` holds B and A times each direction found so far, less their parts along those directions.
        rest, pool = state
        sizes = jnp.sqrt((pool**2).sum(axis=0))
        v = mm(rest, pool[:, jnp.argmax(sizes)])
        v = jnp.where(length(v) > floor, v / length(v), 0)
        rest = rest - jnp.outer(v, v)
        return rest, (pool - jnp.outer(v, mm(v, pool))).at[:, m + k].set(mm(rest, mm(A, v)))

    return lax.fori_loop(0, n, extend, (eye(A), jnp.hstack([B, jnp.zeros_like(A)])))[0]


def stabilisable(A: Square, B: Matrix, discrete: bool) -> Flag:
    """Whether every mode that the inputs cannot reach decays by itself."""
    P = unreachable(A, B)
    margin = 100 * eps(A)  # what the projection's rounding could add to a marginal mode
    if discrete:
        restricted = (1 + margin) * mm(P, A, P)
    else:
        restricted = mm(P, A / jnp.maximum(length(A), tiny(A)), P) - (eye(A) - P) + margin * P
    return Smith.of(restricted, discrete).run(jnp.zeros_like(A), False, 0.25)[1]
