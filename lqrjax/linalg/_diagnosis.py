"""Says in words why a matrix equation failed. Runs in NumPy on concrete values, outside compiled code."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from lqrjax._core import is_definite, is_semidefinite, numpy_promotion, sym
from lqrjax.linalg._riccati import Riccati, scales
from lqrjax.status import Status

INVOLVED = 0.05  # a state with this share of a mode's largest component is named
NAMED_MOST = 8
HIDDEN = 1e-4  # a coupling this weak beside the plant's own size is a likely cause
ON_BOUNDARY = 1e-4  # relative; rounding moves a repeated eigenvalue by far more than its own size

_INTEGRATOR_ADVICE = (
    " No constant control can hold that integrator's output away from zero: the output has a zero at the origin, or "
    "there are more integrators than inputs. Integrate another output, or drop the integrator."
)
_UNWEIGHTED_ADVICE = (
    " If its value does not matter, as the position of a balancing robot may not, and no other state depends on it, "
    "you can also leave that state out of the model."
)


def non_finite(arrays: Mapping[str, Any]) -> str:
    """Names the first entry that is NaN or infinite."""
    for name, array in arrays.items():
        array = np.asarray(array)
        for index in np.argwhere(~np.isfinite(array)):
            return f"{name}{index.tolist() if array.ndim else ''} is {array[tuple(index)]}."
    return ""


@numpy_promotion
def indefinite(R: Any, **semidefinite: Any) -> str:
    """Names the weight that is not definite enough, and its least eigenvalue."""
    faults = [("R", R, "definite")] if not is_definite(sym(R)) else []
    faults += [(name, W, "semidefinite") for name, W in semidefinite.items() if not is_semidefinite(sym(W))]
    return " ".join(
        f"{name} is not positive {need}: its least eigenvalue is {np.linalg.eigvalsh(np.asarray(sym(W)))[0]:.3g}."
        for name, W, need in faults
    )


def _number(z: complex, size: float) -> str:
    real, imaginary = (0.0 if abs(part) < 1e-7 * size else part for part in (z.real, abs(z.imag)))
    return f"{real:.4g}" + (f" +/- {imaginary:.4g}j" if imaginary else "")


def describe_mode(pole: complex, shape: np.ndarray, size: float, names: Sequence[str] | None = None) -> str:
    """The words for a mode: its eigenvalue, and the states that take part in it."""
    share = np.abs(shape) / np.abs(shape).max()
    states = np.flatnonzero(share >= INVOLVED)
    listed = [names[k] if names else f"x[{k}]" for k in states[:NAMED_MOST]]
    more = f" and {len(states) - NAMED_MOST} more" if len(states) > NAMED_MOST else ""
    noun = "" if listed[0].startswith("integrator ") else "state " if len(states) == 1 else "states "
    return f"the mode at {_number(pole, size)}, which involves {noun}{', '.join(listed)}{more}"


def hidden_mode(
    A: np.ndarray, B: np.ndarray, matters: Callable[[complex], Any], names: Sequence[str] | None = None
) -> str:
    """The mode that `B` reaches least, of those that matter, if it is barely reached (the Hautus test)."""
    size = float(np.linalg.norm(A, 2)) or 1.0
    columns = np.abs(B).max(axis=0)
    B = B / np.where(columns > 0, columns, 1)
    found = []
    for pole in np.linalg.eigvals(A):
        if pole.imag >= 0 and matters(pole):
            U, values, _ = np.linalg.svd(np.hstack([(A - pole * np.eye(len(A))) / size, B]), full_matrices=False)
            found.append((values[-1], pole, np.abs(U[:, values <= max(2 * values[-1], 1e-13)]).sum(axis=1)))
    coupling, pole, shape = min(found, key=lambda mode: mode[0], default=(np.inf, 0j, A[0]))
    return describe_mode(pole, shape, size, names) if coupling < HIDDEN else ""


def _boundary_mode(equation: Riccati, names: Sequence[str] | None) -> str:
    """The eigenvalue of the Hamiltonian, or of its discrete counterpart, that is nearest the stability boundary."""
    A, G, Q = (np.asarray(M, float) for M in equation.about(0 * equation.Q))
    H = np.block([[A, -G], [-Q, -A.T]])
    if equation.discrete:
        I, zero = np.eye(len(A)), np.zeros_like(A)
        left, right = np.block([[A, zero], [-Q, I]]), np.block([[I, G], [zero, A.T]])
        H = np.linalg.pinv(right) @ left if np.isfinite(H).all() else H
    if not np.isfinite(H).all():
        return ""
    poles, vectors = np.linalg.eig(H)
    k = np.argmin(np.abs(np.abs(poles) - 1 if equation.discrete else poles.real))
    shape = np.abs(vectors[: len(A), k]) + np.abs(vectors[len(A) :, k])
    return describe_mode(poles[k], shape, float(np.linalg.norm(H, 2)), names)


@numpy_promotion
def diagnose_riccati(status: Status, equation: Riccati, names: Sequence[str] | None = None) -> str:
    """The particulars behind a status of a Riccati solver."""
    if status == Status.NON_FINITE_INPUT:
        return non_finite({name: getattr(equation, name) for name in "ABQRN"})
    if status == Status.NOT_DEFINITE:
        return indefinite(equation.R)
    if status == Status.SINGULAR_EQUATION:
        return "A matrix that has to be inverted is numerically singular."
    equation = equation.scaled(scales(equation))
    A, B, Q = (np.asarray(M, float) for M in (equation.A, equation.B, equation.Q))
    slack = ON_BOUNDARY * (1 if equation.discrete else np.linalg.norm(A, 2))

    def past_boundary(pole: complex) -> float:
        return abs(pole) - 1 if equation.discrete else pole.real

    if status != Status.NO_STABILISING_SOLUTION:
        mode = hidden_mode(A, B, lambda pole: past_boundary(pole) >= -slack, names)
        reach = "do not reach" if status == Status.NOT_STABILISABLE else "barely reach"
        return f"The inputs {reach} {mode}.{_INTEGRATOR_ADVICE * ('integrator' in mode)}" if mode else ""
    if mode := hidden_mode(A.T, Q, lambda pole: abs(past_boundary(pole)) <= slack, names):
        integrating = hidden_mode(A.T, Q, lambda pole: abs(pole - equation.discrete) <= slack) and "x[" in mode
        return f"Q does not weigh {mode}.{_UNWEIGHTED_ADVICE * bool(integrating)}"
    mode = _boundary_mode(equation, names)
    return f"The closed loop would keep {mode}." if mode else ""


def diagnose_linear(status: Status, A: Any, B: Any, discrete: bool) -> str:
    """The particulars behind a status of a Lyapunov or Sylvester solver."""
    (left, vectors), right = np.linalg.eig(np.asarray(A, float)), np.linalg.eigvals(np.asarray(B, float))
    size = float(np.abs(left).max())
    if status == Status.NOT_STABLE:
        k = np.argmax(np.abs(left) if discrete else left.real)
        return f"The matrix has {describe_mode(left[k], vectors[:, k], size)}."
    gaps = np.abs(np.outer(left, right) - 1 if discrete else np.add.outer(left, right))
    i, j = np.unravel_index(np.argmin(gaps), gaps.shape)
    return (
        f"With the eigenvalue {_number(right[j], size)}, {describe_mode(left[i], vectors[:, i], size)}, has "
        f"{'a product of 1' if discrete else 'a sum of 0'} to within {gaps[i, j]:.2g}."
    )
