"""Lyapunov, Stein and Sylvester equations: factorise once, then solve for any right-hand side or its transpose.

The equation is `A X + X B' + C = 0`, or `A X B' - X + C = 0` in discrete time. A Lyapunov equation has `B = A`.
"""

from typing import Any, Literal

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from lqrjax._core import (
    Code,
    Flag,
    Matrix,
    Rule,
    Scalar,
    Square,
    adjugate_of_two,
    determinant_of_two,
    eps,
    eye,
    inverse,
    l1_norm,
    lu_factor,
    lu_solve,
    mm,
    norm,
    power_of_two,
    repeat,
    scan,
    solve_upper,
)
from lqrjax.linalg._near_identity import NearIdentity
from lqrjax.linalg._schur import triangular_schur

Method = Literal["auto", "kronecker", "bartels_stewart", "smith"]

KRONECKER_MOST = 64 * 64  # unknowns; the matrix then takes 128 MiB in float64
KRONECKER_AUTO_CPU = 4 * 4  # up to here one LU is quicker than a Schur form
KRONECKER_AUTO_ELSEWHERE = 12 * 12  # and up to here it stands in for our own QR iteration, a long serial loop


def most_doublings(like: Array) -> int:
    """A mode that has not decayed after this many doublings is within rounding of the stability boundary."""
    return jnp.finfo(like.dtype).nmant + 2


class Smith(eqx.Module):
    """Sums `X = sum of F^k C F'^k` by doubling. For a stable `A` only; it needs nothing but products.

    In continuous time `F` is the Cayley transform `(I - h A)^-1 (I + h A)`.
    """

    F: NearIdentity
    lift: tuple[Square, Scalar] | None  # the resolvent and 2 h, which turn C into the first term

    @staticmethod
    def of(A: Square, discrete: bool) -> "Smith":
        if discrete:
            return Smith(NearIdentity.plain(A), None)
        h = A.shape[0] ** 0.5 / norm(A)
        resolvent = inverse(eye(A) - h * A)
        return Smith(NearIdentity.identity_plus(2 * h * mm(resolvent, A)), (resolvent, 2 * h))

    def run(self, C: Square, transpose: bool, tolerance: float) -> tuple[Square, Flag, Code]:
        """The solution to about `tolerance`, whether `A` proved stable, and the number of doublings."""
        F = self.F.T if transpose else self.F
        if self.lift is not None:
            resolvent = self.lift[0].T if transpose else self.lift[0]
            C = mm(resolvent, self.lift[1] * C, resolvent.T)

        def double(state: tuple[NearIdentity, Square]) -> tuple[NearIdentity, Square]:
            F, X = state
            return F.squared(), X + mm(F.matrix, X, F.matrix.T)

        (F, X), count = repeat(
            double, (F, C), lambda state: l1_norm(state[0].matrix) > tolerance**0.5, most_doublings(C)
        )
        return X, l1_norm(F.matrix) <= tolerance**0.5, count

    def solve(self, C: Matrix, transpose: bool = False) -> Matrix:
        X, stable, _ = self.run(C, transpose, eps(C) / 16)
        return jnp.where(stable, X, jnp.nan)


class TwoByTwo(eqx.Module):
    """The continuous Lyapunov equation of a stable 2 by 2 matrix, which needs no iteration.

    By Cayley and Hamilton, `X = -(det(A) C + adj(A) C adj(A)') / (2 det(A) trace(A))`.
    """

    adjugate: Square  # of A / size
    determinant: Scalar
    factor: Scalar
    doublings: Code  # about what `Smith` would take, as a measure of the condition

    @staticmethod
    def of(A: Square) -> "TwoByTwo":
        size = power_of_two(l1_norm(A))
        A = A * (1 / size)
        determinant, trace = determinant_of_two(A), A[0, 0] + A[1, 1]
        damping = jnp.where((determinant > 0) & (trace < 0), jnp.minimum(-trace / 2, determinant / -trace), 0)
        _, exponent = jnp.frexp(lax.stop_gradient(damping))
        doublings = jnp.where(damping > eps(A), 4 - exponent, most_doublings(A) + 4)
        return TwoByTwo(adjugate_of_two(A), determinant, -0.5 / (determinant * trace) / size, doublings)

    def run(self, C: Square, transpose: bool, tolerance: float) -> tuple[Square, Flag, Code]:
        """As `Smith.run`."""
        adjugate = self.adjugate.T if transpose else self.adjugate
        X = self.factor * (self.determinant * C + mm(adjugate, C, adjugate.T))
        return X, self.doublings <= most_doublings(C), self.doublings

    def solve(self, C: Matrix, transpose: bool = False) -> Matrix:
        X, stable, _ = self.run(C, transpose, 0.0)
        return jnp.where(stable, X, jnp.nan)


class Kronecker(eqx.Module):
    """One LU factorisation of the equation written out as a linear system: O(n^6) time and O(n^4) memory."""

    factors: tuple[Square, Array]

    @staticmethod
    def of(A: Square, B: Square, discrete: bool) -> "Kronecker":
        unknowns = A.shape[0] * B.shape[0]
        if unknowns > KRONECKER_MOST:
            raise ValueError(
                f'lyapunov="kronecker" would need {unknowns**2 * A.dtype.itemsize / 2**30:.2g} GiB of memory for one '
                f'{unknowns} by {unknowns} matrix; it takes at most 64 states. Use "auto" or "bartels_stewart".'
            )
        if discrete:
            return Kronecker(lu_factor(jnp.kron(A, B) - jnp.eye(unknowns, dtype=A.dtype)))
        return Kronecker(lu_factor(jnp.kron(A, eye(B)) + jnp.kron(eye(A), B)))

    def solve(self, C: Matrix, transpose: bool = False) -> Matrix:
        return lu_solve(self.factors, -C.reshape(-1), transpose=transpose).reshape(C.shape)


class BartelsStewart(eqx.Module):
    """Schur forms of `A` and `B`, then one triangular solve per column: O(n^3), with no need for stability."""

    left: tuple[Array, Array]
    right: tuple[Array, Array]
    discrete: bool = eqx.field(static=True)

    @staticmethod
    def of(A: Square, B: Square, discrete: bool) -> "BartelsStewart":
        left = triangular_schur(A)
        return BartelsStewart(left, left if B is A else triangular_schur(B), discrete)

    def solve(self, C: Matrix, transpose: bool = False) -> Matrix:
        # Reversing the order of the Schur vectors makes T* upper triangular, which gives a Schur form of A'.
        (T, U), (S, V) = [
            (T.conj().T[::-1, ::-1], Z[:, ::-1]) if transpose else (T, Z) for T, Z in (self.left, self.right)
        ]
        F, S = mm(U.conj().T, C, V), S.conj()

        def column(Y: Array, j: Array) -> tuple[Array, None]:
            known = mm(Y, S[j])  # from the later columns; the others are still zero
            if self.discrete:
                return Y.at[:, j].set(solve_upper(S[j, j] * T - eye(T), -F[:, j] - mm(T, known))), None
            return Y.at[:, j].set(solve_upper(T + S[j, j] * eye(T), -F[:, j] - known)), None

        Y, _ = scan(column, jnp.zeros_like(F), jnp.arange(C.shape[1]), reverse=True)
        return mm(U, Y, V.conj().T).real


class ByPlatform(eqx.Module):
    """Bartels-Stewart where LAPACK gives the Schur form, and Kronecker elsewhere. XLA drops the one not used."""

    cpu: BartelsStewart
    elsewhere: Kronecker

    def solve(self, C: Matrix, transpose: bool = False) -> Matrix:
        return lax.platform_dependent(
            cpu=lambda: self.cpu.solve(C, transpose), default=lambda: self.elsewhere.solve(C, transpose)
        )


Factor = Smith | TwoByTwo | Kronecker | BartelsStewart | ByPlatform


def factorise(A: Square, B: Square, method: Method, *, discrete: bool = False, stable: bool = False) -> Factor:
    """Factorise the equation. `stable` says that it is a Lyapunov equation whose `A` is expected to be stable."""
    unknowns = A.shape[0] * B.shape[0]
    if method == "auto" and stable and unknowns == 4 and not discrete:
        return TwoByTwo.of(A)
    if method == "smith" or (method == "auto" and stable):
        return Smith.of(A, discrete)
    if method == "kronecker" or (method == "auto" and unknowns <= KRONECKER_AUTO_CPU):
        return Kronecker.of(A, B, discrete)
    if method == "auto" and unknowns <= KRONECKER_AUTO_ELSEWHERE:
        return ByPlatform(BartelsStewart.of(A, B, discrete), Kronecker.of(A, B, discrete))
    return BartelsStewart.of(A, B, discrete)


def factorise_stable(A: Square | NearIdentity, method: Method, discrete: bool) -> tuple[Square, Factor]:
    """A closed loop as a plain matrix, and its factorisation. Smith's keeps the digits of one near the identity."""
    if isinstance(A, NearIdentity) and method in ("auto", "smith"):
        return A.matrix, Smith(A, None)
    A = A.matrix if isinstance(A, NearIdentity) else A
    return A, factorise(A, A, method, discrete=discrete, stable=True)


def solve_stable(
    A: Square, factor: Factor, C: Square, *, transpose: bool, tolerance: float, discrete: bool = False
) -> tuple[Square, Flag, Code]:
    """Solve a Lyapunov equation, and prove that `A` is stable. Returns what `Smith.run` does."""
    if isinstance(factor, Smith | TwoByTwo):
        return factor.run(C, transpose, tolerance)
    _, stable, count = Smith.of(lax.stop_gradient(A), discrete).run(jnp.zeros_like(C), False, tolerance)
    return solve(A, A, factor, C, transpose=transpose, discrete=discrete), stable, count


def apply(A: Square, B: Square, X: Matrix, discrete: bool) -> Matrix:
    """The left-hand side without `C`."""
    return mm(A, X, B.T) - X if discrete else mm(A, X) + mm(X, B.T)


def solve(A: Square, B: Square, factor: Factor, C: Matrix, *, transpose: bool, discrete: bool = False) -> Matrix:
    """Solve the equation, or that in `A'` and `B'`, in a form that JAX can differentiate again and transpose."""
    A, B = (A.T, B.T) if transpose else (A, B)
    factor = lax.stop_gradient(factor)
    return lax.custom_linear_solve(
        lambda X: -apply(A, B, X, discrete),
        C,
        lambda _, C: factor.solve(C, transpose),
        lambda _, C: factor.solve(C, not transpose),
    )


def _rule(discrete: bool) -> Rule:
    # Eq. 34 in general: dX solves the same equation with C replaced by dC + dA X + X dB'. The adjoint therefore solves
    # the transposed equation once, for Y, and reads the three cotangents off that sum.
    def tangent(inputs: Any, X: Matrix, factor: Factor, d_inputs: Any) -> Matrix:
        (A, B, _), (dA, dB, dC) = inputs, d_inputs
        change = mm(dA, X, B.T) + mm(A, X, dB.T) if discrete else mm(dA, X) + mm(X, dB.T)
        return solve(A, B, factor, dC + change, transpose=False, discrete=discrete)

    def adjoint(inputs: Any, X: Matrix, factor: Factor, X_bar: Matrix) -> Any:
        A, B, _ = inputs
        Y = solve(A, B, factor, X_bar, transpose=True, discrete=discrete)
        return (mm(Y, B, X.T), mm(Y.T, A, X), Y) if discrete else (mm(Y, X.T), mm(Y.T, X), Y)

    return Rule(tangent, adjoint)


lyapunov_rule = _rule(discrete=False)
stein_rule = _rule(discrete=True)
