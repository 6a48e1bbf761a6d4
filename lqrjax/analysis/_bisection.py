"""The peaks of a trajectory in continuous time.

A grid misses the fast layers at t0 and tf, or a ringing mode. Instead the horizon is bisected. The solution at the
middle of an interval is a linear map of that at its ends, the same map for every interval of one length, so a sample
costs O(n^2). Each round keeps the intervals that may hold a peak and drops the rest, down to a small share of the
fastest time constant. A dropped interval leaves an upper estimate, from its end values and slopes; if that could beat
the peak that was found, the search is repeated on each eighth of the horizon, and so on.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from lqrjax._core import Code, Flag, Scalar, Vector, mm, repeat, times
from lqrjax.analysis._crests import Peaks, highest
from lqrjax.linalg import MAX_LEVELS, Interval, first_level, hamiltonian, ladder, levels, middle, small_expm1
from lqrjax.regulator import Extremal

BEAM = 64  # intervals kept in each round
AT_EACH_END = 4  # of those, always kept beside t0 and beside tf
FINER = 4  # halvings below the solver's first step: a crest is then missed by under 1e-4
LEAST_ROUNDS = 11
SPLIT, DEEPEST = 3, 9  # a repeated search takes 2^SPLIT pieces, down to 2^-DEEPEST of the horizon
DOUBT = 1.002  # an estimate within this of the peak is not worth another search


class _Beam(NamedTuple):
    ends: Float[Array, "beam 2 2n"]  # [z, mu] at the start and end of each interval
    place: Float[Array, "beam 2"]  # how many intervals of this length lie before and after it; NaN if unused
    round: Code
    dropped: Scalar


def bisect_peaks(extremal: Extremal, scale: Vector, count: int, *, settle: Flag, limit: Any = jnp.inf) -> Peaks:
    """The `count` highest peaks of `|scale * [x, u]|`, or of `|scale * [x, u, du/dt]|`.

    States at t0 itself are left out: no weight moves them. Only with `settle` is a doubtful search repeated. Given
    a `limit`, it is repeated only to learn on which side of that the highest peak lies.
    """
    extremal, scale = lax.stop_gradient((extremal, scale))
    n = extremal.S0.shape[0]
    P, steer, span = extremal.base, extremal.horizon.steer, extremal.horizon.span
    closed_loop, G, residual = extremal.horizon.about(P)
    H = hamiltonian(closed_loop, G, residual)
    rounds = jnp.clip(levels(closed_loop, G, residual, span)[0] + FINER, LEAST_ROUNDS, MAX_LEVELS)
    shortest = jnp.ldexp(span, -rounds)
    stack = ladder(first_level(small_expm1(shortest * H)), rounds)
    values = jnp.block([[extremal.frame.d[:, None] * extremal.frame.turn, jnp.zeros_like(P)], [-mm(steer, P), -steer]])
    values = scale[:, None] * (values if len(values) == scale.size else jnp.vstack([values, mm(values[n:], H)]))
    readout, offset = jnp.vstack([values, mm(values, H)]), jnp.zeros_like(scale)
    if extremal.y_target is not None:
        offset = scale * offset.at[: extremal.y_f.size].set(extremal.y_target)
    z_f = mm(extremal.phi, extremal.z0)
    whole = jnp.block([[extremal.z0, mm(extremal.S0 - P, extremal.z0)], [z_f, mm(extremal.horizon.Sf - P, z_f)]])

    at_start = jnp.abs(mm(values, whole[0]) + offset)
    known = at_start.max()

    def read(ends: Array, h: Scalar) -> tuple[Array, Array, Array]:
        """For each interval and channel: `|y|` at both ends, how far from straight `y` is, and whether it crests."""
        y, slope = jnp.split(mm(ends.reshape(-1, 2 * n), readout.T).reshape(ends.shape[0], 2, -1), 2, axis=-1)
        y = y + offset
        bend = jnp.abs(h * slope - (y[:, 1:] - y[:, :1])).sum(axis=1) / 4
        rising = jnp.sign(y) * slope > 0
        return jnp.abs(y), bend, rising[:, 0] & ~rising[:, 1]

    def search(depth: Code, piece: Code) -> tuple[Peaks, Scalar]:
        def bisect(beam: _Beam) -> _Beam:
            start, end = beam.ends[:, 0], beam.ends[:, 1]
            meeting = middle(Interval(*stack[rounds - 1 - beam.round]))
            mid = mm(jnp.hstack([start[:, :n], end[:, n:]]), meeting.T)
            ends = jnp.concatenate([jnp.stack([start, mid], axis=1), jnp.stack([mid, end], axis=1)])
            second = jnp.arange(2 * BEAM) >= BEAM
            place = 2 * jnp.tile(beam.place, (2, 1)) + jnp.stack([second, ~second], axis=1)
            in_piece = (beam.round >= depth) | (second == (piece >> jnp.maximum(depth - 1 - beam.round, 0)) % 2)
            used = in_piece & ~jnp.isnan(place[:, 0])

            size, bend, crest = read(ends, jnp.ldexp(span, -1 - beam.round))
            size = jnp.where(used[:, None], size.max(axis=1), 0)
            best = size.max()
            rank = (size + jnp.minimum(bend, best / 4) + crest * best / 3).max(axis=1)
            certain = (size.max(axis=1) == best) | (place.min(axis=1) < AT_EACH_END)
            _, kept = lax.top_k(jnp.where(used, rank + 2 * best * certain, -1), BEAM)
            estimate = jnp.where(used, (size + bend).max(axis=1), 0).at[kept].set(0)
            place = jnp.where(used[:, None], place, jnp.nan)
            return _Beam(ends[kept], place[kept], beam.round + 1, jnp.maximum(beam.dropped, estimate.max()))

        alone = jnp.full((BEAM, 2), jnp.nan, P.dtype).at[0].set(0)
        beam = times(rounds, bisect, _Beam(jnp.tile(whole, (BEAM, 1, 1)), alone, jnp.int32(0), jnp.zeros_like(span)))

        sizes, _, crest = read(beam.ends, shortest)
        first, last = beam.place[:, :1] == 0, beam.place[:, 1:] == 0
        size = jnp.where(jnp.isnan(beam.place[:, :1]), 0, sizes.max(axis=1))
        fixed = (jnp.arange(scale.size) < n) & (size <= at_start)
        size = jnp.where(fixed, 0, size)
        size = jnp.where(crest | first | last | (jnp.arange(size.size) == size.argmax()).reshape(size.shape), size, 0)
        later = sizes[:, 1] > sizes[:, 0]
        channel = jnp.broadcast_to(jnp.arange(scale.size, dtype=jnp.int32), size.shape)
        elapsed, to_go = (beam.place[:, :1] + later) * shortest, (beam.place[:, 1:] + ~later) * shortest
        found = Peaks(*(field.ravel() for field in (size, channel, jnp.nan_to_num(elapsed), jnp.nan_to_num(to_go))))
        return highest(found, count), beam.dropped

    def visit(state: tuple[Peaks, Code, Flag]) -> tuple[Peaks, Code, Flag]:
        """Search one piece. Pieces go depth first, each numbered by its path in binary after a leading 1."""
        peaks, node, _ = state
        depth = 31 - lax.clz(node)
        found, dropped = search(depth, node)
        found = found._replace(value=jnp.where(_among(found, peaks, 2 * shortest), 0, found.value))
        peaks = highest(jax.tree.map(lambda *pair: jnp.concatenate(pair), peaks, found), count)
        deeper = (depth < DEEPEST) & (
            dropped > DOUBT * jnp.where(jnp.isinf(limit), jnp.maximum(peaks.value[0], known), limit)
        )
        following = node + 1
        for _ in range(DEEPEST // SPLIT):
            following = jnp.where(following % 2**SPLIT == 0, following >> SPLIT, following)
        go_on = settle & (peaks.value[0] <= limit) & (deeper | (following > 2))
        return peaks, jnp.where(deeper, node << SPLIT, following), go_on

    nothing = jnp.zeros(count, P.dtype)
    start = (Peaks(nothing, jnp.zeros(count, jnp.int32), nothing, nothing), jnp.int32(1), jnp.bool_(True))
    return repeat(visit, start, lambda state: state[2], 2 ** (DEEPEST + 1))[0][0]


def _among(new: Peaks, old: Peaks, near: Scalar) -> Array:
    """Which of the new peaks are known already."""
    same = (jnp.abs(new.elapsed[:, None] - old.elapsed) <= near) & (new.channel[:, None] == old.channel)
    return (same & (old.value >= new.value[:, None])).any(axis=1)
