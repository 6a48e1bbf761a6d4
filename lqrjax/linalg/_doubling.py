"""Intervals of the Hamiltonian system `x' = A x - G lam`, `lam' = -Q x - A' lam`, built by doubling.

An interval maps the state at its start and the costate at its end to the other two:

    x(end) = F x(start) - U lam(end),        lam(start) = V x(start) + F' lam(end)

Unlike the system's exponential, these stay bounded on a stabilisable and detectable plant. Over a finite time they give
the Riccati differential equation's solution. Without end, `V` tends to the algebraic equation's.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from lqrjax._core import (
    Code,
    Flag,
    Rule,
    Scalar,
    Square,
    compiled,
    eye,
    inverse,
    l1_norm,
    mm,
    norm,
    repeat,
    sym,
    times,
    when,
)
from lqrjax.linalg._expm import halvings, small_expm1
from lqrjax.linalg._lyapunov import most_doublings
from lqrjax.linalg._near_identity import NearIdentity

MAX_LEVELS = 64  # of a finite interval: 4e18 time constants of the fastest mode


class Interval(NamedTuple):
    """`F`, `U` and `V` of one interval; `U` and `V` are symmetric."""

    F: Square
    U: Square
    V: Square


class Level(NamedTuple):
    """An interval on its way through the doubling."""

    F: NearIdentity
    U: Square
    V: Square

    @property
    def interval(self) -> Interval:
        return Interval(self.F.matrix, self.U, self.V)


def join(first: Level, second: Level) -> Level:
    """Two intervals end to end: `F2 M F1`, `U2 + F2 M U1 F2'` and `V1 + F1' V2 M F1`, with `M = (I + U1 V2)^-1`."""
    (ones, rest), U, V = first.F, first.U, second.V
    F1, UV = first.F.matrix, mm(U, V)
    F2 = F1 if second is first else second.F.matrix
    M = inverse(eye(U) + UV)
    MF = NearIdentity(ones, mm(M, rest - UV * ones))
    return Level(second.F.times(MF), second.U + sym(mm(F2, mm(M, U), F2.T)), first.V + sym(mm(F1.T, mm(V, MF.matrix))))


@compiled
def double(level: Level) -> Level:
    return join(level, level)


def cayley_level(A: Square, G: Square, Q: Square) -> Level:
    """One step of the implicit midpoint rule, which has exactly the steady state of the system itself."""
    # The step is about the typical time constant. The odd factor keeps 1 / h off the round eigenvalues of textbooks.
    rate = jnp.sqrt(norm(A) ** 2 + norm(G) * norm(Q))
    h = 0.9137 * A.shape[0] ** 0.75 / rate
    resolvent = inverse(eye(A) - h * A)
    hQ = mm(h * Q, resolvent)
    drift = h * A - mm(h * G, hQ.T)
    W = inverse(eye(A) - drift)
    return Level(NearIdentity.identity_plus(2 * mm(W, drift)), 2 * sym(mm(resolvent, h * G, W.T)), 2 * sym(mm(W.T, hQ)))


def steady_state_of_two(A: Square, G: Square, Q: Square) -> Square:
    """The steady state for two states, with no iteration. It needs a controllable plant, and is only a start.

    The Hamiltonian's stable eigenvalues are the roots of `p(s) = s^2 + a s + b`, whose coefficients follow from the
    trace and determinant of its square. `p` of the Hamiltonian annihilates `[I; X]`; its first block row gives `X`.
    """
    AG, QA, M = mm(A, G), mm(Q, A), mm(A, A) + mm(G, Q)
    b = jnp.sqrt(M[0, 0] * M[1, 1] - M[0, 1] * M[1, 0] + (AG[1, 0] - AG[0, 1]) * (QA[1, 0] - QA[0, 1]))
    a = jnp.sqrt(M[0, 0] + M[1, 1] + 2 * b)
    return sym(mm(inverse(AG - AG.T + a * G), M + a * A + b * eye(A)))


def steady_state(level: Level, tolerance: float) -> tuple[Square, Code]:
    """The limit of `V` to about `tolerance`, and the number of doublings: structure-preserving doubling."""
    level, count = repeat(
        double, level, lambda level: l1_norm(level.F.matrix) > tolerance**0.5, most_doublings(level.V)
    )
    return level.V, count


def levels(A: Square, G: Square, Q: Square, span: Scalar, spare: Any = 1.0) -> tuple[Code, Scalar]:
    """How many doublings reach `span`, and the share of it that the first step takes."""
    size = norm(A) + jnp.sqrt(norm(G) * norm(Q))
    count, share = halvings(spare * size * lax.stop_gradient(span))
    return jnp.where(count <= MAX_LEVELS, count, 0), jnp.where(count <= MAX_LEVELS, share, jnp.nan)


def hamiltonian(A: Square, G: Square, Q: Square) -> Square:
    return jnp.block([[A, -G], [-Q, -A.T]])


def first_level(N: Square) -> Level:
    """The short interval whose exponential is `I + N`."""
    n = N.shape[0] // 2
    P22_inv = inverse(eye(N[n:]) + N[n:, n:])
    F = NearIdentity.identity_plus(-mm(P22_inv, N[n:, n:]).T)
    return Level(F, -sym(mm(N[:n, n:], P22_inv)), -sym(mm(P22_inv, N[n:, :n])))


def interval(A: Square, G: Square, Q: Square, span: Scalar, *, spare: Any = 1.0, growth: Any = None) -> Interval:
    """The interval of length `span`. `spare` shortens the first step; it stops short once `F` exceeds `growth`."""
    count, share = levels(A, G, Q, span, spare)
    first = first_level(small_expm1(span * share * hamiltonian(A, G, Q)))
    if growth is None:
        return times(count, double, first).interval
    return repeat(double, first, lambda level: ~(norm(level.F.matrix) > growth * A.shape[0] ** 0.5), count)[0].interval


def middle(half: Interval) -> Square:
    """The map from `[x(start), lam(end)]` of two such intervals end to end, to `[x, lam]` where they meet."""
    F, U, V = half
    x = mm(inverse(eye(F) + mm(U, V)), jnp.hstack([F, -mm(U, F.T)]))
    return jnp.vstack([x, mm(V, x) + jnp.hstack([jnp.zeros_like(F), F.T])])


def ladder(lowest: Level, count: Code) -> Float[Array, "levels 3 n n"]:
    """`F`, `U` and `V` of the first `count` levels."""

    def record(state: tuple[Code, Level, Array]) -> tuple[Code, Level, Array]:
        k, level, stack = state
        return k + 1, double(level), lax.dynamic_update_index_in_dim(stack, jnp.stack(level.interval), k, 0)

    return times(count, record, (jnp.int32(0), lowest, jnp.zeros((MAX_LEVELS, 3, *lowest.U.shape), lowest.U.dtype)))[2]


# Derivatives. The symmetric matrix Sigma = [[V, F'], [F, -U]] is the Hessian of the interval's optimal cost in
# (x(start), lam(end)). By the envelope theorem its change is the sum of the changes over the two halves, each seen
# through the map from (x(start), lam(end)) of the whole to those of that half:
#
#     dSigma(whole) = first' dSigma(half) first + second' dSigma(half) second
#
# The adjoint is the transposed recursion, from the whole interval down to the first step.


def _to_halves(half: Interval) -> tuple[Square, Square]:
    n = half.F.shape[0]
    meeting, same = middle(half), jnp.eye(2 * n, dtype=half.F.dtype)
    return jnp.vstack([same[:n], meeting[n:]]), jnp.vstack([meeting[:n], same[n:]])


def _from_exponential(level: Level) -> tuple[Square, Square]:
    """`dSigma = left dP right` for a short interval with exponential `P`."""
    F, U, V = level.interval
    I, zero = eye(F), jnp.zeros_like(F)
    return jnp.block([[zero, -F.T], [I, U]]), jnp.block([[I, zero], [V, F.T]])


def _tangent(inputs: Any, value: Interval, needed: Flag, d_inputs: Any) -> Interval:
    n = value.F.shape[0]

    def climb() -> Interval:
        count, share = levels(*inputs)
        N, dN = jax.jvp(lambda A, G, Q, span: small_expm1(span * share * hamiltonian(A, G, Q)), inputs, d_inputs)
        level = first_level(N)
        left, right = _from_exponential(level)

        def step(state: tuple[Level, Square]) -> tuple[Level, Square]:
            level, dSigma = state
            first, second = _to_halves(level.interval)
            return double(level), mm(first.T, dSigma, first) + mm(second.T, dSigma, second)

        dSigma = sym(times(count, step, (level, mm(left, dN, right)))[1])
        return Interval(dSigma[n:, :n], -dSigma[n:, n:], dSigma[:n, :n])

    return when(needed, climb, jax.tree.map(jnp.zeros_like, value))


def _adjoint(inputs: Any, value: Interval, needed: Flag, bar: Interval) -> Any:
    A, G, Q, span = inputs
    n = A.shape[0]

    def descend() -> Any:
        count, share = levels(*inputs)
        H = hamiltonian(A, G, Q)
        lowest = first_level(small_expm1(span * share * H))

        stack = ladder(lowest, count)

        def step(state: tuple[Code, Square]) -> tuple[Code, Square]:
            k, Sigma_bar = state
            first, second = _to_halves(Interval(*stack[k]))
            return k - 1, mm(first, Sigma_bar, first.T) + mm(second, Sigma_bar, second.T)

        Sigma_bar = sym(jnp.block([[bar.V, jnp.zeros_like(A)], [bar.F, -bar.U]]))
        _, Sigma_bar = times(count, step, (count - 1, Sigma_bar))
        left, right = _from_exponential(lowest)
        # The adjoint of a matrix polynomial's derivative is its derivative at the transpose.
        H_bar = share * jax.jvp(small_expm1, (span * share * H.T,), (mm(left.T, Sigma_bar, right.T),))[1]
        A_bar = H_bar[:n, :n] - H_bar[n:, n:].T
        return span * A_bar, -span * H_bar[:n, n:], -span * H_bar[n:, :n], (H * H_bar).sum()

    return when(needed, descend, jax.tree.map(jnp.zeros_like, inputs))


# Takes (A, G, Q, span), and keeps the flag that says whether this member is solved by doubling at all.
interval_rule = Rule(_tangent, _adjoint)
