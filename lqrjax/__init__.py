"""Choose LQR weights automatically, with a closed-form LQR that JAX can batch and differentiate.

Names are imported on first use, so that the command line can answer `--help` without loading JAX.
"""

import importlib as _importlib
import typing as _typing

if _typing.TYPE_CHECKING:
    from lqrjax import examples as examples
    from lqrjax import linalg as linalg
    from lqrjax import plot as plot
    from lqrjax.regulator._partials import (
        DerivativeCheck,
        Sensitivities,
        check_derivatives,
        sensitivities,
        terminal_jacobian,
    )
    from lqrjax.regulator._problem import Problem, Weights
    from lqrjax.regulator._solution import Solution, solve
    from lqrjax.regulator._steady import Estimator, Regulator, dlqe, dlqr, lqe, lqr
    from lqrjax.status import SolveError, Status
    from lqrjax.tuning._batch import tune_batch
    from lqrjax.tuning._goal import Limits
    from lqrjax.tuning._min_norm import min_norm_step
    from lqrjax.tuning._result import History, Tuning
    from lqrjax.tuning._structure import Structure
    from lqrjax.tuning._trainable import Fit, TrainableWeights, fit
    from lqrjax.tuning._tune import tune, tune_shared

__version__ = "0.1.0"
__all__ = [
    "DerivativeCheck",
    "Estimator",
    "Fit",
    "History",
    "Limits",
    "Problem",
    "Regulator",
    "Sensitivities",
    "Solution",
    "SolveError",
    "Status",
    "Structure",
    "TrainableWeights",
    "Tuning",
    "Weights",
    "check_derivatives",
    "dlqe",
    "dlqr",
    "fit",
    "lqe",
    "lqr",
    "min_norm_step",
    "sensitivities",
    "solve",
    "terminal_jacobian",
    "tune",
    "tune_batch",
    "tune_shared",
]

_MODULES = ["examples", "linalg", "plot"]
_HOMES = {
    "status": ["SolveError", "Status"],
    "regulator._problem": ["Problem", "Weights"],
    "regulator._solution": ["Solution", "solve"],
    "regulator._partials": [
        "DerivativeCheck",
        "Sensitivities",
        "check_derivatives",
        "sensitivities",
        "terminal_jacobian",
    ],
    "regulator._steady": ["Estimator", "Regulator", "dlqe", "dlqr", "lqe", "lqr"],
    "tuning._min_norm": ["min_norm_step"],
    "tuning._result": ["History", "Tuning"],
    "tuning._tune": ["tune", "tune_shared"],
    "tuning._goal": ["Limits"],
    "tuning._structure": ["Structure"],
    "tuning._batch": ["tune_batch"],
    "tuning._trainable": ["Fit", "TrainableWeights", "fit"],
}


def __getattr__(name: str) -> _typing.Any:
    if name in _MODULES:
        return _importlib.import_module(f"lqrjax.{name}")
    for home, names in _HOMES.items():
        if name in names:
            globals()[name] = getattr(_importlib.import_module(f"lqrjax.{home}"), name)
            return globals()[name]
    raise AttributeError(f"module 'lqrjax' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, *_MODULES, "__version__"])
