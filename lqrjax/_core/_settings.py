"""Makes our code independent of where it is called: under any promotion rules, in `shard_map`, or for export."""

import ast
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
from jax import lax

Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")


def numpy_promotion(function: Callable[Arguments, Value]) -> Callable[Arguments, Value]:
    """Runs `function` with NumPy's rules for mixed ranks and types, even where the user has made JAX stricter."""

    @functools.wraps(function)
    def lenient(*arguments: Arguments.args, **named: Arguments.kwargs) -> Value:
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            return function(*arguments, **named)

    return lenient


def varying_alike(tree: Value) -> Value:
    """Inside `shard_map`, marks every array as varying over the mesh axes that any of them varies over.

    JAX requires that of a loop's state, of a branch's results and of a rule's cotangents. It costs nothing at run time.
    """
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree

    def axes_of(leaf: Any) -> frozenset[Any]:
        return jax.typeof(leaf).manual_axis_type.varying

    axes = frozenset().union(*map(axes_of, jax.tree.leaves(tree)))
    return jax.tree.map(lambda leaf: lax.pcast(leaf, tuple(axes - axes_of(leaf)), to="varying"), tree)


def compiled(function: Callable[..., Any], static: tuple[int, ...] = ()) -> Any:
    """`jax.jit`, with the two settings above. The arguments at the positions `static` are not traced."""

    @functools.wraps(function)
    def traced(*arguments: Any) -> Any:
        arrays = varying_alike({k: argument for k, argument in enumerate(arguments) if k not in static})
        return function(*(arrays.get(k, argument) for k, argument in enumerate(arguments)))

    return jax.jit(numpy_promotion(traced), static_argnums=static)


def compiled_for(*static: int) -> Callable[[Callable[..., Any]], Any]:
    """`compiled` as a decorator, for a function that is compiled anew for each value of some arguments."""
    return functools.partial(compiled, static=static)


def exportable(cls: type[Value]) -> type[Value]:
    """Lets `jax.export` serialise a function that takes or returns this named tuple or Equinox module."""
    name = f"lqrjax.{cls.__name__}"
    if not dataclasses.is_dataclass(cls):
        return jax.export.register_namedtuple_serialization(cls, serialized_name=name)
    static = [field.name for field in dataclasses.fields(cls) if field.metadata.get("static")]
    dynamic = [field.name for field in dataclasses.fields(cls) if field.name not in static]

    def write(node_data: Any) -> bytes:
        leaves = [jax.tree.structure(0)] * len(dynamic)
        registry = jax.tree_util.default_registry
        tree = jax.tree_util.PyTreeDef.from_node_data_and_children(registry, (cls, node_data), leaves)
        blank = tree.unflatten([0] * len(dynamic))
        return repr({field: getattr(blank, field) for field in static}).encode()

    def build(aux_data: dict[str, Any], children: Any) -> Any:
        module = object.__new__(cls)
        vars(module).update(zip(dynamic, children, strict=True), **aux_data)
        return module

    return jax.export.register_pytree_node_serialization(
        cls,
        serialized_name=name,
        serialize_auxdata=write,
        deserialize_auxdata=lambda data: ast.literal_eval(data.decode()),
        from_children=build,
    )
