"""The modes that no input reaches, found by an orthogonal Krylov staircase."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from lqrjax._core import Flag, Matrix, Square, Vector, diagonal, eps, eye, length, mm, norm, scan, tiny
from lqrjax.linalg._lyapunov import Smith


def staircase(A: Square, B: Matrix) -> tuple[Square, Bool[Array, " n"]]:
    """Orthonormal columns in the order in which the inputs reach them, and which they reach at all. `A` is balanced."""
    A, B = lax.stop_gradient((A, B))
    n, m = B.shape
    floor = 10 * n * eps(A)  # a coupling this weak is rounding
    A = A / jnp.maximum(length(A), tiny(A))
    B = B / jnp.maximum(jnp.abs(B).max(axis=0), tiny(B))

    def extend(state: tuple[Square, Matrix], k: Array) -> tuple[tuple[Square, Matrix], tuple[Vector, Flag]]:
        # `rest` projects off the columns so far. `pool` holds what that leaves of B, and of A times each column.
        rest, pool = state
        sizes = (pool**2).sum(axis=0)
        reached = sizes.max() > floor**2
        v = mm(rest, jnp.where(reached, pool[:, jnp.argmax(sizes)], rest[jnp.argmax(diagonal(rest))]))
        v = v / norm(v)
        rest = rest - jnp.outer(v, v)
        pool = (pool - jnp.outer(v, mm(v, pool))).at[:, m + k].set(mm(rest, mm(A, v)) * reached)
        return (rest, pool), (v, reached)

    columns, reached = scan(extend, (eye(A), jnp.hstack([B, jnp.zeros_like(A)])), jnp.arange(n))[1]
    return columns.T, reached


def unreachable(A: Square, B: Matrix) -> Square:
    """The orthogonal projector onto the directions in which the inputs cannot move the state."""
    columns, reached = staircase(A, B)
    return mm(columns * ~reached, columns.T)


def stabilisable(A: Square, B: Matrix, discrete: bool) -> Flag:
    """Whether every mode that the inputs cannot reach decays by itself."""
    P = unreachable(A, B)
    margin = 100 * eps(A)  # what the projection's rounding could add to a marginal mode
    if discrete:
        restricted = (1 + margin) * mm(P, A, P)
    else:
        restricted = mm(P, A / jnp.maximum(length(A), tiny(A)), P) - (eye(A) - P) + margin * P
    return Smith.of(restricted, discrete).run(jnp.zeros_like(A), False, 0.25)[1]
