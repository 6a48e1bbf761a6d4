"""The paper's closed form over the whole horizon, with a cheap bound on its error and, failing that, a measure."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from lqrjax._core import (
    Flag,
    Scalar,
    Square,
    compiled_for,
    eps,
    eye,
    finite,
    inverse,
    l1_norm,
    mm,
    norm,
    ratio,
    repeat,
    select,
    sym,
    when,
)
from lqrjax.linalg import Factor, Method, congruent, factorise_stable, newton_step, similar, solve_stable
from lqrjax.regulator._estimate import NEGLIGIBLE, Factorisation, Readout, error_ratio_of, measured
from lqrjax.regulator._horizon import Frame, closed_interval, sweep
from lqrjax.regulator._sampled_horizon import AnyHorizon

ONE_TWIN_SAFETY = 30.0  # a single twin may agree by luck, so it has to agree this much better than is needed


class _Pass(NamedTuple):
    factors: Factorisation
    factor: Factor
    excess: Square
    phi: Square
    rounding: Scalar  # the least that `I + W(s) D` can lose, at any time


@compiled_for(3)
def _from_start(horizon: AnyHorizon, readout: Readout, start: Square, method: Method) -> _Pass:
    A, span, discrete, d = horizon.drift, horizon.span, horizon.discrete, readout.d
    closed_loop, _, residual = horizon.about(start)
    Sss, correction, _, _ = newton_step(start, horizon.dynamics(closed_loop), residual, method, discrete)  # Eq. 8
    Abar, G, _ = horizon.about(Sss)
    matrix, factor = factorise_stable(horizon.dynamics(Abar), method, discrete)
    gramian, stable, doublings = solve_stable(
        matrix, factor, G, transpose=False, tolerance=eps(A) / 16, discrete=discrete
    )
    gramian = sym(gramian)  # Eq. 11, with Winf = -Zss
    E, non_normality = horizon.flow(Abar)
    whole, D = closed_interval(E, gramian), horizon.terminal - Sss
    M = inverse(eye(A) + mm(whole.U, D))
    excess, phi = sweep(whole, M, D)
    S = Sss + excess

    # First-order bounds, meant to be pessimistic: a false alarm only costs a twin.
    size = l1_norm(E)  # may be too small to square
    Sss_error = horizon.rounding_of(Sss) + norm(correction)
    E_error = (horizon.noise * (norm(A) + norm(Abar)) + norm(G) * Sss_error) * span * non_normality + eps(A)
    slowness = jnp.exp2(jnp.maximum(doublings - 5, 0).astype(A.dtype))  # the condition of the Lyapunov equation
    drowned: Any = 0.0
    if discrete and method in ("auto", "smith"):  # a short sample adds doublings, but costs these no digits
        slowness = jnp.maximum(slowness * jnp.minimum(norm(Abar), 1), 1)
    elif discrete:  # the others round `1 + tiny`, and their twins do so in just the same way
        drowned = eps(A) * slowness
    D_error = Sss_error + norm(D) * (eps(A) * slowness + E_error * size**2)
    cancellation = jnp.maximum(norm(M), 1) * norm(gramian) * D_error
    phi_error = cancellation * l1_norm(phi) + norm(M) * size * E_error
    S_error = Sss_error + 2 * size * norm(D) * phi_error
    # In the user's units an error may land on whichever entry the scales magnify most.
    errors = [
        cancellation,
        ratio(S_error, l1_norm(S)),
        ratio(S_error / d.min() ** 2, l1_norm(congruent(S, 1 / d))),
        ratio(norm(G) * S_error, norm(Abar)),
        phi_error * (d.max() / d.min()) / jnp.maximum(l1_norm(similar(phi, 1 / d)), NEGLIGIBLE),
    ]
    error = jnp.where(stable & finite(*errors), jnp.stack(errors).max(), jnp.inf)
    y_error = norm(readout.matrix) * phi_error * norm(readout.z0)
    error_ratio = error_ratio_of(error, y_error, mm(readout.matrix, mm(phi, readout.z0)), readout)
    factors = Factorisation(
        jnp.bool_(True), Frame(d, eye(A)), Sss, gramian, whole, M, error, y_error, error_ratio, jnp.bool_(False)
    )
    rounding = (eps(A) + drowned) * jnp.maximum(norm(M), 1) * norm(mm(jnp.abs(gramian), jnp.abs(D) + jnp.abs(Sss)))
    return _Pass(factors, factor, excess, phi, jnp.where(stable, rounding, jnp.inf))


def closed_form(horizon: AnyHorizon, readout: Readout, method: Method) -> tuple[Factorisation, Factor]:
    """The closed form, and a Lyapunov solver for its `Abar`.

    Beyond a few states the bound is too high by many orders. A second pass then solves a twin, one Newton step on.
    """
    start = horizon.steady_state()

    def advance(state: tuple[_Pass, Scalar]) -> tuple[_Pass, Scalar]:
        own, k = state
        new = _from_start(horizon.disturbed(k), readout, jnp.where(k == 0, start, own.factors.base), method)
        return select(k == 0, new, own._replace(factors=when(k > 0, lambda: compared(own, new), own.factors))), k + 1

    def compared(own: _Pass, twin: _Pass) -> Factorisation:
        factors = own.factors
        excesses = jnp.stack([own.excess, twin.factors.base - factors.base + twin.excess])
        found = measured(horizon, readout, factors, excesses, jnp.stack([own.phi, twin.phi]), ONE_TWIN_SAFETY)
        # Inside the horizon, errors of the Gramian and of Sss count that have decayed by t0.
        D, gramian_error = horizon.terminal - factors.base, twin.factors.gramian - factors.gramian
        inside = mm(gramian_error, D), mm(factors.gramian, twin.factors.base - factors.base), twin.factors.M - factors.M
        error = jnp.stack([found.error, twin.rounding, *map(norm, inside)]).max()
        found = found._replace(error=error, error_ratio=jnp.maximum(found.error_ratio, error / readout.good_enough))
        return select(found.error_ratio <= 1, found, factors)

    def go_on(state: tuple[_Pass, Scalar]) -> Flag:
        own, k = state
        return (k == 0) | ((own.factors.error_ratio > 1) & (own.rounding < readout.good_enough))

    nothing = jax.tree.map(jnp.zeros_like, _from_start.eval_shape(horizon, readout, start, method))
    (found, _), _ = repeat(advance, (nothing, jnp.zeros_like(horizon.span)), go_on, 2)
    return found.factors, found.factor
