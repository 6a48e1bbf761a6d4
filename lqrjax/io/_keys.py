"""The keys of a problem file, in any case."""

import difflib
from collections.abc import Iterable, Mapping
from typing import Any

from lqrjax.io._bounds import InputError, excerpt

FORMAT = 1
REQUIRED = ("A", "B", "x0", "tf")
KEYS = (
    *REQUIRED,
    *("t0", "Q", "R", "Sf", "tol", "u_max", "x_max", "structure", "method", "max_steps", "state_names", "input_names"),
)
SAMPLE_TIME = "Ts"  # MATLAB's; a model that has one is not in continuous time
UNUSED = ("C", "D", "name", "description")  # natural in a model file, and of no effect on a regulator
RESULT_KEYS = ("format", "status", "message", "goal_met", "steps", "y_f", "cost", "x_peak", "u_peak", "initial")

_BY_CASE = {key.lower(): key for key in (*KEYS, *UNUSED, *RESULT_KEYS)}
_SYNONYMS = {"t": "tf", "tfinal": "tf", "tend": "tf", "horizon": "tf", "qf": "Sf", "s": "Sf", "tolerance": "tol"}


def _unknown(name: str, value: Any) -> InputError:
    plain = name.lower().replace("_", "").replace("-", "").replace(" ", "")
    near = difflib.get_close_matches(plain, {key.lower().replace("_", "") for key in KEYS}, 1, 0.5)
    meant = _SYNONYMS.get(plain) or next((key for key in KEYS if [key.lower().replace("_", "")] == near), None)
    if isinstance(value, dict) and meant != "structure":
        fix = "Move the keys under it to the top level."
    elif plain in ("dt", "ts"):
        fix = "The plant is in continuous time; --dt sets the step of the output tables."
    else:
        fix = f"Did you mean {meant}?" if meant else f"The keys are {', '.join(KEYS)}."
    return InputError(f"{excerpt(name)} is not a key. {fix}")


def from_text(given: Mapping[str, Any]) -> dict[str, Any]:
    """The keys of a text file, where every name has to be known. A null is the same as no key."""
    for name, version in given.items():
        if name.strip().lower() == "format" and (isinstance(version, bool) or version not in (FORMAT, str(FORMAT))):
            raise InputError(
                f"format is {excerpt(version)}, but this lqrjax reads format {FORMAT}. If a newer lqrjax wrote the "
                "file, upgrade to open it."
            )
    found: dict[str, Any] = {}
    for name, value in given.items():
        if (key := _BY_CASE.get(name.strip().lower())) is None:
            raise _unknown(name, value)
        if key in found:
            raise InputError(f"{key} is given twice, since case does not count. Remove one.")
        found[key] = value
    return {key: value for key, value in found.items() if key in KEYS and value is not None}


def among_variables(names: Iterable[str]) -> dict[str, str]:
    """The variable for each key, where other variables may lie beside them. The exact spelling wins."""
    names, found = list(names), {}
    for key in (*KEYS, SAMPLE_TIME):
        matches = [key] if key in names else [name for name in names if name.lower() == key.lower()]
        if len(matches) > 1 and key != SAMPLE_TIME:
            raise InputError(f"{key} could be {' or '.join(matches)}. Name the right one {key}.")
        if matches:
            found[key] = matches[0]
    return found
