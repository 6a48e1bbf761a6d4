"""What a way of solving a finite-horizon problem gives, and how its error is judged."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from lqrjax.linalg._doubling import Interval
from lqrjax.linalg._kernels import (
    Flag,
    Matrix,
    Scalar,
    Square,
    Vector,
    by_precision,
    eps,
    finite,
    mass,
    mm,
    ratio,
    trusted,
)
from lqrjax.regulator._horizon import Frame, Horizon, spread

NO_DIGITS = 0.01  # a relative error beyond this is outside the reach of first-order estimates
Y_ACCURACY = 1e-3  # enough to tell whether a tuner's goal is met
LARGE = 64  # states; rounding grows with the size, so past this a larger error is no sign of a hard problem
NEGLIGIBLE = 1e-12  # the error of a transition matrix smaller than this is judged against this


class Reading(NamedTuple):
    """What is read off the transition matrix: the scales `d`, and `y_f = readout phi z0`."""

    d: Vector
    z0: Vector
    readout: Matrix
    y_floor: Scalar  # a smaller y_f need only be known to be this small; infinite unless a tuner asks

    @property
    def good_enough(self) -> Scalar:
        """An estimated error at which the search for a better method stops. A tuner's trial needs fewer digits."""
        growth = min(max(len(self.d) / LARGE, 1), 16)
        usual, trial = (by_precision(self.d, double=double, single=2e-4) for double in (3e-10 * growth, 2e-7))
        return jnp.where(jnp.isinf(self.y_floor), usual, trial).astype(self.d.dtype)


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


def demerit_of(error: Scalar, y_error: Scalar, y_f: Vector, reading: Reading) -> Scalar:
    y_share = ratio(y_error, Y_ACCURACY * jnp.maximum(mass(y_f), reading.y_floor))
    return jnp.where(
        error <= trusted(error) / 4, jnp.fmax(error / reading.good_enough, jnp.minimum(y_share, 10)), jnp.inf
    )


def measured(horizon: Horizon, reading: Reading, plan: Plan, excesses: Array, phis: Array, safety: float) -> Plan:
    """The plan with the errors that its twins show. `horizon` is in the plan's frame.

    `excesses` and `phis` are `S(t0) - base` and `phi(tf, t0)`: the plan's own, then each twin's.
    """
    (d, z0, readout, _), turn, P, whole, M = reading, plan.turn, plan.base, plan.whole, plan.M
    frame, blur = Frame(d, turn), Frame(d, jnp.abs(turn))  # the second carries bounds, entry by entry
    S, phi = P + excesses[0], phis[0]

    # Twins can lose a small mode in the last solve in just the same way, so that step has a bound as well.
    terminal = jnp.abs(horizon.Sf - P) + jnp.abs(P)
    lost = eps(P) * mm(jnp.abs(M), mm(jnp.abs(whole.U), terminal, jnp.abs(phi)) + jnp.abs(whole.F))
    S_error, phi_error = spread(excesses) + eps(P) * jnp.abs(S) + eps(P) * jnp.abs(P), spread(phis) + lost / 8
    # A phi without one right digit may be far too small, so it cannot pass as negligible on its own word.
    phi_error = jnp.where(mass(phi_error) > NO_DIGITS * mass(phi), phi_error / eps(P), phi_error)
    G = horizon.G
    gain_error = spread(jax.vmap(lambda excess: mm(G, excess))(excesses))  # it can cancel where S is right
    errors = [
        ratio(mass(S_error), mass(S)),
        ratio(mass(blur.form(S_error)), mass(frame.form(S))),
        mass(blur.map(phi_error)) / jnp.maximum(mass(frame.map(phi)), NEGLIGIBLE),
        mass(gain_error) / (mass(horizon.A) + mass(mm(G, S)) + 1 / horizon.span),
    ]
    error = jnp.where(finite(*errors), safety * jnp.stack(errors).max(), jnp.inf)  # twins are samples, not a bound
    z0, readout = mm(turn.T, z0), mm(readout, turn)
    y_fs = jax.vmap(lambda phi: mm(readout, mm(phi, z0)))(phis)
    y_error = safety * mass(spread(y_fs)) + eps(P) * mass(mm(jnp.abs(readout), mm(jnp.abs(phi), jnp.abs(z0))))
    return plan._replace(error=error, y_error=y_error, demerit=demerit_of(error, y_error, y_fs[0], reading))
