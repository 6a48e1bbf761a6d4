import jax
import numpy as np
import pytest

import lqrjax
from lqrjax import Problem, Status, Weights
from tests import plants, reference
from tests.reference import error


def tune(problem, weights=None, **options):
    return lqrjax.tune(problem, weights, method="min_norm", **options)


def test_second_row_of_table_2(paper):
    tuned = tune(paper)
    assert tuned.ok and tuned.steps == 7
    exact = [1.6607, 0.0870, 1.0029, 0.1820, 1.0870, 0.3205, 0.4712]
    assert np.allclose(tuned.weights.to_vector(), exact, rtol=0, atol=5e-5)
    assert np.linalg.norm(tuned.y_f) == pytest.approx(4.935e-6, abs=5e-10)
    assert tuned.cost == pytest.approx(157.9587, abs=5e-5)
    assert error(tuned.y_f, reference.final(paper, tuned.weights)) < 1e-9
    # The printed weights differ from the exact iteration's by up to 0.04, for a reason that is not known.
    assert np.allclose(tuned.weights.to_vector(), [1.63, 0.08, 1.02, 0.19, 1.08, 0.31, 0.50], rtol=0, atol=0.04)
    assert round(float(tuned.cost)) == 158


@pytest.mark.slow
def test_converges_in_the_default_float32():
    with jax.enable_x64(False):
        problem = Problem(A=[[0, 1], [-0.64, -0.16]], B=[0, 1], x0=[10, 10], tf=10)
        tuned = tune(problem)
    assert tuned.y_f.dtype == np.float32
    assert tuned.ok and tuned.steps == 7
    assert np.linalg.norm(reference.final(problem, tuned.weights)) < 1e-5


def test_history_holds_each_step_of_equation_24(paper, identity):
    history = tune(paper).history
    p, y_f = history.weights.to_vector(), np.asarray(history.y_f)
    J = np.asarray(lqrjax.terminal_jacobian(paper, identity))
    assert error(p[1], p[0] - J.T @ np.linalg.solve(J @ J.T, y_f[0])) < 1e-12
    assert error(lqrjax.min_norm_step(paper, identity).to_vector(), p[1]) < 1e-13
    assert (np.diff(history.norm[:8]) < 0).all()
    assert history.cost.shape == (101,) and np.isnan(history.cost[8:]).all()


def test_only_the_matrix_that_would_turn_indefinite_is_frozen(paper):
    start = Weights([1, 1], 1, [1e-3, 1e-3])
    J, y_f = lqrjax.terminal_jacobian(paper, start), lqrjax.solve(paper, start).y_f
    full = Weights.from_vector(start.to_vector() - np.linalg.pinv(J) @ y_f, 2, 1)
    assert np.linalg.eigvalsh(full.Sf)[0] < 0
    step = lqrjax.min_norm_step(paper, start)
    assert np.array_equal(step.Sf, start.Sf)
    assert error(step.Q, full.Q) < 1e-10 and error(step.R, full.R) < 1e-10


def test_each_way_of_missing_has_a_status(paper, identity):
    unreachable = Problem([[-0.1, 0], [0, -1]], [0, 1], [1, 1], 5)
    assert tune(unreachable).status == Status.RANK_DEFICIENT
    assert np.array_equal(lqrjax.min_norm_step(unreachable, identity).Q, identity.Q)
    assert tune(paper, Weights([1, -1], 1, [1, 1])).status == Status.NOT_DEFINITE
    statuses = set()
    for tf in np.geomspace(0.1, 3, 12):
        problem = Problem(paper.A, paper.B, paper.x0, tf)
        tuned = tune(problem)
        statuses.add(Status(int(tuned.status)))
        assert np.linalg.norm(tuned.y_f) == pytest.approx(np.nanmin(tuned.history.norm))
        assert (np.linalg.norm(reference.final(problem, tuned.weights)) <= 1e-5) == tuned.ok
    assert {Status.FROZEN, Status.MAX_STEPS} <= statuses


@pytest.mark.slow
def test_a_thousand_plants_in_a_batch_match_one_by_one():
    rng = np.random.default_rng(0)
    problems = [
        Problem([[0, 1], [-0.64 * k, -0.16 * c]], [0, b], 10 * np.array([x, v]), 10 * t)
        for k, c, b, x, v, t in rng.uniform(0.8, 1.2, size=(1000, 6))
    ]
    batch = jax.jit(jax.vmap(tune))(plants.stacked(problems))
    alone = plants.stacked([tune(problem) for problem in problems])
    assert np.array_equal(batch.status, alone.status) and np.array_equal(batch.steps, alone.steps)
    assert batch.ok.mean() > 0.9
    for k in np.flatnonzero(batch.ok):
        reference.confirm(problems[k], jax.tree.map(lambda W, k=k: W[k], alone.weights))
    assert np.allclose(batch.weights.to_vector(), alone.weights.to_vector(), rtol=1e-7, atol=1e-9)


@pytest.mark.slow
def test_structure_is_kept_and_limits_are_only_checked(paper):
    start, structure = Weights([[1, 0.1], [0.1, 1]], 1, [1, 1]), lqrjax.Structure(Q="diagonal", R="fixed")
    loose, tight = (tune(paper, start, structure=structure, limits=lqrjax.Limits(u), tol=1e-3) for u in (1e3, 20))
    reference.confirm(paper, loose.weights, 1e-3, lqrjax.Limits(1e3))
    assert loose.ok and loose.weights.Q[0, 1] == 0.1 and loose.weights.R == 1
    assert tight.status == Status.LIMITS_NOT_MET
    assert np.array_equal(tight.weights.to_vector(), loose.weights.to_vector())
