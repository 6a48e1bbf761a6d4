"""Chooses how one finite-horizon problem is solved, solves it over the whole horizon, and estimates the error."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from lqrjax._core import (
    UNDECIDED,
    Code,
    Scalar,
    Square,
    Vector,
    compiled_for,
    eps,
    eye,
    finite,
    first_failure,
    in_pieces,
    inverse,
    is_definite,
    is_semidefinite,
    mm,
    norm,
    repeat,
    select,
    trusted,
    when,
)
from lqrjax.linalg import Interval, Method, VanLoan, balance, staircase, van_loan
from lqrjax.regulator._closed_form import closed_form
from lqrjax.regulator._discretise import held_plant, joint_weight
from lqrjax.regulator._estimate import Factorisation, Readout, measured
from lqrjax.regulator._horizon import Frame, Horizon, solve_twins, sweep
from lqrjax.regulator._problem import Problem, Weights, deviation, symmetrised
from lqrjax.regulator._sampled_horizon import AnyHorizon, count_samples, sampled_horizon
from lqrjax.status import Status

GROWTH = 100.0  # an unstable mode that has grown this much has shown its weight in S, and has cost four digits
BASES = 4
TWINS_SAFETY = 2.0


def _doubled(
    horizon: AnyHorizon, readout: Readout, turn: Square, P: Square, growth: Scalar
) -> tuple[Factorisation, Square]:
    """Solve by doubling about `P`. Returns the factorisation and `S` at the start of the interval that was reached."""
    pieces, Ds = solve_twins(horizon, P, horizon.span, turn, growth)
    Ms = jax.vmap(lambda piece, D: inverse(eye(P) + mm(piece.U, D)))(pieces, Ds)
    excesses, phis = jax.vmap(sweep)(pieces, Ms, Ds)
    whole, M = jax.tree.map(lambda twins: twins[0], (pieces, Ms))
    turned, unknown = horizon.turned(turn), jnp.full_like(horizon.span, jnp.inf)
    overflow = ~finite(whole.F, whole.V) & finite(turned.G)
    factors = Factorisation(
        jnp.bool_(False), Frame(readout.d, turn), P, jnp.zeros_like(P), whole, M, unknown, unknown, unknown, overflow
    )
    return measured(turned, readout, factors, excesses, phis, TWINS_SAFETY), P + excesses[0]


def _best_doubling(horizon: AnyHorizon, readout: Readout, closed: Factorisation) -> Factorisation:
    """The most accurate of the closed form and of doubling about several bases, in two frames.

    The base zero cancels nothing, but lets an unstable mode that Q does not weigh grow until the others are lost. A
    base that is close to S holds that mode down. So the tries are: zero; a probe from zero that stops at `GROWTH`, only
    to learn S; that S; and the S(t0) which that gave.

    The states as given keep the grading of a stiff plant. But if a direction that the inputs barely reach is not one of
    them, the rounding of G and U drowns it, so the same tries follow in the states of the controllability staircase.
    """
    stairs, reached = staircase(horizon.drift, horizon.B)
    # Rounding may couple an unreachable mode to the inputs and so hide its overflow. Their mean bounds the fastest.
    mean = (stairs * mm(horizon.drift, stairs) * ~reached).sum() / jnp.maximum((~reached).sum(), 1)
    e_folds = horizon.span * (jnp.log(jnp.abs(1 + mean)) if horizon.discrete else mean)
    runs_away = lax.stop_gradient(e_folds) > jnp.log(jnp.finfo(mean.dtype).max)

    def attempt(state: tuple[Factorisation, Square, Code]) -> tuple[Factorisation, Square, Code]:
        best, S, k = state
        probe, turn = k % BASES == 1, jnp.where(k < BASES, eye(S), stairs)
        P = lax.stop_gradient(jnp.where(k % BASES <= 1, 0, S))
        factors, S = _doubled(horizon, readout, turn, P, jnp.where(probe, GROWTH, jnp.inf))
        # An S that is finite but past all the digits of P is such a coupling too.
        held_down = (k == 2) & ~factors.overflow & (eps(S) * norm(S) < norm(P))
        overflow = runs_away | jnp.where(k == 0, factors.overflow, best.overflow & ~held_down)
        return (
            select(~probe & (factors.error_ratio <= best.error_ratio), factors, best)._replace(overflow=overflow),
            S,
            k + 1,
        )

    start = (closed, jnp.zeros_like(horizon.A), jnp.int32(0))
    return repeat(attempt, start, lambda state: state[0].error_ratio > 1, 2 * BASES)[0][0]


def refusal(problem: Problem, weights: Weights) -> Code:
    """The status of the checks on the inputs. The weights are symmetric."""
    semidefinite = jax.vmap(is_semidefinite)(jnp.stack([weights.Q, weights.Sf])).all()
    return first_failure(
        (~finite(*jax.tree.leaves((problem, weights))), Status.NON_FINITE_INPUT),
        (~(semidefinite & is_definite(weights.R)), Status.NOT_DEFINITE),
        (problem.tf <= problem.t0 if problem.sample_time is None else ~count_samples(problem)[1], Status.BAD_HORIZON),
        *(
            []
            if problem.target is None
            else [(jnp.isnan(lax.stop_gradient(problem).u_target).any(), Status.NO_STEADY_STATE)]
        ),
    )


def one_sample(problem: Problem, weights: Weights) -> tuple[Square, Square, Any]:
    """The arguments of `van_loan` for one sample of a continuous plant."""
    return held_plant(problem.A, problem.B), joint_weight(weights.Q, weights.R), problem.sample_time


def horizon_of(problem: Problem, weights: Weights, R_inv: Any, held: VanLoan | None) -> AnyHorizon:
    if problem.sample_time is not None:
        return sampled_horizon(problem, weights, held)
    return Horizon(problem.A, problem.B, R_inv, weights.Q, weights.Sf, problem.tf - problem.t0)


def over_horizon(
    whole: Interval, M: Square, Sf: Square, P: Square, z0: Vector
) -> tuple[Square, Square, Scalar, Vector]:
    """`S(t0)`, `phi(tf, t0)`, the cost of Eq. 15, and the final state."""
    excess, phi = sweep(whole, M, Sf - P)
    return P + excess, phi, 0.5 * (z0 * mm(P + excess, z0)).sum(), mm(phi, z0)


@compiled_for(2, 4)
def factorise_horizon(
    problem: Problem, weights: Weights, method: Method, y_floor: Any, thorough: bool
) -> Factorisation:
    """Run the iterations for one problem whose shapes have been checked. A tuner passes its tolerance as `y_floor`.

    Unless it is `thorough`, a problem that needs doubling is left UNDECIDED.
    """
    weights = symmetrised(weights)
    refused, x0 = refusal(problem, weights), deviation(problem)
    R_inv = inverse(weights.R) if problem.sample_time is None else None
    held = None if R_inv is not None or problem.discrete else van_loan(*one_sample(problem, weights))
    given = horizon_of(problem, weights, R_inv, held)
    d = balance(given.drift, given.G, given.Q, given.slowest_rate)
    horizon = given.scaled(d)
    to_state, to_control = horizon.final_outputs
    readout = Readout(d, x0 / d, jnp.vstack([d[:, None] * to_state, to_control]), y_floor)

    closed, solver = closed_form(horizon, readout, method)
    doubtful = (refused == Status.OK) & (closed.error_ratio > 1)
    found = when(doubtful, lambda: _best_doubling(horizon, readout, closed), closed) if thorough else closed

    frame, failed = lax.stop_gradient(found.frame), jnp.isinf(found.error_ratio)
    turned = horizon.turned(frame.turn)
    S0, _, cost, z_f = over_horizon(found.whole, found.M, turned.terminal, found.base, frame.working(x0))
    error = found.error + eps(d) * turned.control_condition(weights.R, S0)  # a nearly singular R spoils G itself
    status = first_failure(
        (refused != Status.OK, refused),
        (doubtful & (not thorough), UNDECIDED),
        (failed & (found.overflow | (held is not None and ~finite(given.Q))), Status.OVERFLOW),
        (failed | (error > trusted(d)), Status.ILL_CONDITIONED),
        (~finite(cost, mm(readout.matrix, z_f)), Status.OVERFLOW),
    )
    return found._replace(frame=frame, error=error, lyapunov=solver, R_inv=R_inv, held=held, status=status)


def factorise_frozen(
    problem: Problem, weights: Weights, method: Method, y_floor: Any = jnp.inf, thorough: bool = True
) -> Factorisation:
    """`factorise_horizon`, hidden from JAX's derivatives, and in pieces under a large `vmap`."""
    inputs = jax.lax.stop_gradient((problem, weights, jnp.asarray(y_floor, problem.A.dtype)))
    return in_pieces(
        lambda problem, weights, floor: factorise_horizon(problem, weights, method, floor, thorough),
        len(problem.A),
        *inputs,
    )
