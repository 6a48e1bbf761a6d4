"""The optimal trajectory of one problem at any time, by whichever method its plan chose, with derivatives."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from lqrjax.linalg import _lyapunov as lyapunov
from lqrjax.linalg._balance import balance, congruent, similar
from lqrjax.linalg._doubling import Interval, hamiltonian, interval_rule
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
    mass,
    mm,
    norm,
    sym,
    trusted,
)
from lqrjax.linalg._riccati import Riccati, riccati_rule
from lqrjax.linalg._rules import Autodiff, admit, frozen, inverse_rule, invert, with_value
from lqrjax.regulator._plan import Horizon, Plan, Reading, closed_interval, make_plan, spread, sweep
from lqrjax.regulator._problem import Problem, Weights, symmetrised
from lqrjax.status import Status


class Instant(NamedTuple):
    S: Square
    phi: Square  # Eq. 14
    sound: Flag  # whether the two are accurate; the plan vouches for the closed form at every time


class Path(eqx.Module):
    """A solved problem in balanced states `z = x / d`, about the base `P` of its plan."""

    d: Vector
    z0: Vector
    horizon: Horizon
    steer: Matrix  # R^-1 B'
    base: Square
    gramian: Square
    closed_form: Flag
    doubling: Flag  # neither holds after a failure
    autodiff: Autodiff = eqx.field(static=True)

    def interval(self, span: Scalar, known: Interval, whole: bool = False) -> Interval:
        """The interval of length `span`, with derivatives. `known` is its value by doubling; if `whole`, by either."""
        closed_loop, residual = self.horizon.about(self.base)
        # Each method sees harmless inputs where the other is in use, so that no NaN crosses over in reverse mode.
        exponent = jnp.where(self.closed_form, closed_loop * span, 0)
        if whole:
            E = exponential_rule(self.autodiff, exponent, jnp.where(self.closed_form, known.F, 0))
        else:
            E = expm(exponent, self.autodiff)
        doubled = interval_rule(self.autodiff, (closed_loop, self.horizon.G, residual, span), known, self.doubling)
        return select(self.closed_form, closed_interval(E, self.gramian), doubled)

    def _chain(self, pieces: Interval, D: Square, autodiff: Autodiff) -> tuple[Square, Square]:
        """`S - P` one interval before the end, and the transition matrix over the earliest of one or two intervals."""
        last = jax.tree.map(lambda stack: stack[-1], pieces)
        excess, phi = sweep(last, invert(eye(D) + mm(last.U, D), autodiff), D)
        if pieces.F.shape[0] == 2:
            phi = mm(invert(eye(D) + mm(pieces.U[0], excess), autodiff), pieces.F[0])
        return excess, phi

    def at(self, to_go: Scalar, span: Scalar | None = None) -> "Instant":
        """The solution at `to_go` before the end; with a `span`, also the transition matrix that leads there."""
        spans, Sf, d = jnp.stack([to_go] if span is None else [span, to_go]), self.horizon.Sf, self.d

        def measure() -> tuple[Interval, Flag]:
            horizon, P, lengths = frozen((self.horizon, self.base, spans), self.autodiff)
            pieces, Ds = jax.vmap(lambda length: horizon.twins(P, length), out_axes=(1, None))(lengths)
            excesses, phis = jax.vmap(lambda piece, D: self._chain(piece, D, "unrolled"))(pieces, Ds)
            # Near tf a zero Sf makes S small, and its error is judged against what Q adds in one time constant.
            usual = jnp.abs(P + excesses[0]) + jnp.abs(horizon.Q) / (norm(horizon.about(P)[0]) + 1 / horizon.span)
            sound = mass(congruent(spread(excesses), 1 / d)) <= trusted(d) / 2 * mass(congruent(usual, 1 / d))
            sound |= to_go == 0
            if span is not None:
                size = jnp.maximum(mass(similar(phis[0], 1 / d)), trusted(d))
                sound &= mass(similar(spread(phis), 1 / d)) <= trusted(d) / 2 * size
            return jax.tree.map(lambda twins: twins[0], pieces), sound

        nothing = Interval(*[jnp.zeros((spans.size, *Sf.shape), Sf.dtype)] * 3)
        known, sound = when(self.doubling, measure, (nothing, jnp.bool_(True)))
        excess, phi = self._chain(jax.vmap(self.interval)(spans, known), Sf - self.base, self.autodiff)
        S = self.base + excess  # Eq. 7
        return Instant(with_value(S, jnp.where(to_go == 0, Sf, S)), phi, sound)

    def backwards(self, span: Scalar, S: Square) -> Square:
        """The transition matrix back over `span`, from where the Riccati matrix is `S`.

        Inverting the forward matrix would lose the modes that have decayed, which are the largest ones here.
        """
        n = S.shape[0]
        closed_loop, residual = self.horizon.about(self.base)
        flow = expm(-span * hamiltonian(closed_loop, self.horizon.G, residual), self.autodiff)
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
    closed_loop, _ = horizon.about(base)
    Abar, G = select(closed_form, (closed_loop, horizon.G), (idle.A, idle.Q))
    gramian = lyapunov.lyapunov_rule(autodiff, (Abar, Abar, G), plan.gramian, factor)
    return Path(
        d=d,
        z0=problem.x0 / d,
        horizon=horizon,
        steer=mm(R_inv, B.T),
        base=base,
        gramian=jnp.where(closed_form, gramian, 0),
        **path,
    )


def _results(whole: Interval, M: Square, Sf: Square, P: Square, z0: Vector) -> tuple[Square, Square, Scalar, Vector]:
    """`S(t0)`, `phi(tf, t0)`, the cost of Eq. 15, and the final state."""
    excess, phi = sweep(whole, M, Sf - P)
    return P + excess, phi, 0.5 * (z0 * mm(P + excess, z0)).sum(), mm(phi, z0)


def solve_core(
    problem: Problem, weights: Weights, autodiff: Autodiff, method: lyapunov.Method, y_floor: Any = jnp.inf
) -> Core:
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
    _, _, cost, z_f = _results(plan.whole, plan.M, horizon.Sf, plan.base, plant.x0 / d)
    status = first_failure(
        (status != Status.OK, status),
        (error > trusted(d), Status.ILL_CONDITIONED),
        (~finite(cost, mm(readout, z_f)), Status.OVERFLOW),
    )

    ok = status == Status.OK
    (problem, weights), wire = admit((problem, weights), ok, autodiff)
    flags = {"closed_form": ok & plan.closed_form, "doubling": ok & ~plan.closed_form}
    path = _attach(problem, weights, R_inv, d, plan, factor, autodiff=autodiff, **flags)
    whole, D = path.interval(path.horizon.span, plan.whole, whole=True), path.horizon.Sf - path.base
    M = inverse_rule(autodiff, eye(D) + mm(whole.U, D), plan.M)
    S0, phi, cost, z_f = _results(whole, M, path.horizon.Sf, path.base, path.z0)
    y_f = path.outputs(z_f, path.horizon.Sf)
    error, y_error = jax.lax.stop_gradient((error, plan.y_error))
    return Core(path, S0, phi, cost, y_f, error, y_error, problem.t0, problem.tf, wire, status)
