"""Says in words why a finite-horizon problem failed. Runs on concrete values, outside compiled code."""

import numpy as np

from lqrjax.linalg import hidden_mode, indefinite, non_finite
from lqrjax.regulator._problem import Problem, Weights
from lqrjax.status import Status


def diagnose_horizon(status: Status, problem: Problem, weights: Weights) -> str:
    """The particulars behind a status of `solve`."""
    if status == Status.NON_FINITE_INPUT:
        return non_finite(vars(problem) | vars(weights))
    if status == Status.NOT_DEFINITE:
        return indefinite(weights.R, Q=weights.Q, Sf=weights.Sf)
    if status in (Status.BAD_HORIZON, Status.OUTSIDE_HORIZON):
        return f"t0 is {float(problem.t0):g} and tf is {float(problem.tf):g}."
    A, B, seen = (np.asarray(M, float) for M in (problem.A, problem.B, np.hstack([weights.Q, weights.Sf])))
    growing = 1 / float(problem.tf - problem.t0)
    if mode := hidden_mode(A, B, lambda pole: pole.real > growing):
        return f"The inputs barely reach, or do not reach, {mode}."
    if mode := hidden_mode(A.T, seen, lambda pole: pole.real > growing):
        return f"Q and Sf barely weigh, or do not weigh, {mode}."
    return ""
