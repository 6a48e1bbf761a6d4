"""Runs a large `vmap` of an iteration in pieces, on a CPU.

A piece stays in the cache, leaves each loop as soon as its own members are done, and takes a rare branch only if one of
them needs it. An accelerator wants the whole batch at once.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap

from lqrjax._core._batched import FUSED_REDUCTION, SUMMED_PRODUCT
from lqrjax._core._settings import compiled, numpy_promotion

Result = TypeVar("Result")

MOST = 250  # members; more save no overhead, and wait longer for their slowest
FEWEST = 8  # a smaller piece is slower than one member at a time, which needs no masks


def piece_size(n: int) -> int:
    """The members in a piece: as many as keep every reduction small enough for XLA to fuse."""
    most = min((FUSED_REDUCTION - 1) // n ** (3 if n <= SUMMED_PRODUCT else 2), MOST)
    return most if most >= FEWEST else 1


def map_in_pieces(function: Callable[[Any], Result], members: Any, most: int) -> Result:
    """`vmap(function)(members)`, in equal pieces of at most `most` members."""
    count = jax.tree.leaves(members)[0].shape[0]
    if count <= most:
        return jax.vmap(function)(members)
    if most == 1:
        return lax.map(function, members)
    pieces = -(-count // most)
    size = -(-count // pieces)

    def cut(leaf: jax.Array) -> jax.Array:
        padding = jnp.broadcast_to(leaf[-1:], (pieces * size - count, *leaf.shape[1:]))
        return jnp.concatenate([leaf, padding]).reshape(pieces, size, *leaf.shape[1:])

    found = lax.map(jax.vmap(function), jax.tree.map(cut, members))
    return jax.tree.map(lambda leaf: leaf.reshape(pieces * size, *leaf.shape[2:])[:count], found)


def in_pieces(function: Callable[..., Result], n: int, *operands: Any) -> Result:
    """`function(*operands)` for `n` states. The operands carry no derivative."""
    if jax.default_backend() != "cpu" or jax.device_count() > 1:  # pieces would undo a user's sharding
        return function(*operands)
    leaves, tree = jax.tree.flatten(operands)
    flat = compiled(lambda leaves: function(*jax.tree.unflatten(tree, leaves)))  # traced once, for both uses
    whole = custom_vmap(flat)

    @whole.def_vmap
    @numpy_promotion
    def cut_up(size: int, batched: Any, leaves: list[Any]) -> tuple[Result, Any]:
        def member(own: dict[int, Any]) -> Result:
            return flat([own.get(k, shared) for k, shared in enumerate(leaves)])

        members = {k: leaf for k, leaf in enumerate(leaves) if batched[0][k]}
        found = map_in_pieces(member, members, piece_size(n))
        return found, jax.tree.map(lambda _: True, found)

    return whole(leaves)
