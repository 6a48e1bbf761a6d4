"""A result as JSON. It reads back as a problem file, to the last bit."""

import json
import math
import typing
from typing import Any

import numpy as np

from lqrjax.io._job import Setting
from lqrjax.io._keys import FORMAT, FORMAT_1_KEYS

if typing.TYPE_CHECKING:
    from lqrjax.io._run_design import DesignOutcome
    from lqrjax.io._run_horizon import Outcome, Weighed


def _plain(value: Any) -> Any:
    """JSON has no infinity or NaN, so both are null: in a limit, no bound; in a result, no answer."""
    if isinstance(value, dict):
        return {key: _plain(entry) for key, entry in value.items()}
    if isinstance(value, list):
        return [_plain(entry) for entry in value]
    if isinstance(value, np.ndarray):
        return np.where(np.isfinite(value), value, np.array(None)).tolist()
    return None if isinstance(value, float) and not math.isfinite(value) else value


def as_json(record: dict[str, Any]) -> str:
    """One key to a line."""
    lines = [f"  {json.dumps(key)}: {json.dumps(value, allow_nan=False)}" for key, value in _plain(record).items()]
    return "{\n" + ",\n".join(lines) + "\n}\n"


def _keys(job: Setting) -> dict[str, Any]:
    return {
        key: value for key, value in vars(job).items() if key != "weights" and value is not None and value is not False
    }


def result_record(outcome: "Outcome") -> dict[str, Any]:
    job, (n, m) = outcome.job, outcome.job.B.shape
    # With its weights in it, a result is not minimised again, so "none" goes without saying.
    problem = {key: value for key, value in _keys(job).items() if not (key == "minimize" and value == "none")}

    def figures(weighed: "Weighed") -> dict[str, Any]:
        x, u, rate, gain = np.split(weighed.peaks, [n, n + m, n + 2 * m])
        more = {key: peak for key, peak in (("rate_peak", rate), ("gain_peak", gain.reshape(-1, n))) if peak.size}
        return {"y_f": weighed.y_f, "cost": weighed.cost, "x_peak": x, "u_peak": u, **more}

    version = 1 if problem.keys() <= set(FORMAT_1_KEYS) else FORMAT
    verdict = {"status": outcome.status.name, "message": outcome.message, "goal_met": outcome.goal_met}
    record = {"format": version, **verdict, "steps": outcome.steps, **outcome.final.weights, **figures(outcome.final)}
    record |= {} if outcome.u_target is None else {"u_target": outcome.u_target}
    return record | problem | ({"initial": figures(outcome.initial)} if outcome.initial else {})


def design_record(outcome: "DesignOutcome") -> dict[str, Any]:
    design, poles = outcome.design, np.asarray(outcome.design.poles)
    verdict = {"status": outcome.status.name, "message": outcome.message, "goal_met": not outcome.status}
    found = {name: np.asarray(getattr(design, name)) for name in ("K", "Kr", "Ki", "Q", "R")}
    achieved = {name: np.asarray(value) for name, value in vars(outcome.achieved).items() if name != "status"}
    found |= {"poles": np.column_stack([poles.real, poles.imag])}
    return {"format": FORMAT, **verdict, "steps": int(design.steps), **found, "achieved": achieved} | _keys(outcome.job)
