import subprocess
import sys

import jax
import numpy as np
import pytest

import lqrjax
from lqrjax import Problem, Weights


def test_shorthands():
    problem = Problem(-1, 2, 3, 4)
    assert [leaf.shape for leaf in jax.tree.leaves(problem)] == [(1, 1), (1, 1), (1,), (), ()]
    assert {leaf.dtype for leaf in jax.tree.leaves(problem)} == {np.dtype(float)}
    weights = Weights([1, 2], 3, np.eye(2, dtype=int))
    assert weights.Q.tolist() == [[1, 0], [0, 2]]
    assert weights.R.tolist() == [[3]]
    assert Weights.bryson([2, 4], 0.5).to_vector().tolist() == [0.25, 0, 0.0625, 4, 0.25, 0, 0.0625]


def test_precision_follows_the_arrays():
    assert Problem(np.eye(2, dtype=np.float32), [0, 1], [1.5, 1], 3.0).tf.dtype == np.float32
    assert Problem(np.eye(2, dtype=np.float32), np.ones(2), [1, 1], 3).A.dtype == np.float64


def test_parameter_vector_is_upper_triangles_by_rows():
    weights = Weights.from_vector(np.arange(15), 3, 2)
    assert weights.Q.tolist() == [[0, 1, 2], [1, 3, 4], [2, 4, 5]]
    assert weights.R.tolist() == [[6, 7], [7, 8]]
    assert weights.to_vector().tolist() == list(range(15))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda p, w: Problem([[1, 2]], [1], [1], 1), "A must be a non-empty square"),
        (lambda p, w: Problem(p.A, [0, 1, 2], p.x0, 1), r"B must have shape \(2, 1\)"),
        (lambda p, w: Problem(p.A, p.B, [1], 1), "x0 must have shape"),
        (lambda p, w: Problem([[1, 2], [3]], p.B, p.x0, 1), "A must be an array of real numbers"),
        (lambda p, w: Problem(np.asarray(p.A) * 1j, p.B, p.x0, 1), "A is complex"),
        (lambda p, w: Problem(p.A, p.B, p.x0, None), "tf must be"),
        (lambda p, w: Weights(w.Q, w.R, 1), "Sf must have shape"),
        (lambda p, w: Weights.from_vector(np.ones(6), 2, 1), r"p must have shape \(7,\)"),
        (lambda p, w: lqrjax.solve(p, Weights.identity(2, 2)), r"R must have shape \(1, 1\)"),
        (lambda p, w: lqrjax.solve(w, p), "problem must be"),
        (lambda p, w: lqrjax.solve(Problem(p.A, p.B, p.x0, [1, 2]), w), r"tf must have 0 axes.*vmap"),
        (lambda p, w: lqrjax.solve(p, w, autodiff="back"), "autodiff must be one of 'reverse'"),
        (lambda p, w: jax.jit(lambda: lqrjax.solve(p, w, lyapunov="x"))(), "lyapunov must be one of"),
    ],
)
def test_bad_arguments_are_named(paper, identity, call, words):
    with pytest.raises(ValueError, match=words):
        call(paper, identity)


def test_importing_is_light_and_leaves_jax_alone():
    code = """
import sys, lqrjax
assert "jax" not in sys.modules
for name in lqrjax.__all__:
    assert name in dir(lqrjax) and getattr(lqrjax, name) is not None
import jax
assert not jax.config.jax_enable_x64
assert not {"typer", "rich", "matplotlib", "control"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", code], check=True)
