"""One finite-horizon problem in working coordinates, and the algebra that both ways of solving it share.

Both write the costate as `lam = P z + mu` for a constant base `P`. That turns the problem into one for `A - G P`, with
the Riccati residual of `P` in place of `Q` and `D = Sf - P` in place of `Sf`. For an interval `(F, U, V)` of that
problem which ends at `tf`,

    phi = (I + U D)^-1 F,        S = P + V + F' D phi.

The paper's closed form is the base `P = Sss`: then `F = exp(Abar s)`, `U = Winf - F Winf F'` and `V = 0`, which is
Eqs. 7, 10 and 14 with decaying exponentials only. Any other base takes interval doubling.

`Horizon` holds the few operations that are particular to continuous time. `SampledHorizon` has the same ones for a
control that is held, and all else serves both.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from lqrjax._core import (
    Autodiff,
    Flag,
    Matrix,
    Scalar,
    Square,
    Vector,
    diagonal,
    eps,
    exportable,
    eye,
    mm,
    norm,
    signs,
    sym,
)
from lqrjax.linalg import (
    Interval,
    Riccati,
    balanced_expm,
    cayley_level,
    congruent,
    exponential,
    exponential_rule,
    interval,
    interval_rule,
    similar,
    steady_state,
    steady_state_of_two,
)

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
    """A problem in continuous time."""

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

    @property
    def discrete(self) -> bool:
        return False

    @property
    def drift(self) -> Square:
        """The rate of change of the free plant."""
        return self.A

    @property
    def slowest_rate(self) -> Scalar:
        """A rate below this hardly acts within the horizon."""
        return 1 / self.span

    @property
    def terminal(self) -> Square:
        """`S` at the end of the span."""
        return self.Sf

    @property
    def final_outputs(self) -> tuple[Square, Matrix]:
        """The maps from the state at the end of the span to the final state and control."""
        return eye(self.A), -mm(self.steer, self.Sf)

    @property
    def noise(self) -> Any:
        """The relative error of the matrices."""
        return eps(self.A)

    def G_about(self, P: Square) -> Square:
        return self.G

    def rounding_of(self, P: Square) -> Scalar:
        """The least error of a steady state `P`."""
        return eps(P) * norm(P)

    def control_condition(self, R: Square, S0: Square) -> Scalar:
        """What the inverse in the gain multiplies rounding by."""
        return (diagonal(R) * diagonal(self.R_inv)).max()

    def equation(self, R: Square) -> Riccati:
        return Riccati(self.A, self.B, self.Q, R, jnp.zeros_like(self.B))

    def steady_state(self) -> Square:
        """A start for Newton's method."""
        matrices = self.A, self.G, self.Q
        return (
            steady_state_of_two(*matrices)
            if len(self.A) == 2
            else steady_state(cayley_level(*matrices), eps(self.A))[0]
        )

    def dynamics(self, closed_loop: Square) -> Square:
        """A closed loop from `about`, as the Lyapunov solvers take it."""
        return closed_loop

    def flow(self, closed_loop: Square) -> tuple[Square, Scalar]:
        """The transition matrix of a closed loop over the span, and how much its squarings cancelled."""
        return exponential(closed_loop * self.span)

    def attach_flow(
        self, closed_loop: Square, span: Scalar, used: Flag, autodiff: Autodiff, known: Square | None
    ) -> Square:
        """The same over any span, with derivatives. Unless it is `used`, its input is harmless."""
        exponent = jnp.where(used, closed_loop * span, 0)
        return balanced_expm(exponent, autodiff) if known is None else exponential_rule(autodiff, exponent, known)

    def doubled(self, P: Square, span: Scalar, spare: Any = 1.0, growth: Any = None) -> Interval:
        return interval(*self.about(P), span, spare=spare, growth=growth)

    def attach_doubled(self, about: Any, span: Scalar, used: Flag, autodiff: Autodiff, known: Interval) -> Interval:
        return interval_rule(autodiff, (*about, span), known, used)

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
        A, B, Q, Sf = disturb((self.A, self.B, self.Q, self.Sf), self.noise, twin, seed)
        return Horizon(A, B, self.R_inv, Q, Sf, self.span)


def solve_twins(
    horizon: Any, P: Square, span: Scalar, turn: Square | None = None, growth: Scalar | None = None
) -> tuple[Interval, Square]:
    """An interval about `P` by doubling, and `D`, each stacked with those of its twins on a leading axis.

    No cheap bound is sharp on the problems that need doubling, so their error is measured. A twin is the problem
    disturbed at the level of rounding, and solved from a shorter first step: it shares no rounding error.
    """

    def run(twin: Scalar) -> tuple[Interval, Square]:
        near = horizon.disturbed(twin)
        near = near if turn is None else near.turned(turn).disturbed(twin, 4)
        return near.doubled(P, span, 2**twin, growth), near.terminal - P

    return jax.vmap(run)(jnp.arange(1 + TWINS, dtype=P.dtype))


def disturb(matrices: Sequence[Matrix], noise: Any, twin: Scalar, seed: int) -> list[Matrix]:
    """The matrices with relative errors of the size `noise`, in a pattern for each twin. Twin 0 has none."""
    return [M * (1 + jnp.where(twin == 0, 0, noise * signs(M, twin + k * TWINS))) for k, M in enumerate(matrices, seed)]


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
