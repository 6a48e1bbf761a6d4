"""Choose LQR weights automatically, with a closed-form LQR that JAX can batch and differentiate.

Names are imported on first use, so that the command line can answer `--help` without loading JAX.
"""

import importlib as _importlib
import typing as _typing

if _typing.TYPE_CHECKING:
    from lqrjax import linalg as linalg

__version__ = "0.1.0"
__all__ = []

_MODULES = ["linalg"]
_HOMES = {}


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
