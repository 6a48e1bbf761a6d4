"""Gain, phase and delay margins of a stable loop, broken at one input at a time.

With the other loops closed, the loop gain at input `j` is `L = T / (1 - T)`, where `T = K[j] (s I - F)^-1 B[:, j]` is a
transfer function of the closed loop. So `|L| = 1` where `Re T = 1/2`, and `L` is real where `T` is. The only sharp
features of `T` are at the closed loop's poles, so crossings are bracketed on a grid that is dense about each pole.

Frequencies are in radians per tick.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from lqrjax._core import Code, Scalar, Vector, eps, eye, inverse, mm, norm, ratio, scan, select
from lqrjax.analysis._crests import QUIET
from lqrjax.analysis._loop import Loop
from lqrjax.linalg import consistent, triangular_schur

AROUND_POLE = 24  # frequencies, evenly spread over the half turn that a pole gives the phase
BROAD = 192  # frequencies, evenly spread in the logarithm
BEYOND = 1e3  # how far past the poles the grid reaches
BISECTIONS = 16  # then a chord is exact to rounding


class Crossings(NamedTuple):
    """Of unit gain first, and then of a real gain. Where there are fewer, the frequency is NaN."""

    frequency: Float[Array, "2 m count"]
    T: Complex[Array, "2 m count"]


def _point(loop: Loop, frequency: Array) -> Array:
    """`s`, or `z - 1`, which is what `Loop.drift` is subtracted from."""
    if not loop.counts_samples:
        return lax.complex(jnp.zeros_like(frequency), frequency)
    return lax.complex(-2 * jnp.sin(frequency / 2) ** 2, jnp.sin(frequency))


def _distance(T: Array, real: Any) -> Array:
    return jnp.where(real, T.imag, T.real - 0.5)


def _grid(loop: Loop, poles: Array) -> Vector:
    if loop.counts_samples:
        poles = jnp.log1p(jnp.where(jnp.abs(poles + 1) < QUIET, QUIET - 1, poles))
    size, turn = (
        jnp.abs(poles),
        jnp.tan(np.pi * ((np.arange(AROUND_POLE) + 0.5) / AROUND_POLE - 0.5)).astype(poles.real.dtype),
    )
    highest = np.pi if loop.counts_samples else BEYOND * jnp.maximum(size.max(), norm(mm(loop.K, loop.B)))
    lowest = jnp.minimum(size.min(), highest) / BEYOND
    broad = lowest * (highest / lowest) ** jnp.linspace(0, 1, BROAD, dtype=size.dtype)
    near = jnp.abs(
        jnp.abs(poles.imag)[:, None] + poles.real[:, None] * turn * jnp.where(poles.imag < 0, 0.5, 1)[:, None]
    )
    return jnp.sort(jnp.clip(jnp.concatenate([near.ravel(), broad]), lowest, highest * (1 - eps(size) ** 0.5)))


def loop_response(loop: Loop) -> tuple[Callable[[Array], Array], Vector]:
    """`T` of each input, as a function of frequencies with a leading axis for the inputs; and a grid for it."""
    loop = lax.stop_gradient(loop)
    triangle, Z = triangular_schur(loop.drift)
    B, K, n = (Z.conj().T[:, :, None] * loop.B).sum(axis=1), (loop.K[:, :, None] * Z).sum(axis=1), len(Z)

    def response(frequency: Array) -> Array:
        s = _point(loop, frequency)

        def substitute(X: Array, k: Code) -> tuple[Array, None]:
            known = B[k][:, None] + (triangle[k][:, None, None] * X).sum(axis=0)
            return X.at[k].set(known / (s - triangle[k, k])), None

        X, _ = scan(substitute, jnp.zeros((n, *s.shape), s.dtype), jnp.arange(n), reverse=True)
        return (K.T[:, :, None] * X).sum(axis=0)

    return response, _grid(loop, jnp.diagonal(triangle))


def find_crossings(loop: Loop) -> Crossings:
    response, grid = loop_response(loop)
    m, count = len(loop.K), len(loop.w0)
    real = np.repeat([False, True], count)
    on_grid = response(jnp.tile(grid, (m, 1)))
    positive = _distance(on_grid, np.array([False, True])[:, None, None]) > 0
    changes, where = lax.top_k((positive[..., 1:] != positive[..., :-1]).astype(grid.dtype), count)
    changes, where = (X.swapaxes(0, 1).reshape(m, -1) for X in (changes, where))
    ends = jnp.stack([where, where + 1])

    def bisect(bracket: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        frequency, T = bracket
        new = response(middle := frequency.mean(axis=0))
        same = (_distance(new, real) > 0) == (_distance(T[0], real) > 0)
        return select(jnp.stack([same, ~same]), (middle, new), bracket), None

    (frequency, T), _ = scan(bisect, (grid[ends], on_grid[np.arange(m)[:, None], ends]), length=BISECTIONS)
    distance = _distance(T, real)
    share = ratio(distance[0], distance[0] - distance[1])
    found = (
        jnp.where(changes > 0, frequency[0] + share * (frequency[1] - frequency[0]), jnp.nan),
        T[0] + share * (T[1] - T[0]),
    )
    # T is also real at rest and at half the sample rate.
    edges = jnp.tile(jnp.array([0, np.pi if loop.counts_samples else 0], grid.dtype), (m, 1))
    unused = jnp.full_like(edges, jnp.nan)
    pairs = zip(found, (edges, response(edges)), strict=True)
    return Crossings(
        *(jnp.stack([jnp.hstack([X[:, :count], unused]), jnp.hstack([X[:, count:], more])]) for X, more in pairs)
    )


def at_crossing(loop: Loop, j: Code, frequency: Scalar, real: Any) -> tuple[Scalar, Array]:
    """A crossing and its `T`, with the derivatives that the implicit function theorem gives them."""
    A, n = loop.drift, len(loop.w0)

    def response(frequency: Scalar) -> Array:
        s = _point(loop, frequency)
        shifted, turned = s.real * eye(A) - A, s.imag * eye(A)
        X = mm(inverse(jnp.block([[shifted, -turned], [turned, shifted]]))[:, :n], loop.B[:, j]).reshape(2, n)
        return lax.complex(*mm(X, loop.K[j]))

    frequency = lax.stop_gradient(frequency)
    T, slope = jax.jvp(response, (frequency,), (jnp.ones_like(frequency),))
    slope, distance = lax.stop_gradient(slope), _distance(T, real)
    rate = _distance(slope + 0.5, real)
    change = -(distance - lax.stop_gradient(distance)) / jnp.where(rate != 0, rate, 1)
    return frequency + change, T + slope * change


def phase_and_delay(loop: Loop, frequency: Array, T: Array) -> Array:
    """The phase margin in degrees and the delay margin, at crossings of unit gain, on a new first axis."""
    # Where Re T = 1/2, the loop gain is -1 turned by this angle, between 0 and a full turn.
    lag = np.pi + 2 * jnp.arctan(2 * T.imag)
    return jnp.stack([jnp.degrees(np.pi - jnp.abs(lag - np.pi)), lag / frequency * loop.tick])


def critical_gain(T: Array) -> Array:
    """The factor on the loop gain that puts a pole on the boundary, where `T` is real."""
    return 1 - 1 / T.real


def least_margins(loop: Loop) -> tuple[Vector, Scalar, Scalar]:
    """The gain margins down and up, the phase margin and the delay margin."""
    frequency, T = find_crossings(loop)
    gain = critical_gain(T[1])
    found = ~jnp.isnan(frequency)
    down = jnp.where(found[1] & (gain > consistent(gain)) & (gain < 1), -gain, jnp.inf)
    up = jnp.where(found[1] & (gain > 1) & (gain < 1 / consistent(gain)), gain, jnp.inf)
    ranks = jnp.stack([down, up, *jnp.where(found[0], phase_and_delay(loop, frequency[0], T[0]), jnp.inf)]).reshape(
        4, -1
    )
    least, exists, real = ranks.argmin(axis=1), jnp.isfinite(ranks.min(axis=1)), np.array([True, True, False, False])
    chosen = jnp.where(exists, frequency.reshape(2, -1)[real.astype(int), least], 1)
    chosen, T = jax.vmap(at_crossing, (None, 0, 0, 0))(loop, least // frequency.shape[-1], chosen, real)
    T = jnp.where(exists, T, 2)
    margins = jnp.concatenate([critical_gain(T[:2]), jnp.diagonal(phase_and_delay(loop, chosen[2:], T[2:]))])
    margins = jnp.where(exists, margins, jnp.array([0, jnp.inf, jnp.inf, jnp.inf], margins.dtype))
    return margins[:2], margins[2], margins[3]
