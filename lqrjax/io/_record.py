"""A result as JSON, and a problem as commented TOML. Both read back as problem files, to the last bit."""

import json
import math
import typing
from typing import Any

import numpy as np

from lqrjax.io._job import Job
from lqrjax.io._keys import FORMAT

if typing.TYPE_CHECKING:
    from lqrjax.io._outcome import Design, Outcome


def _plain(value: Any) -> Any:
    """JSON has no infinity or NaN, so both are null: in a limit, no bound; in a result, no answer."""
    if isinstance(value, dict):
        return {key: _plain(entry) for key, entry in value.items()}
    if isinstance(value, np.ndarray):
        return np.where(np.isfinite(value), value, np.array(None)).tolist()
    return None if isinstance(value, float) and not math.isfinite(value) else value


def as_json(record: dict[str, Any]) -> str:
    """One key to a line."""
    lines = [f"  {json.dumps(key)}: {json.dumps(value, allow_nan=False)}" for key, value in _plain(record).items()]
    return "{\n" + ",\n".join(lines) + "\n}\n"


def result_record(outcome: "Outcome") -> dict[str, Any]:
    problem = {key: value for key, value in vars(outcome.job).items() if key != "weights" and value is not None}
    n = len(outcome.job.A)

    def figures(design: "Design") -> dict[str, Any]:
        return {"y_f": design.y_f, "cost": design.cost, "x_peak": design.peaks[:n], "u_peak": design.peaks[n:]}

    verdict = {"status": outcome.status.name, "message": outcome.message, "goal_met": outcome.goal_met}
    record = {"format": FORMAT, **verdict, "steps": outcome.steps, **outcome.final.weights, **figures(outcome.final)}
    return record | problem | ({"initial": figures(outcome.initial)} if outcome.initial else {})


def as_toml(job: Job) -> str:
    def rows(M: np.ndarray) -> str:
        return "[\n" + "".join(f"    {row},\n" for row in M.tolist()) + "]"

    def limit(key: str, bound: np.ndarray | None, size: int) -> str:
        return f"# {key} = {[math.inf] * size}" if bound is None else f"{key} = {bound.tolist()}"

    return f"""\
# A problem for lqrjax. Edit it, then run `lqrjax tune` on it.

# The plant x' = A x + B u, in continuous time. A matrix is a list of rows,
# or a string in MATLAB's notation: A = "[0 1; -0.64 -0.16]"
A = {rows(job.A)}
B = {rows(job.B)}
state_names = {json.dumps(job.state_names)}
input_names = {json.dumps(job.input_names)}

# The goal: starting from x0 at t0, the norm of [x, u] is at most tol at tf.
x0 = {job.x0.tolist()}
t0 = {job.t0}
tf = {job.tf}
tol = {job.tol}

# Optional bounds on |u| and |x| over the whole horizon: one number for all
# channels, or one for each, with inf for no bound.
{limit("u_max", job.u_max, job.B.shape[1])}
{limit("x_max", job.x_max, job.B.shape[0])}

# Optional weights to start from: a matrix, its diagonal, or a multiple of the identity.
# Q = 1
# R = 1
# Sf = 1

# Optional: which entries may change. Each weight is "full", "diagonal" or "fixed".
# structure = {{ Q = "diagonal", R = "fixed", Sf = "full" }}
"""
