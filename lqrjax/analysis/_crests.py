"""Local maxima: a list of them, their height between the points of a grid, and those within a held sample."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from lqrjax._core import Matrix, Scalar, Tree, finite, mm, norm, repeat, select
from lqrjax.linalg import TAYLOR_RADIUS, NearIdentity, halvings, similar, small_expm1
from lqrjax.regulator import Hold

BLOCK = 16  # steps of the grid within a sample, between two choices of the step
FINE = 0.1  # radians of the fastest mode in a first step. A parabola then misses a crest by under 1e-5
SMOOTH = 1e-4  # a third difference this small lets the step double, at an error of half that
MOST_BLOCKS = 4096  # about a thousand cycles in one sample
QUIET = 1e-7  # beside the largest channel, one this small may be all rounding, and need not be resolved


class Peaks(NamedTuple):
    """The highest local maxima of the scaled `|y|`, highest first. A missing one has the value 0."""

    value: Float[Array, " count"]
    channel: Int[Array, " count"]
    elapsed: Float[Array, " count"]  # both spans, since either may be tiny beside the horizon
    to_go: Float[Array, " count"]


def no_peaks(count: int, like: Array) -> Peaks:
    nothing = jnp.zeros(count, like.dtype)
    return Peaks(nothing, jnp.zeros(count, jnp.int32), nothing, nothing)


def highest(peaks: Tree, count: int) -> Tree:
    """The first `count` by `value`."""
    _, order = lax.top_k(jax.tree.leaves(peaks)[0], count)
    return jax.tree.map(lambda field: field[order], peaks)


def merged(old: Tree, new: Tree) -> Tree:
    """As many as there were, of the highest of both."""
    both = jax.tree.map(lambda old, new: jnp.concatenate([old, new.ravel()]), old, new)
    return highest(both, len(jax.tree.leaves(old)[0]))


def vertices(y: Float[Array, "points ..."]) -> tuple[Array, Array]:
    """The top of the parabola through each pair of steps, and how many steps from the first point it lies."""
    before, here, after = y[:-2:2], y[1:-1:2], y[2::2]
    slope, bend = (after - before) / 2, before - 2 * here + after
    shift = jnp.where(bend < 0, jnp.clip(-slope / bend, -1, 1), jnp.where(slope > 0, 1, -1))
    centres = jnp.arange(1, len(y) - 1, 2, dtype=y.dtype).reshape(-1, *[1] * (y.ndim - 1))
    return here + shift * (slope + bend * shift / 2), centres + shift


def orbit(E: NearIdentity, starts: Matrix, steps: int) -> Float[Array, "steps+1 starts n"]:
    """Each row of `starts` after 0 to `steps` applications of `E`, for a power of two."""

    def after(E: NearIdentity, rows: Matrix) -> Matrix:
        return rows * E.ones + mm(rows, E.rest.T)

    rows = starts
    for _ in range(steps.bit_length() - 1):
        rows, E = jnp.concatenate([rows, after(E, rows)]), E.squared()
    return jnp.concatenate([rows, after(E, starts)]).reshape(steps + 1, *starts.shape)


class Within(NamedTuple):
    """For each start and channel. Times are shares of the sample."""

    top: Matrix
    place: Matrix
    first: Array  # for each level, a time at which it has just been passed; infinite if it never is
    last: Array  # and one just before it is left for good; minus infinity if it is never passed


class _Sweep(NamedTuple):
    E: NearIdentity
    step: Scalar  # as shares of the sample
    done: Scalar
    states: Matrix
    found: Within


def within_sample(hold: Hold, h: Scalar, starts: Matrix, readout: Matrix, levels: Matrix) -> Within:
    """The largest value of each row of `readout [x, u]` over a sample from each start, and when it is above each of the
    `levels`.

    The grid begins as fine as the fastest mode, and coarsens as that mode dies. It is infinite if the grid runs out.
    """
    M, readout, starts = similar(hold.dynamics, hold.d) * h, readout * hold.d, starts / hold.d
    step = jnp.minimum(halvings(norm(M) * (TAYLOR_RADIUS / FINE))[1], 1 / BLOCK)
    floor = QUIET * jnp.abs(readout).sum(axis=1) * jnp.abs(starts).max()

    def advance(sweep: _Sweep) -> _Sweep:
        states = orbit(sweep.E, sweep.states, BLOCK)
        y = mm(states.reshape(-1, len(M)), readout.T).reshape(BLOCK + 1, len(starts), -1)
        tops, places = vertices(y)
        top, done = tops.max(axis=0), sweep.done + BLOCK * sweep.step
        places, old, above = sweep.done + sweep.step * places, sweep.found, tops > levels[:, None, None]
        top, place = select(top > old.top, (top, jnp.where(tops == top, places, 1).min(axis=0)), old[:2])
        first = jnp.minimum(old.first, jnp.where(above, places, jnp.inf).min(axis=1))
        last = jnp.maximum(old.last, jnp.where(above, places, -jnp.inf).max(axis=1))
        size = jnp.maximum(jnp.abs(top).max(axis=0), jnp.abs(y).max(axis=(0, 1))) + floor
        coarser = (jnp.abs(jnp.diff(y, 3, axis=0)) <= SMOOTH * size).all() & (done % (2 * BLOCK * sweep.step) == 0)
        E, step = select(coarser, (sweep.E.squared(), 2 * sweep.step), (sweep.E, sweep.step))
        return _Sweep(E, step, done, states[-1], Within(top, place, first, last))

    nothing = jnp.zeros((len(starts), len(readout)), M.dtype)
    never = jnp.full((len(levels), *nothing.shape), jnp.inf, M.dtype)
    E = NearIdentity.identity_plus(small_expm1(M * step))
    start = _Sweep(E, step, 0 * step, starts, Within(nothing - jnp.inf, nothing, never, -never))
    end, _ = repeat(advance, start, lambda sweep: (sweep.done < 1) & finite(sweep.states), MOST_BLOCKS)
    return end.found._replace(top=jnp.where(end.done < 1, jnp.inf, end.found.top))
