"""A flow over one step together with a quadratic integral along it: Van Loan's two matrices, without overflow.

    E(h) = exp(M h),        W(h) = integral from 0 to h of E(s)' C E(s) ds

Van Loan's block exponential holds `exp(-M' h)`, which overflows on a stiff plant. So both are summed as series over a
short step, and doubled: `W <- W + E' W E`, `E <- E E`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from lqrjax._core import (
    Autodiff,
    Code,
    Recurrence,
    Rule,
    Scalar,
    Square,
    Vector,
    compiled,
    eps,
    l1_norm,
    mm,
    norm,
    ratio,
    scan,
    select,
    signs,
    sym,
    times,
)
from lqrjax.linalg._balance import balance, congruent, similar
from lqrjax.linalg._doubling import MAX_LEVELS
from lqrjax.linalg._expm import TAYLOR_RADIUS, halvings, small_expm1
from lqrjax.linalg._near_identity import NearIdentity

TERMS = 14  # of the series for W. Within the Taylor radius, the next is below float64's rounding


class VanLoan(NamedTuple):
    E: NearIdentity
    W: Square | None
    d: Vector  # the scales that balance M
    error: Scalar  # relative, in the balanced states; at least one rounding


def _short_step(M: Square, C: Square | None, h: Scalar) -> tuple[NearIdentity, Square | None]:
    """`W` is the sum of `h^(k+1) L^k(C) / (k+1)!`, where `L(X) = M' X + X M`."""
    E = NearIdentity.identity_plus(small_expm1(M * h))
    if C is None:
        return E, None

    def horner(X: Square, share: Scalar) -> tuple[Square, None]:
        half = mm(X, M * (h * share))
        return C + (half + half.T), None

    return E, h * scan(horner, C, 1 / jnp.arange(TERMS, 1, -1, dtype=M.dtype))[0]


def _twice(_: Code, schedule: None, constants: None, state: tuple[NearIdentity, Any]) -> tuple[NearIdentity, Any]:
    E, W = state
    return E.squared(), None if W is None else W + sym(mm(E.matrix.T, W, E.matrix))


_doublings = Recurrence(_twice, MAX_LEVELS)


def _steps(M: Square, h: Scalar, d: Vector, spare: Any = 1.0) -> tuple[Code, Scalar]:
    count, share = halvings(spare * norm(similar(M, d)) * jnp.abs(lax.stop_gradient(h)))
    return jnp.where(count <= MAX_LEVELS, count, 0), jnp.where(count <= MAX_LEVELS, share, jnp.nan)


def _first(inputs: tuple[Square, Any, Scalar], d: Vector, share: Scalar) -> tuple[NearIdentity, Any]:
    M, C, h = inputs
    return _short_step(similar(M, d), None if C is None else congruent(C, d), h * share)


def _balanced(inputs: tuple[Square, Any, Scalar], d: Vector, spare: Any = 1.0) -> tuple[NearIdentity, Any]:
    count, share = _steps(inputs[0], inputs[2], d, spare)
    return _doublings.run(count, None, None, _first(inputs, d, share))


def _as_given(rest: Square, W: Any, d: Vector) -> tuple[Square, Any]:
    return similar(rest, 1 / d), None if W is None else congruent(W, 1 / d)


@compiled
def van_loan(M: Square, C: Square | None, h: Scalar) -> VanLoan:
    """`E` and `W`, with no derivative rule. If `M h` is large, a twin measures what the doublings have lost."""
    d = balance(M, rate=1 / jnp.abs(h))
    size = norm(similar(M, d)) * jnp.abs(lax.stop_gradient(h))

    def attempt(state: tuple[Any, Scalar, Scalar]) -> tuple[Any, Scalar, Scalar]:
        own, _, twin = state
        E, W = new = _balanced((M * (1 + twin * eps(M) * signs(M)), C, h), d, 1 + twin)
        moved = l1_norm(E.matrix - own[0].matrix) / jnp.maximum(l1_norm(E.matrix), 1)
        moved = moved if W is None else jnp.maximum(moved, ratio(l1_norm(W - own[1]), l1_norm(W)))
        return select(twin == 0, new, own), twin * moved, twin + 1

    blank = (NearIdentity.plain(jnp.zeros_like(M)), None if C is None else jnp.zeros_like(M))
    # With up to four doublings the error is a few roundings, whatever the matrix.
    start, passes = (blank, jnp.zeros_like(size), jnp.zeros_like(size)), 1 + (size > 16 * TAYLOR_RADIUS)
    (E, W), error, _ = times(passes.astype(jnp.int32), attempt, start)
    rest, W = _as_given(E.rest, W, d)
    return VanLoan(NearIdentity(E.ones, rest), W, d, jnp.fmax(2 * error, eps(M)))


def _tangent(inputs: Any, value: Any, d: Vector, d_inputs: Any) -> tuple[Square, Any]:
    dE, dW = jax.jvp(lambda inputs: _balanced(inputs, d), (inputs,), (d_inputs,))[1]
    return _as_given(dE.rest, dW, d)


def _adjoint(inputs: Any, value: Any, d: Vector, bar: tuple[Square, Any]) -> Any:
    count, share = _steps(inputs[0], inputs[2], d)
    first, to_inputs = jax.vjp(lambda inputs: _first(inputs, d, share), inputs)
    rest_bar, W_bar = similar(bar[0], d), None if bar[1] is None else congruent(bar[1], 1 / d)
    return to_inputs(_doublings.pull_back(count, None, None, first, (NearIdentity.plain(rest_bar), W_bar))[1])[0]


_rule = Rule(_tangent, _adjoint)


def attach_van_loan(inputs: tuple[Square, Square | None, Scalar], found: VanLoan, autodiff: Autodiff) -> VanLoan:
    """What `van_loan(*inputs)` found, as a differentiable function of the inputs."""
    rest, W = _rule(autodiff, inputs, (found.E.rest, found.W), found.d)
    return found._replace(E=NearIdentity(found.E.ones, rest), W=W)
