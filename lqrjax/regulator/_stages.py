"""A time-varying LQR as arrays over its steps, and its optimality conditions."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from lqrjax._core import Matrix, Scalar, Square, Tree, Vector, each_product, mm


class Stages(NamedTuple):
    """The inputs of `tvlqr`. Each has a leading axis only if it varies with time. `Q`, `R` and `Sf` are symmetric."""

    A: Array
    B: Array
    Q: Array
    R: Array
    N: Array | None
    Sf: Square
    x0: Vector
    c: Array | None = None
    x_ref: Array | None = None
    u_ref: Array | None = None
    q: Array | None = None
    r: Array | None = None

    @property
    def matrices(self) -> tuple[Any, ...]:
        """Those of the steps."""
        return self[:5]


class Unknowns(NamedTuple):
    """A vector in the space of the optimality conditions: their solution, or a right-hand side."""

    x: Float[Array, "T+1 n"]
    u: Float[Array, "T m"]
    costate: Float[Array, "T+1 n"]


def stepwise(function: Callable[..., Tree], *matrices: Any) -> Tree:
    """A function of each step's matrices, where those with two axes serve every step."""
    axes = tuple(0 if M is not None and M.ndim == 3 else None for M in matrices)
    return jax.vmap(function, axes)(*matrices) if 0 in axes else function(*matrices)


def times_each(M: Array | None, v: Matrix, *, transpose: bool = False) -> Any:
    """`M v` at each step. No matrix is zero."""
    if M is None:
        return 0
    M = M.mT if transpose else M
    return mm(v, M.T) if M.ndim == 2 else each_product(M, v)


def _rows(v: Array | None, count: int, size: int, like: Array) -> Matrix:
    return jnp.broadcast_to(jnp.zeros_like(like[0]) if v is None else v, (count, size))


def _cost_slopes(stages: Stages, e: Matrix, v: Matrix) -> tuple[Matrix, Matrix]:
    """The gradients of the quadratic cost at the errors `e` and `v`."""
    by_e = jnp.vstack([times_each(stages.Q, e[:-1]) + times_each(stages.N, v), mm(stages.Sf, e[-1])])
    return by_e, times_each(stages.R, v) + times_each(stages.N, e[:-1], transpose=True)


def constant_terms(stages: Stages, steps: int) -> Unknowns:
    """The gradient of the Lagrangian at zero."""
    (n, m), x0 = stages.B.shape[-2:], stages.x0
    q, r = _rows(stages.q, steps + 1, n, x0), _rows(stages.r, steps, m, x0)
    if stages.x_ref is not None or stages.u_ref is not None:
        by_e, by_v = _cost_slopes(stages, _rows(stages.x_ref, steps + 1, n, x0), _rows(stages.u_ref, steps, m, x0))
        q, r = q - by_e, r - by_v
    return Unknowns(q, r, jnp.vstack([x0, _rows(stages.c, steps, n, x0)]))


def hessian_times(stages: Stages, path: Unknowns) -> Unknowns:
    """The Hessian of the Lagrangian, which is symmetric, times a path."""
    (x, u, costate), (A, B) = path, stages[:2]
    by_x, by_u = _cost_slopes(stages, x, u)
    carried = jnp.pad(times_each(A, costate[1:], transpose=True), ((0, 1), (0, 0)))
    reached = jnp.pad(times_each(A, x[:-1]) + times_each(B, u), ((1, 0), (0, 0)))
    return Unknowns(by_x + carried - costate, by_u + times_each(B, costate[1:], transpose=True), reached - x)


def total_cost(stages: Stages, x: Matrix, u: Matrix) -> Scalar:
    e, v = (y if reference is None else y - reference for y, reference in ((x, stages.x_ref), (u, stages.u_ref)))
    by_e, by_v = _cost_slopes(stages, e, v)
    linear = sum((weight * y).sum() for weight, y in ((stages.q, x), (stages.r, u)) if weight is not None)
    return ((e * by_e).sum() + (v * by_v).sum()) / 2 + linear
