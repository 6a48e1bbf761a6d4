"""Weights to start from, and to start again from after a stall."""

import jax
import jax.numpy as jnp

from lqrjax._core import Flag, Scalar, Square, eps, eye, inverse, is_definite, l1_norm, length, mm, sym
from lqrjax.linalg import cayley_level, congruent, similar, steady_state, unreachable
from lqrjax.regulator import Problem, Weights
from lqrjax.tuning._goal import Task
from lqrjax.tuning._structure import Structure, restricted
from lqrjax.tuning._trial import Member, Trial, worst_members

LIFT = 1e-3  # of a singular weight's own size: small enough to keep its character, large enough to grow from


def worst_member(task: Task, trial: Trial) -> tuple[Problem, Member]:
    found = worst_members(task, trial, 1)
    return jax.tree.map(lambda field: field[0], found) if task.problem.tf.ndim else found


def _control_authority(problem: Problem, R: Square, d: jax.Array) -> Square:
    B = problem.B / d[:, None]
    return sym(mm(B, inverse(sym(R)), B.T))


def lifted(task: Task, trial: Trial, structure: Structure) -> Weights:
    """The weights with a singular Q or Sf made definite, since relative steps could never leave its null space."""
    (problem, member), weights = worst_member(task, trial), trial.weights
    d, span = member.factors.frame.d, problem.tf - problem.t0
    authority = l1_norm(_control_authority(problem, weights.R, d))
    telling = jnp.where(authority > 0, 1 / (authority * span), 1)  # an Sf that just begins to matter

    def lift(W: Square, usual: Scalar) -> Square:
        own = l1_norm(congruent(W, d)) / d.size
        return jnp.where(is_definite(sym(W)), W, W + eye(W) / d**2 * jnp.where(own > 0, LIFT * own, usual))

    return restricted(
        structure, weights, Weights(lift(weights.Q, telling / span), weights.R, lift(weights.Sf, telling))
    )


def bryson(task: Task, structure: Structure) -> Weights:
    """Bryson's rule. A state without a bound takes the size of x0, and an input without one the size 1."""
    assert task.bounds is not None
    n, x0 = task.weights.Q.shape[0], jnp.abs(task.problem.x0).max()
    sizes = jnp.where(jnp.isfinite(task.bounds), task.bounds, jnp.where(jnp.arange(task.bounds.size) < n, x0, 1))
    return restricted(structure, task.weights, Weights.bryson(sizes[:n], sizes[n:]))


class Restart:
    """What a stalled search can learn from the plant itself."""

    def __init__(self, task: Task, trial: Trial) -> None:
        self.problem, self.member = worst_member(task, trial)
        self.d = self.member.factors.frame.d
        self.A = similar(self.problem.A, self.d)
        self.hidden = unreachable(self.A, self.problem.B / self.d[:, None])

    def hopeless(self, tol: Scalar) -> Flag:
        """Whether the part of the final state that no input can move is beyond `tol` by itself."""
        x_f = self.member.y_f[: self.d.size]
        stuck = mm(self.hidden, x_f / self.d)
        least = length(stuck) * (length(stuck) / length(stuck / self.d))
        return least > tol + 2 * self.member.y_error + 100 * eps(tol) * length(x_f)

    def faster(self, weights: Weights, structure: Structure, decay: Scalar, effort: Scalar, pin: Scalar) -> Weights:
        """Weights whose closed loop falls by at least `exp(-decay)` over the horizon.

        With `Sa` the Riccati solution for `A + a I`, the weights `Q + 2 a Sa` and `Sf = Sa` put every pole left of
        `-a`. A small `effort` shrinks Q first, which leaves the least control that does this. `pin` multiplies Sf.
        """
        d, a = self.d, decay / (self.problem.tf - self.problem.t0)
        G, Q = _control_authority(self.problem, weights.R, d), congruent(sym(weights.Q), d)
        Sa, _ = steady_state(cayley_level(self.A + a * (eye(Q) - self.hidden), G, effort * Q), eps(Q))
        wanted = effort * Q + 2 * a * Sa
        # If Q has to stay, the same closed loop is approached by scaling all three.
        scale = jnp.where(l1_norm(Q) > 0, l1_norm(Q) / l1_norm(wanted), 1) if structure.Q == "fixed" else 1
        Q, Sf = congruent(scale * wanted, 1 / d), congruent(scale * pin * Sa, 1 / d)
        return restricted(structure, weights, Weights(Q, scale * weights.R, Sf))
