"""Which entries of the weights may move, and coordinates in which every move stays definite."""

import dataclasses
from typing import Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lqrjax._core import (
    Flag,
    Square,
    Vector,
    check_option,
    cholesky,
    diagonal,
    exportable,
    eye,
    inverse,
    is_definite,
    mm,
    sym,
)
from lqrjax.regulator import Weights

Form = Literal["full", "diagonal", "fixed"]

EASE = (1.0, 1.0, 4.0)  # how far a unit step moves Q, R and Sf. Sf acts where the state is small, so it costs no effort


@exportable
class Structure(eqx.Module):
    """Which entries of each weight a tuner may change. The others come back bit for bit.

    Each of `Q`, `R` and `Sf` is `"full"`, `"diagonal"` (only its diagonal moves) or `"fixed"`.
    """

    Q: Form = eqx.field(static=True, default="full")
    R: Form = eqx.field(static=True, default="full")
    Sf: Form = eqx.field(static=True, default="full")

    def __check_init__(self) -> None:
        for field in dataclasses.fields(self):
            check_option(field.name, getattr(self, field.name), Form)


def as_structure(structure: Structure | None) -> Structure:
    if not isinstance(structure, Structure | None):
        raise ValueError(f"structure must be a lqrjax.Structure, not a {type(structure).__name__}.")
    return structure or Structure()


def parts(triple: Weights) -> tuple[Array, Array, Array]:
    return triple.Q, triple.R, triple.Sf


def forms(structure: Structure) -> tuple[Form, Form, Form]:
    return structure.Q, structure.R, structure.Sf


def _movable(form: Form, n: int) -> np.ndarray:
    return np.eye(n, dtype=bool) if form == "diagonal" else np.full((n, n), form == "full")


def free_parameters(structure: Structure, n: int, m: int) -> np.ndarray:
    """Which parameters of Eq. 26 may move."""
    sizes = zip(forms(structure), (n, m, n), strict=True)
    return np.concatenate([_movable(form, size)[np.triu_indices(size)] for form, size in sizes])


def restricted(structure: Structure, weights: Weights, wanted: Weights) -> Weights:
    """`wanted` where the structure lets the weights move, and `weights` elsewhere."""
    triples = zip(forms(structure), parts(weights), parts(wanted), strict=True)
    return Weights(*(jnp.where(_movable(form, W.shape[0]), new, W) for form, W, new in triples))


def all_definite(structure: Structure, weights: Weights) -> Flag:
    """Whether every weight that can move is strictly definite."""
    moving = [is_definite(sym(W)) for form, W in zip(forms(structure), parts(weights), strict=True) if form != "fixed"]
    return jnp.array(moving, bool).all()


def _root_of_exponential(X: Square) -> Square:
    """Close to `exp(X / 2)`, and positive definite for every symmetric `X`."""
    Y = X / 16
    root = eye(X) + Y + 0.5 * mm(Y, Y)
    for _ in range(3):
        root = mm(root, root)
    return root


class Chart(eqx.Module):
    """Coordinates about definite weights. A full weight is `L exp(X) L'`, where `L L'` is its value here.

    A step in `X` is a relative change, so its norm does not depend on the units of the states or the scale of the
    weights. A diagonal entry moves by `slack (exp(X) - 1)`, where `slack` is how far it could fall by itself.
    """

    centre: Weights
    levers: tuple[Array, ...]  # L, or the slacks
    structure: Structure

    @staticmethod
    def about(weights: Weights, structure: Structure) -> "Chart":
        def lever(form: Form, W: Square) -> Array:
            return cholesky(W) if form == "full" else 1 / diagonal(inverse(W)) if form == "diagonal" else W[0, :0]

        return Chart(weights, tuple(map(lever, forms(structure), map(sym, parts(weights)))), structure)

    def pull_back(self, gradient: Weights) -> Float[Array, " coordinates"]:
        """A gradient in the weights, as one in the coordinates."""

        def pull(form: Form, lever: Array, bar: Square) -> Vector:
            return mm(lever.T, bar, lever).ravel() if form == "full" else lever * diagonal(bar)[: lever.size]

        pieces = map(pull, forms(self.structure), self.levers, parts(gradient))
        return jnp.concatenate([ease * piece for ease, piece in zip(EASE, pieces, strict=True)])

    def at(self, step: Float[Array, " coordinates"]) -> Weights:
        """The weights at these coordinates."""

        def move(form: Form, W: Square, lever: Array, X: Vector) -> Square:
            if form == "full":
                root = mm(lever, _root_of_exponential(sym(X.reshape(W.shape))))
                return sym(mm(root, root.T))
            return W + eye(W) * (lever * jnp.expm1(X)) if form == "diagonal" else W

        pieces = jnp.split(step, np.cumsum([lever.size for lever in self.levers[:-1]]))
        pieces = [ease * piece for ease, piece in zip(EASE, pieces, strict=True)]
        moved = Weights(*map(move, forms(self.structure), parts(self.centre), self.levers, pieces))
        return restricted(self.structure, self.centre, moved)
