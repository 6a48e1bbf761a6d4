"""Draws the report of `--out`."""

import warnings
from typing import BinaryIO

from lqrjax import plot
from lqrjax.io import Outcome, limits_of, problem_of
from lqrjax.regulator import Weights


def write_report(outcome: Outcome, file: BinaryIO) -> None:
    job = outcome.job
    figure = plot.report(
        problem_of(job),
        outcome.tuning or Weights(**outcome.final.weights),
        limits=limits_of(job),
        state_names=job.state_names,
        input_names=job.input_names,
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(file, format="png", dpi=110)
