"""A problem whose control is held over each sample, with the operations of `Horizon`.

About a base `P`, one sample is an interval `(F, U, V)`: the closed loop of `P`, `B (R + B' P B)^-1 B'`, and the Riccati
residual. So the closed form holds with a power in place of the exponential, and so does doubling.

The last control is read from the state before the last sample. That sample is therefore taken on its own, and `span`
counts the others.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from lqrjax._core import (
    Autodiff,
    Flag,
    Matrix,
    Scalar,
    Square,
    Vector,
    compiled,
    diagonal,
    eps,
    exportable,
    eye,
    inverse,
    mm,
    norm,
    row_norm,
    sym,
)
from lqrjax.linalg import (
    Interval,
    Level,
    NearIdentity,
    Riccati,
    VanLoan,
    congruent,
    matrix_power,
    power,
    repeated,
    repeated_rule,
    similar,
    steady_state,
)
from lqrjax.regulator._horizon import Horizon, disturb
from lqrjax.regulator._problem import Problem, Weights


@exportable
class SampledHorizon(NamedTuple):
    """`x[k+1] = (diag(ones) + A) x + B u`, at a cost of `(x'Q x + u'R u) / 2 + x'N u` for each sample.

    The ones are kept apart, since with a short sample they would drown the dynamics.
    """

    ones: Vector
    A: Square
    B: Matrix
    Q: Square
    R: Square
    N: Matrix
    Sf: Square
    span: Scalar
    noise: Scalar

    @property
    def discrete(self) -> bool:
        return True

    @property
    def G(self) -> Square:
        return sym(mm(self.B, inverse(self.R), self.B.T))

    @property
    def drift(self) -> Square:
        return self.A + eye(self.A) * (self.ones - 1)

    @property
    def slowest_rate(self) -> Scalar:
        return 1 / (self.span + 1)

    @property
    def terminal(self) -> Square:
        return self.step_back(self.Sf)[0]

    @property
    def final_outputs(self) -> tuple[Square, Matrix]:
        _, K, closed_loop = self.step_back(self.Sf)
        return closed_loop, -K

    def step_back(self, S: Square) -> tuple[Square, Matrix, Square]:
        """`S`, `K` and the closed loop of the sample before the one whose Riccati matrix is `S`."""
        return _step_back(self, S)

    def G_about(self, P: Square) -> Square:
        return self.about(P)[1]

    def rounding_of(self, P: Square) -> Scalar:
        return self.noise * (norm(P) * (1 + row_norm(self.A)) ** 2 + norm(self.Q))

    def control_condition(self, R: Square, S0: Square) -> Scalar:
        def condition(S: Square) -> Scalar:
            W = self.R + sym(mm(self.B.T, S, self.B))
            return jnp.abs(diagonal(W) * diagonal(inverse(W))).max()

        return self.noise / eps(R) * jax.vmap(condition)(jnp.stack([self.Sf, S0])).max()

    def equation(self, R: Square) -> Riccati:
        return Riccati(self.dynamics(self.A).matrix, self.B, self.Q, self.R, self.N, discrete=True)

    def steady_state(self) -> Square:
        return steady_state(self._sample(self.about(jnp.zeros_like(self.A))), eps(self.A))[0]

    def dynamics(self, closed_loop: Square) -> NearIdentity:
        return NearIdentity(self.ones, closed_loop)

    def flow(self, closed_loop: Square) -> tuple[Square, Scalar]:
        return power(self.dynamics(closed_loop), self.span)

    def attach_flow(
        self, closed_loop: Square, span: Scalar, used: Flag, autodiff: Autodiff, known: Square | None
    ) -> Square:
        return matrix_power(self.dynamics(jnp.where(used, closed_loop, 0)), jnp.where(used, span, 0), autodiff, known)

    def doubled(self, P: Square, span: Scalar, spare: Any = 1.0, growth: Any = None) -> Interval:
        return repeated(self._sample(self.about(P)), span, growth)

    def attach_doubled(self, about: Any, span: Scalar, used: Flag, autodiff: Autodiff, known: Interval) -> Interval:
        return repeated_rule(autodiff, self._sample(about), known, (span, used))

    def _sample(self, about: tuple[Square, Square, Square]) -> Level:
        closed_loop, G, residual = about
        return Level(self.dynamics(closed_loop), G, residual)

    def scaled(self, d: Vector) -> "SampledHorizon":
        A, Q, Sf = similar(self.A, d), congruent(self.Q, d), congruent(self.Sf, d)
        return self._replace(A=A, B=self.B / d[:, None], Q=Q, N=self.N * d[:, None], Sf=Sf)

    def turned(self, T: Square) -> "SampledHorizon":
        missing = eye(T) * (self.ones - 1)  # turning this adds no rounding where it is zero, or where T is I
        A = mm(T.T, self.A, T) + (mm(T.T, missing, T) - missing)
        Q, Sf = sym(mm(T.T, self.Q, T)), sym(mm(T.T, self.Sf, T))
        return self._replace(A=A, B=mm(T.T, self.B), Q=Q, N=mm(T.T, self.N), Sf=Sf)

    def about(self, P: Square) -> tuple[Square, Square, Square]:
        """The closed loop of `P` less its ones, `B (R + B' P B)^-1 B'`, and the Riccati residual of `P`."""
        return _about(self, P)

    def near_end(self, to_go: Scalar) -> tuple[Flag, Square]:
        return to_go == 0, self.terminal

    def disturbed(self, twin: Scalar, seed: int = 0) -> "SampledHorizon":
        A, B, Q, R, N, Sf = disturb((self.A, self.B, self.Q, self.R, self.N, self.Sf), self.noise, twin, 2 * seed)
        return self._replace(A=A, B=B, Q=Q, R=R, N=N, Sf=Sf)


def _gain(horizon: SampledHorizon, S: Square) -> tuple[Matrix, Square, Matrix]:
    """`K = W^-1 Y'`, with `W^-1` and `Y`."""
    SB = mm(S, horizon.B)
    Y, W_inv = mm(horizon.dynamics(horizon.A).matrix.T, SB) + horizon.N, inverse(horizon.R + sym(mm(horizon.B.T, SB)))
    return mm(W_inv, Y.T), W_inv, Y


@compiled
def _about(horizon: SampledHorizon, P: Square) -> tuple[Square, Square, Square]:
    ones, A, B = horizon.ones, horizon.A, horizon.B
    (K, W_inv, Y), PA = _gain(horizon, P), mm(P, A)
    change = mm(A.T, PA) + 2 * ones[:, None] * PA + P * (ones * ones[:, None] - 1)  # F' P F - P, which must not cancel
    return A - mm(B, K), sym(mm(B, W_inv, B.T)), sym(horizon.Q + change - mm(Y, K))


@compiled
def _step_back(horizon: SampledHorizon, S: Square) -> tuple[Square, Matrix, Square]:
    # Joseph's form is the cost of this very K, so an error in K is of second order, and a huge S does not cancel.
    K, _, _ = _gain(horizon, S)
    closed_loop = horizon.dynamics(horizon.A - mm(horizon.B, K)).matrix
    stage = horizon.Q + mm(mm(K.T, horizon.R) - 2 * horizon.N, K)
    return sym(stage + mm(closed_loop.T, S, closed_loop)), K, closed_loop


AnyHorizon = Horizon | SampledHorizon


def time_slack(t0: Any, tf: Any, sample_time: Any) -> Any:
    """The share of a sample that counts as rounding: that of the times, and in float64 of sums of many steps too."""
    t0, tf, sample_time = lax.stop_gradient((t0, tf, sample_time))
    return jnp.clip(8 * eps(tf) * jnp.maximum(jnp.abs(t0), jnp.abs(tf)) / sample_time, 1e-9, 0.5)


def count_samples(problem: Problem) -> tuple[Scalar, Flag]:
    """The nearest whole number of samples in the horizon, and whether the horizon is that. It has no derivative."""
    t0, tf, h = lax.stop_gradient((problem.t0, problem.tf, problem.sample_time))
    count = jnp.rint((tf - t0) / h)
    whole = (h > 0) & (count >= 1) & (count <= 1 / eps(tf)) & (jnp.abs((tf - t0) / h - count) <= time_slack(t0, tf, h))
    return jnp.where(whole, count, 1), whole


def sampled_horizon(problem: Problem, weights: Weights, held: VanLoan | None) -> SampledHorizon:
    """The horizon of a discrete plant, or of a continuous one whose sample has been integrated as `held`."""
    span, n = count_samples(problem)[0] - 1, len(problem.A)
    if held is None:
        ones, A = NearIdentity.split(problem.A)
        N, noise = jnp.zeros_like(problem.B), jnp.full_like(span, eps(span))
        return SampledHorizon(ones, A, problem.B, weights.Q, weights.R, N, weights.Sf, span, noise)
    (ones, rest), W = held.E, held.W
    assert W is not None
    return SampledHorizon(
        ones[:n], rest[:n, :n], rest[:n, n:], W[:n, :n], W[n:, n:], W[:n, n:], weights.Sf, span, held.error
    )
