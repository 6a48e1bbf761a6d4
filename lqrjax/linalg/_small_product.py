"""The product of two tiny matrices, as a JAX primitive so that it can see whether it is in a batch.

Alone it is an ordinary dot, which compiles fastest. In a batch a dot costs a library call per member, so it becomes
broadcast multiply-adds, which XLA fuses across the batch. Its derivatives are the same primitive again.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

_primitive = Primitive("lqrjax_small_product")


def small_product(X: Array, Y: Array) -> Array:
    """`X Y` on the last two axes. The leading axes of the two are the same."""
    dtype = jnp.result_type(X, Y)
    return _primitive.bind(X.astype(dtype), Y.astype(dtype))


def _compute(X: Array, Y: Array) -> Array:
    if X.ndim == 2 and X.shape[1] > 1:
        return jnp.matmul(X, Y, precision=lax.Precision.HIGHEST)
    return functools.reduce(jnp.add, [X[..., k : k + 1] * Y[..., k : k + 1, :] for k in range(X.shape[-1])])


def _shape(X: Any, Y: Any) -> Any:
    return X.update(shape=(*X.shape[:-1], Y.shape[-1]), weak_type=False)


def _transpose(bar: Any, X: Any, Y: Any) -> tuple[Any, Any]:
    bar = ad.instantiate_zeros(bar)
    return (small_product(bar, Y.mT), None) if ad.is_undefined_primal(X) else (None, small_product(X.mT, bar))


def _batch(operands: Any, axes: Any) -> tuple[Array, int]:
    leading = jax.vmap(lambda *pair: pair, tuple(axes))(*operands)  # moves or broadcasts the batch to axis 0
    return small_product(*leading), 0


_primitive.def_impl(_compute)
_primitive.def_abstract_eval(_shape)
mlir.register_lowering(_primitive, mlir.lower_fun(_compute, multiple_results=False))
ad.defjvp(_primitive, lambda dX, X, Y: small_product(dX, Y), lambda dY, X, Y: small_product(X, dY))
ad.primitive_transposes[_primitive] = _transpose
batching.primitive_batchers[_primitive] = _batch
