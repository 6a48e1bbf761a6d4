"""The keys of a problem file, in any case."""

import difflib
from collections.abc import Iterable, Mapping
from typing import Any

from lqrjax.io._bounds import InputError, excerpt

FORMAT = 2  # the newest. A result that uses nothing newer than format 1 is written as that
REQUIRED = ("A", "B", "x0", "tf")
FORMAT_1_KEYS = (
    *REQUIRED,
    *("t0", "Q", "R", "Sf", "tol", "u_max", "x_max", "structure", "method", "max_steps", "state_names", "input_names"),
)
SPEC_KEYS = (
    *("step", "x0", "disturbance", "settling_time", "band", "overshoot", "rise_time", "phase_margin", "delay_margin"),
)
DESIGN_KEYS = ("C", "D", "output_names", "integral_action", "specs", *(key for key in SPEC_KEYS if key != "x0"))
KEYS = (*FORMAT_1_KEYS, "sample_time", "discrete", "target", "rate_max", "gain_max", "minimize", *DESIGN_KEYS)
SAMPLE_TIME = "Ts"  # MATLAB's; a model that has one is not in continuous time
UNUSED = ("name", "description")
RESULT_KEYS = (
    *("format", "status", "message", "goal_met", "steps", "y_f", "cost", "x_peak", "u_peak", "initial"),
    *("rate_peak", "gain_peak", "u_target", "K", "Kr", "Ki", "poles", "achieved"),
)

_FORMATS = [f"{number}{end}" for number in range(1, FORMAT + 1) for end in ("", ".0")]
_BY_CASE = {key.lower(): key for key in (*KEYS, *UNUSED, *RESULT_KEYS)}
_SYNONYMS = {"t": "tf", "tfinal": "tf", "tend": "tf", "horizon": "tf", "qf": "Sf", "s": "Sf", "tolerance": "tol"}


def _unknown(name: str, value: Any) -> InputError:
    plain = name.lower().replace("_", "").replace("-", "").replace(" ", "")
    near = difflib.get_close_matches(plain, {key.lower().replace("_", "") for key in KEYS}, 1, 0.5)
    meant = _SYNONYMS.get(plain) or next((key for key in KEYS if [key.lower().replace("_", "")] == near), None)
    if isinstance(value, dict) and meant != "structure":
        fix = "Move the keys under it to the top level."
    elif plain in ("dt", "ts"):
        fix = "Write sample_time, with discrete = true if A and B are already sampled."
    else:
        fix = f"Did you mean {meant}?" if meant else f"The keys are {', '.join(KEYS)}."
    return InputError(f"{excerpt(name)} is not a key. {fix}")


def from_text(given: Mapping[str, Any]) -> dict[str, Any]:
    """The keys of a text file, where every name has to be known. A null is the same as no key."""
    for name, version in given.items():
        if name.strip().lower() == "format" and (isinstance(version, bool) or str(version) not in _FORMATS):
            raise InputError(
                f"format is {excerpt(version)}, but this lqrjax reads formats up to {FORMAT}. If a newer lqrjax wrote the "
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
