"""Sums and products with extra precision, for residuals whose terms cancel.

A correction is only as good as the residual that it comes from. With the residual right to about half as many digits
again, iterative refinement reaches working precision on ill-conditioned equations, and the size of a correction is a
true measure of the error.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from lqrjax._core._kernels import Matrix, mm, power_of_two, tiny
from lqrjax._core._settings import compiled


class Wide(NamedTuple):
    """The unevaluated sum `high + low`."""

    high: Matrix
    low: Matrix

    @property
    def T(self) -> "Wide":
        return Wide(self.high.T, self.low.T)

    @property
    def rounded(self) -> Matrix:
        return self.high + self.low

    def part(self, rows: slice, columns: slice) -> "Wide":
        return Wide(self.high[rows, columns], self.low[rows, columns])

    def plus(self, other: "Wide | Matrix") -> "Wide":
        """The sum, keeping the rounding error of the high parts (Knuth's two-sum)."""
        term, low = (other.high, self.low + other.low) if isinstance(other, Wide) else (other, self.low)
        total = self.high + term
        share = total - self.high
        return Wide(total, low + ((self.high - (total - share)) + (term - share)))

    def times(self, Y: Matrix) -> "Wide":
        exact = product(self.high, Y)
        return Wide(exact.high, exact.low + mm(self.low, Y))


def _leading_bits(X: Matrix, axis: int) -> Array:
    bits = (jnp.finfo(X.dtype).nmant - math.ceil(math.log2(X.shape[axis])) - 1) // 2
    X = lax.stop_gradient(X)
    unit = jnp.maximum(power_of_two(jnp.abs(X).max(axis=axis, keepdims=True)) * 2.0**-bits, tiny(X))
    return jnp.rint(X / unit) * unit


@compiled
def product(X: Matrix, Y: Matrix) -> Wide:
    """`X Y` by Ozaki's splitting: the leading bits of each row and column multiply without any rounding."""
    X_high, Y_high = _leading_bits(X, 1), _leading_bits(Y, 0)
    return Wide(mm(X_high, Y_high), mm(X_high, Y - Y_high) + mm(X - X_high, Y))


def determinant_of_two(X: Matrix) -> Array:
    """The determinant of a 2 by 2 matrix, accurate even where its two terms cancel."""
    exact = product(X[:1] * jnp.array([1, -1], X.dtype), X[1, ::-1, None])
    return exact.rounded[0, 0]
