"""Solves every member for one set of weights, scores it against the goal, and linearises that score."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from lqrjax._core import Code, Flag, Matrix, Scalar, Vector, compiled, eye, length, mm, tiny
from lqrjax.analysis import Peaks, find_peaks
from lqrjax.regulator import Factorisation, Problem, Weights, assemble, factorise_horizon
from lqrjax.status import Status
from lqrjax.tuning._goal import Task, within
from lqrjax.tuning._result import History
from lqrjax.tuning._structure import Chart

PEAKS = 6  # local maxima that a step takes into account, per member
MEMBERS = 8  # the members that it takes into account; all are checked
CLEARANCE = 0.999  # of a bound: what the search for peaks could have missed
Y_MARGIN, PEAK_MARGIN = 0.5, 0.02  # logarithmic: a step aims this far inside the goal
PEAK_PRICE = 20.0  # of an e-fold over a bound, in e-folds of |y_f|; high, as those are far easier to win back
EFFORT_PRICE = 0.1  # without limits: of an e-fold more of |u(t0)|, which is usually the peak
SIDEWAYS = 0.3  # the price of turning y_f, beside that of not shrinking it


class Member(NamedTuple):
    """One plant with the trial's weights."""

    factors: Factorisation
    y_f: Vector
    cost: Scalar
    y_error: Scalar
    peaks: Peaks | None  # as shares of their bounds


class Trial(NamedTuple):
    weights: Weights
    members: Member  # with a leading axis if the weights are shared
    size: Scalar  # the largest |y_f|
    peak: Scalar  # the largest share of a bound
    merit: Scalar  # how far from the goal, in e-folds; infinite if a member could not be solved
    met: Flag
    status: Code

    @property
    def row(self) -> History:
        return History(self.weights, self.members.y_f, self.members.cost)


def each(function: Callable[..., Any], problem: Problem, *more: Any) -> Any:
    """Apply a function of one member to all."""
    return jax.vmap(function)(problem, *more) if problem.tf.ndim else function(problem, *more)


def _distances(members: Member, tol: Scalar) -> tuple[Array, Array, Array]:
    """For each member: `|y_f|`, its highest peak, and its distance from the goal."""
    size = jnp.vectorize(length, signature="(k)->()")(members.y_f)
    peak = jnp.zeros_like(size) if members.peaks is None else members.peaks.value[..., 0]
    return size, peak, _merit(size + members.y_error, peak, tol)


def _merit(size: Array, peak: Array, tol: Scalar) -> Array:
    y_part = jnp.maximum(jnp.log(size) - jnp.log(tol) + Y_MARGIN / 5, 0)
    return y_part + PEAK_PRICE * jnp.maximum(jnp.log(peak) + PEAK_MARGIN / 2, 0)


@compiled
def evaluate(task: Task, weights: Weights) -> Trial:
    tol = task.reachable_tol

    def solve(problem: Problem) -> Member:
        factors = factorise_horizon(problem, weights, "auto", tol)
        extremal = assemble(problem, weights, factors, "unrolled")
        y_f, cost = (jnp.where(extremal.status == Status.OK, value, jnp.nan) for value in (extremal.y_f, extremal.cost))
        peaks = None
        if task.bounds is not None:  # only a trial that could be the answer is searched beyond doubt
            peaks = find_peaks(extremal, task.per_bound, PEAKS, settle=length(y_f) <= tol, limit=CLEARANCE)
        return Member(factors, y_f, cost, extremal.y_error, peaks)

    members = each(solve, task.problem)
    sizes, peaks, _ = _distances(members, tol)
    status, merit = members.factors.status.max(), _merit((sizes + members.y_error).max(), peaks.max(), tol)
    solved = (status == Status.OK) & ~jnp.isnan(merit)
    met = solved & (within(sizes, members.y_error, tol) & (peaks <= CLEARANCE)).all()
    return Trial(weights, members, sizes.max(), peaks.max(), jnp.where(solved, merit, jnp.inf), met, status)


def worst_members(task: Task, trial: Trial, count: int) -> tuple[Problem, Member]:
    """The members that are furthest from the goal, or nearest to leaving it."""
    if task.problem.tf.ndim == 0 or task.problem.tf.size <= count:
        return task.problem, trial.members
    sizes, peaks, merits = _distances(trial.members, task.reachable_tol)
    _, worst = lax.top_k(merits + 0.01 * jnp.maximum(sizes / sizes.max(), peaks), count)
    return jax.tree.map(lambda field: field[worst], (task.problem, trial.members))


class Model(NamedTuple):
    """Linear conditions `excess + rows step <= 0` in a chart's coordinates; `= 0` where `equal`."""

    rows: Matrix
    excess: Vector
    equal: Array


@compiled
def linear_model(task: Task, trial: Trial, chart: Chart) -> Model:
    """The goal, linearised in logarithms: `y_f` is close to exponential in the weights, and a peak to a power.

    The rows of the paper's Jacobian (Eq. 19) are split into one for `log |y_f|`, which has to fall, and the rest,
    which would turn `y_f`. Keeping those small makes every component shrink with the largest.
    """
    tol = task.reachable_tol

    def conditions(problem: Problem, member: Member) -> Model:
        def readings(weights: Weights) -> Vector:
            extremal = assemble(problem, weights, member.factors, "reverse")
            if member.peaks is None:
                u0 = mm(extremal.horizon.steer, mm(extremal.S0, extremal.z0))
                return jnp.append(extremal.y_f, (u0**2).sum())

            # A peak's time is stationary, so its derivative is that of the value at that time.
            def height(peak: Peaks) -> Scalar:
                S, phi, _ = extremal.at(peak.to_go, peak.elapsed)
                return jnp.abs(task.per_bound * extremal.outputs(mm(phi, extremal.z0), S))[peak.channel]

            return jnp.concatenate([extremal.y_f, jax.vmap(height)(member.peaks)])

        values, pull_back = jax.vjp(readings, trial.weights)
        rows = jax.vmap(lambda bar: chart.pull_back(pull_back(bar)[0]))(eye(values))
        k, size = member.y_f.size, jnp.maximum(length(member.y_f), tiny(tol))
        relative, heading, excess = rows[:k] / size, member.y_f / size, jnp.log(size) - jnp.log(tol) + Y_MARGIN
        along = mm(heading, relative)
        sideways = (relative - jnp.outer(heading, along)) * SIDEWAYS * jnp.exp(jnp.minimum(excess, 0))
        all_rows, excesses = [sideways, along[None]], [jnp.zeros_like(heading), excess[None]]
        if member.peaks is not None:
            height = member.peaks.value
            near = height > 0.3  # a lower peak is not reached in one step
            all_rows.append(jnp.where(near[:, None], PEAK_PRICE * rows[k:] / height[:, None], 0))
            excesses.append(jnp.where(near, PEAK_PRICE * (jnp.log(height) + PEAK_MARGIN), -1))
        else:
            all_rows.append(EFFORT_PRICE * rows[k:] / (2 * values[k:, None]))
            excesses.append(jnp.full(1, -EFFORT_PRICE / 100, size.dtype))
        stacked = jnp.concatenate(excesses)
        return Model(jnp.nan_to_num(jnp.vstack(all_rows), posinf=0, neginf=0), stacked, jnp.arange(stacked.size) < k)

    rows, excess, equal = each(conditions, *worst_members(task, trial, MEMBERS))
    return Model(rows.reshape(excess.size, rows.shape[-1]), excess.ravel(), equal.ravel())
