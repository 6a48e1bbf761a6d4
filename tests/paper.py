"""The paper's equations as they stand, corrected, in NumPy and SciPy."""

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import expm, expm_frechet, inv, solve_continuous_are, solve_continuous_lyapunov


def directions(n, m):
    """Q,p and R,p and Sf,p for each parameter of Eq. 26, on a leading axis."""
    rows = []
    for which, size in enumerate((n, m, n)):
        for i, j in zip(*np.triu_indices(size), strict=True):
            rows.append([np.zeros((n, n)), np.zeros((m, m)), np.zeros((n, n))])
            rows[-1][which][i, j] = rows[-1][which][j, i] = 1
    return tuple(np.array(part) for part in zip(*rows, strict=True))


def literal_partials(A, B, Q, R, Sf, x0, t0, tf, t):
    """x, u, S and phi differentiated by Eqs. 27 to 35, with the parameters on the last axis."""
    R_inv = inv(R)
    G = B @ R_inv @ B.T
    Sss = solve_continuous_are(A, B, Q, R)  # Eq. 8
    Abar = A - G @ Sss
    Zss = solve_continuous_lyapunov(Abar, G)  # Eq. 11
    D_inv = inv(Sf - Sss)
    Zb = D_inv - Zss

    def Z(t):  # Eq. 10
        return Zss + expm(Abar * (t - tf)) @ Zb @ expm(Abar.T * (t - tf))

    Z0_inv, Zt, back = inv(Z(t0)), Z(t), expm(-Abar.T * (t - t0))
    S, phi = Sss + inv(Zt), Zt @ back @ Z0_inv  # Eqs. 7 and 14

    def partial(Q_p, R_p, Sf_p):
        G_p = B @ R_inv @ R_p @ R_inv @ B.T
        Sss_p = solve_continuous_lyapunov(Abar.T, -Sss @ G_p @ Sss - Q_p)  # Eq. 33
        Abar_p = G_p @ Sss - G @ Sss_p  # Eq. 35
        Zss_p = solve_continuous_lyapunov(Abar, -Abar_p @ Zss - Zss @ Abar_p.T - G_p)  # Eq. 34
        Zb_p = D_inv @ (Sss_p - Sf_p) @ D_inv - Zss_p  # Eq. 32

        def Z_p(t):  # Eq. 31
            E, E_p = expm_frechet(Abar * (t - tf), Abar_p * (t - tf))
            return Zss_p + E_p @ Zb @ E.T + E @ Zb_p @ E.T + E @ Zb @ E_p.T

        S_p = Sss_p - inv(Zt) @ Z_p(t) @ inv(Zt)  # Eq. 30
        back_p = expm_frechet(-Abar.T * (t - t0), -Abar_p.T * (t - t0))[1]
        phi_p = Z_p(t) @ back @ Z0_inv + Zt @ back_p @ Z0_inv - Zt @ back @ Z0_inv @ Z_p(t0) @ Z0_inv  # Eq. 28
        u_p = R_inv @ (R_p @ R_inv @ B.T @ S @ phi - B.T @ S_p @ phi - B.T @ S @ phi_p) @ x0  # Eq. 29
        return phi_p @ x0, u_p, S_p, phi_p  # Eq. 27

    return [np.stack(part, axis=-1) for part in zip(*map(partial, *directions(*B.shape)), strict=True)]


def integrated_partials(A, B, Q, R, Sf, x0, t0, tf, t, rtol=1e-12, parameters=slice(None)):
    """The partials of x, u and S by DOP853 on Eqs. 4 to 6 and 12, for all the chosen parameters at once."""
    n = len(A)
    Q_p, R_p, Sf_p = (part[parameters] for part in directions(*B.shape))
    R_inv = inv(R)
    steer, R_inv_R_p = R_inv @ B.T, R_inv @ R_p
    options = {"method": "DOP853", "rtol": rtol, "atol": rtol * 1e-3}

    def riccati(t, flat):
        S, S_p = flat[: n * n].reshape(n, n), flat[n * n :].reshape(-1, n, n)
        K = steer @ S
        half = (S_p.reshape(-1, n) @ (A - B @ K)).reshape(-1, n, n)
        dS = -S @ A - A.T @ S + S @ B @ K - Q  # Eq. 4
        return np.concatenate([dS.ravel(), (-half - half.mT - K.T @ R_p @ K - Q_p).ravel()])  # Eq. 6

    backward = solve_ivp(riccati, (tf, t0), np.concatenate([Sf.ravel(), Sf_p.ravel()]), dense_output=True, **options)

    def controls(t, states):
        matrices = backward.sol(t).reshape(-1, n, n)
        S, S_p, x, x_p = matrices[0], matrices[1:], states[0], states[1:]
        u = -steer @ S @ x
        return np.vstack([u, -R_inv_R_p @ u - (S_p @ x + x_p @ S) @ steer.T]), S_p

    def motion(t, flat):  # Eqs. 12 and 5
        states = flat.reshape(-1, n)
        return (states @ A.T + controls(t, states)[0] @ B.T).ravel()

    states = solve_ivp(motion, (t0, t), np.append(x0, np.zeros(len(Q_p) * n)), **options).y[:, -1].reshape(-1, n)
    inputs, S_p = controls(t, states)
    return states[1:].T, inputs[1:].T, np.moveaxis(S_p, 0, -1)
