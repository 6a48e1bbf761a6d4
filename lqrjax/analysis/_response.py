"""Follows a loop's response until it can no longer matter, and finds its crests and where it crosses given levels.

The response is taken in windows of equal steps, each exact. The first step is a tenth of a radian of the fastest mode.
In a stable loop the modes only die, so the step only grows, as the response becomes too smooth to need it. The end is
proved by a Lyapunov function, which bounds every channel for all later time. Within the samples of a continuous plant
there is a finer grid of the same kind.

Each channel is followed on both sides: `[y, -y]`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from lqrjax._core import (
    Autodiff,
    Code,
    Flag,
    Matrix,
    Scalar,
    Vector,
    eps,
    finite,
    mm,
    norm,
    ratio,
    repeat,
    select,
    times,
)
from lqrjax.analysis._crests import FINE, QUIET, SMOOTH, Within, merged, orbit, within_sample
from lqrjax.analysis._loop import Loop
from lqrjax.analysis._specs import Scenario
from lqrjax.linalg import NearIdentity, small_expm1

STEPS = 128  # in a window
ROUGH = FINE**3  # the third difference of a wave of unit height, at the step that resolves it
MOST_GROWTH = 4  # doublings of the step between windows. With samples, it is also the first: see `_growth`
CRESTS = 4  # kept for each watch
NEGLIGIBLE_TAIL = 1e-8  # of a channel's size
LAST_WINDOW = 20_000
MOST_NEWTON = 60  # enough for bisection alone


class Watch(NamedTuple):
    """Bounds whose nearest crests are wanted, one set to a row. A crest's share is `(value + shift) * scale`."""

    scale: Matrix
    shift: Matrix
    after: Vector  # ticks
    notice: Vector  # the share below which a crest is of no interest
    give_up: Scalar  # ticks after which only a crest that breaks a bound matters, and one outside the band ends it


class Crests(NamedTuple):
    share: Array
    channel: Array  # of both sides
    time: Array


class Response(NamedTuple):
    """Times are in ticks. A bracket is a pair of times between which a level is crossed once."""

    largest: Vector
    time: Vector  # of each of those; infinite for a steady state
    entry: Float[Array, "2 2p"]  # the last into the band, from each side. Minus infinity if it is never left
    rise: Float[Array, "2 2 p"]  # the first past 10% and past 90% of the step. Infinite if there is none
    crests: Crests | None
    complete: Flag
    stable: Flag


class _Scan(NamedTuple):
    E: NearIdentity
    step: Scalar
    t: Scalar
    w: Vector
    found: Response


def _sides(X: Array) -> Array:
    return jnp.concatenate([X, -X])


def _points(loop: Loop, states: Matrix, levels: Matrix) -> Within:
    """The deviation of each channel at each point or, with a held control, its most over that point's sample."""
    y = mm(states, _sides(loop.readout).T)
    above = y > levels[:, None]
    points = Within(y, jnp.zeros_like(y), jnp.where(above, 0 * y, jnp.inf), jnp.where(above, 0 * y, -jnp.inf))
    if loop.hold is None:
        return points
    moving = np.add.outer([0, len(loop.readout)], np.arange(len(loop.from_held))).ravel()
    within = within_sample(loop.hold, loop.tick, mm(states, loop.to_held.T), _sides(loop.from_held), levels[:, moving])
    return jax.tree.map(lambda every, some: every.at[..., moving].set(some), points, within)


def _growth(loop: Loop, step: Scalar, y: Matrix, size: Vector) -> Code:
    """How often the step may double. Samples are all taken until they are so dense that it matters little which."""
    late = y[-STEPS // 4 :]
    height = jnp.maximum(jnp.abs(late).max(axis=0), QUIET * size)
    rough = (ratio(jnp.abs(jnp.diff(late, 3, axis=0)).max(axis=0), height) - 16 * eps(y)).max()
    growth = (rough * 8.0 ** np.arange(1, MOST_GROWTH + 1) <= ROUGH).sum(dtype=jnp.int32)
    return growth * ((step > 1) | (growth == MOST_GROWTH)) if loop.counts_samples else growth


def _nearest(watch: Watch, top: Matrix, time: Matrix, counts: Array, old: Crests | None) -> Crests:
    """The highest shares for each watch, among the old ones and those of the points that count."""

    def each(scale: Vector, shift: Vector, after: Scalar, old: Crests | None) -> Crests:
        # An overshoot is shifted so that its bound may be zero, and counts only if there is one.
        counted = counts & (time >= after) & (scale > 0) & (top > QUIET * shift)
        parts = min(len(top), 4)
        shares, times = (X.reshape(parts, -1, len(scale)) for X in (jnp.where(counted, (top + shift) * scale, 0), time))
        share = shares.max(axis=1)
        channel = jnp.broadcast_to(jnp.arange(len(scale), dtype=jnp.int32), share.shape)
        new = Crests(share, channel, jnp.where(shares == share[:, None], times, jnp.inf).min(axis=1))
        return merged(Crests(*(jnp.zeros(CRESTS, X.dtype) for X in new)) if old is None else old, new)

    return jax.vmap(each)(watch.scale, watch.shift, watch.after, old)


def scan_response(loop: Loop, scenario: Scenario, watch: Watch | None = None) -> Response:
    """With a `watch`, only what matters to its bounds is followed to the end."""
    loop, scenario, watch = lax.stop_gradient((loop, scenario, watch))
    p, count, steady = len(scenario.step), len(loop.readout), _sides(loop.steady)
    outputs, r = np.add.outer([0, count], np.arange(p)).ravel(), jnp.abs(scenario.step)
    none = jnp.full_like(steady, jnp.inf)
    band = none.at[outputs].set(jnp.tile(scenario.band, 2))
    levels = jnp.stack([none.at[:p].set(-0.9 * r), none.at[:p].set(-0.1 * r), band]) - steady
    is_state = np.tile((np.arange(count) >= p) & (np.arange(count) < len(loop.from_held)), 2)

    floor = QUIET * jnp.tile(jnp.abs(loop.readout).sum(axis=1), 2) * jnp.abs(loop.w0).max()

    def advance(scan: _Scan) -> _Scan:
        old, step, states = scan.found, scan.step, orbit(scan.E, scan.w[None], STEPS)[:, 0]
        axes, stable = loop.invariant_ellipsoid(scan.w)
        points = _points(loop, jnp.vstack([states, axes]), levels)
        y, delay, first, last = (field[..., : STEPS + 1, :] for field in points)
        tail = jnp.tile(jnp.sqrt((points.top[STEPS + 1 :].reshape(len(axes), 2, -1).max(axis=1) ** 2).sum(axis=0)), 2)
        index = jnp.arange(STEPS, dtype=y.dtype)[:, None]
        here, after, before = y[:-1], y[1:], jnp.vstack([3 * (y[0] - y[1]) + y[2], y[:-2]])
        examined = (index > 0) | (scan.t == 0)  # the window before has seen the first point
        crest = (here >= after) & ((here > before) | (index == 0)) & examined
        slope, bend = (after - before) / 2, before - 2 * here + after
        shift = jnp.where(crest & (bend < 0), jnp.clip(-slope / bend, -jnp.minimum(index, 1), 1), 0)
        t = scan.t + index * step
        if loop.counts_samples:
            shift = jnp.rint(shift * step) / step * (step > 1)
        top, centre = here + shift * (slope + bend * shift / 2), t + shift * step

        def timed(delay: Array) -> Array:  # the end of a sample is still that sample
            return jnp.minimum(centre + delay, jnp.nextafter(centre + 1, 0)) if loop.hold is not None else centre

        time, above = timed(delay[:-1]), (top > levels[:, None]) & examined
        largest = top.max(axis=0) + steady
        largest, when = select(
            largest > old.largest, (largest, jnp.where(top == top.max(axis=0), time, jnp.inf).min(axis=0)), old[:2]
        )
        reached = jnp.where(above[:2], timed(jnp.where(jnp.isfinite(first), first, delay)[:2, :-1]), jnp.inf)
        rise = jnp.stack([jnp.where(above[:2], jnp.maximum(t - step, 0), jnp.inf), reached], axis=1).min(axis=2)
        left = timed(jnp.where(jnp.isfinite(last), last, delay)[2, :-1])
        entry = jnp.where(above[2], jnp.stack(jnp.broadcast_arrays(left, t + step)), -jnp.inf).max(axis=1)
        size = jnp.tile(jnp.abs(largest).reshape(2, -1).max(axis=0), 2) + floor
        crests, matters = None, jnp.minimum(largest + SMOOTH / 10 * size, band)
        if watch is not None:  # no gain moves a state at the start, and the steady state has been counted
            counts = crest & (jnp.abs(top) > QUIET * size) & ~(is_state & (time == 0))
            crests = _nearest(watch, top + steady, time, counts, old.crests)
            # Lower crests are worth knowing, but not worth following a mode that rings for ever.
            late, best = scan.t > watch.give_up, crests.share[:, 0]
            notice = jnp.maximum(
                jnp.where(late, 0.99 * (watch.notice > 0), watch.notice), jnp.where(late, 1 + SMOOTH, 0.7) * best
            )[:, None]
            matters = jnp.where(watch.scale > 0, jnp.maximum(notice / watch.scale - watch.shift, 0), jnp.inf).min(
                axis=0
            )
        entry, rise = jnp.maximum(old.entry, entry[:, outputs]), jnp.minimum(old.rise, rise[..., :p])

        growth = _growth(loop, step, y, size)
        skipped = STEPS - (1 << growth)  # so that the next window's second point is this one's last
        w, t = states[skipped], scan.t + skipped * step
        rising = jnp.zeros_like(steady, bool).at[:p].set(jnp.isinf(rise[1, 1]) & (r > 0))
        complete = ((tail <= NEGLIGIBLE_TAIL * size) | ((steady + tail <= matters) & ~rising)).all()
        if watch is not None:
            complete |= (t > watch.give_up) & (entry[0].max() > watch.give_up)
        found = Response(largest, when, entry, rise, crests, complete, stable)
        return _Scan(times(growth, NearIdentity.squared, scan.E), step * (1 << growth), t, w, found)

    step = jnp.ones_like(loop.tick) if loop.counts_samples else FINE / norm(loop.F)
    E = loop.F if loop.counts_samples else NearIdentity.identity_plus(small_expm1(loop.F * step))
    entry = jnp.tile(jnp.where(steady > band, jnp.inf, -none)[outputs], (2, 1))
    crests = None if watch is None else _nearest(watch, steady[None], none[None], jnp.bool_(True), None)
    found = Response(
        steady, none, entry, jnp.full((2, 2, p), jnp.inf, r.dtype), crests, jnp.bool_(False), finite(loop.w0, steady)
    )
    start = _Scan(E, step, jnp.zeros_like(step), loop.w0, found)
    end, _ = repeat(advance, start, lambda scan: scan.found.stable & ~scan.found.complete & finite(scan.w), LAST_WINDOW)
    return end.found._replace(complete=end.found.complete & end.found.stable & finite(end.found.largest))


def signed_at(loop: Loop, channel: Code, t: Scalar, autodiff: Autodiff) -> tuple[Scalar, Scalar]:
    """One channel of either side, and its slope."""
    y, slope = loop.at(t, autodiff)
    return _sides(y)[channel], _sides(slope)[channel]


def crossing(loop: Loop, channel: Code, level: Scalar, below: Scalar, above: Scalar) -> tuple[Scalar, Scalar]:
    """The time between two others at which a channel is at a level, and its slope there. It has no derivative.

    It is Newton's method, with a bisection wherever that would leave the bracket.
    """
    loop, level = lax.stop_gradient((loop, level))

    def improve(state: tuple[Scalar, ...]) -> tuple[Scalar, ...]:
        t, _, _, below, above = state
        y, slope = signed_at(loop, channel, t, "unrolled")
        below, above = jnp.where(y > level, below, t), jnp.where(y > level, t, above)
        newton = t - (y - level) / slope
        return jnp.where((newton - below) * (newton - above) <= 0, newton, (below + above) / 2), slope, t, below, above

    def go_on(state: tuple[Scalar, ...]) -> Flag:
        t, _, before, _, _ = state
        return jnp.abs(t - before) > eps(t) ** 0.7 * jnp.abs(t)

    start: tuple[Scalar, ...] = ((below + above) / 2, jnp.ones_like(level), below, below, above)
    (t, slope, *_), _ = repeat(improve, start, go_on, MOST_NEWTON)
    return t, slope
