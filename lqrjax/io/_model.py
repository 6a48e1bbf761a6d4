"""The plant's matrices from a file's keys: as they are, from a descriptor form, or from a transfer function."""

from typing import Any

import numpy as np

from lqrjax.io import _values as values
from lqrjax.io._bounds import MOST_CHANNELS, InputError, too_large
from lqrjax.io._keys import Period

WORST_CONDITION = 1e10  # of E, with its rows scaled


def _transfer_function(keys: dict[str, Any]) -> dict[str, np.ndarray]:
    import scipy.signal  # slow to load

    if not keys.keys() >= {"num", "den"}:
        raise InputError("num and den go together: the coefficients of a transfer function, highest power first.")
    coefficients = []
    for key in ("num", "den"):
        if min((M := values.matrix(key, keys[key])).shape) > 1 or M.size > MOST_CHANNELS or not M.any():
            raise values.misshapen(
                key, M, "one row of coefficients, not all zero. For several inputs or outputs, give A, B, C and D"
            )
        coefficients.append(np.trim_zeros(M.ravel(), "f"))
    num, den = coefficients
    if len(num) > len(den) or len(den) < 2:
        raise InputError(
            "den must have at least two coefficients, and no fewer than num. Write the highest power first."
        )
    # SciPy's own check would drop leading coefficients that are merely small, so the numerator is scaled around it.
    gain = num[0] / den[0]
    with np.errstate(all="ignore"):
        A, B, C, D = scipy.signal.tf2ss(num / num[0], den / den[0])
        return {"A": A, "B": B, "C": gain * C, "D": gain * D}


def with_matrices(keys: dict[str, Any], notes: list[str]) -> dict[str, Any]:
    """The keys, with the matrices of any transfer function in the place of `num` and `den`."""
    if "A" in keys or not keys.keys() & {"num", "den"}:
        return keys
    found = keys | _transfer_function(keys)
    words = (
        "the states are those of the transfer function's controller form, as tf2ss gives it. "
        "To measure only y, add an observer: see lqe."
    )
    if words not in notes:
        notes.append(words)
    return found


def state_space_of(keys: dict[str, Any]) -> tuple[np.ndarray, np.ndarray]:
    A, B = values.matrix("A", keys["A"]), values.matrix("B", keys["B"])
    for key, M in (("A", A), ("B", B)):
        if max(M.shape) > MOST_CHANNELS:
            raise too_large(key)
    n = len(A)
    if A.shape != (n, n):
        raise values.misshapen("A", A, "square")
    if len(B) != n and B.shape != (1, n):
        raise values.misshapen("B", B, f"{n} by the number of inputs, with a row for each state")
    B = B if len(B) == n else B.T
    if "E" not in keys:
        return A, B
    if (E := values.matrix("E", keys["E"])).shape != (n, n):
        raise values.misshapen("E", E, f"{n} by {n}, as in E x' = A x + B u")
    if not invertible(E):
        raise InputError(
            "E is singular, so E x' = A x + B u has algebraic equations. Eliminate them first, as with ss(sys, "
            "'explicit')."
        )
    return np.linalg.solve(E, A), np.linalg.solve(E, B)


def invertible(E: np.ndarray) -> bool:
    rows = np.abs(E).max(axis=1, keepdims=True)
    return bool(np.isfinite(E).all() and rows.all() and np.linalg.cond(E / rows) < WORST_CONDITION)


def looks_sampled(A: np.ndarray) -> bool:
    """Sampling puts the poles in the right half of about the unit disc, where a real plant's hardly ever all are."""
    poles = np.linalg.eigvals(A)
    in_place = np.abs(poles).max() < 1.6 and poles.real.min() > -0.05 and poles.real.mean() > 0.3
    return bool(in_place or (len(A) > 1 and np.abs(np.diag(A) - 1).max() < 0.25))


def with_timing(keys: dict[str, Any], A: np.ndarray, notes: list[str]) -> dict[str, Any]:
    """The keys, with `sample_time` and `discrete` settled. `period` is a `Ts` or `dt` that the file has, if any."""
    said = None if "discrete" not in keys else values.flag("discrete", keys["discrete"])
    period: Period | None = keys.get("period")
    sampled = said is None and looks_sampled(A)
    if period is None and sampled and "sample_time" in keys and not values.is_flag(keys["sample_time"]):
        period = Period("sample_time", values.scalar("sample_time", keys["sample_time"]), written=True)
    if period is None:
        if sampled:
            notes.append(
                "A looks like a sampled plant, but is taken to be continuous. Pass --discrete if x[k+1] = A x + B u, "
                "or --continuous."
            )
        return keys
    has = f"it has {period.name} = {period.value:g}"
    if said is None and (sampled or period.written):
        raise InputError(
            f"{has}{', and A looks sampled' * sampled}. Pass --discrete if x[k+1] = A x[k] + B u[k], "
            "or --continuous if "
            "x' = A x + B u. In a file, say discrete = true or false."
        )
    if "sample_time" in keys or period.value < 0:  # MATLAB's -1 leaves it open
        return keys
    if said or period.written:
        if period.other:
            raise InputError(
                f"{has}, and {period.other} differs. Say which is the sample time: --map sample_time={period.name}."
            )
        return keys | {"sample_time": period.value}
    notes.append(
        f"{has}, but the plant and the controller are taken to be in continuous time. Pass --discrete if A and B were "
        f"sampled, or --map sample_time={period.name} if only the controller is."
    )
    return keys
