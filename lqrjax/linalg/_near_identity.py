"""A matrix kept as a diagonal of ones and zeros plus the rest, for repeated squaring without loss.

Over a short step a slow mode's transition is `1 + tiny`, and rounding that sum loses the mode. Keeping only the
difference from the identity would instead lose a mode that has decayed. So each diagonal entry sheds its 1 on its own,
once it has fallen below a half.
"""

from typing import NamedTuple

import jax.numpy as jnp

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

    def times(self, other: Square) -> "NearIdentity":
        """The product with `diag(ones) + other`."""
        rest = mm(self.rest, other) + (self.ones[:, None] * other + self.rest * self.ones)
        shed = jnp.where(diagonal(self.rest) < -0.5, self.ones, 0)
        return NearIdentity(self.ones - shed, rest + eye(rest) * shed)

    def squared(self) -> "NearIdentity":
        return self.times(self.rest)
