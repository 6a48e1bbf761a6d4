"""Chooses how one finite-horizon problem is solved, solves it over the whole horizon, and estimates the error."""

import jax
import jax.numpy as jnp
from jax import lax

from lqrjax.linalg import _lyapunov as lyapunov
from lqrjax.linalg._flow import first_failure, repeat, select, when
from lqrjax.linalg._kernels import (
    Code,
    Scalar,
    Square,
    eye,
    finite,
    inverse,
    mm,
)
from lqrjax.linalg._reachable import staircase
from lqrjax.regulator._closed_form import closed_form
from lqrjax.regulator._estimate import Plan, Reading, measured
from lqrjax.regulator._horizon import Horizon, sweep
from lqrjax.status import Status

GROWTH = 100.0  # an unstable mode that has grown this much has shown its weight in S, and has cost four digits
BASES = 4
TWINS_SAFETY = 2.0


def _doubled(horizon: Horizon, reading: Reading, turn: Square, P: Square, growth: Scalar) -> tuple[Plan, Square]:
    """Solve by doubling about `P`. Returns the plan and `S` at the start of the interval that was reached."""
    pieces, Ds = horizon.twins(P, horizon.span, turn, growth)
    Ms = jax.vmap(lambda piece, D: inverse(eye(P) + mm(piece.U, D)))(pieces, Ds)
    excesses, phis = jax.vmap(sweep)(pieces, Ms, Ds)
    whole, M = jax.tree.map(lambda twins: twins[0], (pieces, Ms))
    turned, unknown = horizon.turned(turn), jnp.full_like(horizon.span, jnp.inf)
    overflow = ~finite(whole.F, whole.V) & finite(turned.G)
    plan = Plan(jnp.bool_(False), turn, P, jnp.zeros_like(P), whole, M, unknown, unknown, unknown, overflow)
    return measured(turned, reading, plan, excesses, phis, TWINS_SAFETY), P + excesses[0]


def _best_doubling(horizon: Horizon, reading: Reading, closed: Plan) -> Plan:
    """The most accurate of the closed form and of doubling about several bases, in two frames.

    The base zero cancels nothing, but lets an unstable mode that Q does not weigh grow until the others are lost. A
    base that is close to S holds that mode down. So the tries are: zero; a probe from zero that stops at `GROWTH`, only
    to learn S; that S; and the S(t0) which that gave.

    The states as given keep the grading of a stiff plant. But if a direction that the inputs barely reach is not one of
    them, the rounding of G and U drowns it, so the same tries follow in the states of the controllability staircase.
    """
    stairs, _ = staircase(horizon.A, horizon.B)

    def attempt(state: tuple[Plan, Square, Code]) -> tuple[Plan, Square, Code]:
        best, S, k = state
        probe, turn = k % BASES == 1, jnp.where(k < BASES, eye(S), stairs)
        P = lax.stop_gradient(jnp.where(k % BASES <= 1, 0, S))
        plan, S = _doubled(horizon, reading, turn, P, jnp.where(probe, GROWTH, jnp.inf))
        overflow = jnp.where(k == 0, plan.overflow, best.overflow & (plan.overflow | (k != 2)))  # held down or not
        return select(~probe & (plan.demerit <= best.demerit), plan, best)._replace(overflow=overflow), S, k + 1

    start = (closed, jnp.zeros_like(horizon.A), jnp.int32(0))
    return repeat(attempt, start, lambda state: state[0].demerit > 1, 2 * BASES)[0][0]


def make_plan(
    horizon: Horizon, reading: Reading, refusal: Code, method: lyapunov.Method
) -> tuple[Plan, lyapunov.Factor, Code]:
    """The plan, a factorisation of the closed form's `Abar`, and the status."""
    closed, factor = closed_form(horizon, reading, method)
    doubtful = (refusal == Status.OK) & (closed.demerit > 1)
    plan = when(doubtful, lambda: _best_doubling(horizon, reading, closed), closed)
    failed = jnp.isinf(plan.demerit)
    status = first_failure(
        (refusal != Status.OK, refusal), (failed & plan.overflow, Status.OVERFLOW), (failed, Status.ILL_CONDITIONED)
    )
    return plan, factor, status
