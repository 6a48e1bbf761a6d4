"""What the iterations find for a finite-horizon problem, and how its error is judged."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from lqrjax._core import Flag, Matrix, Scalar, Square, Vector, by_precision, eps, finite, l1_norm, mm, ratio, trusted
from lqrjax.linalg import Interval
from lqrjax.regulator._horizon import Frame, spread
from lqrjax.regulator._sampled_horizon import AnyHorizon

NO_DIGITS = 0.01  # a relative error beyond this is outside the reach of first-order estimates
Y_ACCURACY = 1e-3  # enough to tell whether a tuner's goal is met
LARGE = 64  # states; rounding grows with the size, so past this a larger error is no sign of a hard problem
NEGLIGIBLE = 1e-12  # the error of a transition matrix smaller than this is judged against this


class Readout(NamedTuple):
    """What is read off the transition matrix: the scales `d`, and `y_f = matrix phi z0`."""

    d: Vector
    z0: Vector
    matrix: Matrix
    y_floor: Scalar  # a smaller y_f need only be known to be this small; infinite unless a tuner asks

    @property
    def good_enough(self) -> Scalar:
        """An estimated error at which the search for a better method stops. A tuner's trial needs fewer digits."""
        growth = min(max(len(self.d) / LARGE, 1), 16)
        usual, trial = (by_precision(self.d, double=double, single=2e-4) for double in (3e-10 * growth, 2e-7))
        return jnp.where(jnp.isinf(self.y_floor), usual, trial).astype(self.d.dtype)


class Factorisation(NamedTuple):
    """All that the iterations find, by either method: enough to build an `Extremal` in a few products."""

    closed_form: Flag
    frame: Frame  # the four matrices below are in its states
    base: Square
    gramian: Square  # Winf, of the closed form only
    whole: Interval
    M: Square  # (I + U D)^-1 over the whole horizon
    error: Scalar  # relative, of S(t0) and phi(tf, t0)
    y_error: Scalar  # absolute, of y_f
    error_ratio: Scalar  # both errors over what is good enough; at most 1 ends the search for a method
    overflow: Flag
    # These do not depend on the method, and are filled in once it is chosen.
    lyapunov: Any = None  # a `Factor` of the closed form's Abar
    R_inv: Any = None  # in continuous time
    held: Any = None  # the `VanLoan` of one sample of a continuous plant
    status: Any = None


def error_ratio_of(error: Scalar, y_error: Scalar, y_f: Vector, readout: Readout) -> Scalar:
    y_share = ratio(y_error, Y_ACCURACY * jnp.maximum(l1_norm(y_f), readout.y_floor))
    return jnp.where(
        error <= trusted(error) / 4, jnp.fmax(error / readout.good_enough, jnp.minimum(y_share, 10)), jnp.inf
    )


def measured(
    horizon: AnyHorizon, readout: Readout, factors: Factorisation, excesses: Array, phis: Array, safety: float
) -> Factorisation:
    """The factorisation with the errors that its twins show. `horizon` is in its frame.

    `excesses` and `phis` are `S(t0) - base` and `phi(tf, t0)`: its own, then each twin's.
    """
    (d, z0, matrix, _), turn, P, whole, M = readout, factors.frame.turn, factors.base, factors.whole, factors.M
    frame, blur = Frame(d, turn), Frame(d, jnp.abs(turn))  # the second carries bounds, entry by entry
    S, phi = P + excesses[0], phis[0]

    # Twins can lose a small mode in the last solve in just the same way, so that step has a bound as well.
    terminal = jnp.abs(horizon.terminal - P) + jnp.abs(P)
    lost = eps(P) * mm(jnp.abs(M), mm(jnp.abs(whole.U), terminal, jnp.abs(phi)) + jnp.abs(whole.F))
    S_error, phi_error = spread(excesses) + eps(P) * jnp.abs(S) + eps(P) * jnp.abs(P), spread(phis) + lost / 8
    # A phi without one right digit may be far too small, so it cannot pass as negligible on its own word.
    phi_error = jnp.where(l1_norm(phi_error) > NO_DIGITS * l1_norm(phi), phi_error / eps(P), phi_error)
    G = horizon.G_about(S)
    gain_error = spread(jax.vmap(lambda excess: mm(G, excess))(excesses))  # it can cancel where S is right
    errors = [
        ratio(l1_norm(S_error), l1_norm(S)),
        ratio(l1_norm(blur.form(S_error)), l1_norm(frame.form(S))),
        l1_norm(blur.map(phi_error)) / jnp.maximum(l1_norm(frame.map(phi)), NEGLIGIBLE),
        l1_norm(gain_error) / (l1_norm(horizon.drift) + l1_norm(mm(G, S)) + horizon.slowest_rate),
    ]
    error = jnp.where(finite(*errors), safety * jnp.stack(errors).max(), jnp.inf)  # twins are samples, not a bound
    z0, matrix = mm(turn.T, z0), mm(matrix, turn)
    y_fs = jax.vmap(lambda phi: mm(matrix, mm(phi, z0)))(phis)
    y_error = safety * l1_norm(spread(y_fs)) + eps(P) * l1_norm(mm(jnp.abs(matrix), mm(jnp.abs(phi), jnp.abs(z0))))
    return factors._replace(error=error, y_error=y_error, error_ratio=error_ratio_of(error, y_error, y_fs[0], readout))
