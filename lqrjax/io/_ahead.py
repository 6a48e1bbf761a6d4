"""Compiles what a result will be shown with, on another core, while the search itself compiles."""

import contextlib
import os
import threading

import numpy as np

from lqrjax.analysis import assess, even_gains, peaks_of, sample
from lqrjax.io._design_job import DesignJob
from lqrjax.io._job import Job
from lqrjax.io._run_design import plant_of, specs_of
from lqrjax.io._run_horizon import problem_of
from lqrjax.io._sample_rate import finest_count
from lqrjax.regulator import Weights, as_if_doubled, solve

CHEAP_STATES = 32  # up to here, running the programs once more costs nothing beside compiling them


def _for_horizon(job: Job, tables: bool, advice: bool) -> None:
    problem = problem_of(job)
    weights = Weights.identity(*job.B.shape)
    peaks_of(problem, weights, len(job.bounds))
    solutions = [solve(problem, weights, throw=False)]
    if job.objective or job.limits:  # these searches pin the final state, which usually takes doubling
        solutions.append(as_if_doubled(problem, weights))
    if advice and job.sample_time is None:
        even_gains(solutions[0], finest_count(job))
    for solution in solutions * tables:
        sample(solution, np.array([job.t0]))


def _for_design(job: DesignJob) -> None:
    (n, m), p = job.B.shape[-2:], job.C.shape[-2]
    assess(
        plant_of(job),
        specs_of(job),
        np.zeros((m, n)),
        np.zeros((m, p)),
        np.ones((m, p)) * job.integral_action,
        throw=False,
    )


def compile_ahead(job: Job | DesignJob, tables: bool, advice: bool) -> None:
    """The numbers do not matter: only the programs are kept. The same calls come again later, and report any error."""

    def run() -> None:
        with contextlib.suppress(Exception):
            _for_design(job) if isinstance(job, DesignJob) else _for_horizon(job, tables, advice)

    if (os.cpu_count() or 1) > 1 and job.A.shape[-1] <= CHEAP_STATES:
        threading.Thread(target=run).start()
