"""`tune`."""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from lqrjax.regulator._problem import Problem, Weights, single
from lqrjax.tuning import _min_norm
from lqrjax.tuning._result import Tuning


@functools.partial(jax.jit, static_argnums=3)
def _tune(problem: Problem, weights: Weights, tol: Any, max_steps: int) -> Tuning:
    return _min_norm.run(problem, weights, tol, max_steps)


def tune(
    problem: Problem, weights: Weights | None = None, *, tol: Any = 1e-5, method: str = "auto", max_steps: int = 100
) -> Tuning:
    """Correct the weights until the norm of the final state and control is within `tol`."""
    problem, weights = single(problem, weights)
    return _tune(problem, weights, jnp.asarray(tol, problem.A.dtype), max_steps)
