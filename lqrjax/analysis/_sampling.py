"""A solution at any number of times, as NumPy arrays, from one compiled program: for tables and plots."""

from typing import NamedTuple

import numpy as np

from lqrjax._core import Flag, Matrix, Scalar, Vector, mm
from lqrjax.regulator import Extremal, Solution, ask

ENTRIES = 2**14  # times in a block, by the entries of a matrix
LONGEST_BLOCK = 512


class Samples(NamedTuple):
    """Time leads. A sample that could not be computed is NaN."""

    x: np.ndarray
    u: np.ndarray
    K: np.ndarray


def _outputs_and_gain(extremal: Extremal, t: Scalar) -> tuple[tuple[Vector, Matrix], Flag]:
    S, phi, sound = extremal.at(extremal.tf - t, t - extremal.t0)
    return (extremal.outputs(mm(phi, extremal.z0), S), extremal.frame.gain(mm(extremal.horizon.steer, S))), sound


def sample(solution: Solution, t: np.ndarray) -> Samples:
    extremal = solution._extremal
    n, block = len(extremal.S0), min(max(ENTRIES // extremal.S0.size, 1), LONGEST_BLOCK)
    blocks = np.pad(t.astype(extremal.tf.dtype), (0, -len(t) % block), mode="edge").reshape(-1, block)
    answers = [ask(_outputs_and_gain, extremal, times)[0] for times in blocks]
    y, K = (np.concatenate(parts)[: len(t)] for parts in zip(*answers, strict=True))
    return Samples(y[:, :n], y[:, n:], K)
