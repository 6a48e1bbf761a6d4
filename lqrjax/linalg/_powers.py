"""A matrix, or an interval, repeated a traced number of times, by the binary digits of that number.

The number is a float, so that it can be as large as the precision can count. From its leading digit down, each digit
doubles what has been built, and then appends one more copy if it is 1.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from lqrjax._core import (
    Autodiff,
    Code,
    Flag,
    Recurrence,
    Rule,
    Scalar,
    Square,
    Vector,
    compiled,
    frozen,
    l1_norm,
    norm,
    power_of_two,
    ratio,
    repeat,
    select,
    times,
    when,
)
from lqrjax.linalg._doubling import Interval, Level, join
from lqrjax.linalg._near_identity import NearIdentity

MOST_DIGITS = 53


def digits(count: Scalar) -> Code:
    """How many binary digits a count has. One that is negative, not finite or too large has none."""
    count = lax.stop_gradient(count)
    return jnp.where((count >= 1) & (count < 2.0**MOST_DIGITS), jnp.frexp(count)[1], 0)


def _digit(count: Scalar, place: Code) -> Flag:
    """The digit at `place`, counted from the leading one."""
    leading = lax.stop_gradient(count) / power_of_two(count)  # from 1 up to 2
    return jnp.floor(leading * (1 << (place // 2)) * (1 << (place - place // 2))) % 2 == 1


@compiled
def power(A: NearIdentity, count: Scalar) -> tuple[Square, Scalar]:
    """`A^count`, and the worst cancellation in any squaring, as `exponential` gives it."""

    def extend(state: tuple[Code, NearIdentity, Scalar, Scalar]) -> tuple[Code, NearIdentity, Scalar, Scalar]:
        place, E, size, worst = state
        E = E.squared()
        E = select(_digit(count, place), E.times(A), E)
        new_size = l1_norm(E.matrix)
        return place + 1, E, new_size, jnp.maximum(worst, jnp.where(new_size > 0, ratio(size, new_size) * size, 0))

    n = jnp.asarray(len(A.rest), A.rest.dtype)
    start = (jnp.int32(0), NearIdentity.identity_plus(jnp.zeros_like(A.rest)), n, n)
    _, E, _, worst = times(digits(count), extend, start)
    return E.matrix, worst / n


def _power_slope(rest: Square, ones: Vector, count: Scalar, direction: Square) -> Square:
    """The sum of `A^k direction A^(count - 1 - k)`. Its transpose is the same sum for `A'`."""
    return jax.jvp(lambda rest: power(NearIdentity(ones, rest), count)[0], (rest,), (direction,))[1]


_power_rule = Rule(
    lambda rest, E, kept, d_rest: _power_slope(rest, kept[0], kept[1], d_rest),
    lambda rest, E, kept, E_bar: _power_slope(rest.T, kept[0], kept[1], E_bar),
)


def matrix_power(A: NearIdentity, count: Scalar, autodiff: Autodiff, known: Square | None = None) -> Square:
    """`A^count` with its derivative rule. Its value may be `known` already."""
    value = power(frozen(A, autodiff), count)[0] if known is None else known
    return _power_rule(autodiff, A.rest, value, (A.ones, count))


def _empty(like: Square) -> Level:
    zero = jnp.zeros_like(like)
    return Level(NearIdentity.identity_plus(zero), zero, zero)


def _extend(turn: Code, count: Scalar, one: Level, level: Level) -> Level:
    """Even turns double, and odd ones append a digit, so that `join` is compiled once."""
    return join(level, select(turn % 2 == 0, level, select(_digit(count, turn // 2), one, _empty(one.U))))


_joins = Recurrence(_extend, 2 * MOST_DIGITS)


@compiled
def repeated(one: Level, count: Scalar, growth: Any = None) -> Interval:
    """`count` copies of an interval end to end. It stops short once `F` exceeds `growth`."""

    def go_on(state: tuple[Code, Level]) -> Flag:
        return jnp.bool_(True) if growth is None else ~(norm(state[1].F.matrix) > growth * len(one.U) ** 0.5)

    def advance(state: tuple[Code, Level]) -> tuple[Code, Level]:
        turn, level = state
        return turn + 1, _extend(turn, count, one, level)

    (_, level), _ = repeat(advance, (jnp.int32(0), _empty(one.U)), go_on, 2 * digits(count))
    return level.interval


def _repeated_tangent(one: Level, value: Interval, kept: tuple[Scalar, Flag], d_one: Level) -> Interval:
    count, needed = kept
    return jax.jvp(lambda one: repeated(one, jnp.where(needed, count, 0)), (one,), (d_one,))[1]


def _repeated_adjoint(one: Level, value: Interval, kept: tuple[Scalar, Flag], bar: Interval) -> Level:
    count, needed = kept
    last_bar = Level(NearIdentity.plain(bar.F), bar.U, bar.V)

    def descend() -> Level:
        return _joins.pull_back(2 * digits(count) * needed, count, one, _empty(one.U), last_bar)[0]

    return when(needed, descend, jax.tree.map(jnp.zeros_like, one))


# Takes one interval, and keeps the count and the flag that says whether this member is solved by doubling at all.
repeated_rule = Rule(_repeated_tangent, _repeated_adjoint)
