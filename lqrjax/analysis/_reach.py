"""A lower bound on the control that any controller needs to bring some outputs near zero by a given time.

For any vector `l`, and any control with `|u[j]| <= factor * u_max[j]`, the outputs `y(T) = free + what u adds` obey

    l' y(T) >= l' free - factor * sum_j u_max[j] * (|D[:, j]' l| + integral of |B[:, j]' exp(A' s) C' l| ds).

The goal allows `l' y(T)` at most `slack(l)`, so every `l` gives a least factor. The integral is bounded from above cell
by cell, by Cauchy and Schwarz, from exact Gramians: a coarse cell loosens the bound and never breaks it. Finding a good
`l` is a convex problem, solved by reweighted least squares. A poor `l` only gives a weaker bound.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from lqrjax._core import (
    Matrix,
    Scalar,
    Square,
    Vector,
    cholesky,
    compiled_for,
    diagonal,
    eps,
    eye,
    inverse,
    mm,
    norm,
    scan,
    sym,
    tiny,
    unbatched_on_cpu,
)
from lqrjax.analysis._crests import QUIET
from lqrjax.linalg import Level, NearIdentity, balance, exponential, power, repeated, similar, unit_rows, van_loan

CELLS = 128
GRADED = 16  # halvings of the first cell, for the fast modes of a stiff plant
REWEIGHTINGS = 30
ROUNDINGS = 16  # allowed for each step of the transition matrices, and each time constant that they span


class Reach(NamedTuple):
    """The outputs `C x + D u + offset` of a plant that starts at `x0`, under the constant forcing `drive`."""

    A: Square
    B: Matrix
    C: Matrix
    D: Matrix
    x0: Vector
    drive: Vector
    offset: Vector
    slack: Float[Array, "blocks rows outputs"]  # slack(l) is the sum of the norms of these blocks times l


def _cells(A: Square, B: Matrix, span: Scalar, discrete: bool) -> tuple[Array, Array, Vector]:
    """For each cell: the transition matrix to its start, each input's Gramian over it, and its length."""
    sources, zero = B.T[:, :, None] * B.T[:, None], jnp.zeros_like(A)
    if discrete:
        step = jnp.ceil(span / CELLS)
        Es, Ws, _ = jax.vmap(lambda U: repeated(Level(NearIdentity.split(A), U, zero), step))(sources)
        E, first = NearIdentity.plain(Es[0]), (eye(A)[None], Ws[None], step[None])
    else:
        step = span / CELLS
        found = jax.vmap(lambda source: van_loan(A.T, source, step / 2**GRADED))(sources)

        def twice(
            state: tuple[NearIdentity, Array], _: None
        ) -> tuple[tuple[NearIdentity, Array], tuple[Square, Array]]:
            E, Ws = state
            return (E.squared(), Ws + jax.vmap(lambda W: sym(mm(E.matrix, W, E.matrix.T)))(Ws)), (E.matrix, Ws)

        shortest: Any = jax.tree.map(lambda X: X[0], found.E).T, found.W
        (E, Ws), (Es, graded) = scan(twice, shortest, length=GRADED)
        lengths = step * 2.0 ** np.r_[-GRADED, -GRADED:0].astype(step.dtype)
        first = jnp.concatenate([eye(A)[None], Es]), jnp.concatenate([graded[:1], graded]), lengths
    starts = scan(lambda X, _: (mm(E.matrix, X),) * 2, eye(A), length=CELLS - 1)[1]
    lengths = jnp.where(np.arange(1, CELLS) * step < span, step, 0)
    rest = jnp.where(lengths[:, None, None] > 0, starts, 0), jnp.broadcast_to(Ws, (CELLS - 1, *Ws.shape)), lengths
    transitions, gramians, lengths = map(jnp.concatenate, zip(first, rest, strict=True))
    return transitions, gramians, lengths


@compiled_for(3)
def least_factor(reach: Reach, u_max: Vector, span: Scalar, discrete: bool) -> Scalar:
    """A factor on `u_max` that any controller needs, or zero. `span` is a time, or a discrete plant's samples."""
    A, B, C, D, x0, drive, offset, slack = reach
    n = len(A)
    d = balance(A - discrete * eye(A), rate=1 / span)
    A, B, C = similar(A, d), B / d[:, None] * u_max, C * d
    forced = jnp.block([[A, (drive / d)[:, None]], [jnp.zeros_like(C[:1]), jnp.full((1, 1), discrete, A.dtype)]])
    flow, non_normality = power(NearIdentity.split(forced), span) if discrete else exponential(forced * span)
    start = jnp.append(x0 / d, 1)
    free = mm(C, mm(flow[:n], start)) + offset

    transitions, gramians, lengths = _cells(A, B, span, discrete)
    rounding = ROUNDINGS * eps(A) * (CELLS * n + norm(A - discrete * eye(A)) * span * jnp.maximum(non_normality, 1))

    def blocks_of(E: Square, Ws: Array, size: Scalar) -> Array:
        def root(W: Square) -> Square:  # of a Gramian that is raised by more than its own error
            return cholesky(W + (ROUNDINGS * GRADED * n * eps(W) * diagonal(W).sum() + tiny(W)) * eye(W))

        return jax.vmap(lambda W: jnp.sqrt(size) * mm(mm(C, E), root(W)).T)(Ws)

    control = jax.vmap(blocks_of)(transitions, gramians, lengths).reshape(-1, n, len(C))
    control = jnp.concatenate([control, jnp.pad((D * u_max).T[:, None], ((0, 0), (0, n - 1), (0, 0)))])
    growth = lax.cummax(jax.vmap(norm)(transitions))
    control_error = (
        rounding * (growth * jnp.sqrt(lengths[:, None] * jnp.einsum("cjii->cj", gramians)).sum(axis=1)).sum()
    )
    free_error = rounding * jnp.maximum(norm(flow[:n, :n]), 1) * norm(start[:n]) + rounding * norm(flow[:n, n])

    def sizes(blocks: Array, l: Vector) -> Vector:
        return jnp.sqrt(((blocks * l).sum(axis=-1) ** 2).sum(axis=-1))

    def reweight(state: tuple[Vector, Vector, Scalar], _: None) -> tuple[tuple[Vector, Vector, Scalar], Scalar]:
        used, allowed, factor = state
        parts = (control, factor / used), (slack, 1 / allowed)
        rows = jnp.vstack([(blocks * jnp.sqrt(weight)[:, None, None]).reshape(-1, len(C)) for blocks, weight in parts])
        unit = unit_rows(rows.T)
        root = inverse(unbatched_on_cpu(functools.partial(jnp.linalg.qr, mode="r"), rows * unit)) * unit[:, None]
        l = mm(root, mm(free, root))
        l = l / (l * free).sum()
        used, allowed, spread = sizes(control, l), sizes(slack, l), norm(mm(l, C))
        needed = 1 - allowed.sum() - free_error * spread - rounding * jnp.abs(l * offset).sum()
        proved = needed / (used.sum() + control_error * spread) * (1 - rounding)
        floors = [jnp.maximum(size, QUIET * size.max() + tiny(l) ** 0.5) for size in (used, allowed)]
        return (floors[0], floors[1], jnp.maximum(1 - allowed.sum(), 0.1) / used.sum()), proved

    one = jnp.ones_like(span)
    first = jnp.ones_like(control[:, 0, 0]) / len(control), jnp.ones_like(slack[:, 0, 0]), one
    proved = scan(reweight, first, length=REWEIGHTINGS)[1]
    return jnp.where(jnp.isfinite(proved) & jnp.isfinite(u_max).all() & (rounding < 0.1), proved, 0).max(initial=0)
