"""What a tuner is asked for, and when that has been met."""

from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lqrjax._core import (
    Code,
    Flag,
    Scalar,
    Vector,
    check_option,
    concrete,
    eps,
    exportable,
    first_failure,
    length,
    numpy_promotion,
    real_arrays,
    tiny,
)
from lqrjax.regulator import RANKS, Problem, Weights, matched
from lqrjax.status import Status
from lqrjax.tuning._structure import Structure, as_structure

TuningMethod = Literal["auto", "min_norm"]
BINDING = 0.9  # a limit binds once a peak reaches this share of it

TOL_SLACK = 0.005  # the share of `tol` by which the estimated rounding error may carry a success past it
FINEST = 0.01  # of the rounding of x0 itself: a smaller final state says nothing about any real run


@exportable
class Limits(eqx.Module):
    """Bounds on `|u|` and `|x|` over the whole horizon.

    Each is a scalar for every channel or one number per channel, with `inf` for no bound. In a batch, a bound that
    differs between members has two axes, `(batch, channels)` or `(batch, 1)`.
    """

    u_max: Float[Array, "..."] | None
    x_max: Float[Array, "..."] | None

    def __init__(self, u_max: Any = None, x_max: Any = None) -> None:
        self.u_max, self.x_max = _bound("u_max", u_max), _bound("x_max", x_max)


def _bound(name: str, value: Any) -> Array | None:
    if value is None:
        return None
    (bound,) = real_arrays(**{name: value})
    if concrete(bound) and (np.asarray(bound) < 0).any():
        raise ValueError(f"{name} bounds an absolute value, so it cannot be negative. Use inf for no bound.")
    return bound


class Task(NamedTuple):
    """The numbers of a tuning call."""

    problem: Problem
    weights: Weights
    tol: Scalar
    bounds: Vector | None  # on [x, u]

    @property
    def reachable_tol(self) -> Scalar:
        """`tol`, or what the precision allows if that is more."""
        return jnp.maximum(self.tol, jnp.maximum(FINEST * eps(self.tol) * length(self.problem.x0), tiny(self.tol)))

    @property
    def per_bound(self) -> Vector:
        assert self.bounds is not None
        return 1 / jnp.maximum(self.bounds, tiny(self.tol) ** 0.25)

    def refusal(self) -> Code:
        """The status of a goal that needs no search to be turned down."""
        if self.bounds is None:
            return first_failure((jnp.isnan(self.tol), Status.NON_FINITE_INPUT))
        x0 = self.problem.x0
        return first_failure(
            (jnp.isnan(self.tol) | jnp.isnan(self.bounds).any(), Status.NON_FINITE_INPUT),
            ((jnp.abs(x0) > self.bounds[: x0.shape[-1]]).any() & jnp.isfinite(x0).all(), Status.START_OUTSIDE_LIMITS),
        )


class Options(NamedTuple):
    """The choices of a tuning call, each of which changes the compiled program."""

    method: TuningMethod
    max_steps: int
    structure: Structure
    history: bool
    own_start: bool  # the user gave no weights


def within(size: Scalar, y_error: Scalar, tol: Scalar) -> Flag:
    """Whether a computed `|y_f|` shows that the true one meets `tol`."""
    return (size <= tol) & (size + y_error <= (1 + TOL_SLACK) * tol)


def as_bounds(limits: Limits | None, B: Array) -> Array | None:
    n, m = B.shape[-2:]
    if not isinstance(limits, Limits | None):
        raise ValueError(f"limits must be a lqrjax.Limits, not a {type(limits).__name__}.")
    if limits is None or (limits.u_max is None and limits.x_max is None):
        return None
    halves = []
    for name, bound, size in (("x_max", limits.x_max, n), ("u_max", limits.u_max, m)):
        bound = jnp.atleast_1d(jnp.asarray(jnp.inf if bound is None else bound, B.dtype))
        if bound.shape[-1] not in (1, size):
            raise ValueError(
                f"{name} must be a scalar or have one entry for each of the {size} channels, but its shape is "
                f"{bound.shape}. For one bound per member of a batch, give it the shape (batch, 1)."
            )
        halves.append(bound)
    batch = np.broadcast_shapes(*(half.shape[:-1] for half in halves))
    return jnp.concatenate([jnp.broadcast_to(b, (*batch, size)) for b, size in zip(halves, (n, m), strict=True)], -1)


@jax.custom_jvp
def _without_derivative(task: Task) -> Task:
    return task


@_without_derivative.defjvp
def _refuse_derivative(primals: Any, tangents: Any) -> Any:
    raise TypeError(
        "Tuning cannot be differentiated: it is a search, and many weights meet one goal. Apply "
        "jax.lax.stop_gradient to its inputs and differentiate lqrjax.solve at the tuned weights, or use lqrjax.fit."
    )


@numpy_promotion
def pose(
    problem: Problem, weights: Weights | None, tol: Any, limits: Limits | None, **options: Any
) -> tuple[Task, Options]:
    """Check the arguments that all the tuners share. Batch axes are left for the caller to check."""
    check_option("method", options["method"], TuningMethod)
    max_steps = options["max_steps"]
    if isinstance(max_steps, bool) or not isinstance(max_steps, int | np.integer) or max_steps < 0:
        raise ValueError(f"max_steps must be a Python integer of at least 0, not {max_steps!r}.")
    options.update(max_steps=int(max_steps), structure=as_structure(options["structure"]))
    chosen = Options(**options, own_start=weights is None and limits is not None)
    problem, weights = matched(problem, weights)
    (tolerance,) = real_arrays(tol=tol)
    if concrete(tolerance) and (np.asarray(tolerance) < 0).any():
        raise ValueError("tol bounds a norm, so it cannot be negative.")
    bounds = as_bounds(limits, problem.B)
    task = Task(problem, weights, tolerance.astype(problem.A.dtype), bounds)
    return task if concrete(task) else _without_derivative(task), chosen


def batch_axes(task: Task) -> dict[str, tuple[int, ...]]:
    """The leading axes of each field that has any, in the order of the task's leaves."""
    ranks = RANKS | {"tol": 0, "limits": 1}
    leaves = zip(ranks.items(), jax.tree.leaves(task), strict=False)
    return {name: leaf.shape[: leaf.ndim - rank] for (name, rank), leaf in leaves}


def batch_size(task: Task) -> int:
    """The length of the one leading axis that the batched fields share."""
    axes = {name: shape for name, shape in batch_axes(task).items() if shape}
    sizes = {shape[0] for shape in axes.values()}
    sizes = sizes - {1} or sizes
    if len(sizes) > 1 or any(len(shape) > 1 for shape in axes.values()):
        found = ", ".join(f"{name} {shape}" for name, shape in axes.items())
        raise ValueError(f"The batched fields must share one leading axis, but their leading axes are: {found}.")
    return sizes.pop() if sizes else 1


def with_batch(task: Task, size: int, numpy: Any = jnp) -> Task:
    """Every field with a leading axis of this size."""
    leaves, tree = jax.tree.flatten(task)
    pairs = zip(leaves, batch_axes(task).values(), strict=True)
    fields = [numpy.broadcast_to(leaf, (size, *leaf.shape[len(axes) :])) for leaf, axes in pairs]
    return jax.tree.unflatten(tree, fields)
