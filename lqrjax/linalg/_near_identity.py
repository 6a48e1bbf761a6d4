"""A matrix kept as a diagonal of ones and zeros plus the rest, for repeated squaring without loss.

Over a short step a slow mode's transition is `1 + tiny`, and rounding that sum loses the mode. Keeping only the
difference from the identity would instead lose a mode that has decayed. So each diagonal entry sheds its 1 on its own,
once it has fallen below a half.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from lqrjax._core import Square, Vector, diagonal, eye, mm


class NearIdentity(NamedTuple):
    """`diag(ones) + rest`."""

    ones: Vector
    rest: Square

    @staticmethod
    def identity_plus(rest: Square) -> "NearIdentity":
        return NearIdentity(jnp.ones_like(rest[0]), rest)

    @staticmethod
    def plain(matrix: Square) -> "NearIdentity":
        return NearIdentity(jnp.zeros_like(matrix[0]), matrix)

    @property
    def matrix(self) -> Square:
        return self.rest + eye(self.rest) * self.ones

    @staticmethod
    def split(matrix: Square) -> "NearIdentity":
        """The same matrix exactly, with a one wherever the diagonal is near it."""
        ones = (jnp.abs(lax.stop_gradient(diagonal(matrix)) - 1) < 0.5).astype(matrix.dtype)
        return NearIdentity(ones, matrix - eye(matrix) * ones)

    @property
    def T(self) -> "NearIdentity":
        return NearIdentity(self.ones, self.rest.T)

    def times(self, other: "NearIdentity") -> "NearIdentity":
        rest = mm(self.rest, other.rest) + (self.ones[:, None] * other.rest + self.rest * other.ones)
        ones = self.ones if other.ones is self.ones else self.ones * other.ones
        shed = jnp.where(diagonal(self.rest) < -0.5, ones, 0)
        return NearIdentity(ones - shed, rest + eye(rest) * shed)

    def squared(self) -> "NearIdentity":
        return self.times(self)
