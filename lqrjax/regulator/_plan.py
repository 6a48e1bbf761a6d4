"""Chooses how one finite-horizon problem is solved, solves it over the whole horizon, and estimates the error.

Both methods write the costate as `lam = P x + mu` for a constant base `P`. That turns the problem into one for
`A - G P`, with the Riccati residual of `P` in place of `Q` and `D = Sf - P` in place of `Sf`. For an interval
`(F, U, V)` of that problem which ends at `tf`,

    phi = (I + U D)^-1 F,        S = P + V + F' D phi.

The paper's closed form is the base `P = Sss`: then `F = exp(Abar s)`, `U = Winf - F Winf F'` and `V = 0`, which is
Eqs. 7, 10 and 14 with decaying exponentials only. Any other base takes interval doubling.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from lqrjax.linalg import _lyapunov as lyapunov
from lqrjax.linalg._balance import congruent, similar
from lqrjax.linalg._doubling import Interval, cayley_level, interval, steady_state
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
    signs,
    sym,
    trusted,
)
from lqrjax.linalg._riccati import newton_step
from lqrjax.status import Status

GROWTH = 100.0  # an unstable mode that has grown this much has shown its weight in S, and has cost four digits
TRIES = 5
NO_DIGITS = 0.01  # a relative error beyond this is outside the reach of first-order estimates
TWINS = 2  # one alone agrees by luck too often
Y_ACCURACY = 1e-3  # enough to tell whether a tuner's goal is met
NEGLIGIBLE = 1e-12  # the error of a transition matrix smaller than this is judged against this


def good_enough(like: Square) -> float:
    """An estimated error at which the search for a better method stops."""
    return by_precision(like, double=3e-10, single=2e-4)


class Horizon(NamedTuple):
    """A problem in balanced states `z = x / d`, with `G = B R^-1 B'`."""

    A: Square
    G: Square
    Q: Square
    Sf: Square
    span: Scalar

    def about(self, P: Square) -> tuple[Square, Square]:
        """`A - G P`, and the Riccati residual of `P`."""
        closed_loop = self.A - mm(self.G, P)
        return closed_loop, self.Q + sym(mm(P, self.A + closed_loop))

    def twins(self, P: Square, span: Scalar, growth: Scalar | None = None) -> tuple[Interval, Square]:
        """An interval about `P` by doubling, and `D`, each stacked with those of its twins on a leading axis.

        No cheap bound is sharp on the problems that need doubling, so their error is measured. A twin is the problem
        disturbed at the level of rounding, and solved from a shorter first step: it shares no rounding error.
        """

        def run(twin: Scalar) -> tuple[Interval, Square]:
            noise = 1 + jnp.where(twin == 0, 0, eps(P) * signs(P, twin))
            near = Horizon(self.A * noise, self.G * noise, self.Q * noise[::-1, ::-1], self.Sf * noise, span)
            closed_loop, residual = near.about(P)
            return interval(closed_loop, near.G, residual, span, spare=2**twin, growth=growth), near.Sf - P

        return jax.vmap(run)(jnp.arange(1 + TWINS, dtype=P.dtype))


def spread(twins: Array) -> Array:
    """How far the twins are from the answer itself, entry by entry."""
    return jnp.abs(twins[1:] - twins[0]).max(axis=0)


class Reading(NamedTuple):
    """What is read off the transition matrix: the scales `d`, and `y_f = readout phi z0`."""

    d: Vector
    z0: Vector
    readout: Matrix
    y_floor: Scalar  # a smaller y_f need only be known to be this small


class Plan(NamedTuple):
    closed_form: Flag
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


def closed_interval(E: Square, gramian: Square) -> Interval:
    """The interval of the closed form, from `E = exp(Abar s)`."""
    return Interval(E, gramian - sym(mm(E, gramian, E.T)), jnp.zeros_like(E))


def sweep(piece: Interval, M: Square, D: Square) -> tuple[Square, Square]:
    """`S - P` at the start of an interval, and its transition matrix, given `D = S - P` at its end."""
    phi = mm(M, piece.F)
    return piece.V + sym(mm(piece.F.T, mm(D, phi))), phi


def _closed_form(horizon: Horizon, reading: Reading, method: lyapunov.Method) -> tuple[Plan, lyapunov.Factor]:
    (A, G, Q, Sf, span), d = horizon, reading.d
    start, _ = steady_state(cayley_level(A, G, Q), eps(A))
    Sss, correction, _, _ = newton_step(start, *horizon.about(start), method, discrete=False)  # Eq. 8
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
    return Plan(jnp.bool_(True), Sss, gramian, whole, M, error, y_error, demerit, jnp.bool_(False)), factor


def _doubled(horizon: Horizon, reading: Reading, P: Square, growth: Scalar) -> tuple[Plan, Square]:
    """Solve by doubling about `P`. Returns the plan and `S` at the start of the interval that was reached."""
    d, z0, readout, _ = reading
    pieces, Ds = horizon.twins(P, horizon.span, growth)
    Ms = jax.vmap(lambda piece, D: inverse(eye(P) + mm(piece.U, D)))(pieces, Ds)
    excesses, phis = jax.vmap(sweep)(pieces, Ms, Ds)
    whole, M, S, phi = jax.tree.map(lambda twins: twins[0], (pieces, Ms, P + excesses, phis))

    # Twins can lose a small mode in the last solve in just the same way, so that step has a bound as well.
    lost = eps(P) * mm(jnp.abs(M), mm(jnp.abs(whole.U), jnp.abs(Ds[0]) + jnp.abs(P), jnp.abs(phi)) + jnp.abs(whole.F))
    S_error, phi_error = spread(excesses) + eps(P) * jnp.abs(P), spread(phis) + lost / 8
    # A phi without one right digit may be far too small, so it cannot pass as negligible on its own word.
    phi_error = jnp.where(mass(phi_error) > NO_DIGITS * mass(phi), phi_error / eps(P), phi_error)
    gain_error = spread(jax.vmap(lambda excess: mm(horizon.G, excess))(excesses))  # it can cancel where S is right
    errors = [
        ratio(mass(S_error), mass(S)),
        ratio(mass(congruent(S_error, 1 / d)), mass(congruent(S, 1 / d))),
        mass(similar(phi_error, 1 / d)) / jnp.maximum(mass(similar(phi, 1 / d)), NEGLIGIBLE),
        mass(gain_error) / (mass(horizon.A) + mass(mm(horizon.G, S)) + 1 / horizon.span),
    ]
    error = jnp.where(finite(*errors), 2 * jnp.stack(errors).max(), jnp.inf)  # twins are samples, not a bound
    y_fs = jax.vmap(lambda phi: mm(readout, mm(phi, z0)))(phis)
    y_error = 2 * mass(spread(y_fs)) + eps(P) * mass(mm(jnp.abs(readout), mm(jnp.abs(phi), jnp.abs(z0))))
    overflow = ~finite(whole.F, whole.V) & finite(horizon.G)
    demerit = _demerit(error, y_error, y_fs[0], reading)
    return Plan(jnp.bool_(False), P, jnp.zeros_like(P), whole, M, error, y_error, demerit, overflow), S


def _best_doubling(horizon: Horizon, reading: Reading, closed: Plan) -> Plan:
    """The most accurate of the closed form and of doubling about several bases.

    The base zero cancels nothing, but lets an unstable mode that Q does not weigh grow until the others are lost. A
    base that is close to S holds that mode down. So the tries are: zero; a probe from zero that stops at `GROWTH`, only
    to learn S; that S; the S(t0) which that gave; and Sf.
    """

    def attempt(state: tuple[Plan, Square, Code]) -> tuple[Plan, Square, Code]:
        best, S, k = state
        probe = k == 1
        P = lax.stop_gradient(jnp.where(k <= 1, 0, jnp.where(k == TRIES - 1, horizon.Sf, S)))
        plan, S = _doubled(horizon, reading, P, jnp.where(probe, GROWTH, jnp.inf))
        overflow = jnp.where(k == 0, plan.overflow, best.overflow & (plan.overflow | (k != 2)))  # held down or not
        return select(~probe & (plan.demerit <= best.demerit), plan, best)._replace(overflow=overflow), S, k + 1

    start = (closed, jnp.zeros_like(horizon.A), jnp.int32(0))
    return repeat(attempt, start, lambda state: state[0].demerit > 1, TRIES)[0][0]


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
