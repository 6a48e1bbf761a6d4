"""Answers that owe nothing to lqrjax: high-precision arithmetic, and an ODE solver."""

import math

import flint
import numpy as np
import scipy.integrate
import scipy.linalg

flint.ctx.prec = 1500


def error(value, exact, floor=0.0):
    """The relative error in the Frobenius norm."""
    value, exact = np.asarray(value, float), np.asarray(exact, float)
    unit = max(np.abs(exact).max(), floor) or 1.0
    return np.linalg.norm((value - exact) / unit) / (max(np.linalg.norm(exact / unit), floor / unit) or 1.0)


def precise(M):
    return flint.arb_mat(np.atleast_2d(np.asarray(M, float)).tolist())


def rounded(M):
    return np.array([[float(entry.mid()) for entry in row] for row in M.tolist()])


def _solve(M, Y):
    return M.mid().solve(Y.mid(), algorithm="approx").mid()


def _symmetric(M):
    return (precise(M) + precise(M).transpose()) / 2


def _sweep(A, G, Q, S, span):
    """S at the start of an interval, and the transition matrix across it, from S at its end."""
    n = A.nrows()
    I = precise(np.eye(n))
    rows = [a + g for a, g in zip(A.tolist(), (-G).tolist(), strict=True)]
    rows += [q + a for q, a in zip((-Q).tolist(), (-A.transpose()).tolist(), strict=True)]
    H = flint.arb_mat(rows)
    doublings = max(0, math.ceil(math.log2(float(span) * np.abs(rounded(H)).sum() + 1e-300)) - 4)
    P = (H * span / 2**doublings).mid().exp().mid().tolist()
    P12, P21, P22 = (flint.arb_mat([row[j : j + n] for row in P[i : i + n]]) for i, j in ((0, n), (n, 0), (n, n)))
    P22_inv = _solve(P22, I)
    F, U, V = P22_inv.transpose(), -P12 * P22_inv, -P22_inv * P21
    for _ in range(doublings):
        M, Ft = _solve(I + U * V, I), F.transpose()
        F, U, V = (F * M * F).mid(), (U + F * M * U * Ft).mid(), (V + Ft * V * M * F).mid()
    phi = _solve(I + U * S, F)
    return (V + F.transpose() * S * phi).mid(), phi


def horizon(A, B, Q, R, Sf, tf, t=None):
    """S(0) and phi(tf, 0) in 1500-bit arithmetic; or, given `t`, S(t) and phi(t, 0)."""
    A, B, Q, Sf = precise(A), precise(B), _symmetric(Q), _symmetric(Sf)
    G, tf = B * _solve(_symmetric(R), B.transpose()), flint.arb(float(tf))
    if t is None:
        return tuple(map(rounded, _sweep(A, G, Q, Sf, tf)))
    S, _ = _sweep(A, G, Q, Sf, tf - float(t))
    return rounded(S), rounded(_sweep(A, G, Q, S, flint.arb(float(t)))[1])


def horizon_slope(inputs, direction):
    """The derivatives of S(0) and phi(tf, 0) along a direction in (A, B, Q, R, Sf, tf), by a 2^-200 difference."""

    def at(step):
        A, B, Q, R, Sf, tf = (precise(x) + precise(dx) * step for x, dx in zip(inputs, direction, strict=True))
        Q, R, Sf = ((W + W.transpose()) / 2 for W in (Q, R, Sf))
        return _sweep(A, B * _solve(R, B.transpose()), Q, Sf, tf[0, 0])

    step = flint.arb(2) ** -200
    return tuple(rounded((ahead - here) / step) for ahead, here in zip(at(step), at(0), strict=True))


def final(problem, weights):
    """y_f in high precision."""
    B, R, Sf = precise(problem.B), _symmetric(weights.R), _symmetric(weights.Sf)
    gain, span = _solve(R, B.transpose()), flint.arb(float(problem.tf)) - float(problem.t0)
    start = precise(problem.x0) - precise(0 * problem.x0 if problem.target is None else problem.target)
    x = _sweep(precise(problem.A), B * gain, _symmetric(weights.Q), Sf, span)[1] * start.transpose()
    return np.concatenate([rounded(x), rounded(-gain * Sf * x)]).ravel()


def _block(M, rows, columns):
    return flint.arb_mat([row[columns] for row in M.tolist()[rows]])


def held(A, B, Q, R, h, N=None):
    """The sampled A, B, Q, R and N in high precision: Van Loan's block exponential over a short step, then doubled."""
    (n, m), N = np.shape(B), np.zeros(np.shape(B)) if N is None else N
    M, C = np.block([[A, B], [np.zeros((m, n + m))]]), np.block([[Q, N], [np.transpose(N), R]])
    doublings = max(0, math.ceil(math.log2(float(h) * np.abs(M).sum() + 1e-300)))
    both = (precise(np.block([[-M.T, (C + C.T) / 2], [0 * M, M]])) * float(h) / 2**doublings).mid().exp().mid()
    E = _block(both, slice(n + m, None), slice(n + m, None))
    W = E.transpose() * _block(both, slice(n + m), slice(n + m, None))
    for _ in range(doublings):
        E, W = (E * E).mid(), (W + E.transpose() * W * E).mid()
    x, u = slice(n), slice(n, None)
    return _block(E, x, x), _block(E, x, u), _block(W, x, x), _block(W, u, u), _block(W, x, u)


def recursion(problem, weights):
    """S, K, x and u at each sample, as deviations, by the textbook recursion in high precision."""
    A, B, Q, R, Sf = (np.asarray(M, float) for M in (problem.A, problem.B, *vars(weights).values()))
    count = round(float(problem.tf - problem.t0) / float(problem.sample_time))
    A, B, Q, R, N = map(precise, (A, B, Q, R, 0 * B)) if problem.discrete else held(A, B, Q, R, problem.sample_time)
    Ss, Ks, At, Bt = [_symmetric(Sf)], [], A.transpose(), B.transpose()
    for _ in range(count):
        S = Ss[-1]
        Y = Bt * S * A + N.transpose()
        Ks.append(_solve(R + Bt * S * B, Y))
        S = Q + At * S * A - Y.transpose() * Ks[-1]
        Ss.append(((S + S.transpose()) / 2).mid())
    start = np.asarray(problem.x0, float) - (0 if problem.target is None else np.asarray(problem.target))
    xs, us = [precise(start).transpose()], []
    for K in reversed(Ks):
        us.append((-K * xs[-1]).mid())
        xs.append((A * xs[-1] + B * us[-1]).mid())
    S, K, x, u = (np.array([rounded(M) for M in rows]) for rows in (Ss[::-1], Ks[::-1], xs, us))
    return S, K, x[..., 0], u[..., 0]


def sampled_peaks(problem, weights, between=40):
    """y_f and the largest |x|, |u|, |rate| and |K| of a sampled problem. Within a sample, x is taken on a fine grid."""
    _, K, x, u = recursion(problem, weights)
    (n, m), h, y_f = problem.B.shape, float(problem.sample_time), np.concatenate([x[-1], u[-1]])
    if not problem.discrete:
        M = np.block([[np.asarray(problem.A), np.asarray(problem.B)], [np.zeros((m, n + m))]])
        shares = np.concatenate([np.linspace(0, 1, between), np.geomspace(1e-6, 1, between)])
        x = np.concatenate([np.hstack([x[:-1], u]) @ scipy.linalg.expm(M * h * s)[:n].T for s in shares])
    if problem.target is not None:
        drift = (np.asarray(problem.A) - problem.discrete * np.eye(n)) @ np.asarray(problem.target)
        x, u = x + np.asarray(problem.target), u - np.linalg.pinv(problem.B) @ drift
    return y_f, *(np.abs(y).max(axis=0, initial=0) for y in (x, u, np.diff(u, axis=0) / h, K))


def care(A, B, Q, R):
    """The stabilising solution, from the matrix sign function of the Hamiltonian. None if there is none."""
    n = len(A)
    A, B = precise(A), precise(B)
    G = B * _solve(_symmetric(R), B.transpose())
    rows = [a + g for a, g in zip(A.tolist(), (-G).tolist(), strict=True)]
    Z = flint.arb_mat(rows + [q + a for q, a in zip((-_symmetric(Q)).tolist(), (-A.transpose()).tolist(), strict=True)])
    I = precise(np.eye(2 * n))
    try:
        for _ in range(250):
            Z, last = ((Z + _solve(Z, I)) / 2).mid(), Z
            if np.abs(rounded(Z - last)).max() < 1e-150:
                W = (Z + I).tolist()
                left, right = flint.arb_mat([row[:n] for row in W]), flint.arb_mat([row[n:] for row in W])
                X = rounded(_solve(right.transpose() * right, -right.transpose() * left))
                return X if np.abs(X).max() < 1e100 else None
    except ZeroDivisionError:
        pass
    return None


def dare_gain(A, B, Q, R, N):
    """The discrete LQR gain, by doubling the horizon. The matrices are precise ones."""
    crossed = _solve(R, N.transpose())
    F, U, S, I = A - B * crossed, B * _solve(R, B.transpose()), Q - N * crossed, precise(np.eye(A.nrows()))
    for _ in range(80):
        M, Ft = _solve(I + U * S, I), F.transpose()
        F, U, S = (F * M * F).mid(), (U + F * M * U * Ft).mid(), (S + Ft * S * M * F).mid()
    return rounded(_solve(R + B.transpose() * S * B, B.transpose() * S * A + N.transpose()))


def integrate(problem, weights, rtol=1e-12, method="DOP853"):
    """S(t), x(t) and u(t) as functions, by integrating Eqs. 4 and 12."""
    A, B, x0, Q, R, Sf = (np.asarray(M, float) for M in (problem.A, problem.B, problem.x0, *vars(weights).values()))
    t0, tf, n = float(problem.t0), float(problem.tf), len(A)
    gain = np.linalg.solve(R, B.T)
    options = {"method": method, "rtol": rtol, "dense_output": True}

    def riccati(s, S):
        S = S.reshape(n, n)
        return (S @ A + A.T @ S - S @ B @ gain @ S + Q).ravel()

    backward = scipy.integrate.solve_ivp(riccati, (0, tf - t0), Sf.ravel(), atol=rtol * 1e-3, **options).sol

    def S(t):
        return backward(tf - t).reshape(n, n)

    x = scipy.integrate.solve_ivp(lambda t, x: (A - B @ gain @ S(t)) @ x, (t0, tf), x0, atol=1e-22, **options).sol
    return S, x, lambda t: -gain @ S(t) @ x(t)


def peaks(problem, weights, samples=20_000, every=False):
    """The largest |x| and |u|, and with `every` |du/dt| and |K|, on a dense grid that is refined at both ends.

    Each step is the exact transition, from SciPy's exponential of the Hamiltonian, doubled where it is stiff.
    """
    A, B, x, Q, R, S = (np.asarray(M, float) for M in (problem.A, problem.B, problem.x0, *vars(weights).values()))
    n, gain, h = len(A), np.linalg.solve(R, B.T), float(problem.tf - problem.t0) / samples
    H, I = np.block([[A, -B @ gain], [-Q, -A.T]]), np.eye(n)
    levels = max(24, math.ceil(math.log2(h * np.linalg.norm(scipy.linalg.matrix_balance(H)[0]))) + 4)
    P = precise(H * h / 2**levels).exp().mid().tolist()
    P12, P21, P22 = (flint.arb_mat([row[j : j + n] for row in P[i : i + n]]) for i, j in ((0, n), (n, 0), (n, n)))
    P22_inv = _solve(P22, precise(I))
    F, U, V, steps = P22_inv.transpose(), -P12 * P22_inv, -P22_inv * P21, []
    for _ in range(levels + 1):
        steps.append((rounded(F), rounded(U), rounded(V)))
        M, Ft = _solve(precise(I) + U * V, precise(I)), F.transpose()
        F, U, V = (F * M * F).mid(), (U + F * M * U * Ft).mid(), (V + Ft * V * M * F).mid()
    layer = steps[:1] * 64 + [step for step in steps[:-1] for _ in range(64)]  # 64 h in all
    maps, Ss = [], [S]
    for F, U, V in layer + steps[-1:] * (samples - 128) + layer[::-1]:
        maps.append(np.linalg.solve(I + U @ Ss[-1], F))
        Ss.append(V + F.T @ Ss[-1] @ maps[-1])
    target = np.zeros(n) if problem.target is None else np.asarray(problem.target)
    xs = [x - target]
    for transition in reversed(maps):
        xs.append(transition @ xs[-1])
    xs, Ss = np.array(xs), np.array(Ss[::-1])
    costates = np.einsum("tjk,tk->tj", Ss, xs)
    us, rates = -costates @ gain.T - np.linalg.pinv(B) @ A @ target, (xs @ Q + costates @ A) @ gain.T
    return tuple(np.abs(y).max(axis=0) for y in (xs + target, us, rates, gain @ Ss)[: 4 if every else 2])


def confirm(problem, weights, tol=1e-5, limits=None):
    """Assert that the weights are valid and meet the goal, to within 1% of `tol` and of each limit."""
    for W in (weights.Q, weights.R, weights.Sf):
        assert np.linalg.eigvalsh(W)[0] >= -1e-13 * np.abs(W).max()
    if problem.sample_time is None:
        y_f, found = final(problem, weights), () if limits is None else peaks(problem, weights, 4000, every=True)
    else:
        y_f, *found = sampled_peaks(problem, weights)
    assert np.linalg.norm(y_f) <= 1.01 * tol
    if limits is not None:
        for peak, bound in zip(found, (limits.x_max, limits.u_max, limits.rate_max, limits.gain_max), strict=True):
            assert bound is None or (peak <= 1.01 * np.asarray(bound)).all()
