"""Seeded plants and weights, from easy to hostile. Tests keep to a few sizes, since each size is compiled anew."""

import jax
import numpy as np
import scipy.linalg

import lqrjax
from tests import reference

KINDS = [
    "random",
    "stiff",
    "undamped",
    "integrators",
    "repeated",
    "unstabilisable",
    "barely_controllable",
    "non_normal",
    "pendulum",
]


def definite(rng, n):
    M = rng.normal(size=(n, n))
    return M @ M.T / n + 0.3 * np.eye(n)


def easy(seed, n=3, m=2):
    """A, B, Q, R, Sf and tf of a well-conditioned problem."""
    rng = np.random.default_rng(seed)
    return rng.normal(size=(n, n)), rng.normal(size=(n, m)), definite(rng, n), definite(rng, m), definite(rng, n), 2.0


def plant(rng, kind, n, m):
    """A and B, with time constants around 1 unless the kind says otherwise."""
    A, B = rng.normal(size=(n, n)), rng.normal(size=(n, m))
    chain = np.eye(n, k=1)
    if kind == "stiff":
        A = 10.0 ** rng.uniform(-3, 5, size=(n, 1)) * (0.3 * A - np.eye(n))
    elif kind == "undamped":
        A = A - A.T
    elif kind == "integrators":
        A, B = chain, np.eye(n)[:, ::-1][:, :m]
    elif kind == "repeated":
        A = chain + rng.choice([-1.0, 0.5]) * np.eye(n)
    elif kind in ("unstabilisable", "barely_controllable"):
        A[-1] = 0.3 * np.eye(n)[-1]
        B[-1] *= 0 if kind == "unstabilisable" else 10.0 ** rng.uniform(-8, -2)
    elif kind == "non_normal":
        A = np.triu(A, 1) * 10.0 ** rng.uniform(1, 2.5) + np.diag(rng.uniform(-2, 0.5, n))
    elif kind == "pendulum":  # an unstable mode beside integrators
        A = chain.copy()
        A[-1, -2] = rng.uniform(1, 25)
    if rng.random() < 0.3:
        turn = np.linalg.qr(rng.normal(size=(n, n)))[0]
        A, B = turn @ A @ turn.T, turn @ B
    return A, B


def _weight(rng, n):
    v = rng.integers(-3, 4, size=n).astype(float)
    shapes = [np.zeros((n, n)), np.eye(n), definite(rng, n), np.outer(v, v), np.diag(v > 0).astype(float)]
    return shapes[rng.integers(len(shapes))] * 2.0 ** rng.choice([0, 0, 0, -20, -7, 7, 20])


def in_units(units, A, B, Q, R, Sf, tf):
    """The same problem for the states `units * x`."""
    per = np.outer(1 / units, 1 / units)
    return A * np.outer(units, 1 / units), B * units[:, None], Q * per, R, Sf * per, tf


def hard(seed, n=3, m=2, kind=None):
    """A, B, Q, R, Sf and tf, with singular weights, extreme horizons and mixed units among them."""
    rng = np.random.default_rng(seed)
    kind = kind or KINDS[seed % len(KINDS)]
    A, B = plant(rng, kind, n, m)
    Q, R, Sf = _weight(rng, n), definite(rng, m) * 10.0 ** rng.choice([0, 0, -4, 3]), _weight(rng, n)
    if kind == "random" and rng.random() < 0.3:
        Q = definite(rng, n)
        Sf = scipy.linalg.solve_continuous_are(A, B, Q, R)
    tf = 10.0 ** (rng.uniform(-6, 6) if rng.random() < 0.4 else rng.uniform(-1, 1.5))
    # An unstable mode that nothing holds down must stay within the range of the reference.
    if kind == "unstabilisable" or np.linalg.matrix_rank(Q) < n:
        tf = min(tf, 60 / max(np.linalg.eigvals(A).real.max(), 1e-6))
    units = 10.0 ** rng.uniform(-6, 6, n) if rng.random() < 0.4 else np.ones(n)
    return in_units(units, A, B, Q, R, Sf, tf)


def posed(A, B, Q, R, Sf, tf, x0=None, t0=0.0):
    """A Problem and its Weights."""
    x0 = np.linspace(1, -0.5, len(A), dtype=np.asarray(A).dtype) if x0 is None else x0
    return lqrjax.Problem(A, B, x0, tf, t0=t0), lqrjax.Weights(Q, R, Sf)


def stacked(members):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *members)


def goal(seed, n=3, m=2):
    """A controllable plant, a horizon of a few time constants, and a tol 10,000 times below what identities give."""
    rng = np.random.default_rng(seed)
    kinds = [kind for kind in KINDS if kind not in ("unstabilisable", "barely_controllable")]
    A, B = plant(rng, kinds[seed % len(kinds)], n, m)
    S = scipy.linalg.solve_continuous_are(A, B, np.eye(n), np.eye(m))
    tf = rng.uniform(3, 6) / -np.linalg.eigvals(A - B @ B.T @ S).real.max()
    problem = lqrjax.Problem(A, B, rng.normal(size=n), tf)
    return problem, 1e-4 * np.linalg.norm(reference.final(problem, lqrjax.Weights.identity(n, m)))
