"""The matrix exponential and its Frechet derivative, by a Taylor polynomial with scaling and squaring."""

import math

import jax
import jax.numpy as jnp

from lqrjax._core import (
    Autodiff,
    Code,
    Rule,
    Scalar,
    Square,
    compiled,
    eps,
    eye,
    finite,
    first_failure,
    frozen,
    guard_inputs,
    guard_outputs,
    l1_norm,
    mm,
    norm,
    power_of_two,
    ratio,
    row_norm,
    signs,
    times,
    trusted,
    when,
)
from lqrjax.linalg._balance import balance, similar
from lqrjax.linalg._near_identity import NearIdentity
from lqrjax.status import Status

# Within this norm the polynomial of degree 12, and its derivative, are exact to float64 rounding.
TAYLOR_RADIUS = 0.25


def halvings(size: Scalar) -> tuple[Code, Scalar]:
    """The least `k >= 0` that brings `size / 2^k` within `TAYLOR_RADIUS`, and `2^-k`, which is NaN if none does."""
    power = power_of_two(jnp.maximum(size * (2 / TAYLOR_RADIUS), 1))
    usable = 1 / power > 0
    return jnp.where(usable, jnp.frexp(power)[1] - 1, 0), jnp.where(usable, 1 / power, jnp.nan)


def small_expm1(A: Square) -> Square:
    """`exp(A) - I` within `TAYLOR_RADIUS`, in five products (Paterson and Stockmeyer's scheme)."""
    c = [1 / math.factorial(k) for k in range(13)]
    A2 = mm(A, A)
    A3 = mm(A2, A)
    P = c[10] * A + c[11] * A2 + c[12] * A3
    for k in (6, 3, 0):
        P = c[k + 1] * A + c[k + 2] * A2 + mm(A3, P + c[k + 3] * eye(A))
    return P


@compiled
def exponential(A: Square) -> tuple[Square, Scalar]:
    """`exp(A)`, and the worst cancellation in any squaring, which measures how far `A` is from normal."""
    count, shrink = halvings(row_norm(A))

    def square(state: tuple[NearIdentity, Scalar, Scalar]) -> tuple[NearIdentity, Scalar, Scalar]:
        E, size, worst = state
        E = E.squared()
        new_size = l1_norm(E.matrix)
        return E, new_size, jnp.maximum(worst, jnp.where(new_size > 0, ratio(size, new_size) * size, 0))

    n = jnp.asarray(A.shape[0], A.dtype)
    E, _, worst = times(count, square, (NearIdentity.identity_plus(small_expm1(A * shrink)), n, n))
    return E.matrix, worst / n


@compiled
def frechet(A: Square, direction: Square) -> Square:
    """The derivative of `exp` at `A` along `direction`: the integral of `exp(A s) direction exp(A (1 - s))`."""
    count, shrink = halvings(row_norm(A))

    def square(state: tuple[NearIdentity, Square]) -> tuple[NearIdentity, Square]:
        E, L = state
        return E.squared(), 0.5 * (mm(E.matrix, L) + mm(L, E.matrix))

    # L is kept at the scale of `direction`, and halved at each squaring, so that it cannot underflow.
    rest, L = jax.jvp(small_expm1, (A * shrink,), (direction,))
    return times(count, square, (NearIdentity.identity_plus(rest), L))[1]


# Transposing the integral gives the same integral for A'.
exponential_rule = Rule(lambda A, E, _, dA: frechet(A, dA), lambda A, E, _, E_bar: frechet(A.T, E_bar))


def balanced_expm(A: Square, autodiff: Autodiff) -> Square:
    """`exp(A)` with its derivative rule, for a matrix that is already balanced."""
    return exponential_rule(autodiff, A, exponential(frozen(A, autodiff))[0])


def checked_expm(A: Square, autodiff: Autodiff) -> tuple[Square, Code]:
    """`exp(A)` for any matrix, and a status."""
    d = balance(A, rate=1.0)
    balanced = similar(frozen(A, autodiff), d)
    E, non_normality = exponential(balanced)

    def measure() -> Scalar:  # the bound is far too high for a stiff matrix, so try a twin disturbed by rounding
        twin, _ = exponential(jax.lax.stop_gradient(balanced) * (1 + eps(A) * signs(A)))
        return ratio(l1_norm(similar(twin - E, 1 / d)), l1_norm(similar(E, 1 / d)))

    bound = eps(A) * norm(balanced) * non_normality
    error = when(bound > trusted(A) / 100, measure, bound)
    status = first_failure(
        (~finite(A), Status.NON_FINITE_INPUT),
        (~finite(similar(E, 1 / d)), Status.OVERFLOW),
        (~(error <= trusted(A)), Status.ILL_CONDITIONED),
    )
    A, nan_path = guard_inputs(A, status == Status.OK, autodiff)
    E = similar(exponential_rule(autodiff, similar(A, d), E), 1 / d)
    return guard_outputs(E, nan_path, status == Status.OK, autodiff), status
