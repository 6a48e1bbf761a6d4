"""The optimal trajectory of one problem at any time, by whichever method was chosen for it, with derivatives."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from lqrjax._core import (
    Autodiff,
    Code,
    Flag,
    Scalar,
    Square,
    Vector,
    exportable,
    eye,
    frozen,
    guard_inputs,
    inverse_rule,
    invert,
    l1_norm,
    mm,
    norm,
    select,
    trusted,
    when,
    with_value,
)
from lqrjax.linalg import (
    Interval,
    Method,
    Riccati,
    balanced_expm,
    exponential_rule,
    hamiltonian,
    interval_rule,
    lyapunov_rule,
    riccati_rule,
)
from lqrjax.regulator._estimate import Factorisation
from lqrjax.regulator._factorise import factorise_frozen, factorise_horizon, horizon_of, over_horizon
from lqrjax.regulator._horizon import Frame, Horizon, closed_interval, spread, sweep
from lqrjax.regulator._problem import Problem, Weights, symmetrised
from lqrjax.status import Status


class Instant(NamedTuple):
    S: Square
    phi: Square  # Eq. 14
    sound: Flag  # whether the two are accurate; the closed form has been checked for every time at once


@exportable
class Extremal(eqx.Module):
    """The optimal trajectory, in the frame and about the base `P` of its factorisation.

    After a failure its numbers are meaningless, until they have been through `guard_outputs`.
    """

    frame: Frame
    z0: Vector
    horizon: Horizon
    base: Square
    gramian: Square
    closed_form: Flag
    doubling: Flag  # neither holds after a failure
    t0: Scalar
    tf: Scalar
    error: Scalar  # estimated, relative
    y_error: Scalar  # estimated, absolute
    nan_path: Scalar
    status: Code
    autodiff: Autodiff = eqx.field(static=True)
    # Over the whole horizon. `assemble` computes these from the fields above.
    S0: Any = None
    phi: Any = None
    cost: Any = None
    y_f: Any = None

    def interval(self, span: Scalar, known: Interval, whole: bool = False) -> Interval:
        """The interval of length `span`, with derivatives. `known` is its value by doubling; if `whole`, by either."""
        closed_loop, G, residual = self.horizon.about(self.base)
        # Each method sees harmless inputs where the other is in use, so that no NaN crosses over in reverse mode.
        exponent = jnp.where(self.closed_form, closed_loop * span, 0)
        if whole:
            E = exponential_rule(self.autodiff, exponent, jnp.where(self.closed_form, known.F, 0))
        else:
            E = balanced_expm(exponent, self.autodiff)
        doubled = interval_rule(self.autodiff, (closed_loop, G, residual, span), known, self.doubling)
        return select(self.closed_form, closed_interval(E, self.gramian), doubled)

    def _chain(self, pieces: Interval, D: Square, autodiff: Autodiff) -> tuple[Square, Square]:
        """`S - P` one interval before the end, and the transition matrix (Eq. 14) over the earliest of one or two."""
        last = jax.tree.map(lambda stack: stack[-1], pieces)
        excess, phi = sweep(last, invert(eye(D) + mm(last.U, D), autodiff), D)
        if pieces.F.shape[0] == 2:
            phi = mm(invert(eye(D) + mm(pieces.U[0], excess), autodiff), pieces.F[0])
        return excess, phi

    def at(self, to_go: Scalar, span: Scalar | None = None) -> "Instant":
        """The solution at `to_go` before the end; with a `span`, also the transition matrix that leads there."""
        spans, Sf = jnp.stack([to_go] if span is None else [span, to_go]), self.horizon.Sf
        blur = self.frame._replace(turn=jnp.abs(self.frame.turn))

        def measure() -> tuple[Interval, Flag]:
            horizon, P, lengths = frozen((self.horizon, self.base, spans), self.autodiff)
            pieces, Ds = jax.vmap(lambda length: horizon.twins(P, length), out_axes=(1, None))(lengths)
            excesses, phis = jax.vmap(lambda piece, D: self._chain(piece, D, "unrolled"))(pieces, Ds)
            # Near tf a zero Sf makes S small, and its error is judged against what Q adds in one time constant.
            usual = jnp.abs(P + excesses[0]) + jnp.abs(horizon.Q) / (norm(horizon.about(P)[0]) + 1 / horizon.span)
            sound = l1_norm(blur.form(spread(excesses))) <= trusted(P) / 2 * l1_norm(blur.form(usual))
            sound |= to_go == 0
            if span is not None:
                size = jnp.maximum(l1_norm(self.frame.map(phis[0])), trusted(P))
                sound &= l1_norm(blur.map(spread(phis))) <= trusted(P) / 2 * size
            return jax.tree.map(lambda twins: twins[0], pieces), sound

        nothing = Interval(*[jnp.zeros((spans.size, *Sf.shape), Sf.dtype)] * 3)
        known, sound = when(self.doubling, measure, (nothing, jnp.bool_(True)))
        excess, phi = self._chain(jax.vmap(self.interval)(spans, known), Sf - self.base, self.autodiff)
        S = self.base + excess  # Eq. 7
        near, series = frozen(self.horizon, "reverse").near_end(jax.lax.stop_gradient(to_go))
        return Instant(with_value(S, jnp.where(near, series, S)), phi, sound)

    def backwards(self, span: Scalar, S: Square) -> Square:
        """The transition matrix back over `span`, from where the Riccati matrix is `S`.

        Inverting the forward matrix would lose the modes that have decayed, which are the largest ones here.
        """
        n = S.shape[0]
        flow = balanced_expm(-span * hamiltonian(*self.horizon.about(self.base)), self.autodiff)
        return flow[:n, :n] + mm(flow[:n, n:], S - self.base)

    def outputs(self, z: Vector, S: Square) -> Vector:
        """`y = [x, u]` (Eqs. 3 and 16) in the user's units."""
        return jnp.concatenate([self.frame.state(z), -mm(self.horizon.steer, mm(S, z))])


def _attach(
    horizon: Horizon, R: Square, factors: Factorisation, closed: Flag, autodiff: Autodiff
) -> tuple[Square, Square]:
    """The base and the Gramian as differentiable functions of the inputs: Eqs. 33, 35 and 34 in turn, as rules."""
    A, B, _, Q, _, _ = horizon
    idle = Riccati(-eye(A), jnp.zeros_like(B), jnp.zeros_like(Q), eye(R), jnp.zeros_like(B))
    Sss = riccati_rule(autodiff, select(closed, Riccati(A, B, Q, R, idle.N), idle), factors.base, factors.lyapunov)
    base = jnp.where(closed, Sss, jax.lax.stop_gradient(factors.base))
    Abar, G = select(closed, horizon.about(base)[:2], (idle.A, idle.Q))
    return base, jnp.where(closed, lyapunov_rule(autodiff, (Abar, Abar, G), factors.gramian, factors.lyapunov), 0)


def assemble(problem: Problem, weights: Weights, factors: Factorisation, autodiff: Autodiff) -> Extremal:
    """The solution as a differentiable function of the inputs that were factorised."""
    frame, ok = factors.frame, factors.status == Status.OK
    (problem, weights), nan_path = guard_inputs((problem, symmetrised(weights)), ok, autodiff)
    R_inv = inverse_rule(autodiff, weights.R, factors.R_inv)
    horizon = horizon_of(problem, weights, R_inv).scaled(frame.d).turned(frame.turn)
    closed, doubling = ok & factors.closed_form, ok & ~factors.closed_form
    base, gramian = _attach(horizon, weights.R, factors, closed, autodiff)
    errors, z0 = jax.lax.stop_gradient((factors.error, factors.y_error)), frame.working(problem.x0)
    extremal = Extremal(
        frame,
        z0,
        horizon,
        base,
        gramian,
        closed,
        doubling,
        problem.t0,
        problem.tf,
        *errors,
        nan_path,
        factors.status,
        autodiff,
    )
    whole = extremal.interval(horizon.span, factors.whole, whole=True)
    M = inverse_rule(autodiff, eye(base) + mm(whole.U, horizon.Sf - base), factors.M)
    S0, phi, cost, z_f = over_horizon(whole, M, horizon.Sf, base, z0)
    return dataclasses.replace(extremal, S0=S0, phi=phi, cost=cost, y_f=extremal.outputs(z_f, horizon.Sf))


def solve_extremal(problem: Problem, weights: Weights, autodiff: Autodiff, method: Method) -> Extremal:
    """Solve one problem whose shapes have been checked."""
    if autodiff == "unrolled":  # Smith's is the one method that is all iteration
        return assemble(problem, weights, factorise_horizon(problem, weights, "smith"), autodiff)
    return assemble(problem, weights, factorise_frozen(problem, weights, method), autodiff)
