"""A loop of traced length that has derivatives in both directions."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from lqrjax._core._flow import Tree, times
from lqrjax._core._kernels import Code

Step = Callable[[Code, Any, Any, Any], Any]


class Recurrence:
    """`state = step(k, schedule, constants, state)` for `k` below a traced count, which is at most `most`.

    JAX cannot reverse such a loop, so `pull_back` runs it again, keeps every state, and reverses one step at a time.
    The `schedule` has no derivative.
    """

    def __init__(self, step: Step, most: int) -> None:
        self.step, self.most = step, most

    def run(self, count: Code, schedule: Any, constants: Any, state: Tree) -> Tree:
        def advance(carry: tuple[Code, Tree]) -> tuple[Code, Tree]:
            k, state = carry
            return k + 1, self.step(k, schedule, constants, state)

        return times(count, advance, (jnp.int32(0), state))[1]

    def pull_back(self, count: Code, schedule: Any, constants: Any, state: Tree, bar: Tree) -> tuple[Any, Tree]:
        """The cotangents of the constants and of the first state, from that of the last."""

        def record(carry: tuple[Code, Tree, Tree]) -> tuple[Code, Tree, Tree]:
            k, state, stack = carry
            stack = jax.tree.map(lambda rows, leaf: lax.dynamic_update_index_in_dim(rows, leaf, k, 0), stack, state)
            return k + 1, self.step(k, schedule, constants, state), stack

        empty = jax.tree.map(lambda leaf: jnp.zeros((self.most, *leaf.shape), leaf.dtype), state)
        _, _, stack = times(count, record, (jnp.int32(0), state, empty))

        def reverse(carry: tuple[Code, Any, Tree]) -> tuple[Code, Any, Tree]:
            k, total, bar = carry
            state = jax.tree.map(lambda rows: rows[k], stack)
            constants_bar, bar = jax.vjp(functools.partial(self.step, k, schedule), constants, state)[1](bar)
            return k - 1, jax.tree.map(jnp.add, total, constants_bar), bar

        _, total, bar = times(count, reverse, (count - 1, jax.tree.map(jnp.zeros_like, constants), bar))
        return total, bar
