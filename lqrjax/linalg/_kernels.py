"""Dense kernels. Every product and linear solve goes through here, at full precision on every device.

A library call costs more than the arithmetic of a tiny matrix, so small sizes are written elementwise: XLA then fuses
them, across the batch too.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int

from lqrjax.linalg._small_product import small_product

Matrix = Float[Array, "rows columns"]
Square = Float[Array, "n n"]
Vector = Float[Array, " n"]
Scalar = Float[Array, ""]
Flag = Bool[Array, ""]
Code = Int[Array, ""]

# The largest sizes at which the elementwise forms beat the library calls in a batch.
SMALL_PRODUCT = 4
SMALL_INVERSE = 4


def eps(like: Array) -> float:
    """The spacing of floating-point numbers at 1, in the precision of `like`."""
    return float(jnp.finfo(like.dtype).eps)


def tiny(like: Array) -> float:
    """The smallest normal number in the precision of `like`."""
    return float(jnp.finfo(like.dtype).tiny)


def by_precision(like: Array, *, double: float, single: float) -> float:
    """Choose a threshold by the precision of `like`."""
    return double if jnp.finfo(like.dtype).bits == 64 else single


def trusted(like: Array) -> float:
    """The relative error beyond which an answer is withheld: six digits in float64, three in float32."""
    return by_precision(like, double=1e-6, single=1e-3)


def eye(like: Array) -> Square:
    """The identity with the rows and precision of `like`."""
    return jnp.eye(like.shape[0], dtype=like.dtype)


def _product(X: Array, Y: Array) -> Array:
    if X.ndim == 1:
        return _product(X[None], Y)[0]
    if Y.ndim == 1:
        return _product(X, Y[:, None])[:, 0]
    if max(*X.shape, *Y.shape) <= SMALL_PRODUCT:
        return small_product(X, Y)
    if X.shape[1] == 1:
        return X * Y
    return jnp.matmul(X, Y, precision=lax.Precision.HIGHEST)


def mm(*factors: Array) -> Array:
    """The product of matrices and vectors, taken from the left."""
    return functools.reduce(_product, factors)


def sym(X: Square) -> Square:
    """The symmetric part, exactly symmetric."""
    return 0.5 * X + 0.5 * X.T


@jax.jit
def diagonal(X: Square) -> Vector:
    """The diagonal, by a mask and not a gather, so that it fuses."""
    return jnp.where(np.eye(X.shape[0], dtype=bool), X, 0).sum(axis=1)


@jax.jit
def norm(X: Array) -> Scalar:
    """The Frobenius norm for bounds and estimates: one pass, with no derivative and no guard on the squares."""
    return jnp.sqrt(jnp.square(lax.stop_gradient(X)).sum())


@jax.jit
def row_norm(X: Matrix) -> Scalar:
    """The largest absolute row sum, which bounds every eigenvalue. It has no derivative."""
    return jnp.abs(lax.stop_gradient(X)).sum(axis=1).max()


@jax.jit
def mass(X: Array) -> Scalar:
    """The sum of absolute values: the cheapest bound on every norm. It has no derivative."""
    return jnp.abs(lax.stop_gradient(X)).sum()


@jax.jit
def length(X: Array) -> Scalar:
    """The Euclidean or Frobenius norm, safe from overflow and underflow of the squares."""
    unit = power_of_two(jnp.maximum(mass(X), tiny(X)))
    return unit * jnp.sqrt((jnp.abs(X / unit) ** 2).sum())


def ratio(error: Array, size: Array) -> Array:
    """`error / size`, where no error is small even beside a size of zero."""
    return jnp.where(error == 0, 0, error / size)


def finite(*arrays: Array) -> Flag:
    """Whether every entry of every array is finite."""
    return functools.reduce(jnp.logical_and, [jnp.isfinite(X).all() for X in arrays])


def power_of_two(x: Array) -> Array:
    """The largest power of two not above `|x|`. Scaling by it is exact."""
    info = jnp.finfo(x.dtype)
    bits = lax.bitcast_convert_type(lax.stop_gradient(x), np.dtype(f"int{info.bits}"))
    return lax.bitcast_convert_type(bits & (((1 << info.nexp) - 1) << info.nmant), x.dtype)


@jax.jit
def inverse(X: Square) -> Square:
    """The inverse, by elimination with partial pivoting. A singular matrix gives infinities or NaN."""
    n = X.shape[0]
    if n == 1:
        return 1 / X
    if n == 2:
        return _inverse_of_two(X)
    if n <= SMALL_INVERSE:
        return _gauss_jordan(X)
    return jnp.linalg.inv(X)


def _inverse_of_two(X: Square) -> Square:
    # Cramer's rule is forward stable at this size. Scaling each row keeps the determinant in range.
    scale = 1 / power_of_two(jnp.abs(X[:, :1]) + jnp.abs(X[:, 1:]))
    Y = X * scale
    determinant = Y[0, 0] * Y[1, 1] - Y[0, 1] * Y[1, 0]
    adjugate = jnp.where(np.eye(2, dtype=bool), Y[::-1, ::-1], -Y)
    return adjugate * (scale.T / determinant)


def _gauss_jordan(X: Square) -> Square:
    n = X.shape[0]
    rows = jnp.arange(n)[:, None]

    def eliminate(k: Array, W: Matrix) -> Matrix:
        column = lax.dynamic_slice_in_dim(W, k, 1, axis=1)
        best = jnp.argmax(jnp.where(rows >= k, jnp.abs(column), -1))
        pivot_row = functools.reduce(lambda row, i: jnp.where(best == i, W[i : i + 1], row), range(1, n), W[:1])
        pivot_row = pivot_row / lax.dynamic_slice_in_dim(pivot_row, k, 1, axis=1)
        W = jnp.where(rows == best, lax.dynamic_slice_in_dim(W, k, 1), W)
        return jnp.where(rows == k, pivot_row, W - lax.dynamic_slice_in_dim(W, k, 1, axis=1) * pivot_row)

    return lax.fori_loop(0, n, eliminate, jnp.concatenate([X, eye(X)], axis=1))[:, n:]


@jax.jit
def cholesky(X: Square) -> Square:
    """The lower factor `L L' = X` of a symmetric matrix. It holds NaN unless `X` is positive definite."""
    n = X.shape[0]
    if n > 2:
        return jnp.linalg.cholesky(X, symmetrize_input=False)
    columns = []
    for k in range(n):
        pivot = jnp.where(X[k, k] > 0, X[k, k], jnp.nan)
        columns.append(jnp.where(np.arange(n)[:, None] >= k, X[:, k : k + 1] / jnp.sqrt(pivot), 0))
        X = X - columns[-1] * columns[-1].T
    return jnp.concatenate(columns, axis=1)


def is_definite(X: Square) -> Flag:
    """Whether a symmetric matrix is positive definite by more than rounding, whatever the units of its rows."""
    X = lax.stop_gradient(X)
    return finite(cholesky(X - 2 * X.shape[0] * eps(X) * X * eye(X)))


def is_semidefinite(X: Square) -> Flag:
    """Whether a symmetric matrix is positive semidefinite, but for rounding relative to its norm."""
    X = lax.stop_gradient(X)
    slack = by_precision(X, double=200, single=10)  # what a few products leave behind
    return finite(cholesky(X / jnp.maximum(mass(X), tiny(X)) + slack * eps(X) * eye(X)))


def lu_factor(X: Square) -> tuple[Square, Int[Array, " n"]]:
    """An LU factorisation for `lu_solve`."""
    return jax.scipy.linalg.lu_factor(X)


def lu_solve(factors: tuple[Square, Int[Array, " n"]], b: Array, *, transpose: bool = False) -> Array:
    """Solve `X y = b`, or `X' y = b`, from the factors of `X`."""
    return jax.scipy.linalg.lu_solve(factors, b, trans=int(transpose))


def solve_upper(T: Inexact[Array, "n n"], b: Array) -> Array:
    """Solve `T y = b` for an upper triangular `T`."""
    return jax.scipy.linalg.solve_triangular(T, b, lower=False)


def signs(like: Matrix, seed: Scalar | float = 1.0) -> Matrix:
    """A fixed pattern of irregular numbers near 1 or -1, symmetric if square: a probe that no structure hides from."""
    i, j = jnp.indices(like.shape, dtype=like.dtype, sparse=True)
    turn = ((i + j + seed) * 0.6180339887 + (i + 1) * (j + 1) * seed * 0.4142135624) % 1
    return jnp.where(turn < 0.5, -0.75 - turn, 0.25 + turn)
