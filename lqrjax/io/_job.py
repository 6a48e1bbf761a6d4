"""A checked problem, in NumPy: everything that a command needs before it loads JAX."""

import dataclasses
from typing import Any

import numpy as np

from lqrjax.io import _values as values
from lqrjax.io._bounds import MOST_CHANNELS, MOST_HISTORY_ENTRIES, MOST_STEPS, InputError, too_large
from lqrjax.io._keys import REQUIRED

_HOW_TO_GIVE = {
    "A": "Add the state matrix under that name.",
    "B": "Add the input matrix under that name.",
    "x0": 'Add the initial state, or pass it as --x0 "1 0 ...".',
    "tf": "Add the final time, or pass it as --tf 10.",
}


@dataclasses.dataclass(frozen=True)
class Job:
    """The keys of a problem file, with their defaults."""

    A: np.ndarray
    B: np.ndarray
    x0: np.ndarray
    t0: float
    tf: float
    weights: dict[str, np.ndarray] | None  # None lets the tuner choose its start
    tol: float
    u_max: np.ndarray | None
    x_max: np.ndarray | None
    structure: dict[str, str]
    method: str
    max_steps: int
    state_names: tuple[str, ...]
    input_names: tuple[str, ...]

    @property
    def bounds(self) -> np.ndarray:
        """On `[x, u]`."""
        sizes = zip((self.x_max, self.u_max), self.B.shape, strict=True)
        return np.concatenate([np.full(size, np.inf) if bound is None else bound for bound, size in sizes])


def _plant(keys: dict[str, Any]) -> tuple[np.ndarray, np.ndarray]:
    A, B = values.matrix("A", keys["A"]), values.matrix("B", keys["B"])
    for key, M in (("A", A), ("B", B)):
        if max(M.shape) > MOST_CHANNELS:
            raise too_large(key)
    n = len(A)
    if A.shape != (n, n):
        raise values.misshapen("A", A, "square")
    if len(B) != n and B.shape != (1, n):
        raise values.misshapen("B", B, f"{n} by the number of inputs, with a row for each state")
    return A, B if len(B) == n else B.T


def make_job(keys: dict[str, Any], notes: list[str]) -> Job:
    """Check every key against the others."""
    if missing := [key for key in REQUIRED if key not in keys]:
        raise InputError(" ".join(f"{key} is missing. {_HOW_TO_GIVE[key]}" for key in missing))
    A, B = _plant(keys)
    n, m = B.shape
    defaults = {"t0": 0, "tf": None, "tol": 1e-5, "max_steps": 100}
    t0, tf, tol, max_steps = (values.scalar(key, keys.get(key, default)) for key, default in defaults.items())
    if not 0 < tf - t0 < np.inf:
        raise InputError(f"tf is {tf:g}, but it must be later than t0, which is {t0:g}.")
    if tol <= 0:
        raise InputError(f"tol is {tol:g}, but it must be positive, such as 1e-5.")
    most_steps = min(MOST_STEPS, MOST_HISTORY_ENTRIES // (2 * n * n + m * m))
    if not (0 <= max_steps <= most_steps and max_steps.is_integer()):
        raise InputError(f"max_steps is {max_steps:g}, but it must be a whole number from 0 to {most_steps}.")
    sizes = {"Q": n, "R": m, "Sf": n}
    weights = {key: values.weight(key, keys.get(key, 1), size, notes) for key, size in sizes.items()}

    def names(key: str, letter: str, size: int) -> tuple[str, ...]:
        return values.names(key, keys.get(key, [f"{letter}{k + 1}" for k in range(size)]), size)

    return Job(
        A=A,
        B=B,
        x0=values.vector("x0", keys["x0"], n, "state"),
        t0=t0,
        tf=tf,
        weights=weights if sizes.keys() & keys.keys() else None,
        tol=tol,
        u_max=values.vector("u_max", keys["u_max"], m, "input") if "u_max" in keys else None,
        x_max=values.vector("x_max", keys["x_max"], n, "state") if "x_max" in keys else None,
        structure=values.structure(keys.get("structure", "full")),
        method=values.choice("method", keys.get("method", "auto"), ("auto", "min_norm")),
        max_steps=int(max_steps),
        state_names=names("state_names", "x", n),
        input_names=names("input_names", "u", m),
    )
