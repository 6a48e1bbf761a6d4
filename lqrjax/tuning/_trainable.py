"""Weights as unconstrained parameters, and a loop that minimises a loss over them."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from lqrjax._core import (
    Code,
    Flag,
    Scalar,
    Square,
    Vector,
    by_precision,
    check_count,
    check_unbatched,
    cholesky,
    concrete,
    diagonal,
    eps,
    exportable,
    eye,
    finite,
    first_failure,
    is_definite,
    mm,
    numpy_promotion,
    scan,
    select,
    sym,
    unbatched_on_cpu,
)
from lqrjax.linalg import indefinite, non_finite
from lqrjax.regulator import Weights
from lqrjax.status import SolveError, Status
from lqrjax.tuning._structure import Form, Structure, as_structure, forms, parts


@exportable
class _Constant(eqx.Module):
    """A matrix that no optimiser can move. Weight decay would move a leaf, so it is one only while traced."""

    traced: Square | None
    known: tuple[bytes, str] | None = eqx.field(static=True, repr=False)

    def __init__(self, X: Square) -> None:
        self.traced, self.known = (None, (np.asarray(X).tobytes(), X.dtype.name)) if concrete(X) else (X, None)

    def __call__(self) -> Square:
        if self.known is None:
            assert self.traced is not None
            return lax.stop_gradient(self.traced)
        entries = np.frombuffer(*self.known)
        return jnp.asarray(entries.reshape(math.isqrt(entries.size), -1))


@exportable
class _Factored(eqx.Module):
    """One weight, `kept + F F'` with `F = diag(exp(scale)) root`.

    `scale` makes steps relative, whatever the units. `root` lets a singular weight leave its null space, which an
    exponential alone could not. For R, which has to stay definite, the diagonal of `root` is a logarithm too.
    """

    scale: Vector | None
    root: Array | None  # lower triangular, or only its diagonal
    kept: _Constant | None
    definite: bool = eqx.field(static=True)

    def __call__(self) -> Square:
        if self.scale is None or self.root is None:
            assert self.kept is not None
            return self.kept()
        most = math.log(jnp.finfo(self.scale.dtype).max) / 5  # so that no square overflows or vanishes
        root = jnp.tril(self.root) if self.root.ndim == 2 else jnp.diag(self.root)
        if self.definite:
            root = jnp.where(eye(root) == 1, jnp.exp(jnp.clip(root, -most, most)), root)
        F = jnp.exp(jnp.clip(self.scale, -most, most))[:, None] * root
        W = sym(mm(F, F.T))
        if self.kept is not None:
            W = jnp.where(eye(W) == 1, self.kept() + W, self.kept())
        return W + 4 * len(W) * eps(W) * eye(W) * W  # definite by more than its own rounding


@numpy_promotion
def _factored(W: Square, form: Form, definite: bool) -> _Factored:
    if form == "fixed":
        return _Factored(None, None, _Constant(W), definite)
    sizes, lift = diagonal(W), by_precision(W, double=1e-10, single=1e-5)
    largest = jnp.where(sizes.max() > 0, sizes.max(), 1)
    unit = jnp.sqrt(jnp.where(sizes > 0, sizes, largest))
    correlation = jnp.where(eye(W) == 1, sizes > 0, sym(W) / unit / unit[:, None])
    if form == "full":
        root, kept = cholesky(correlation + jnp.where(is_definite(correlation), 0, lift) * eye(W)), None
        root = jnp.where(eye(W) == 1, jnp.log(root), root) if definite else root
    else:  # entries off the diagonal stay, with the share of the diagonal that keeps them semidefinite
        spare = unbatched_on_cpu(jnp.linalg.eigvalsh, jnp.where(eye(W) == 1, 1, correlation))[0]
        root = jnp.sqrt(jnp.maximum(spare * (sizes > 0), lift) + jnp.where(spare < -lift, jnp.nan, 0))
        root, kept = jnp.log(root) if definite else root, _Constant(W - spare * eye(W) * W)
    return _Factored(jnp.log(unit), root, kept, definite)


@exportable
class TrainableWeights(eqx.Module):
    """Weights as a module of unconstrained parameters. Calling it gives valid `Weights`, whatever they are.

    At first the call gives `weights`, to rounding; a singular Q or Sf is lifted by 1e-10 of its size (1e-5 in
    float32), so that it can grow. Entries that `structure` fixes are not parameters, and come back bit for bit.
    """

    _parts: tuple[_Factored, ...]

    def __init__(self, weights: Weights, structure: Structure | None = None) -> None:
        if not isinstance(weights, Weights):
            raise ValueError(f"weights must be a lqrjax.Weights, not a {type(weights).__name__}.")
        check_unbatched({name: (W, 2) for name, W in vars(weights).items()})
        if concrete(weights):
            if fault := non_finite(vars(weights)):
                raise SolveError(Status.NON_FINITE_INPUT, fault)
            if fault := indefinite(weights.R, Q=weights.Q, Sf=weights.Sf):
                raise SolveError(Status.NOT_DEFINITE, fault)
        given = parts(lax.stop_gradient(weights))
        self._parts = tuple(map(_factored, given, forms(as_structure(structure)), (False, True, False)))

    @numpy_promotion
    def __call__(self) -> Weights:
        return Weights(*(part() for part in self._parts))


@exportable
class Fit(eqx.Module):
    """The outcome of `fit`.

    Attributes:
        weights: the weights after the last step or, if the run diverged, those with the least loss.
        loss: the loss of those weights.
        history: the loss at the start and after each step; NaN once the run has diverged.
        status: a `Status` code. OK says that every step was finite, not that a minimum was reached.
    """

    weights: Weights
    loss: Scalar
    history: Float[Array, " steps+1"]
    status: Code

    @property
    def ok(self) -> Flag:
        """Whether every step was finite."""
        return self.status == Status.OK


class _Run(NamedTuple):
    parameters: Any
    optimiser: Any
    last: tuple[Any, Scalar]  # parameters and their loss
    best: tuple[Any, Scalar]
    sound: Flag


@numpy_promotion
def fit(
    loss: Callable[[Weights], Any], weights: Weights, optimizer: Any, *, steps: int, structure: Structure | None = None
) -> Fit:
    """Minimise `loss(weights)` over valid weights, in one compiled loop.

    Args:
        loss: a differentiable function from `Weights` to a scalar.
        weights: the start.
        optimizer: any Optax optimiser. One with a line search, such as `optax.lbfgs()`, gets the loss function.
        steps: how many updates to make.
        structure: which entries of the weights may change.
    """
    import optax

    steps = check_count("steps", steps)
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise ValueError(f"optimizer must be an Optax optimiser such as optax.adam(0.05), not {optimizer!r:.60}.")
    optimizer, model = optax.with_extra_args_support(optimizer), TrainableWeights(weights, structure)
    start, constants = eqx.partition(model, eqx.is_array, is_leaf=lambda node: isinstance(node, _Constant))

    def as_weights(parameters: Any) -> Weights:
        return eqx.combine(parameters, constants, is_leaf=lambda node: isinstance(node, _Constant))()

    if not jax.tree.leaves(start):
        raise ValueError("structure fixes every weight, so there is nothing to fit.")

    def objective(parameters: Any) -> Scalar:
        value = jnp.asarray(loss(as_weights(parameters)))
        if value.shape:
            raise ValueError(f"loss must return a scalar, but its result has shape {value.shape}.")
        return value.astype(weights.Q.dtype)

    def advance(run: _Run, _: None) -> tuple[_Run, Scalar]:
        value, slope = jax.value_and_grad(objective)(run.parameters)
        sound, here = run.sound & finite(value), (run.parameters, value)
        change, state = optimizer.update(
            slope, run.optimiser, run.parameters, value=value, grad=slope, value_fn=objective
        )
        flat = ~jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(slope)]).any()
        moved = optax.apply_updates(run.parameters, change)
        moved = select(flat & ~finite(*jax.tree.leaves(moved)), run.parameters, moved)  # 0 / 0 at an exact minimum
        best = select(sound & ~(value >= run.best[1]), here, run.best)
        return _Run(moved, state, here, best, sound), jnp.where(sound, value, jnp.nan)

    unknown = (start, jnp.full((), jnp.nan, weights.Q.dtype))
    first = _Run(start, optimizer.init(start), unknown, unknown, jnp.bool_(True))
    end, history = scan(advance, first, length=steps + 1)
    parameters, value = select(end.sound, end.last, end.best)
    return Fit(as_weights(parameters), value, history, first_failure((~end.sound, Status.DIVERGED)))
