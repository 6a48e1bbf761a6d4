"""What a tuner returns."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from lqrjax._core import Code, Flag, compiled_for, concrete, exportable, length
from lqrjax.analysis import channel_peaks
from lqrjax.regulator import Problem, Weights, solve_extremal
from lqrjax.status import Status
from lqrjax.tuning._explain import explain
from lqrjax.tuning._goal import Task


@exportable
class History(eqx.Module):
    """Every iterate, on a leading axis of `max_steps + 1` rows. Row 0 is the start; rows after `steps` are NaN.

    Attributes:
        weights: the weights at each step.
        y_f: the final state and control that they give.
        cost: the `J` that they give.
    """

    weights: Weights
    y_f: Float[Array, "steps n+m"]
    cost: Float[Array, " steps"]

    @property
    def norm(self) -> Float[Array, " steps"]:
        """The Euclidean norm of `y_f` at each step."""
        return jnp.vectorize(length, signature="(k)->()")(self.y_f)


def unsolved(task: Task) -> History:
    """One row, for weights that have not been solved."""
    nan = jnp.full(task.problem.tf.shape, jnp.nan, task.tol.dtype)
    return History(task.weights, jnp.stack([nan] * sum(task.problem.B.shape[-2:]), axis=-1), nan)


def blank_history(row: History, max_steps: int) -> History:
    return jax.tree.map(lambda leaf: jnp.full((max_steps + 1, *leaf.shape), jnp.nan, leaf.dtype), row)


def recorded(history: History | None, step: Code, row: History) -> History | None:
    """The history with this row. A step past its end changes nothing."""
    if history is None:
        return None
    return jax.tree.map(lambda rows, leaf: rows.at[step].set(leaf, mode="drop"), history, row)


@compiled_for(2)
def peaks_of(problem: Problem, weights: Weights, batch_axes: int = 0) -> Array:
    """The largest `|[x, u]|` over the horizon, and over the members that share the weights."""
    if batch_axes:
        return lax.map(lambda pair: peaks_of(*pair, batch_axes - 1), (problem, weights))
    if problem.tf.ndim:
        return lax.map(lambda member: peaks_of(member, weights), problem).max(axis=0)
    extremal = solve_extremal(problem, weights, "unrolled", "auto")
    return jnp.where(extremal.status == Status.OK, channel_peaks(extremal), jnp.nan)


@exportable
class Tuning(eqx.Module):
    """The outcome of tuning.

    Attributes:
        weights: weights that meet the goal, or else the best that were found.
        steps: how many updates were made.
        y_f: the final state and control with those weights; from `tune_shared`, a row for each member.
        cost: `J` with those weights. Scaling all the weights scales it, so a lower one is no merit.
        history: every iterate, or None if it was not kept.
        status: a `Status` code; OK only if the goal was met.
    """

    weights: Weights
    steps: Code
    y_f: Float[Array, "*members n+m"]
    cost: Float[Array, "*members"]
    history: History | None
    status: Code
    _problem: Problem = eqx.field(repr=False)
    _goal: tuple[Any, Any] = eqx.field(repr=False)  # tol and the bounds

    @property
    def ok(self) -> Flag:
        """Whether the goal was met."""
        return self.status == Status.OK

    @property
    def x_peak(self) -> Float[Array, " n"]:
        """The largest `|x|` of each state over the horizon, searched for on request."""
        return self._peaks()[..., : self.weights.Q.shape[-1]]

    @property
    def u_peak(self) -> Float[Array, " m"]:
        """The largest `|u|` of each input over the horizon, searched for on request."""
        return self._peaks()[..., self.weights.Q.shape[-1] :]

    @property
    def message(self) -> str:
        """What was reached, what binds, and what to relax. For one result, outside any transformation."""
        if self.status.ndim or not concrete(self):
            raise ValueError(
                "message needs one concrete result. Take a member of a batch with jax.tree.map(lambda x: x[k], tuned)."
            )
        task = Task(self._problem, self.weights, *self._goal)
        return explain(Status(int(self.status)), task, self.y_f, self._peaks)

    def _peaks(self) -> Array:
        return peaks_of(self._problem, self.weights, self.status.ndim)


def conclude(task: Task, best: History, steps: Code, history: History | None, status: Code) -> Tuning:
    """The result of a search that ended with `status`, having aimed at `task.reachable_tol`."""
    status = jnp.where(
        (status == Status.OK) & (task.tol < task.reachable_tol) & best.y_f.any(), Status.TOL_BELOW_PRECISION, status
    )
    return Tuning(best.weights, steps, best.y_f, best.cost, history, status, task.problem, (task.tol, task.bounds))
