"""Chooses how one finite-horizon problem is solved, solves it over the whole horizon, and estimates the error."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from lqrjax.linalg import _lyapunov as lyapunov
from lqrjax.linalg._balance import congruent, similar
from lqrjax.linalg._doubling import Interval, cayley_level, steady_state
from lqrjax.linalg._expm import exponential
from lqrjax.linalg._flow import first_failure, repeat, select, when
from lqrjax.linalg._kernels import (
    Code,
    Flag,
    Matrix,
    Scalar,
    Square,
    Vector,
    by_precision,
    eps,
    eye,
    finite,
    inverse,
    mass,
    mm,
    norm,
    ratio,
    sym,
    trusted,
)
from lqrjax.linalg._reachable import staircase
from lqrjax.linalg._riccati import newton_step
from lqrjax.regulator._horizon import Frame, Horizon, closed_interval, spread, sweep
from lqrjax.status import Status

GROWTH = 100.0  # an unstable mode that has grown this much has shown its weight in S, and has cost four digits
BASES = 4
NO_DIGITS = 0.01  # a relative error beyond this is outside the reach of first-order estimates
Y_ACCURACY = 1e-3  # enough to tell whether a tuner's goal is met
NEGLIGIBLE = 1e-12  # the error of a transition matrix smaller than this is judged against this


def good_enough(like: Square) -> float:
    """An estimated error at which the search for a better method stops."""
    return by_precision(like, double=3e-10, single=2e-4)


class Reading(NamedTuple):
    """What is read off the transition matrix: the scales `d`, and `y_f = readout phi z0`."""

    d: Vector
    z0: Vector
    readout: Matrix
    y_floor: Scalar  # a smaller y_f need only be known to be this small


class Plan(NamedTuple):
    closed_form: Flag
    turn: Square  # of the balanced states; the four fields below are in the turned ones
    base: Square
    gramian: Square  # Winf, of the closed form only
    whole: Interval
    M: Square  # (I + U D)^-1 over the whole horizon
    error: Scalar  # relative, of S(t0) and phi(tf, t0)
    y_error: Scalar  # absolute, of y_f
    demerit: Scalar  # both errors over what is good enough; at most 1 ends the search
    overflow: Flag


def _demerit(error: Scalar, y_error: Scalar, y_f: Vector, reading: Reading) -> Scalar:
    y_share = ratio(y_error, Y_ACCURACY * jnp.maximum(mass(y_f), reading.y_floor))
    return jnp.where(
        error <= trusted(error) / 4, jnp.fmax(error / good_enough(error), jnp.minimum(y_share, 10)), jnp.inf
    )


def _closed_form(horizon: Horizon, reading: Reading, method: lyapunov.Method) -> tuple[Plan, lyapunov.Factor]:
    (A, _, _, Q, Sf, span), G, d = horizon, horizon.G, reading.d
    start, _ = steady_state(cayley_level(A, G, Q), eps(A))
    closed_loop, _, residual = horizon.about(start)
    Sss, correction, _, _ = newton_step(start, closed_loop, residual, method, discrete=False)  # Eq. 8
    Abar = A - mm(G, Sss)
    factor = lyapunov.factorise(Abar, Abar, method, stable=True)
    gramian, stable, doublings = lyapunov.solve_stable(Abar, factor, G, transpose=False, tolerance=eps(A) / 16)
    gramian = sym(gramian)  # Eq. 11, with Winf = -Zss
    E, non_normality = exponential(Abar * span)
    whole, D = closed_interval(E, gramian), Sf - Sss
    M = inverse(eye(A) + mm(whole.U, D))
    excess, phi = sweep(whole, M, D)
    S = Sss + excess

    # First-order bounds, meant to be pessimistic: a false alarm only costs the doubling.
    size = mass(E)  # may be too small to square
    Sss_error = eps(A) * norm(Sss) + norm(correction)
    E_error = (eps(A) * (norm(A) + norm(Abar)) + norm(G) * Sss_error) * span * non_normality + eps(A)
    slowness = jnp.exp2(jnp.maximum(doublings - 5, 0).astype(A.dtype))  # the condition of the Lyapunov equation
    D_error = Sss_error + norm(D) * (eps(A) * slowness + E_error * size**2)
    cancellation = jnp.maximum(norm(M), 1) * norm(gramian) * D_error
    phi_error = cancellation * mass(phi) + norm(M) * size * E_error
    S_error = Sss_error + 2 * size * norm(D) * phi_error
    # In the user's units an error may land on whichever entry the scales magnify most.
    errors = [
        cancellation,
        ratio(S_error, mass(S)),
        ratio(S_error / d.min() ** 2, mass(congruent(S, 1 / d))),
        ratio(norm(G) * S_error, norm(Abar)),
        phi_error * (d.max() / d.min()) / jnp.maximum(mass(similar(phi, 1 / d)), NEGLIGIBLE),
    ]
    error = jnp.where(stable & finite(*errors), jnp.stack(errors).max(), jnp.inf)
    y_error = norm(reading.readout) * phi_error * norm(reading.z0)
    demerit = _demerit(error, y_error, mm(reading.readout, mm(phi, reading.z0)), reading)
    return Plan(jnp.bool_(True), eye(A), Sss, gramian, whole, M, error, y_error, demerit, jnp.bool_(False)), factor


def _doubled(horizon: Horizon, reading: Reading, turn: Square, P: Square, growth: Scalar) -> tuple[Plan, Square]:
    """Solve by doubling about `P`. Returns the plan and `S` at the start of the interval that was reached."""
    d, z0, readout, _ = reading
    frame, blur = Frame(d, turn), Frame(d, jnp.abs(turn))  # the second carries bounds, entry by entry
    pieces, Ds = horizon.twins(P, horizon.span, turn, growth)
    Ms = jax.vmap(lambda piece, D: inverse(eye(P) + mm(piece.U, D)))(pieces, Ds)
    excesses, phis = jax.vmap(sweep)(pieces, Ms, Ds)
    whole, M, S, phi = jax.tree.map(lambda twins: twins[0], (pieces, Ms, P + excesses, phis))

    # Twins can lose a small mode in the last solve in just the same way, so that step has a bound as well.
    lost = eps(P) * mm(jnp.abs(M), mm(jnp.abs(whole.U), jnp.abs(Ds[0]) + jnp.abs(P), jnp.abs(phi)) + jnp.abs(whole.F))
    S_error, phi_error = spread(excesses) + eps(P) * jnp.abs(S) + eps(P) * jnp.abs(P), spread(phis) + lost / 8
    # A phi without one right digit may be far too small, so it cannot pass as negligible on its own word.
    phi_error = jnp.where(mass(phi_error) > NO_DIGITS * mass(phi), phi_error / eps(P), phi_error)
    G = horizon.turned(turn).G
    gain_error = spread(jax.vmap(lambda excess: mm(G, excess))(excesses))  # it can cancel where S is right
    errors = [
        ratio(mass(S_error), mass(S)),
        ratio(mass(blur.form(S_error)), mass(frame.form(S))),
        mass(blur.map(phi_error)) / jnp.maximum(mass(frame.map(phi)), NEGLIGIBLE),
        mass(gain_error) / (mass(horizon.A) + mass(mm(G, S)) + 1 / horizon.span),
    ]
    error = jnp.where(finite(*errors), 2 * jnp.stack(errors).max(), jnp.inf)  # twins are samples, not a bound
    z0, readout = mm(turn.T, z0), mm(readout, turn)
    y_fs = jax.vmap(lambda phi: mm(readout, mm(phi, z0)))(phis)
    y_error = 2 * mass(spread(y_fs)) + eps(P) * mass(mm(jnp.abs(readout), mm(jnp.abs(phi), jnp.abs(z0))))
    overflow = ~finite(whole.F, whole.V) & finite(G)
    demerit = _demerit(error, y_error, y_fs[0], reading)
    return Plan(jnp.bool_(False), turn, P, jnp.zeros_like(P), whole, M, error, y_error, demerit, overflow), S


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
    closed, factor = _closed_form(horizon, reading, method)
    doubtful = (refusal == Status.OK) & (closed.demerit > 1)
    plan = when(doubtful, lambda: _best_doubling(horizon, reading, closed), closed)
    failed = jnp.isinf(plan.demerit)
    status = first_failure(
        (refusal != Status.OK, refusal), (failed & plan.overflow, Status.OVERFLOW), (failed, Status.ILL_CONDITIONED)
    )
    return plan, factor, status
