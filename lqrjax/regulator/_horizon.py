"""One finite-horizon problem in working coordinates, and the algebra that both ways of solving it share.

Both write the costate as `lam = P z + mu` for a constant base `P`. That turns the problem into one for `A - G P`, with
the Riccati residual of `P` in place of `Q` and `D = Sf - P` in place of `Sf`. For an interval `(F, U, V)` of that
problem which ends at `tf`,

    phi = (I + U D)^-1 F,        S = P + V + F' D phi.

The paper's closed form is the base `P = Sss`: then `F = exp(Abar s)`, `U = Winf - F Winf F'` and `V = 0`, which is
Eqs. 7, 10 and 14 with decaying exponentials only. Any other base takes interval doubling.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from lqrjax._core import Flag, Matrix, Scalar, Square, Vector, eps, exportable, mm, norm, signs, sym
from lqrjax.linalg import Interval, congruent, interval, similar

TWINS = 2  # one alone agrees by luck too often


@exportable
class Frame(NamedTuple):
    """Working states `z`, with `x = diag(d) turn z`. The scales are powers of two, and `turn` is orthogonal."""

    d: Vector
    turn: Square

    def state(self, z: Vector) -> Vector:
        return self.d * mm(self.turn, z)

    def working(self, x: Vector) -> Vector:
        return mm(self.turn.T, x / self.d)

    def form(self, S: Square) -> Square:
        """A quadratic form in the user's states."""
        return congruent(sym(mm(self.turn, S, self.turn.T)), 1 / self.d)

    def map(self, phi: Square) -> Square:
        """A transition matrix in the user's states."""
        return similar(mm(self.turn, phi, self.turn.T), 1 / self.d)

    def gain(self, K: Matrix) -> Matrix:
        """A gain on the user's states."""
        return mm(K, self.turn.T) / self.d


@exportable
class Horizon(NamedTuple):
    A: Square
    B: Matrix
    R_inv: Square
    Q: Square
    Sf: Square
    span: Scalar

    @property
    def steer(self) -> Matrix:
        return mm(self.R_inv, self.B.T)

    @property
    def G(self) -> Square:
        return sym(mm(self.B, self.steer))

    def scaled(self, d: Vector) -> "Horizon":
        A, B, R_inv, Q, Sf, span = self
        return Horizon(similar(A, d), B / d[:, None], R_inv, congruent(Q, d), congruent(Sf, d), span)

    def turned(self, T: Square) -> "Horizon":
        A, B, R_inv, Q, Sf, span = self
        return Horizon(mm(T.T, A, T), mm(T.T, B), R_inv, sym(mm(T.T, Q, T)), sym(mm(T.T, Sf, T)), span)

    def about(self, P: Square) -> tuple[Square, Square, Square]:
        """`A - G P`, `G`, and the Riccati residual of `P`."""
        closed_loop = self.A - mm(self.G, P)
        return closed_loop, self.G, self.Q + sym(mm(P, self.A + closed_loop))

    def near_end(self, to_go: Scalar) -> tuple[Flag, Square]:
        """Whether `to_go` is so short that a small `S` would be lost beside the base, and `S` by its Taylor series."""
        closed_loop, G, slope = self.about(self.Sf)
        rate = norm(closed_loop) + jnp.sqrt(norm(G) * norm(slope))
        series = self.Sf + to_go * (slope + to_go * sym(mm(slope, closed_loop)))
        return (to_go == 0) | (to_go * rate < eps(G) ** (1 / 3)), jnp.where(to_go == 0, self.Sf, series)

    def disturbed(self, twin: Scalar, seed: int = 0) -> "Horizon":
        """The problem with errors at the level of rounding, in a pattern for each twin. Twin 0 has none."""
        A, B, Q, Sf = (
            M * (1 + jnp.where(twin == 0, 0, eps(M) * signs(M, twin + k * TWINS)))
            for k, M in enumerate((self.A, self.B, self.Q, self.Sf), seed)
        )
        return Horizon(A, B, self.R_inv, Q, Sf, self.span)

    def twins(
        self, P: Square, span: Scalar, turn: Square | None = None, growth: Scalar | None = None
    ) -> tuple[Interval, Square]:
        """An interval about `P` by doubling, and `D`, each stacked with those of its twins on a leading axis.

        No cheap bound is sharp on the problems that need doubling, so their error is measured. A twin is the problem
        disturbed at the level of rounding, and solved from a shorter first step: it shares no rounding error.
        """

        def run(twin: Scalar) -> tuple[Interval, Square]:
            near = self.disturbed(twin)
            near = near if turn is None else near.turned(turn).disturbed(twin, 4)
            return interval(*near.about(P), span, spare=2**twin, growth=growth), near.Sf - P

        return jax.vmap(run)(jnp.arange(1 + TWINS, dtype=P.dtype))


def spread(twins: Array) -> Array:
    """How far the twins are from the answer itself, entry by entry."""
    return jnp.abs(twins[1:] - twins[0]).max(axis=0)


def closed_interval(E: Square, gramian: Square) -> Interval:
    """The interval of the closed form, from `E = exp(Abar s)`: Eq. 10, with decaying exponentials only."""
    return Interval(E, gramian - sym(mm(E, gramian, E.T)), jnp.zeros_like(E))


def sweep(piece: Interval, M: Square, D: Square) -> tuple[Square, Square]:
    """`S - P` at the start of an interval, and its transition matrix, given `D = S - P` at its end.

    These are Eqs. 7 and 14, where `M = (I + U D)^-1`.
    """
    phi = mm(M, piece.F)
    return piece.V + sym(mm(piece.F.T, mm(D, phi))), phi
