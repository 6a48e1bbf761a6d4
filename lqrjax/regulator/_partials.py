"""The paper's partial derivatives with respect to the weights, and their check against plain autodiff."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from lqrjax.linalg._flow import concrete, first_failure
from lqrjax.linalg._inputs import real_arrays
from lqrjax.linalg._kernels import Code, Flag, Scalar, by_precision, eye, length, ratio
from lqrjax.linalg._rules import Autodiff
from lqrjax.regulator._path import Core, solve_core
from lqrjax.regulator._problem import Problem, Weights, single, upper
from lqrjax.regulator._solution import raise_if_failed, solve
from lqrjax.status import SolveError, Status


class Sensitivities(eqx.Module):
    """Partials at one time, or at each of several, with the parameters of Eq. 26 on the last axis.

    Attributes:
        x: of the state (Eq. 27).
        u: of the control (Eq. 29).
        S: of the Riccati matrix (Eq. 30).
        phi: of the transition matrix from `t0` (Eq. 28).
        status: a `Status` code.
    """

    x: Float[Array, "*t n M"]
    u: Float[Array, "*t m M"]
    S: Float[Array, "*t n n M"]
    phi: Float[Array, "*t n n M"]
    status: Code

    @property
    def ok(self) -> Flag:
        """Whether the problem was solved, and every time lies in the horizon."""
        return self.status == Status.OK


def _history(problem: Problem, weights: Weights, t: Array, autodiff: Autodiff) -> tuple[tuple[Array, ...], Code]:
    solution = solve(problem, weights, autodiff=autodiff, throw=False)
    phi, S, K = solution.phi(t, problem.t0), solution.S(t), solution.K(t)
    x = (phi * problem.x0).sum(axis=-1)
    status = first_failure((~solution.ok, solution.status), (jnp.isnan(S).any(), Status.OUTSIDE_HORIZON))
    return (x, -(K * x[..., None, :]).sum(axis=-1), S, phi), status


@jax.jit
def _sensitivities(problem: Problem, weights: Weights, t: Array) -> Sensitivities:
    def at(p: Array) -> tuple[tuple[Array, ...], Code]:
        return _history(problem, Weights.from_vector(p, *problem.B.shape), t, "forward")

    (x, u, S, phi), status = jax.jacfwd(at, has_aux=True)(weights.to_vector())
    return Sensitivities(x, u, S, phi, status)


def sensitivities(problem: Problem, weights: Weights, t: Any, *, throw: bool = True) -> Sensitivities:
    """The partials of Eqs. 27 to 35 with respect to the weights, at a scalar or 1-D time `t`.

    There are about n^2 parameters, so the result alone has n^4 entries. For a gradient, use `jax.grad`.
    """
    problem, weights = single(problem, weights)
    (t,) = real_arrays(t=t)
    partials = _sensitivities(problem, weights, t)
    if throw and concrete(t):
        if concrete(problem, weights, partials) and partials.status == Status.OUTSIDE_HORIZON:
            raise SolveError(Status.OUTSIDE_HORIZON, f"The horizon is {problem.t0} to {problem.tf}.")
        raise_if_failed(problem, weights, partials.status)
    return partials


def as_parameters(gradient: Weights) -> Float[Array, "*rows M"]:
    """Symmetric gradient matrices as gradients in Eq. 26's parameters, where an off-diagonal one counts twice."""
    parts = (gradient.Q, gradient.R, gradient.Sf)
    return jnp.concatenate([upper(W * (2 - jnp.eye(W.shape[-1], dtype=W.dtype))) for W in parts], axis=-1)


def linearise(problem: Problem, weights: Weights, y_floor: Any = jnp.inf) -> tuple[Core, Float[Array, "n+m M"]]:
    """The solved problem and Eq. 19, by one adjoint pass per row. The passes share the solve and its factorisation."""

    def final(weights: Weights) -> tuple[Array, Core]:
        core = solve_core(problem, weights, "reverse", "auto", y_floor)
        return core.y_f, core

    y_f, pull_back, core = jax.vjp(final, weights, has_aux=True)
    (rows,) = jax.vmap(pull_back)(eye(y_f))
    return core, jnp.where(core.status == Status.OK, as_parameters(rows), jnp.nan)


@jax.jit
def _terminal_jacobian(problem: Problem, weights: Weights) -> tuple[Array, Code]:
    core, jacobian = linearise(problem, weights)
    return jacobian, core.status


def terminal_jacobian(problem: Problem, weights: Weights, *, throw: bool = True) -> Float[Array, "n+m M"]:
    """Eq. 19: the derivative of `y_f = [x(tf), u(tf)]` with respect to the parameters of Eq. 26.

    A failure raises as in `solve`, or gives NaN.
    """
    problem, weights = single(problem, weights)
    jacobian, status = _terminal_jacobian(problem, weights)
    if throw:
        raise_if_failed(problem, weights, status)
    return jacobian


class DerivativeCheck(eqx.Module):
    """Relative distances, in the Frobenius norm, between the analytic partials and autodiff Jacobians.

    Attributes:
        errors: by quantity. `"x"`, `"u"`, `"S"` and `"phi"` check the forward rules inside the horizon, and
            `"terminal_jacobian"` checks the reverse rules.
        tolerance: what the precision should allow.
        status: the `Status` code of the solve.
    """

    errors: dict[str, Scalar]
    tolerance: Scalar
    status: Code

    @property
    def max_error(self) -> Scalar:
        """The largest of the errors."""
        return functools.reduce(jnp.maximum, self.errors.values())

    @property
    def ok(self) -> Flag:
        """Whether the problem was solved, and every error is within the tolerance."""
        return (self.status == Status.OK) & (self.max_error <= self.tolerance)

    def __float__(self) -> float:
        return float(self.max_error)


@jax.jit
def _check(problem: Problem, weights: Weights) -> DerivativeCheck:
    t = problem.t0 + (problem.tf - problem.t0) * jnp.array([0.01, 0.5, 0.99], problem.tf.dtype)

    def unrolled(p: Array) -> tuple[Array, ...]:
        at = Weights.from_vector(p, *problem.B.shape)
        return *_history(problem, at, t, "unrolled")[0], solve(problem, at, autodiff="unrolled").y_f

    partials = _sensitivities(problem, weights, t)
    ours = {name: getattr(partials, name) for name in ("x", "u", "S", "phi")}
    ours["terminal_jacobian"] = _terminal_jacobian(problem, weights)[0]
    pairs = zip(ours.items(), jax.jacfwd(unrolled)(weights.to_vector()), strict=True)
    errors = {name: ratio(length(analytic - plain), length(plain)) for (name, analytic), plain in pairs}
    return DerivativeCheck(errors, jnp.asarray(by_precision(t, double=1e-7, single=1e-2), t.dtype), partials.status)


def check_derivatives(problem: Problem, weights: Weights, *, throw: bool = True) -> DerivativeCheck:
    """Compare the analytic partials with Jacobians from `autodiff="unrolled"`, on the current device."""
    problem, weights = single(problem, weights)
    check = _check(problem, weights)
    if throw:
        raise_if_failed(problem, weights, check.status)
    return check
