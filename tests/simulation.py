"""A constant gain by dense simulation and a frequency sweep, in NumPy and SciPy alone."""

import types

import numpy as np
import scipy.linalg

from tests import reference


def _matrices(plant, variant=0):
    found = [np.asarray(M, float) for M in (plant.A, plant.B, plant.C, plant.D)]
    return [M[variant] if M.ndim == 3 else M for M in found]


def _signal(specs, name, size):
    return np.zeros(size) if getattr(specs, name) is None else np.ravel(getattr(specs, name))


def _affine_loop(plant, specs, K, Kr, Ki, variant):
    """For w = [x, z, 1]: the map to u, and the maps from [w, u] to the change of w and to y - r."""
    A, B, C, D = _matrices(plant, variant)
    (n, m), p = B.shape, len(C)
    r, d = _signal(specs, "step", p), _signal(specs, "disturbance", n)
    law = np.column_stack([-np.reshape(K, (m, n)), -np.reshape(Ki, (m, p)), np.reshape(Kr, (m, p)) @ r])
    error = np.column_stack([C, np.zeros((p, p)), -r, D])
    change = np.vstack([np.column_stack([A, np.zeros((n, p)), d, B]), error, np.zeros(n + p + 1 + m)])
    return law, change, error, np.concatenate([_signal(specs, "x0", n), np.zeros(p), [1]])


def _orbit(E, w, count):
    rows = w[None]
    while len(rows) < count:
        rows, E = np.vstack([rows, rows @ E.T]), E @ E
    return rows[:count]


def response(plant, specs, K, Kr, Ki, span, points=40_000, variant=0):
    """t, y - r, x, u and the rate of u."""
    law, change, error, w = _affine_loop(plant, specs, K, Kr, Ki, variant)
    (m, size), n = law.shape, plant.A.shape[-1]
    both = np.vstack([np.eye(size), law])
    if plant.sample_time is None:
        early, step = np.geomspace(1e-8, 1, 400) * span / 200, span / points
        t = np.concatenate([early, step * np.arange(points)])
        flows = [scipy.linalg.expm(change @ both * s) for s in (*early, step)]
        w, t = np.vstack([np.array(flows[:-1]) @ w, _orbit(flows[-1], w, points)])[np.argsort(t)], np.sort(t)
        return t, w @ (error @ both).T, w[:, :n], w @ law.T, w @ (law @ change @ both).T
    h = float(plant.sample_time)
    count = int(np.ceil(span / h))
    within = 1 if plant.discrete else max(points // count, 8)
    held = np.pad(change[:n], ((0, size + m - n), (0, 0)))
    F = np.eye(size) + h * change @ both
    F[:n] = change[:n] @ both if plant.discrete else scipy.linalg.expm(held * h)[:n] @ both
    w = _orbit(F, w, count) @ both.T
    shares = np.linspace(0, 1 - 1e-9, within)
    fine = np.stack([w @ scipy.linalg.expm(held * h * share).T for share in shares], 1).reshape(-1, size + m)
    t = h * np.add.outer(np.arange(count), shares).ravel()
    return t, fine @ error.T, fine[:, :n], fine[:, size:], np.diff(w[:, size:], axis=0) / h


def figures(plant, specs, K, Kr, Ki, span, **options):
    t, e, x, u, rate = response(plant, specs, K, Kr, Ki, span, **options)
    r, C = _signal(specs, "step", e.shape[1]), _matrices(plant)[2]
    band = 0.02 * np.abs(C @ x[0] - r).max() if specs.band is None else np.asarray(specs.band)
    outside = np.flatnonzero((np.abs(e) > band).any(axis=1))
    progress = (e[:, r != 0] / r[r != 0] + 1).T
    rises = [t[np.argmax(y >= 0.9)] - t[np.argmax(y >= 0.1)] if y.max() >= 0.9 else np.inf for y in progress]
    return types.SimpleNamespace(
        settling_time=np.append(t, np.inf)[outside[-1] + 1] if len(outside) else 0,
        overshoot=100 * (progress.max(initial=1) - 1),
        rise_time=max(rises, default=0),
        u_peak=np.abs(u).max(axis=0),
        x_peak=np.abs(x).max(axis=0),
        rate_peak=np.abs(rate).max(axis=0),
    )


def open_loop(plant, integrators, variant=0):
    """A and B of the plant with its integrators, as the controller sees it."""
    A, B, C, D = _matrices(plant, variant)
    (n, m), h = B.shape, 1 if plant.sample_time is None else float(plant.sample_time)
    if plant.sample_time is not None and not plant.discrete:
        A, B = np.split(scipy.linalg.expm(h * np.pad(np.hstack([A, B]), ((0, m), (0, 0))))[:n], [n], axis=1)
    kept = np.eye(integrators) * (plant.sample_time is not None)
    return np.block([[A, np.zeros((n, integrators))], [h * C[:integrators], kept]]), np.vstack([B, h * D[:integrators]])


def margins(plant, K, variant=0):
    """The gain margins down and up, the phase margin and the delay margin. K covers any integrators."""
    K = np.asarray(K)
    A, B = open_loop(plant, K.shape[1] - plant.A.shape[-1], variant)
    h = plant.sample_time and float(plant.sample_time)
    w = np.geomspace(1e-4, np.pi / h if h else 1e5, 60_000)
    s, gains, phases, delays = np.exp(1j * w * h) if h else 1j * w, [0, np.inf], [np.inf], [np.inf]
    for j in range(len(K)):
        others = A - B @ K + np.outer(B[:, j], K[j])
        L = np.linalg.solve(s[:, None, None] * np.eye(len(A)) - others, B[None, :, j : j + 1])[..., 0] @ K[j]
        for k in np.flatnonzero(np.diff(np.abs(L) > 1)):
            lag = np.angle(-L[k]) % (2 * np.pi)
            phases, delays = [*phases, np.degrees(min(lag, 2 * np.pi - lag))], [*delays, lag / w[k]]
        real = [*np.flatnonzero(np.diff(L.imag[:-1] > 0)), 0, *([-1] if h else [])]
        gains += [-1 / L[k].real for k in real if L[k].real < 0 and abs(L[k].imag) < 0.1 * abs(L[k]) < 1e5]
    return max(g for g in gains if g < 1), min(g for g in gains if g > 1), min(phases), min(delays)


def lqr_gain(plant, Q, R):
    """As lqr, lqrd or dlqr would give it, in high precision."""
    Q, R = np.asarray(Q), np.asarray(R)
    A, B, C, D = _matrices(plant)
    continuous = types.SimpleNamespace(A=A, B=B, C=C, D=D, sample_time=None, discrete=False)
    A, B = open_loop(plant if plant.discrete else continuous, len(Q) - len(A))
    if plant.sample_time is None:
        return np.linalg.solve(R, B.T @ reference.care(A, B, Q, R))
    if plant.discrete:
        return reference.dare_gain(*map(reference.precise, (A, B, Q, R, 0 * B)))
    return reference.dare_gain(*reference.held(A, B, Q, R, plant.sample_time))


def confirm(plant, specs, design, limits=None, deadline=None):
    """Assert that the design is stable, is the LQR gain of its weights, and meets everything. Returns its peak."""
    gain = np.hstack([design.K, design.Ki])[:, : len(design.Q)]
    assert np.linalg.norm(gain - lqr_gain(plant, design.Q, design.R)) <= 1e-5 * np.linalg.norm(gain)
    assert np.linalg.eigvalsh(design.Q)[0] >= -1e-12 * np.abs(design.Q).max() and np.linalg.eigvalsh(design.R)[0] > 0
    count, peak = max(len(M) if M.ndim == 3 else 1 for M in (plant.A, plant.B, plant.C)), 0
    for variant in range(count):
        A, B = open_loop(plant, gain.shape[1] - plant.A.shape[-1], variant)
        poles = np.linalg.eigvals(A - B @ gain)
        assert (poles.real < 0).all() if plant.sample_time is None else (np.abs(poles) < 1).all()
        for one in specs if isinstance(specs, list) else [specs]:
            span = float(deadline or one.settling_time)
            for found in (
                figures(plant, one, design.K, design.Kr, design.Ki, k * span, variant=variant) for k in (4, 100)
            ):
                assert found.settling_time <= 1.003 * span and found.overshoot <= one.overshoot + 1e-5
                for name in ("u", "x", "rate"):
                    bound = getattr(limits, f"{name}_max", None)
                    assert bound is None or (getattr(found, f"{name}_peak") <= np.asarray(bound)).all(), name
                peak = max(peak, found.u_peak.max())
            if one.rise_time is not None:
                found = figures(plant, one, design.K, design.Kr, design.Ki, 2 * span, variant=variant)
                assert found.rise_time <= one.rise_time + span / 10_000
            if one.phase_margin or one.delay_margin:
                _, _, phase, delay = margins(plant, gain, variant)
                assert phase >= 0.999 * (one.phase_margin or 0) and delay >= 0.999 * (one.delay_margin or 0)
    assert getattr(limits, "gain_max", None) is None or (np.abs(design.K) <= np.asarray(limits.gain_max)).all()
    return peak
