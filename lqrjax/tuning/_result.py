"""What a tuner returns."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from lqrjax.linalg._kernels import Code, Flag, Scalar, length
from lqrjax.regulator._problem import Weights
from lqrjax.status import Status

TOL_SLACK = 0.005  # the share of `tol` by which the estimated rounding error may carry a success past it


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


def blank_history(row: History, max_steps: int) -> History:
    return jax.tree.map(lambda leaf: jnp.full((max_steps + 1, *leaf.shape), jnp.nan, leaf.dtype), row)


def recorded(history: History | None, step: Code, row: History) -> History | None:
    return None if history is None else jax.tree.map(lambda rows, leaf: rows.at[step].set(leaf), history, row)


def within(size: Scalar, y_error: Scalar, tol: Scalar) -> Flag:
    """Whether a computed `|y_f|` shows that the true one meets `tol`."""
    return (size <= tol) & (size + y_error <= (1 + TOL_SLACK) * tol)


class Tuning(eqx.Module):
    """The outcome of tuning.

    Attributes:
        weights: weights that meet the goal, or else the best that were found.
        steps: how many updates were made.
        y_f: the final state and control with those weights.
        cost: `J` with those weights. Scaling all the weights scales it, so a lower one is no merit.
        history: every iterate, or None if it was not kept.
        status: a `Status` code; OK only if the goal was met.
    """

    weights: Weights
    steps: Code
    y_f: Float[Array, " n+m"]
    cost: Scalar
    history: History | None
    status: Code

    @property
    def ok(self) -> Flag:
        """Whether the goal was met."""
        return self.status == Status.OK
