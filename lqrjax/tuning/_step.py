"""The smallest correction that a linear model asks for, and the search for its damping and length."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from lqrjax._core import Code, Flag, Scalar, Square, Vector, eps, eye, inverse, mm, norm, repeat, select
from lqrjax.tuning._trial import Model

DAMPINGS = (1e-3, 1e-7, 0.3)  # in the order tried: a balanced step, nearly the paper's, nearly the gradient
FIRST_AIM = 3.0  # e-folds asked of a first try
LONGEST = 5.0  # of a step in the chart: no weight changes by more than e^5
LENGTHS = 4  # tried with each damping
LONGER, SHORTER = 2.5, 0.3
GOOD_GAIN = 1.5  # e-folds after which no other damping is tried
ACTIVE_SET_ROUNDS = 8


def correction(model: Model, gram: Square, damping: Scalar, share: Scalar) -> Vector:
    """Eq. 24 with damping and inequalities: the least `damping |step|^2 + |unmet conditions|^2`.

    Only `share` of each excess is asked for. `gram` is `rows rows'`.
    """
    wanted = jnp.where(model.excess > 0, share * model.excess, model.excess)
    ridge = eye(gram) * (damping + 50 * eps(gram) * gram)

    def solve(state: tuple[Vector, Array, Flag]) -> tuple[Vector, Array, Flag]:
        _, active, _ = state
        multipliers = mm(inverse(jnp.where(active & active[:, None], gram, 0) + ridge), jnp.where(active, wanted, 0))
        unmet = model.equal | jnp.where(active, multipliers > 0, wanted > mm(gram, multipliers))
        return multipliers, unmet, (unmet != active).any()

    start = (jnp.zeros_like(wanted), model.equal | (wanted > 0), jnp.bool_(True))
    return -mm(repeat(solve, start, lambda state: state[2], ACTIVE_SET_ROUNDS)[0][0], model.rows)


class LineSearch(NamedTuple):
    """Where the search over dampings and lengths stands."""

    damping: Code  # an index; past the last when the search is over
    tries: Code
    share: Scalar
    radius: Scalar
    heading: Code  # 1 while lengthening, -1 while shortening
    merit: Scalar  # to beat

    @staticmethod
    def first(model: Model, merit: Scalar, damping: Code) -> "LineSearch":
        share = jnp.minimum(1, FIRST_AIM / jnp.maximum(model.excess.max(), FIRST_AIM))
        return LineSearch(damping, jnp.int32(0), share, jnp.full_like(merit, LONGEST), jnp.int32(0), merit)

    @property
    def over(self) -> Flag:
        return self.damping >= len(DAMPINGS)

    def step(self, model: Model, gram: Square) -> Vector:
        step = correction(model, gram, jnp.array(DAMPINGS, gram.dtype)[self.damping], self.share)
        return step * jnp.minimum(1, self.radius / norm(step))

    def after(self, step: Vector, merit: Scalar, model: Model, origin: Scalar, best: Scalar) -> "LineSearch":
        """The next try, now that `step` has reached `merit`. The search began at `origin`, and has seen `best`."""
        better, size = merit < self.merit, norm(step)
        longer = self._replace(share=self.share * LONGER, heading=jnp.int32(1), merit=merit)
        shorter = self._replace(share=self.share * SHORTER, heading=jnp.int32(-1), radius=size * SHORTER)
        go_on = jnp.where(better, (self.heading >= 0) & (size < 0.99 * self.radius), self.heading <= 0)
        following = jnp.where(origin - best > GOOD_GAIN, len(DAMPINGS), self.damping + 1)
        same_damping = select(better, longer, shorter)._replace(tries=self.tries + 1)
        return select(go_on & (self.tries + 1 < LENGTHS), same_damping, LineSearch.first(model, origin, following))
