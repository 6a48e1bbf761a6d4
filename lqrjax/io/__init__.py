"""Problem files in; results and tables out. Reading needs no JAX, so what does is loaded on first use.

The names below are for the packages above this one; users import from `lqrjax`.
"""

import importlib
import typing

from lqrjax.io._bounds import MOST_CHECKED_STATES, InputError
from lqrjax.io._files import read_file
from lqrjax.io._folder import check_step, prepare_folder, write_all
from lqrjax.io._job import Job, make_job
from lqrjax.io._names import printable
from lqrjax.io._record import as_json, as_toml, result_record
from lqrjax.io._values import FlagText, choice, scalar

if typing.TYPE_CHECKING:
    from lqrjax.io._export import writers
    from lqrjax.io._outcome import Outcome, check_job, example_keys, limits_of, problem_of, solve_job, tune_job

_WITH_JAX = {
    "_export": ["writers"],
    "_outcome": ["Outcome", "check_job", "example_keys", "limits_of", "problem_of", "solve_job", "tune_job"],
}


def __getattr__(name: str) -> typing.Any:
    for module, names in _WITH_JAX.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
