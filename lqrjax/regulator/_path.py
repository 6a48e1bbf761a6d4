"""The optimal trajectory of one problem at any time, by whichever method its plan chose, with derivatives."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from lqrjax.linalg import _lyapunov as lyapunov
from lqrjax.linalg._balance import balance
from lqrjax.linalg._doubling import Interval, hamiltonian, interval_rule
from lqrjax.linalg._expm import expm, exponential_rule
from lqrjax.linalg._flow import first_failure, select, when
from lqrjax.linalg._kernels import (
    Code,
    Flag,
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
    trusted,
)
from lqrjax.linalg._pieces import in_pieces
from lqrjax.linalg._riccati import Riccati, riccati_rule
from lqrjax.linalg._rules import Autodiff, admit, frozen, inverse_rule, invert, with_value
from lqrjax.regulator._estimate import Plan, Reading
from lqrjax.regulator._horizon import Frame, Horizon, closed_interval, spread, sweep
from lqrjax.regulator._plan import make_plan
from lqrjax.regulator._problem import Problem, Weights, symmetrised
from lqrjax.status import Status


class Instant(NamedTuple):
    S: Square
    phi: Square  # Eq. 14
    sound: Flag  # whether the two are accurate; the plan vouches for the closed form at every time


class Path(eqx.Module):
    """A solved problem in the frame, and about the base `P`, that its plan chose."""

    frame: Frame
    z0: Vector
    horizon: Horizon
    base: Square
    gramian: Square
    closed_form: Flag
    doubling: Flag  # neither holds after a failure
    autodiff: Autodiff = eqx.field(static=True)

    def interval(self, span: Scalar, known: Interval, whole: bool = False) -> Interval:
        """The interval of length `span`, with derivatives. `known` is its value by doubling; if `whole`, by either."""
        closed_loop, G, residual = self.horizon.about(self.base)
        # Each method sees harmless inputs where the other is in use, so that no NaN crosses over in reverse mode.
        exponent = jnp.where(self.closed_form, closed_loop * span, 0)
        if whole:
            E = exponential_rule(self.autodiff, exponent, jnp.where(self.closed_form, known.F, 0))
        else:
            E = expm(exponent, self.autodiff)
        doubled = interval_rule(self.autodiff, (closed_loop, G, residual, span), known, self.doubling)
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
        spans, Sf = jnp.stack([to_go] if span is None else [span, to_go]), self.horizon.Sf
        blur = self.frame._replace(turn=jnp.abs(self.frame.turn))

        def measure() -> tuple[Interval, Flag]:
            horizon, P, lengths = frozen((self.horizon, self.base, spans), self.autodiff)
            pieces, Ds = jax.vmap(lambda length: horizon.twins(P, length), out_axes=(1, None))(lengths)
            excesses, phis = jax.vmap(lambda piece, D: self._chain(piece, D, "unrolled"))(pieces, Ds)
            # Near tf a zero Sf makes S small, and its error is judged against what Q adds in one time constant.
            usual = jnp.abs(P + excesses[0]) + jnp.abs(horizon.Q) / (norm(horizon.about(P)[0]) + 1 / horizon.span)
            sound = mass(blur.form(spread(excesses))) <= trusted(P) / 2 * mass(blur.form(usual))
            sound |= to_go == 0
            if span is not None:
                size = jnp.maximum(mass(self.frame.map(phis[0])), trusted(P))
                sound &= mass(blur.map(spread(phis))) <= trusted(P) / 2 * size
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
        flow = expm(-span * hamiltonian(*self.horizon.about(self.base)), self.autodiff)
        return flow[:n, :n] + mm(flow[:n, n:], S - self.base)

    def outputs(self, z: Vector, S: Square) -> Vector:
        """`y = [x, u]` (Eqs. 3 and 16) in the user's units."""
        return jnp.concatenate([self.frame.state(z), -mm(self.horizon.steer, mm(S, z))])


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


def _horizon(problem: Problem, weights: Weights, R_inv: Square) -> Horizon:
    return Horizon(problem.A, problem.B, R_inv, weights.Q, weights.Sf, problem.tf - problem.t0)


def _attach(
    horizon: Horizon, R: Square, plan: Plan, factor: Any, closed: Flag, autodiff: Autodiff
) -> tuple[Square, Square]:
    """The base and the Gramian as differentiable functions of the inputs: Eqs. 33, 35 and 34 in turn, as rules."""
    A, B, _, Q, _, _ = horizon
    idle = Riccati(-eye(A), jnp.zeros_like(B), jnp.zeros_like(Q), eye(R), jnp.zeros_like(B))
    Sss = riccati_rule(autodiff, select(closed, Riccati(A, B, Q, R, idle.N), idle), plan.base, factor)
    base = jnp.where(closed, Sss, jax.lax.stop_gradient(plan.base))
    Abar, G = select(closed, horizon.about(base)[:2], (idle.A, idle.Q))
    return base, jnp.where(closed, lyapunov.lyapunov_rule(autodiff, (Abar, Abar, G), plan.gramian, factor), 0)


def _results(whole: Interval, M: Square, Sf: Square, P: Square, z0: Vector) -> tuple[Square, Square, Scalar, Vector]:
    """`S(t0)`, `phi(tf, t0)`, the cost of Eq. 15, and the final state."""
    excess, phi = sweep(whole, M, Sf - P)
    return P + excess, phi, 0.5 * (z0 * mm(P + excess, z0)).sum(), mm(phi, z0)


class Prepared(NamedTuple):
    """All that the iterations found: enough to build a `Core`, with or without derivatives, in a few products."""

    plan: Plan
    factor: lyapunov.Factor
    frame: Frame
    R_inv: Square
    error: Scalar
    status: Code


@functools.partial(jax.jit, static_argnums=2)
def prepare(problem: Problem, weights: Weights, method: lyapunov.Method, y_floor: Any = jnp.inf) -> Prepared:
    """Run the iterations for one problem whose shapes have been checked. A tuner passes its tolerance as `y_floor`."""
    weights = symmetrised(weights)
    R_inv = inverse(weights.R)
    given = _horizon(problem, weights, R_inv)
    d = balance(given.A, given.G, given.Q, 1 / given.span)
    balanced = given.scaled(d)
    readout = jnp.vstack([eye(d) * d, -mm(balanced.steer, balanced.Sf)])
    plan, factor, status = make_plan(
        balanced, Reading(d, problem.x0 / d, readout, y_floor), refusal(problem, weights), method
    )
    frame = Frame(d, jax.lax.stop_gradient(plan.turn))
    error = plan.error + eps(d) * (diagonal(weights.R) * diagonal(R_inv)).max()  # a nearly singular R spoils G itself
    _, _, cost, z_f = _results(plan.whole, plan.M, balanced.turned(frame.turn).Sf, plan.base, frame.working(problem.x0))
    status = first_failure(
        (status != Status.OK, status),
        (error > trusted(d), Status.ILL_CONDITIONED),
        (~finite(cost, mm(readout, z_f)), Status.OVERFLOW),
    )
    return Prepared(plan, factor, frame, R_inv, error, status)


def prepare_frozen(problem: Problem, weights: Weights, method: lyapunov.Method, y_floor: Any = jnp.inf) -> Prepared:
    """`prepare`, hidden from JAX's derivatives, and in pieces under a large `vmap`."""
    inputs = jax.lax.stop_gradient((problem, weights, jnp.asarray(y_floor, problem.A.dtype)))
    return in_pieces(lambda problem, weights, floor: prepare(problem, weights, method, floor), len(problem.A), *inputs)


def assemble(problem: Problem, weights: Weights, prepared: Prepared, autodiff: Autodiff) -> Core:
    """The solution as a differentiable function of the inputs that it was prepared from."""
    plan, factor, frame, R_inv, error, status = prepared
    ok = status == Status.OK
    (problem, weights), wire = admit((problem, symmetrised(weights)), ok, autodiff)
    horizon = _horizon(problem, weights, inverse_rule(autodiff, weights.R, R_inv)).scaled(frame.d).turned(frame.turn)
    closed, doubling = ok & plan.closed_form, ok & ~plan.closed_form
    base, gramian = _attach(horizon, weights.R, plan, factor, closed, autodiff)
    path = Path(frame, frame.working(problem.x0), horizon, base, gramian, closed, doubling, autodiff)
    whole, D = path.interval(path.horizon.span, plan.whole, whole=True), path.horizon.Sf - path.base
    M = inverse_rule(autodiff, eye(D) + mm(whole.U, D), plan.M)
    S0, phi, cost, z_f = _results(whole, M, path.horizon.Sf, path.base, path.z0)
    y_f = path.outputs(z_f, path.horizon.Sf)
    error, y_error = jax.lax.stop_gradient((error, plan.y_error))
    return Core(path, S0, phi, cost, y_f, error, y_error, problem.t0, problem.tf, wire, status)


def solve_core(problem: Problem, weights: Weights, autodiff: Autodiff, method: lyapunov.Method) -> Core:
    """Solve one problem whose shapes have been checked."""
    if autodiff == "unrolled":  # Smith's is the one method that is all iteration
        return assemble(problem, weights, prepare(problem, weights, "smith"), autodiff)
    return assemble(problem, weights, prepare_frozen(problem, weights, method), autodiff)
