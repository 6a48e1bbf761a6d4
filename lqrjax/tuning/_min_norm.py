"""The paper's method: full minimum-norm steps (Eqs. 24 and 25), each weight updated only if it stays definite."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from lqrjax.linalg._flow import first_failure, repeat, select
from lqrjax.linalg._kernels import (
    Code,
    Flag,
    Matrix,
    Scalar,
    Vector,
    by_precision,
    eps,
    is_definite,
    is_semidefinite,
    length,
)
from lqrjax.regulator._partials import linearise
from lqrjax.regulator._problem import Problem, Weights, single
from lqrjax.regulator._solution import raise_if_failed
from lqrjax.status import Status
from lqrjax.tuning._result import History, Tuning, blank_history, recorded, within


def minimum_norm(jacobian: Matrix, y: Vector) -> tuple[Vector, Flag]:
    """Eq. 24, and whether the Jacobian has full rank.

    Forming `J J'` would square the condition number, so the rows are orthogonalised instead, by modified Gram-Schmidt
    with the step built up row by row, which is backward stable (Bjorck and Paige, 1992).
    """
    size = jnp.abs(jacobian).sum(axis=1)
    later = jnp.arange(y.shape[0])

    def orthogonalise(state: tuple[Matrix, Vector], k: Code) -> tuple[tuple[Matrix, Vector], tuple[Vector, ...]]:
        rows, wanted = state
        left = jnp.sqrt((rows[k] ** 2).sum())
        q, along = rows[k] / left, wanted[k] / left
        overlap = jnp.where(later > k, (rows * q).sum(axis=1), 0)
        return (rows - overlap[:, None] * q, wanted - overlap * along), (q, along, left)

    _, (qs, alongs, lefts) = lax.scan(orthogonalise, (jacobian / size[:, None], -y / size), later)

    def add(step: Vector, row: tuple[Vector, Scalar]) -> tuple[Vector, None]:
        q, along = row
        return step + (along - (q * step).sum()) * q, None

    step, _ = lax.scan(add, jnp.zeros_like(jacobian[0]), (qs, alongs), reverse=True)
    rounding = by_precision(y, double=100, single=4) * eps(y)  # what is left of a dependent row
    return step, (lefts > rounding).all() & jnp.isfinite(step).all()


def _update(weights: Weights, jacobian: Matrix, y_f: Vector) -> tuple[Weights, Code]:
    """The next weights, and RANK_DEFICIENT or FROZEN if they are the same."""
    step, full_rank = minimum_norm(jacobian, y_f)
    change = Weights.from_vector(jnp.where(full_rank, step, 0), weights.Q.shape[0], weights.R.shape[0])
    moved = jax.tree.map(jnp.add, weights, change)  # Eq. 25
    Q_fits, Sf_fits = jax.vmap(lambda W: is_semidefinite(0.5 * (W + W.T)))(jnp.stack([moved.Q, moved.Sf]))
    updated = Weights(
        jnp.where(Q_fits, moved.Q, weights.Q),
        jnp.where(is_definite(0.5 * (moved.R + moved.R.T)), moved.R, weights.R),
        jnp.where(Sf_fits, moved.Sf, weights.Sf),
    )
    frozen = (updated.Q == weights.Q).all() & (updated.R == weights.R).all() & (updated.Sf == weights.Sf).all()
    return updated, first_failure((~full_rank, Status.RANK_DEFICIENT), (frozen, Status.FROZEN))


@jax.jit
def _step(problem: Problem, weights: Weights) -> tuple[Weights, Code]:
    core, jacobian = linearise(problem, weights)
    updated, _ = _update(weights, jacobian, core.y_f)
    return jax.tree.map(lambda W: jnp.where(core.status == Status.OK, W, jnp.nan), updated), core.status


def min_norm_step(problem: Problem, weights: Weights, *, throw: bool = True) -> Weights:
    """One step of the paper's method: Eqs. 24 and 25, then the definiteness check on each matrix.

    A matrix that the step would make indefinite comes back unchanged, and so do all three if the Jacobian is
    rank-deficient. If the problem cannot be solved, this raises as `solve` does, or gives NaN.
    """
    problem, weights = single(problem, weights)
    updated, status = _step(problem, weights)
    if throw:
        raise_if_failed(problem, weights, status)
    return updated


class _State(NamedTuple):
    weights: Weights
    best: History
    history: History | None
    steps: Code
    status: Code  # MAX_STEPS while the search goes on


def run(problem: Problem, weights: Weights, tol: Scalar, max_steps: int) -> Tuning:
    """The loop of the paper's Fig. 2."""

    def iterate(state: _State) -> _State:
        core, jacobian = linearise(problem, state.weights, tol)
        solved, size, steps = core.status == Status.OK, length(core.y_f), state.steps + 1
        row = History(state.weights, *(jnp.where(solved, x, jnp.nan) for x in (core.y_f, core.cost)))
        updated, stuck = _update(state.weights, jacobian, core.y_f)
        status = first_failure(
            (~solved, core.status),
            (within(size, core.y_error, tol), Status.OK),
            (size <= core.y_error, Status.TOL_BELOW_PRECISION),
            (stuck != Status.OK, stuck),
            (True, Status.MAX_STEPS),
        )
        best = select(solved & ((status == Status.OK) | ~(size >= length(state.best.y_f))), row, state.best)
        return _State(updated, best, recorded(state.history, steps, row), steps, status)

    nan = jnp.full_like(tol, jnp.nan)
    unsolved = History(weights, jnp.full(sum(problem.B.shape), nan), nan)
    start = _State(weights, unsolved, blank_history(unsolved, max_steps), jnp.int32(-1), jnp.int32(Status.MAX_STEPS))
    end, _ = repeat(iterate, start, lambda state: state.status == Status.MAX_STEPS, max_steps + 1)
    return Tuning(end.best.weights, end.steps, end.best.y_f, end.best.cost, end.history, end.status)
