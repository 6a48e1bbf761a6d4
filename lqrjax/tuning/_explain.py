"""Says in words what a tuner reached and what held it back. Runs on concrete values, outside compiled code."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from lqrjax._core import numpy_promotion
from lqrjax.linalg import hidden_mode
from lqrjax.regulator import diagnose_horizon
from lqrjax.status import Status
from lqrjax.tuning._goal import BINDING, Task


def _uncontrollable(task: Task, names: Sequence[str]) -> str:
    A, B = np.asarray(task.problem.A, float), np.asarray(task.problem.B, float)
    needed = np.log(float(task.reachable_tol) / np.linalg.norm(task.problem.x0))
    span = float(task.problem.tf - task.problem.t0)
    mode = hidden_mode(A, B, lambda pole: pole.real * span > needed - 3, names)
    return f"The inputs do not reach {mode}." if mode else ""


def _binding(status: Status, bounds: np.ndarray, peaks: np.ndarray, names: Sequence[str], n: int) -> str:
    """Names the peaks that are close to their bounds or, if the limits are to blame and none is, the closest."""
    with np.errstate(all="ignore"):  # a bound may be zero
        shares = np.nan_to_num(peaks / bounds)
    least = min(BINDING, shares.max()) if status == Status.LIMITS_NOT_MET else BINDING
    return " ".join(
        f"|{names[k]}| peaks at {peaks[k]:.4g}, {'over' if peaks[k] > bounds[k] else 'against'} its "
        f"{'x_max' if k < n else 'u_max'} of {bounds[k]:.4g}."
        for k in np.flatnonzero((shares >= least) & np.isfinite(bounds)).tolist()
    )


@numpy_promotion
def explain(status: Status, task: Task, y_f: Any, peaks: Callable[[], Any], names: Sequence[str] | None = None) -> str:
    """The particulars behind a tuner's status, then its advice. `names` are those of `[x, u]`."""
    n, m = task.problem.B.shape[-2:]
    names = names or [f"x[{k}]" for k in range(n)] + [f"u[{k}]" for k in range(m)]
    sizes = np.hypot.reduce(np.asarray(y_f, float), axis=-1)
    words = []
    if sizes.ndim:  # shared weights: speak of the member that is worst off
        beyond = np.zeros(1) if task.bounds is None else (np.abs(task.problem.x0) - task.bounds[:n]).max(axis=-1)
        worst = int(np.argmax(beyond if status == Status.START_OUTSIDE_LIMITS else sizes))
        task, sizes = task._replace(problem=jax.tree.map(lambda field: field[worst], task.problem)), sizes[worst]
        words.append(f"Member {worst} is the worst off.")
    if np.isfinite(sizes):
        words.append(f"|y_f| is {sizes:.3g}, {'within' if sizes <= task.tol else 'over'} tol = {float(task.tol):.3g}.")
    if status == Status.START_OUTSIDE_LIMITS:
        x0, bounds = np.abs(task.problem.x0), np.asarray(task.bounds)
        words += [
            f"|{names[k]}| starts at {x0[k]:.4g}, over its x_max of {bounds[k]:.4g}."
            for k in range(n)
            if x0[k] > bounds[k]
        ]
    elif status == Status.UNCONTROLLABLE_MODE:
        words.append(_uncontrollable(task, names))
    elif status == Status.TOL_BELOW_PRECISION and task.tol < task.reachable_tol:
        words.append(f"From this x0 the least tol is {float(task.reachable_tol):.2g}.")
    elif Status.OK < status < Status.MAX_STEPS:
        words.append(diagnose_horizon(status, task.problem, task.weights) or _goal_fault(status))
    elif status != Status.OK and task.bounds is not None:
        words.append(_binding(status, np.asarray(task.bounds), np.asarray(peaks()), names, n))
    return " ".join(filter(None, [*words, "The goal is met." if status == Status.OK else status.message]))


def _goal_fault(status: Status) -> str:
    return "tol or a limit is NaN." if status == Status.NON_FINITE_INPUT else ""
