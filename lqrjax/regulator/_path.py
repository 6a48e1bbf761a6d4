"""The optimal trajectory of one problem at any time, by whichever method its plan chose, with derivatives."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from lqrjax.linalg import _lyapunov as lyapunov
from lqrjax.linalg._balance import balance, congruent, similar
from lqrjax.linalg._doubling import Interval, interval, interval_rule
from lqrjax.linalg._expm import expm, exponential_rule
from lqrjax.linalg._flow import first_failure, select, when
from lqrjax.linalg._kernels import (
    Code,
    Flag,
    Matrix,
    Scalar,
    Square,
    Vector,
    diagonal,
    eps,
    eye,
    finite,
    inverse,
    is_definite,
    is_semidefinite,
    mm,
    norm,
    sym,
    trusted,
)
from lqrjax.linalg._riccati import Riccati, riccati_rule
from lqrjax.linalg._rules import Autodiff, admit, frozen, inverse_rule, invert, with_value
from lqrjax.regulator._plan import Horizon, Plan, Reading, closed_interval, make_plan, sweep
from lqrjax.regulator._problem import Problem, Weights, symmetrised
from lqrjax.status import Status


class Path(eqx.Module):
    """A solved problem in balanced states `z = x / d`, about the base `P` of its plan. Times are spans, not instants."""

    d: Vector
    z0: Vector
    span: Scalar
    steer: Matrix  # R^-1 B'
    base: Square
    closed_loop: Square
    G: Square
    residual: Square
    Sf: Square
    gramian: Square
    closed_form: Flag
    doubling: Flag  # neither holds after a failure
    autodiff: Autodiff = eqx.field(static=True)

    def interval(self, span: Scalar, known: Interval | None = None) -> Interval:
        """The interval of length `span`. Given its value, this only attaches the derivatives."""
        # Each method sees harmless inputs where the other is in use, so that no NaN crosses over in reverse mode.
        exponent = jnp.where(self.closed_form, self.closed_loop * span, 0)
        inputs = (self.closed_loop, self.G, self.residual, span)
        if known is None:
            E = expm(exponent, self.autodiff)
            nothing = Interval(*[jnp.zeros_like(E)] * 3)
            known = when(self.doubling, lambda: interval(*frozen(inputs, self.autodiff)), nothing)
        else:
            E = exponential_rule(self.autodiff, exponent, jnp.where(self.closed_form, known.F, 0))
        doubled = interval_rule(self.autodiff, inputs, known, self.doubling)
        return select(self.closed_form, closed_interval(E, self.gramian), doubled)

    def across(self, piece: Interval, D: Square) -> tuple[Square, Square]:
        """`S - P` at the start of an interval and its transition matrix, from `D = S - P` at its end."""
        return sweep(piece, invert(eye(D) + mm(piece.U, D), self.autodiff), D)

    def _riccati(self, excess: Square, to_go: Scalar) -> Square:
        S = self.base + excess  # Eq. 7
        return with_value(S, jnp.where(to_go == 0, self.Sf, S))  # no rounding at tf itself

    def riccati(self, to_go: Scalar) -> Square:
        """`S` at `to_go` before the end."""
        return self._riccati(self.across(self.interval(to_go), self.Sf - self.base)[0], to_go)

    def transition(self, span: Scalar, to_go: Scalar) -> tuple[Square, Square]:
        """The transition matrix over a `span` that ends `to_go` before the end (Eq. 14), and `S` there."""
        pieces = jax.vmap(self.interval)(jnp.stack([span, to_go]))
        before, after = (jax.tree.map(lambda pair, k=k: pair[k], pieces) for k in range(2))
        excess, _ = self.across(after, self.Sf - self.base)
        return self.across(before, excess)[1], self._riccati(excess, to_go)

    def backwards(self, span: Scalar, S: Square) -> Square:
        """The transition matrix back over `span`, from where the Riccati matrix is `S`.

        Inverting the forward matrix would lose the modes that have decayed, which are the largest ones here.
        """
        n = S.shape[0]
        H = jnp.block([[self.closed_loop, -self.G], [-self.residual, -self.closed_loop.T]])
        flow = expm(-span * H, self.autodiff)
        return flow[:n, :n] + mm(flow[:n, n:], S - self.base)

    def outputs(self, z: Vector, S: Square) -> Vector:
        """`y = [x, u]` (Eqs. 3 and 16) in the user's units."""
        return jnp.concatenate([self.d * z, -mm(self.steer, mm(S, z))])


class Core(eqx.Module):
    """A path with its results over the whole horizon. After a failure they are meaningless until `release`d."""

    path: Path
    S0: Square
    phi: Square
    cost: Scalar
    y_f: Vector
    error: Scalar  # estimated, relative
    y_error: Scalar  # estimated, absolute
    t0: Scalar
    tf: Scalar
    wire: Scalar
    status: Code


def refusal(problem: Problem, weights: Weights) -> Code:
    """The status of the checks on the inputs. The weights are symmetric."""
    semidefinite = jax.vmap(is_semidefinite)(jnp.stack([weights.Q, weights.Sf])).all()
    return first_failure(
        (~finite(*jax.tree.leaves((problem, weights))), Status.NON_FINITE_INPUT),
        (~(semidefinite & is_definite(weights.R)), Status.NOT_DEFINITE),
        (problem.tf <= problem.t0, Status.BAD_HORIZON),
    )


def _balanced(problem: Problem, weights: Weights, R_inv: Square, d: Vector) -> tuple[Horizon, Matrix]:
    B = problem.B / d[:, None]
    G = sym(mm(B, R_inv, B.T))
    span = problem.tf - problem.t0
    return Horizon(similar(problem.A, d), G, congruent(weights.Q, d), congruent(weights.Sf, d), span), B


def _attach(problem: Problem, weights: Weights, R_inv: Square, d: Vector, plan: Plan, factor: Any, **path: Any) -> Path:
    """The path as a differentiable function of the inputs: Eqs. 33, 35 and 34 in turn, as rules."""
    autodiff, closed_form = path["autodiff"], path["closed_form"]
    R_inv = inverse_rule(autodiff, weights.R, R_inv)
    horizon, B = _balanced(problem, weights, R_inv, d)
    idle = Riccati(-eye(B), jnp.zeros_like(B), jnp.zeros_like(horizon.Q), eye(R_inv), jnp.zeros_like(B))
    equation = select(closed_form, Riccati(horizon.A, B, horizon.Q, weights.R, idle.N), idle)
    Sss = riccati_rule(autodiff, equation, plan.base, factor)
    base = jnp.where(closed_form, Sss, jax.lax.stop_gradient(plan.base))
    closed_loop, residual = horizon.about(base)
    Abar, G = select(closed_form, (closed_loop, horizon.G), (idle.A, idle.Q))
    gramian = lyapunov.lyapunov_rule(autodiff, (Abar, Abar, G), plan.gramian, factor)
    return Path(
        d=d,
        z0=problem.x0 / d,
        span=horizon.span,
        steer=mm(R_inv, B.T),
        base=base,
        closed_loop=closed_loop,
        G=horizon.G,
        residual=residual,
        Sf=horizon.Sf,
        gramian=jnp.where(closed_form, gramian, 0),
        **path,
    )


def solve_core(problem: Problem, weights: Weights, autodiff: Autodiff, method: lyapunov.Method, y_floor: Any = jnp.inf) -> Core:
    """Solve one problem whose shapes have been checked. A tuner passes its tolerance as `y_floor`."""
    method = method if autodiff != "unrolled" else "smith"  # the one method that is all iteration
    weights = symmetrised(weights)
    plant, fixed = frozen((problem, weights), autodiff)
    R_inv = inverse(fixed.R)
    d = balance(plant.A, mm(plant.B, R_inv, plant.B.T), fixed.Q, 1 / (plant.tf - plant.t0))
    horizon, B = _balanced(plant, fixed, R_inv, d)
    readout = jnp.vstack([eye(d) * d, -mm(R_inv, B.T, horizon.Sf)])
    plan, factor, status = make_plan(horizon, Reading(d, plant.x0 / d, readout, y_floor), refusal(plant, fixed), method)
    error = plan.error + eps(d) * (diagonal(fixed.R) * diagonal(R_inv)).max()  # a nearly singular R spoils G itself
    status = first_failure((status != Status.OK, status), (error > trusted(d), Status.ILL_CONDITIONED))

    ok = status == Status.OK
    (problem, weights), wire = admit((problem, weights), ok, autodiff)
    flags = {"closed_form": ok & plan.closed_form, "doubling": ok & ~plan.closed_form}
    path = _attach(problem, weights, R_inv, d, plan, factor, autodiff=autodiff, **flags)
    whole, D = path.interval(path.span, plan.whole), path.Sf - path.base
    excess, phi = sweep(whole, inverse_rule(autodiff, eye(D) + mm(whole.U, D), plan.M), D)
    S0 = path.base + excess
    cost = 0.5 * (path.z0 * mm(S0, path.z0)).sum()  # Eq. 15
    y_f = path.outputs(mm(phi, path.z0), path.Sf)
    status = first_failure((~ok, status), (~finite(cost, y_f), Status.OVERFLOW))
    error, y_error = jax.lax.stop_gradient((error, plan.y_error))
    return Core(path, S0, phi, cost, y_f, error, y_error, problem.t0, problem.tf, wire, status)
