"""The paper's closed form over the whole horizon, with a cheap bound on its error and, failing that, a measure."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from lqrjax.linalg import _lyapunov as lyapunov
from lqrjax.linalg._balance import congruent, similar
from lqrjax.linalg._doubling import cayley_level, steady_state, steady_state_of_two
from lqrjax.linalg._expm import exponential
from lqrjax.linalg._flow import repeat, select, when
from lqrjax.linalg._kernels import (
    Flag,
    Scalar,
    Square,
    eps,
    eye,
    finite,
    inverse,
    mass,
    mm,
    norm,
    ratio,
    sym,
)
from lqrjax.linalg._riccati import newton_step
from lqrjax.regulator._estimate import NEGLIGIBLE, Plan, Reading, demerit_of, measured
from lqrjax.regulator._horizon import Horizon, closed_interval, sweep

ONE_TWIN_SAFETY = 30.0  # a single twin may agree by luck, so it has to agree this much better than is needed


class _Pass(NamedTuple):
    plan: Plan
    factor: lyapunov.Factor
    excess: Square
    phi: Square
    rounding: Scalar  # the least that `I + W(s) D` can lose, at any time


@functools.partial(jax.jit, static_argnums=3)
def _from_start(horizon: Horizon, reading: Reading, start: Square, method: lyapunov.Method) -> _Pass:
    (A, _, _, _, Sf, span), G, d = horizon, horizon.G, reading.d
    closed_loop, _, residual = horizon.about(start)
    Sss, correction, _, _ = newton_step(start, closed_loop, residual, method, discrete=False)  # Eq. 8
    Abar = A - mm(G, Sss)
    factor = lyapunov.factorise(Abar, Abar, method, stable=True)
    gramian, stable, doublings = lyapunov.solve_stable(Abar, factor, G, transpose=False, tolerance=eps(A) / 16)
    gramian = sym(gramian)  # Eq. 11, with Winf = -Zss
    E, non_normality = exponential(Abar * span)
    whole, D = closed_interval(E, gramian), Sf - Sss
    M = inverse(eye(A) + mm(whole.U, D))
    excess, phi = sweep(whole, M, D)
    S = Sss + excess

    # First-order bounds, meant to be pessimistic: a false alarm only costs a twin.
    size = mass(E)  # may be too small to square
    Sss_error = eps(A) * norm(Sss) + norm(correction)
    E_error = (eps(A) * (norm(A) + norm(Abar)) + norm(G) * Sss_error) * span * non_normality + eps(A)
    slowness = jnp.exp2(jnp.maximum(doublings - 5, 0).astype(A.dtype))  # the condition of the Lyapunov equation
    D_error = Sss_error + norm(D) * (eps(A) * slowness + E_error * size**2)
    cancellation = jnp.maximum(norm(M), 1) * norm(gramian) * D_error
    phi_error = cancellation * mass(phi) + norm(M) * size * E_error
    S_error = Sss_error + 2 * size * norm(D) * phi_error
    # In the user's units an error may land on whichever entry the scales magnify most.
    errors = [
        cancellation,
        ratio(S_error, mass(S)),
        ratio(S_error / d.min() ** 2, mass(congruent(S, 1 / d))),
        ratio(norm(G) * S_error, norm(Abar)),
        phi_error * (d.max() / d.min()) / jnp.maximum(mass(similar(phi, 1 / d)), NEGLIGIBLE),
    ]
    error = jnp.where(stable & finite(*errors), jnp.stack(errors).max(), jnp.inf)
    y_error = norm(reading.readout) * phi_error * norm(reading.z0)
    demerit = demerit_of(error, y_error, mm(reading.readout, mm(phi, reading.z0)), reading)
    plan = Plan(jnp.bool_(True), eye(A), Sss, gramian, whole, M, error, y_error, demerit, jnp.bool_(False))
    rounding = eps(A) * jnp.maximum(norm(M), 1) * norm(mm(jnp.abs(gramian), jnp.abs(D) + jnp.abs(Sss)))
    return _Pass(plan, factor, excess, phi, jnp.where(stable, rounding, jnp.inf))


def closed_form(horizon: Horizon, reading: Reading, method: lyapunov.Method) -> tuple[Plan, lyapunov.Factor]:
    """The plan, and a factorisation of `Abar`.

    Beyond a few states the bound is too high by many orders. A second pass then solves a twin, one Newton step on.
    """
    matrices = horizon.A, horizon.G, horizon.Q
    two = len(horizon.A) == 2
    start = steady_state_of_two(*matrices) if two else steady_state(cayley_level(*matrices), eps(horizon.A))[0]

    def advance(state: tuple[_Pass, Scalar]) -> tuple[_Pass, Scalar]:
        own, k = state
        new = _from_start(horizon.disturbed(k), reading, jnp.where(k == 0, start, own.plan.base), method)
        return select(k == 0, new, own._replace(plan=when(k > 0, lambda: compared(own, new), own.plan))), k + 1

    def compared(own: _Pass, twin: _Pass) -> Plan:
        plan = own.plan
        excesses = jnp.stack([own.excess, twin.plan.base - plan.base + twin.excess])
        found = measured(horizon, reading, plan, excesses, jnp.stack([own.phi, twin.phi]), ONE_TWIN_SAFETY)
        # Inside the horizon, errors of the Gramian and of Sss count that have decayed by t0.
        D, gramian_error = horizon.Sf - plan.base, twin.plan.gramian - plan.gramian
        inside = mm(gramian_error, D), mm(plan.gramian, twin.plan.base - plan.base), twin.plan.M - plan.M
        error = jnp.stack([found.error, twin.rounding, *map(norm, inside)]).max()
        found = found._replace(error=error, demerit=jnp.maximum(found.demerit, error / reading.good_enough))
        return select(found.demerit <= 1, found, plan)

    def go_on(state: tuple[_Pass, Scalar]) -> Flag:
        own, k = state
        return (k == 0) | ((own.plan.demerit > 1) & (own.rounding < reading.good_enough))

    nothing = jax.tree.map(jnp.zeros_like, _from_start.eval_shape(horizon, reading, start, method))
    (found, _), _ = repeat(advance, (nothing, jnp.zeros_like(horizon.span)), go_on, 2)
    return found.plan, found.factor
