"""Diagonal scaling by powers of two, which undoes a poor choice of units without any rounding."""

from typing import Any

import jax.numpy as jnp
from jax import lax

from lqrjax._core import Flag, Square, Vector, power_of_two, repeat

MAX_SWEEPS = 100
SETTLED = 3.0  # rows and columns this close in size gain nothing from more scaling


def balance(A: Square, G: Square | None = None, Q: Square | None = None, rate: Any = 0.0) -> Vector:
    """Scales `d` for the states, `x = d z`, that even out the rows and columns of `[[A, G], [Q, A']]`.

    This is Osborne's iteration with all states updated at once, at half the step so that it cannot oscillate. The
    diagonal of `A` and `rate` count on both sides: couplings weaker than those do no harm, and a reducible matrix
    would otherwise be scaled without end.
    """
    A, G, Q, rate = lax.stop_gradient((A, G, Q, rate))
    A = jnp.abs(A)

    def sweep(state: tuple[Vector, Flag]) -> tuple[Vector, Flag]:
        d, _ = state
        e = 1 / d
        rows, columns = A * d, A.T * e
        if G is not None and Q is not None:
            rows, columns = rows + jnp.abs(G) * e, columns + jnp.abs(Q) * d
        excess = (rows.sum(axis=1) * e + rate) / (columns.sum(axis=1) * d + rate)
        excess = jnp.where((excess > 0) & jnp.isfinite(excess), excess, 1)
        return d * jnp.sqrt(jnp.sqrt(excess)), jnp.any((excess > SETTLED) | (excess < 1 / SETTLED))

    (d, _), _ = repeat(sweep, (jnp.ones_like(A[0]), jnp.bool_(True)), lambda state: state[1], MAX_SWEEPS)
    return power_of_two(d * 2**0.5)


def similar(A: Square, d: Vector) -> Square:
    """`D^-1 A D`: a map of the states, in the scaled states."""
    return A * (d / d[:, None])


def congruent(Q: Square, d: Vector) -> Square:
    """`D Q D`: a quadratic form, in the scaled states."""
    return Q * d * d[:, None]
