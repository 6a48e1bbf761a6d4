"""Builds an `Extremal` from a factorisation, tying each of its matrices to the inputs by a derivative rule."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import lax

from lqrjax._core import Autodiff, Flag, Square, eye, guard_inputs, inverse_rule, mm, select
from lqrjax.linalg import Method, Riccati, attach_van_loan, lyapunov_rule, riccati_rule, stein_rule
from lqrjax.regulator._discretise import held_plant
from lqrjax.regulator._estimate import Factorisation
from lqrjax.regulator._extremal import Extremal
from lqrjax.regulator._factorise import factorise_frozen, factorise_horizon, horizon_of, one_sample, over_horizon
from lqrjax.regulator._problem import Problem, Weights, deviation, holding_control, symmetrised
from lqrjax.regulator._sampled_extremal import Hold, SampledExtremal
from lqrjax.regulator._sampled_horizon import AnyHorizon, SampledHorizon
from lqrjax.status import Status


def _attach(
    horizon: AnyHorizon, R: Square, factors: Factorisation, closed: Flag, autodiff: Autodiff
) -> tuple[Square, Square]:
    """The base and the Gramian as differentiable functions of the inputs: Eqs. 33, 35 and 34 in turn, as rules."""
    equation, discrete = horizon.equation(R), horizon.discrete
    zero, no_input = jnp.zeros_like(equation.A), jnp.zeros_like(equation.B)
    idle = Riccati(zero if discrete else -eye(zero), no_input, zero, eye(R), no_input, discrete)
    Sss = riccati_rule(autodiff, select(closed, equation, idle), factors.base, factors.lyapunov)
    base = jnp.where(closed, Sss, lax.stop_gradient(factors.base))
    Abar, G, _ = horizon.about(base)
    Abar, G = select(
        closed, (Abar + eye(Abar) * horizon.ones if isinstance(horizon, SampledHorizon) else Abar, G), (idle.A, zero)
    )
    rule = stein_rule if discrete else lyapunov_rule
    return base, jnp.where(closed, rule(autodiff, (Abar, Abar, G), factors.gramian, factors.lyapunov), 0)


def assemble(
    problem: Problem, weights: Weights, factors: Factorisation, autodiff: Autodiff, thorough: bool = True
) -> Extremal:
    """The solution as a differentiable function of the inputs that were factorised."""
    frame, ok = factors.frame, factors.status == Status.OK
    (problem, weights), nan_path = guard_inputs((problem, symmetrised(weights)), ok, autodiff)
    R_inv = None if factors.R_inv is None else inverse_rule(autodiff, weights.R, factors.R_inv)
    held = None if factors.held is None else attach_van_loan(one_sample(problem, weights), factors.held, autodiff)
    horizon = horizon_of(problem, weights, R_inv, held).scaled(frame.d).turned(frame.turn)
    closed, doubling = ok & factors.closed_form, ok & ~factors.closed_form
    base, gramian = _attach(horizon, weights.R, factors, closed, autodiff)

    z0, y_target = frame.working(deviation(problem)), None
    if problem.target is not None:
        u_target, _ = holding_control(problem.A, problem.B, problem.target, problem.discrete, autodiff)
        y_target = jnp.concatenate([problem.target, u_target])
    errors = lax.stop_gradient((factors.error, factors.y_error))
    methods = {"closed_form": closed, "doubling": doubling, "nan_path": nan_path, "status": factors.status}
    given = {"t0": problem.t0, "tf": problem.tf, "y_target": y_target, "error": errors[0], "y_error": errors[1]}
    fields: dict[str, Any] = methods | given
    extremal = Extremal(frame, z0, horizon, base, gramian, autodiff=autodiff, thorough=thorough, **fields)
    if problem.sample_time is not None:
        hold = None if held is None else Hold(held_plant(problem.A, problem.B), lax.stop_gradient(held.d))
        extremal = SampledExtremal(**vars(extremal), sample_time=problem.sample_time, hold=hold)

    whole, terminal = extremal.interval(horizon.span, factors.whole, whole=True), horizon.terminal
    M = inverse_rule(autodiff, eye(base) + mm(whole.U, terminal - base), factors.M)
    S0, phi, cost, z_f = over_horizon(whole, M, terminal, base, z0)
    return dataclasses.replace(extremal, S0=S0, phi=phi, cost=cost, y_f=extremal.final(z_f))


def solve_extremal(
    problem: Problem, weights: Weights, autodiff: Autodiff, method: Method, thorough: bool = True
) -> Extremal:
    """Solve one problem whose shapes have been checked."""
    if autodiff == "unrolled":  # Smith's is the one method that is all iteration
        return assemble(
            problem, weights, factorise_horizon(problem, weights, "smith", jnp.inf, thorough), autodiff, thorough
        )
    return assemble(problem, weights, factorise_frozen(problem, weights, method, thorough=thorough), autodiff, thorough)
