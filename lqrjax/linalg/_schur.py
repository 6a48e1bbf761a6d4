"""The real Schur form on every platform, and the complex triangular form that follows from it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, Complex

from lqrjax._core import (
    Code,
    Square,
    Vector,
    eps,
    eye,
    finite,
    length,
    mm,
    power_of_two,
    repeat,
    row_norm,
    tiny,
    varying_alike,
)

SWEEPS_PER_ROW = 40  # two to four are usual
EXCEPTIONAL_EVERY = 10  # sweeps without a deflation before the shifts are disturbed, to break a cycle


def real_schur(A: Square) -> tuple[Square, Square]:
    """`T` and an orthogonal `Z` with `A = Z T Z'`, where `T` is upper triangular but for 2 by 2 blocks."""
    A = lax.stop_gradient(A)
    ok = finite(A)
    T, Z = lax.platform_dependent(
        jnp.where(ok, A, 0), cpu=sequential_vmap(lambda A: tuple(jax.scipy.linalg.schur(A))), default=francis_schur
    )
    return jnp.where(ok, T, jnp.nan), Z


def _reflector(x: Vector, first: Array) -> Vector:
    """`v` such that `I - v v'` maps `x` onto the axis where `first` is true."""
    v = x + jnp.where(first, jnp.where(x < 0, -1, 1) * length(x), 0)
    size = length(v)
    return jnp.where(size > 0, v / size, 0) * 2**0.5


def _hessenberg(A: Square) -> tuple[Square, Square]:
    index = jnp.arange(A.shape[0])

    def clear_column(k: Array, state: tuple[Square, Square]) -> tuple[Square, Square]:
        H, Z = state
        v = _reflector(jnp.where(index > k, H[:, k], 0), index == k + 1)
        H = H - jnp.outer(v, mm(v, H))
        return H - jnp.outer(mm(H, v), v), Z - jnp.outer(mm(Z, v), v)

    H, Z = lax.fori_loop(0, A.shape[0] - 2, clear_column, varying_alike((A, eye(A))))
    return jnp.triu(H, -1), Z


class _Iterate(NamedTuple):
    H: Square
    Z: Square
    low: Code  # the last unreduced block larger than 2 by 2 has rows low to high
    high: Code  # negative once there is none
    waited: Code


def _deflate(H: Square, Z: Square, last_high: Code, waited: Code) -> _Iterate:
    """Drop negligible subdiagonal entries, and find the block to work on."""
    d, below = jnp.abs(jnp.diag(H)), jnp.diag(H, -1)
    beside = d[:-1] + d[1:]
    # A block that refuses to split beside its own small diagonal is judged against the whole matrix, of norm about 1.
    beside = jnp.where((beside == 0) | (waited > 2 * EXCEPTIONAL_EVERY), beside + 1, beside)
    linked = jnp.abs(below) > eps(H) * beside
    H = jnp.triu(H) + jnp.diag(jnp.where(linked, below, 0), -1)
    index = jnp.arange(linked.size, dtype=jnp.int32)
    high = jnp.max(jnp.where(linked[:-1] & linked[1:], index[1:] + 1, -1))
    low = jnp.max(jnp.where(~linked & (index < high), index + 1, 0))
    return _Iterate(H, Z, low, high, jnp.where(high == last_high, waited + 1, 0))


def _sweep(state: _Iterate) -> _Iterate:
    """One implicit double-shift QR step: make a bulge at the top of the block, and chase it off the bottom."""
    H, Z, low, high, waited = state
    a, b, c, d = H[high - 1, high - 1], H[high - 1, high], H[high, high - 1], H[high, high]
    kick = jnp.abs(c) + jnp.abs(H[high - 1, high - 2])
    odd = waited % EXCEPTIONAL_EVERY == EXCEPTIONAL_EVERY - 1
    a, d, bc = (
        jnp.where(odd, d + 0.75 * kick, a),
        jnp.where(odd, d + 0.75 * kick, d),
        jnp.where(odd, -0.4 * kick**2, b * c),
    )
    top = lax.dynamic_slice(H, (low, low), (3, 3))
    bulge = jnp.stack(
        [
            (top[0, 0] - a) * (top[0, 0] - d) - bc + top[0, 1] * top[1, 0],
            top[1, 0] * ((top[0, 0] - a) + (top[1, 1] - d)),
            top[1, 0] * top[2, 1],
        ]
    )

    def chase(k: Array, carry: tuple[Square, Square]) -> tuple[Square, Square]:
        H, Z = carry
        start = jnp.minimum(k, high - 2)  # the last reflector has two rows, so it shares the window before it
        window = start + jnp.arange(3)
        rows = lax.dynamic_slice_in_dim(H, start, 3)
        v = _reflector(jnp.where(k == low, bulge, jnp.where(window >= k, rows[:, k - 1], 0)), window == k)
        H = lax.dynamic_update_slice_in_dim(H, rows - jnp.outer(v, mm(v, rows)), start, 0)

        def reflect_columns(X: Square) -> Square:
            columns = lax.dynamic_slice_in_dim(X, start, 3, axis=1)
            return lax.dynamic_update_slice_in_dim(X, columns - jnp.outer(mm(columns, v), v), start, 1)

        return reflect_columns(H), reflect_columns(Z)

    H, Z = lax.fori_loop(low, high, chase, (H, Z))
    return _deflate(H, Z, high, waited)


def francis_schur(A: Square) -> tuple[Square, Square]:
    """The real Schur form by Francis's QR iteration, in plain JAX. `T` is NaN if the iteration does not converge."""
    n = A.shape[0]
    if n <= 2:
        return A, eye(A)
    unit = power_of_two(jnp.maximum(row_norm(A), tiny(A)))
    start = _deflate(*_hessenberg(A / unit), jnp.int32(-1), jnp.int32(0))
    end, _ = repeat(_sweep, start, lambda state: state.high >= 0, SWEEPS_PER_ROW * n)
    return jnp.where(end.high < 0, end.H * unit, jnp.nan), end.Z


def triangular_schur(A: Square) -> tuple[Complex[Array, "n n"], Complex[Array, "n n"]]:
    """A triangular `T` and a unitary `Z` with `A = Z T Z*`: the real Schur form with each 2 by 2 block rotated."""
    T, Z = real_schur(A)
    unit = power_of_two(jnp.maximum(row_norm(T), tiny(T)))
    d, b, c = jnp.diag(T) / unit, jnp.diag(T, 1) / unit, jnp.diag(T, -1) / unit
    # (x, c) is an eigenvector of the block that starts at each row. The sign of the root avoids cancellation.
    half = 0.5 * (d[:-1] - d[1:])
    x = half + jnp.where(half < 0, -1, 1) * jnp.sqrt(lax.complex(half**2 + b * c, jnp.zeros_like(half)))
    size = jnp.hypot(jnp.abs(x), c)
    cos, sin = jnp.where(c != 0, x / size, 1), jnp.where(c != 0, c / size, 0)
    one = jnp.ones(1, cos.dtype)
    G = jnp.diag(jnp.concatenate([cos, one]) * jnp.concatenate([one, cos.conj()]))
    G = G + jnp.diag(sin, -1) - jnp.diag(sin, 1)
    return jnp.triu(mm(G.conj().T, T, G)), mm(Z, G)
