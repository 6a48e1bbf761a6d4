"""The optimal trajectory under a held control, at and between its samples."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from lqrjax._core import (
    Flag,
    Matrix,
    Scalar,
    Square,
    Vector,
    eps,
    exportable,
    eye,
    finite,
    inverse,
    invert,
    mm,
    norm,
    trusted,
    with_value,
)
from lqrjax.linalg import balanced_expm, similar
from lqrjax.regulator._extremal import Extremal, Instant
from lqrjax.regulator._sampled_horizon import time_slack


@exportable
class Hold(NamedTuple):
    """How `[x, u]` moves within a sample of a continuous plant, in the user's units."""

    dynamics: Square
    d: Vector  # the scales that balance it


class _Place(NamedTuple):
    sample: Scalar  # the one in force; at tf, the last
    since: Scalar  # the time since it was taken
    at_end: Flag


@exportable
class SampledExtremal(Extremal):
    """`at` counts in samples, and ends one sample before tf. So does `phi`."""

    sample_time: Any = None
    hold: Hold | None = None

    def _locate(self, elapsed: Scalar) -> _Place:
        h, last, slack = self.sample_time, self.horizon.span, time_slack(self.t0, self.tf, self.sample_time)
        sample = jnp.clip(jnp.floor(lax.stop_gradient(elapsed / h) + slack), 0, last + 1)
        at_end, since = sample > last, elapsed - sample * h
        since = with_value(since, jnp.where(at_end | (since <= slack * h), 0, since))
        return _Place(sample - at_end, since + at_end * h, at_end)

    def _step(self, sample: Scalar, following: Square) -> tuple[Square, Matrix, Square]:
        """`S`, `K` and the closed loop of a sample. `following` is `S` of the next one, if there is any."""
        return self.horizon.step_back(jnp.where(sample < self.horizon.span, following, self.horizon.Sf))

    def _within(self, place: _Place, K: Matrix, closed_loop: Square) -> Square:
        """The transition matrix from a sample to a time within it."""
        if self.hold is None:
            return jnp.where(place.at_end, closed_loop, eye(closed_loop))
        (dynamics, d), (scales, turn), n = self.hold, self.frame, len(closed_loop)
        E = similar(balanced_expm(similar(dynamics, d) * place.since, self.autodiff), 1 / d)[:n]
        return mm(turn.T, (mm(E[:, :n] * scales, turn) - mm(E[:, n:], K)) / scales[:, None])

    def _from(self, first: Scalar, place: _Place) -> tuple[Square, Matrix, Square, Square, Flag]:
        """`S` and `K` in force, the transition matrices from sample `first` to that sample and on, and soundness."""
        to_go = self.horizon.span - place.sample
        both = jnp.stack([to_go, jnp.maximum(to_go - 1, 0)]), jnp.stack([place.sample - first, 0 * first])
        (S, following), (phi, _), sound = jax.vmap(self.at)(*both)
        _, K, closed_loop = self._step(place.sample, following)
        return jnp.where(place.at_end, self.horizon.Sf, S), K, phi, self._within(place, K, closed_loop), sound.all()

    def final(self, z: Vector) -> Vector:
        to_state, to_control = self.horizon.final_outputs
        return jnp.concatenate([self.frame.state(mm(to_state, z)), mm(to_control, z)])

    def first_gain(self) -> Matrix:
        """Close to it: `S(t0)` stands in for the next sample's, which saves a solve."""
        return self.horizon.step_back(self.S0)[1]

    def gains(self, to_go: Scalar, elapsed: Scalar) -> tuple[Square, Matrix, Flag]:
        place = self._locate(elapsed)
        following, _, sound = self.at(jnp.maximum(self.horizon.span - place.sample - 1, 0))
        S, K, _ = self._step(place.sample, following)
        return jnp.where(place.at_end, self.horizon.Sf, S), K, sound

    def instant(self, to_go: Scalar, elapsed: Scalar) -> Instant:
        place = self._locate(elapsed)
        S, K, phi, within, sound = self._from(jnp.zeros_like(elapsed), place)
        sampled = mm(phi, self.z0)
        z = mm(within, sampled)
        return Instant(
            S, K, mm(within, phi), jnp.where(place.at_end, z, sampled), self.outputs(z, -mm(K, sampled)), sound
        )

    def with_rate(self, to_go: Scalar, elapsed: Scalar) -> tuple[Instant, Vector]:
        """The instant, and the change of `u` at the next sample over the sample time."""
        both = jax.vmap(self.instant, (None, 0))(to_go, jnp.stack([elapsed, elapsed + self.sample_time]))
        return jax.tree.map(lambda pair: pair[0], both), (both.y[1] - both.y[0])[len(self.z0) :] / self.sample_time

    def transition(self, t1: Scalar, t0: Scalar) -> tuple[Square, Flag]:
        """Going back, or from between samples, takes an inverse. It is sound only if that is well conditioned."""
        places = jax.vmap(self._locate)(jnp.stack([t1, t0]) - self.t0)
        _, _, phis, withins, sound = jax.vmap(self._from, (None, 0))(places.sample.min(), places)
        there, here = jax.vmap(mm)(withins, phis)
        same = (places.sample[0] == places.sample[1]) & (places.since[0] == places.since[1])
        there, here = (jnp.where(same & ~finite(inverse(lax.stop_gradient(here))), eye(here), M) for M in (there, here))
        back = invert(here, self.autodiff)
        lost = 10 * eps(here) * jnp.maximum(norm(withins[1]), 1) * norm(phis[1]) * norm(back)
        return mm(there, back), sound.all() & (same | (lost <= trusted(here)))
