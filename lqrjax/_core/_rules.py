"""Attaches derivative rules to answers that were computed without them.

A solver runs on `frozen` inputs, so JAX never sees its iterations. A `Rule` then ties the answer back to the inputs.
"""

from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from lqrjax._core._flow import Tree
from lqrjax._core._kernels import Flag, Scalar, Square, inverse, mm
from lqrjax._core._settings import compiled, numpy_promotion, varying_alike

Autodiff = Literal["reverse", "forward", "unrolled"]
Linear = Callable[[Any, Any, Any, Any], Any]


def frozen(inputs: Tree, autodiff: Autodiff) -> Tree:
    """The inputs as a solver's iterations get them: cut off from JAX's derivatives, unless those are wanted."""
    return inputs if autodiff == "unrolled" else lax.stop_gradient(inputs)


def with_value(X: Array, value: Array) -> Array:
    """Exactly `value`, with the derivative of `X`: for removing a rounding error."""
    return lax.stop_gradient(value) + (X - lax.stop_gradient(X))


@compiled
def _per_member(value: Tree, sources: Any) -> Tree:
    """`value`, but batched under `vmap` if any of its sources is. XLA removes the rest.

    JAX sums the cotangents of an unbatched value before a rule sees them, and the rule would hand that sum to each
    member's inputs.
    """
    flag = jnp.stack([leaf.ravel()[0] == 0 for leaf in jax.tree.leaves(sources)]).all()
    return jax.tree.map(lambda leaf: jnp.where(flag, leaf, leaf), value)


class Rule:
    """The derivative of `inputs -> value`, in both directions.

    `tangent(inputs, value, kept, d_inputs)` gives the change in the value, and `adjoint(inputs, value, kept,
    value_bar)` is its transpose. `kept` is whatever they can reuse, such as a factorisation.
    """

    def __init__(self, tangent: Linear, adjoint: Linear) -> None:
        tangent, adjoint = numpy_promotion(tangent), numpy_promotion(adjoint)  # JAX calls them after we have returned

        @jax.custom_jvp
        def forward(inputs: Any, value: Any, kept: Any) -> Any:
            return value

        @forward.defjvp
        def push(primals: Any, tangents: Any) -> Any:
            value = forward(*primals)
            return value, tangent(primals[0], value, primals[2], tangents[0])

        @jax.custom_vjp
        def reverse(inputs: Any, value: Any, kept: Any) -> Any:
            return value

        def save(inputs: Any, value: Any, kept: Any) -> Any:
            value = forward(inputs, value, kept)  # through the forward rule, so that `jax.hessian` works
            return value, (inputs, value, kept)

        reverse.defvjp(save, lambda saved, value_bar: (adjoint(saved[0], saved[1], saved[2], value_bar), None, None))
        self._modes: dict[str, Callable[..., Any]] = {"forward": forward, "reverse": reverse}

    def __call__(self, autodiff: Autodiff, inputs: Any, value: Tree, kept: Any = None) -> Tree:
        if autodiff == "unrolled":
            return value
        inputs, value, kept = varying_alike((inputs, value, kept))
        value, kept, sources = lax.stop_gradient((value, kept, inputs))
        return self._modes[autodiff](inputs, _per_member(value, (sources, kept)), kept)


inverse_rule = Rule(
    lambda X, Y, _, dX: -mm(Y, dX, Y),
    lambda X, Y, _, Y_bar: -mm(Y.T, Y_bar, Y.T),
)


def invert(X: Square, autodiff: Autodiff) -> Square:
    """The inverse, with `d(X^-1) = -X^-1 dX X^-1` as its derivative."""
    return inverse_rule(autodiff, X, inverse(frozen(X, autodiff)))


# Failure and derivatives. Inside a failed solve even a zero cotangent meets NaN, which would spoil the gradient of a
# parameter that the batch shares. So `guard_inputs` discards whatever comes back through a failed solve, and
# `guard_outputs` sends a NaN along a separate scalar, the `nan_path`, but only if the failed answer was really used.


def _total(tree: Any) -> Scalar:
    return sum((leaf.sum() for leaf in jax.tree.leaves(tree)), start=jnp.float32(0))


def _inputs_adjoint(inputs: Any, value: Any, ok: Flag, value_bar: Any) -> Any:
    inputs_bar, nan_path_bar = value_bar
    return jax.tree.map(lambda bar: jnp.where(ok, bar, 0) + nan_path_bar.astype(bar.dtype), inputs_bar)


def _outputs_tangent(inputs: Any, value: Any, ok: Flag, d_inputs: Any) -> Any:
    d_value, d_nan_path = d_inputs
    poison = jnp.where(ok, 0, jnp.nan) * jnp.where(ok, 0, d_nan_path)
    return jax.tree.map(lambda d: jnp.where(ok, d, poison.astype(d.dtype)), d_value)


def _outputs_adjoint(inputs: Any, value: Any, ok: Flag, value_bar: Any) -> Any:
    nan_path = inputs[1]
    used = ~ok & (_total(jax.tree.map(jnp.abs, value_bar)) != 0)
    # The NaN is a multiple of `nan_path`, so that second derivatives are NaN as well.
    nan_path_bar = jnp.where(used, jnp.nan, 0) * jnp.where(used, nan_path, 0)
    return jax.tree.map(lambda bar: jnp.where(ok, bar, 0), value_bar), nan_path_bar


_guard_inputs = Rule(lambda inputs, value, ok, d_inputs: (d_inputs, _total(d_inputs)), _inputs_adjoint)
_guard_outputs = Rule(_outputs_tangent, _outputs_adjoint)


def guard_inputs(inputs: Tree, ok: Flag, autodiff: Autodiff) -> tuple[Tree, Scalar]:
    """The inputs to differentiate with, and the `nan_path` that `guard_outputs` needs."""
    return _guard_inputs(autodiff, inputs, (inputs, _total(inputs)), ok)


def guard_outputs(value: Tree, nan_path: Scalar, ok: Flag, autodiff: Autodiff) -> Tree:
    """The value, or NaN unless `ok`. The derivative of a failed value is NaN, unless the value is masked out."""
    shown = jax.tree.map(lambda leaf: jnp.where(ok, leaf, (jnp.nan * nan_path).astype(leaf.dtype)), value)
    return _guard_outputs(autodiff, (value, nan_path), shown, ok)
