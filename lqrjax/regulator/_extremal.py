"""The optimal trajectory of one problem at any time, by whichever method was chosen for it, with derivatives."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from lqrjax._core import (
    Autodiff,
    Code,
    Flag,
    Matrix,
    Scalar,
    Square,
    Vector,
    exportable,
    eye,
    frozen,
    invert,
    l1_norm,
    mm,
    norm,
    select,
    trusted,
    when,
    with_value,
)
from lqrjax.linalg import Interval, balanced_expm, hamiltonian
from lqrjax.regulator._horizon import Frame, closed_interval, solve_twins, spread, sweep


class Instant(NamedTuple):
    """The solution at one time. `S`, `K`, `phi` and `z` are in working states."""

    S: Square
    K: Matrix
    phi: Square  # from t0
    z: Vector  # the state that `S` weighs
    y: Vector  # [x, u] in the user's units (Eq. 16)
    sound: Flag  # whether these are accurate; the closed form has been checked for every time at once


@exportable
class Extremal(eqx.Module):
    """The optimal trajectory, in the frame and about the base `P` of its factorisation.

    After a failure its numbers are meaningless, until they have been through `guard_outputs`.
    """

    frame: Frame
    z0: Vector
    horizon: Any  # a `Horizon`, or in a subclass a `SampledHorizon`
    base: Square
    gramian: Square
    closed_form: Flag
    doubling: Flag  # neither holds after a failure
    t0: Scalar
    tf: Scalar
    y_target: Vector | None  # [target, u_target]
    error: Scalar  # estimated, relative
    y_error: Scalar  # estimated, absolute
    nan_path: Scalar
    status: Code
    autodiff: Autodiff = eqx.field(static=True)
    thorough: bool = eqx.field(static=True)  # if not, doubling is known not to be in use, and is left out
    # Over the whole horizon. `assemble` computes these from the fields above.
    S0: Any = None
    phi: Any = None
    cost: Any = None
    y_f: Any = None

    def interval(self, span: Scalar, known: Interval, whole: bool = False) -> Interval:
        """The interval of length `span`, with derivatives. `known` is its value by doubling; if `whole`, by either."""
        about = self.horizon.about(self.base)
        # Each method sees harmless inputs where the other is in use, so that no NaN crosses over in reverse mode.
        E = jnp.where(self.closed_form, known.F, 0) if whole else None
        E = self.horizon.attach_flow(about[0], span, self.closed_form, self.autodiff, E)
        if not self.thorough:
            return closed_interval(E, self.gramian)
        doubled = self.horizon.attach_doubled(about, span, self.doubling, self.autodiff, known)
        return select(self.closed_form, closed_interval(E, self.gramian), doubled)

    def _chain(self, pieces: Interval, D: Square, autodiff: Autodiff) -> tuple[Square, Square]:
        """`S - P` one interval before the end, and the transition matrix (Eq. 14) over the earliest of one or two."""
        last = jax.tree.map(lambda stack: stack[-1], pieces)
        excess, phi = sweep(last, invert(eye(D) + mm(last.U, D), autodiff), D)
        if pieces.F.shape[0] == 2:
            phi = mm(invert(eye(D) + mm(pieces.U[0], excess), autodiff), pieces.F[0])
        return excess, phi

    def at(self, to_go: Scalar, span: Scalar | None = None) -> tuple[Square, Square, Flag]:
        """`S` at `to_go` before the end, the transition matrix over the `span` before, and whether both are sound."""
        spans, Sf = jnp.stack([to_go] if span is None else [span, to_go]), self.horizon.terminal
        blur = self.frame._replace(turn=jnp.abs(self.frame.turn))

        def measure() -> tuple[Interval, Flag]:
            horizon, P, lengths = frozen((self.horizon, self.base, spans), self.autodiff)
            pieces, Ds = jax.vmap(lambda length: solve_twins(horizon, P, length), out_axes=(1, None))(lengths)
            excesses, phis = jax.vmap(lambda piece, D: self._chain(piece, D, "unrolled"))(pieces, Ds)
            # Near tf a zero Sf makes S small, and its error is judged against what Q adds in one time constant.
            usual = jnp.abs(P + excesses[0]) + jnp.abs(horizon.Q) / (norm(horizon.about(P)[0]) + horizon.slowest_rate)
            sound = l1_norm(blur.form(spread(excesses))) <= trusted(P) / 2 * l1_norm(blur.form(usual))
            sound |= to_go == 0
            if span is not None:
                size = jnp.maximum(l1_norm(self.frame.map(phis[0])), trusted(P))
                sound &= l1_norm(blur.map(spread(phis))) <= trusted(P) / 2 * size
            return jax.tree.map(lambda twins: twins[0], pieces), sound

        nothing = Interval(*[jnp.zeros((spans.size, *Sf.shape), Sf.dtype)] * 3)
        unused = nothing, jnp.bool_(True)
        known, sound = when(self.doubling, measure, unused) if self.thorough else unused
        excess, phi = self._chain(jax.vmap(self.interval)(spans, known), Sf - self.base, self.autodiff)
        S = self.base + excess  # Eq. 7
        near, series = frozen(self.horizon, "reverse").near_end(jax.lax.stop_gradient(to_go))
        return with_value(S, jnp.where(near, series, S)), phi, sound

    def _backwards(self, span: Scalar, S: Square) -> Square:
        """The transition matrix back over `span`, from where the Riccati matrix is `S`.

        Inverting the forward matrix would lose the modes that have decayed, which are the largest ones here.
        """
        n = S.shape[0]
        flow = balanced_expm(-span * hamiltonian(*self.horizon.about(self.base)), self.autodiff)
        return flow[:n, :n] + mm(flow[:n, n:], S - self.base)

    def outputs(self, z: Vector, u: Vector) -> Vector:
        """`y = [x, u]` (Eq. 16) in the user's units, from the deviations."""
        y = jnp.concatenate([self.frame.state(z), u])
        return y if self.y_target is None else y + self.y_target

    def final(self, z: Vector) -> Vector:
        """`y_f`, from the state at the end of the span."""
        return jnp.concatenate([self.frame.state(z), -mm(self.horizon.steer, mm(self.horizon.Sf, z))])

    def first_gain(self) -> Matrix:
        return mm(self.horizon.steer, self.S0)

    def first_control(self) -> Vector:
        """The deviation of `u(t0)`."""
        return -mm(self.first_gain(), self.z0)

    # Each time is given both as what is left and as what has passed, since either may be tiny beside the horizon.

    def gains(self, to_go: Scalar, elapsed: Scalar) -> tuple[Square, Matrix, Flag]:
        """`S` and `K`, and whether they are sound."""
        S, _, sound = self.at(to_go)
        return S, mm(self.horizon.steer, S), sound

    def instant(self, to_go: Scalar, elapsed: Scalar) -> Instant:
        S, phi, sound = self.at(to_go, elapsed)
        z = mm(phi, self.z0)  # Eq. 13
        u = -mm(self.horizon.steer, mm(S, z))  # Eq. 3
        return Instant(S, mm(self.horizon.steer, S), phi, z, self.outputs(z, u), sound)

    def with_rate(self, to_go: Scalar, elapsed: Scalar) -> tuple[Instant, Vector]:
        """The instant, and `du/dt` there."""
        now, horizon = self.instant(to_go, elapsed), self.horizon
        return now, mm(horizon.steer, mm(horizon.Q, now.z) + mm(horizon.A.T, mm(now.S, now.z)))

    def transition(self, t1: Scalar, t0: Scalar) -> tuple[Square, Flag]:
        """`phi(t1, t0)`, and whether it is sound."""
        back = t1 < t0
        S, phi, sound = self.at(self.tf - jnp.where(back, t0, t1), jnp.where(back, 0, t1 - t0))
        return when(back, lambda: self._backwards(jnp.where(back, t0 - t1, 0), S), phi), sound
