"""The keys of a problem file, in any case."""

import difflib
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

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
NEWER_KEYS = ("sample_time", "discrete", "target", "rate_max", "gain_max", "minimize", *DESIGN_KEYS)
KEYS = (*FORMAT_1_KEYS, *NEWER_KEYS, "E", "num", "den", "parameters")
PERIODS = ("Ts", "dt")  # a sample time under MATLAB's name or python-control's, which may or may not be the plant's
UNUSED = ("name", "description")
RESULT_KEYS = (
    *("format", "status", "message", "goal_met", "steps", "y_f", "cost", "x_peak", "u_peak", "initial"),
    *("rate_peak", "gain_peak", "u_target", "K", "Kr", "Ki", "poles", "achieved"),
)

_FORMATS = [f"{number}{end}" for number in range(1, FORMAT + 1) for end in ("", ".0")]
_BY_CASE = {key.lower(): key for key in (*KEYS, *PERIODS, *UNUSED, *RESULT_KEYS)}
SYNONYMS = {
    **dict.fromkeys(("t", "tfinal", "tend", "horizon"), "tf"),
    **dict.fromkeys(("qf", "s", "qn", "pf"), "Sf"),
    **dict.fromkeys(("xf", "xref", "xtarget", "setpoint"), "target"),
    "tolerance": "tol",
    "xinit": "x0",
    "samplingtime": "sample_time",
    "minimise": "minimize",
    "params": "parameters",
}
Names = dict[str, str | None]  # for a key, the variable that it is to be read from, or None for none


class Period(NamedTuple):
    name: str
    value: float
    written: bool  # by hand in a problem file, and not left over in a workspace
    other: str = ""  # a second one that disagrees


def plainly(name: str) -> str:
    return re.sub(r"[-_ ]", "", name.lower())


def parse_names(given: str | Mapping[str, str | None] | None) -> Names:
    """From `A=matA,B=data.B,E=none`."""
    pairs = (
        given.items()
        if isinstance(given, Mapping)
        else (pair.partition("=")[::2] for pair in (given or "").split(",") if pair.strip())
    )
    found: Names = {}
    for name, variable in pairs:
        key = {known.lower(): known for known in (*KEYS, "N", *PERIODS)}.get(name.strip().lower())
        variable = None if variable is None or variable.strip() in ("", "none") else variable.strip()
        if key is None or key in found or (isinstance(given, str) and "=" not in given):
            raise InputError(
                f"--map takes each key once, before its variable, as in A=matA,B=matB. It cannot use {excerpt(name)}."
            )
        if key == "N" and variable:
            raise InputError(
                "N cannot be used: the weights that are searched for have no cross term. Pass --map N=none."
            )
        found["sample_time" if key in PERIODS and variable else key] = variable
    return found


def _unknown(name: str, value: Any) -> InputError:
    plain, known = plainly(name), {plainly(key): key for key in KEYS}
    near = difflib.get_close_matches(plain, known, 1, 0.75) if len(plain) > 2 else []
    meant = SYNONYMS.get(plain) or known.get(near[0] if near else plain)
    if meant:
        fix = f"Did you mean {meant}?"
    elif isinstance(value, dict):
        fix = f"Move the keys under it to the top level, or name them as in --map A={name[:40]}.A."
    else:
        place = "put it under [parameters]" if isinstance(value, int | float) else f"say so as in --map A={name[:40]}"
        fix = f"If it is part of the plant, {place}. The keys are {', '.join(KEYS)}."
    return InputError(f"{excerpt(name)} is not a key. {fix}")


def _at_path(given: Mapping[str, Any], key: str, path: str) -> Any:
    value: Any = given
    for name in [path] if path in given else path.split("."):
        if not isinstance(value, Mapping) or name not in value:
            raise InputError(
                f"--map names {excerpt(path)} for {key}, but there is no such key. "
                f"The file has {', '.join(given)[:300]}."
            )
        value = value[name]
    return value


def _period(name: str, value: Any) -> Period | None:
    if isinstance(value, bool) or not isinstance(value, int | float) or not (0 <= value < 1e300 or value == -1):
        raise InputError(f"{name} must be a sample time, or 0 for continuous time, not {excerpt(value)}.")
    return Period(name, float(value), written=True) if value else None


def from_text(given: Mapping[str, Any], names: Names, notes: list[str]) -> dict[str, Any]:
    """The keys of a text file, where every name has to be known unless `names` are given. A null is no key."""
    for name, version in given.items():
        if name.strip().lower() == "format" and str(version) not in _FORMATS:
            raise InputError(
                f"format is {excerpt(version)}, but this lqrjax reads formats up to {FORMAT}. If a newer lqrjax wrote "
                "the file, upgrade to open it."
            )
    found: dict[str, Any] = {}
    mapped, left_over = {part for path in names.values() if path for part in (path, path.split(".")[0])}, []
    for name, value in given.items():
        key = _BY_CASE.get(name.strip().lower())
        if name in mapped or (key in names and names[key] is None):
            continue
        if key is None and not names:
            raise _unknown(name, value)
        # Beside the keys of another program, a q or an e of its own is not one of ours.
        if key is None or key in names or (names and key in (*"ABCDEQR", "Sf", "t0") and name != key):
            left_over.append(name)
        elif key in found:
            raise InputError(f"{key} is given twice, since case does not count. Remove one.")
        else:
            found[key] = value
    if left_over:
        notes.append(f"these are not used: {', '.join(left_over)[:300]}. If one is a key, add it to --map.")
    found |= {key: _at_path(given, key, path) for key, path in names.items() if path}
    periods = [period for key in PERIODS if found.get(key) is not None and (period := _period(key, found[key]))]
    kept = {key: value for key, value in found.items() if key in KEYS and value is not None}
    stored = {key: found[key] for key in RESULT_KEYS if key in found}
    return kept | ({"stored": stored} if stored else {}) | ({"period": one_period(periods)} if periods else {})


def one_period(periods: list[Period]) -> Period:
    return periods[0]._replace(other=next((other.name for other in periods if other.value != periods[0].value), ""))
