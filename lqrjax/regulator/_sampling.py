"""A solution at any number of times, as NumPy arrays, from one compiled program: for tables and plots."""

from typing import NamedTuple

import numpy as np

from lqrjax.linalg._kernels import Flag, Matrix, Scalar, Vector, mm
from lqrjax.regulator._path import Core
from lqrjax.regulator._solution import Solution, ask

ENTRIES = 2**14  # times in a block, by the entries of a matrix
LONGEST_BLOCK = 512


class Samples(NamedTuple):
    """Time leads. A sample that could not be computed is NaN."""

    x: np.ndarray
    u: np.ndarray
    K: np.ndarray


def _outputs_and_gain(core: Core, t: Scalar) -> tuple[tuple[Vector, Matrix], Flag]:
    path = core.path
    S, phi, sound = path.at(core.tf - t, t - core.t0)
    return (path.outputs(mm(phi, path.z0), S), path.frame.gain(mm(path.horizon.steer, S))), sound


def sample(solution: Solution, t: np.ndarray) -> Samples:
    core = solution._core
    n, block = len(core.S0), min(max(ENTRIES // core.S0.size, 1), LONGEST_BLOCK)
    blocks = np.pad(t.astype(core.tf.dtype), (0, -len(t) % block), mode="edge").reshape(-1, block)
    answers = [ask(_outputs_and_gain, core, times)[0] for times in blocks]
    y, K = (np.concatenate(parts)[: len(t)] for parts in zip(*answers, strict=True))
    return Samples(y[:, :n], y[:, n:], K)
