"""Choose LQR weights automatically, with a closed-form LQR that JAX can batch and differentiate.

Names are imported on first use, so that the command line can answer `--help` without loading JAX.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING
from typing import Any as _Any

__version__ = "0.1.0"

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
    "tuning._tune": ["tune"],
}
_MODULES = ["linalg"]


def __getattr__(name: str) -> _Any:
    if name in _MODULES:
        return _import_module(f"lqrjax.{name}")
    for home, names in _HOMES.items():
        if name in names:
            globals()[name] = getattr(_import_module(f"lqrjax.{home}"), name)
            return globals()[name]
    raise AttributeError(f"module 'lqrjax' has no attribute {name!r}")
