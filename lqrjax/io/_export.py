"""The contents of the files of `--out`: the result and the two tables."""

import csv
import functools
import io
import math
from collections.abc import Callable, Sequence
from typing import BinaryIO

import numpy as np

from lqrjax.analysis import sample
from lqrjax.io._folder import most_samples
from lqrjax.io._job import Job
from lqrjax.io._names import printable
from lqrjax.io._outcome import Outcome, problem_of
from lqrjax.io._record import as_json, result_record
from lqrjax.regulator import Solution, Weights, solve

FEWEST_STEPS, MOST_STEPS = 1000, 20_000  # when there is no --dt
PER_TIME_CONSTANT = 10


def _fastest_rate(job: Job, solution: Solution) -> float:
    """Of the closed loop at the two ends. A large Sf makes it far faster at tf than before."""
    gains = sample(solution, np.array([job.t0, job.tf])).K
    return float(np.abs(np.linalg.eigvals(np.nan_to_num(job.A - job.B @ gains))).max())


def _default_step(job: Job, fastest: float) -> float:
    """A round step that follows the fastest mode, as far as the number of rows allows."""
    span = job.tf - job.t0
    wanted = span / np.clip(PER_TIME_CONSTANT * fastest * span, FEWEST_STEPS, MOST_STEPS / 2.5)
    power = math.floor(math.log10(wanted) + 1e-9)
    step = max(step for digit in (1, 2, 5) if (step := float(f"{digit}e{power}")) <= wanted * (1 + 1e-8))
    return max(step, span / most_samples(job))


def _times(job: Job, dt: float) -> np.ndarray:
    """Steps of `dt` from t0, then tf itself."""
    count = max(math.ceil((job.tf - job.t0) / dt - 1e-9), 1)
    per_second = round(1 / dt) if dt > 1e-15 else 0
    elapsed = np.arange(count) / per_second if per_second * dt == 1 else np.arange(count) * dt  # 0.3, not 3 * 0.1
    return np.append(job.t0 + elapsed, job.tf)


def _as_text(name: str) -> str:
    """A spreadsheet would run a cell that begins like a formula, in any dialect's idea of where cells begin."""
    name = printable(name)
    pieces = [f"'{piece}" if piece.lstrip(' "').startswith(tuple("=+-@")) else piece for piece in name.split(";")]
    return ";".join(pieces)


def _write_table(header: Sequence[str], columns: Sequence[np.ndarray], file: BinaryIO) -> None:
    names = [_as_text(name) for name in header]
    encoding = "utf-8" if "".join(names).isascii() else "utf-8-sig"  # Excel needs the mark to see UTF-8
    text = io.TextIOWrapper(file, encoding, newline="")
    table = csv.writer(text, lineterminator="\n")
    table.writerow(names)
    table.writerows(row.tolist() for row in np.column_stack(columns))
    text.detach()


def writers(outcome: Outcome, dt: float | None, notes: list[str]) -> dict[str, Callable[[BinaryIO], object]]:
    """What writes each file. A problem that could not be solved has only its result."""
    job, record = outcome.job, as_json(result_record(outcome)).encode()
    found: dict[str, Callable[[BinaryIO], object]] = {"result.json": lambda file: file.write(record)}
    solution = solve(problem_of(job), Weights(**outcome.final.weights), throw=False)
    if not solution.ok:
        return found
    fastest = _fastest_rate(job, solution)
    dt = dt or _default_step(job, fastest)
    if dt * fastest > 1:
        notes.append(
            f"the tables' step of {dt:.3g} is longer than the closed loop's shortest time constant, {1 / fastest:.2g}. "
            "Use a smaller --dt if you will interpolate the gains."
        )
    t = _times(job, dt)
    x, u, K = sample(solution, t)
    if missing := int(np.isnan(x).any(axis=1).sum()):
        notes.append(f"{missing} of {len(t)} samples could not be computed accurately, and are nan in the tables.")
    gains = [f"K[{control}][{state}]" for control in job.input_names for state in job.state_names]
    return found | {
        "trajectory.csv": functools.partial(_write_table, ["t", *job.state_names, *job.input_names], [t, x, u]),
        "gains.csv": functools.partial(_write_table, ["t", *gains], [t, K.reshape(len(t), -1)]),
    }
