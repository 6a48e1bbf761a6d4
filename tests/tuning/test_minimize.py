"""The least peak, the shortest horizon, and proofs that a goal cannot be met."""

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize

import lqrjax
from lqrjax import Limits, Problem, Status, Weights, tune
from lqrjax.tuning._proof import terminal_factor
from lqrjax.tuning._task import Task
from tests import plants, reference
from tests.reference import confirm


def test_the_least_peak_of_the_papers_example(paper):
    tuned = tune(paper, minimize="peak")
    assert tuned.ok and np.array_equal(tuned.history.y_f[tuned.steps], tuned.y_f)
    confirm(paper, tuned.weights)
    _, u, _, K = reference.peaks(paper, tuned.weights, every=True)
    assert u[0] < 14 and K.max() <= 1000 * np.abs(lqrjax.solve(paper, tuned.weights).K(0.0)).max()


@pytest.mark.parametrize("unit", [1e3, 1e6])
def test_the_least_peak_does_not_depend_on_the_unit_of_the_input(paper, unit):
    problem = Problem(paper.A, unit * paper.B, paper.x0, paper.tf)
    tuned = tune(problem, minimize="peak")
    assert tuned.ok and unit * reference.peaks(problem, tuned.weights, 500)[1][0] < 14


def test_the_least_peak_of_a_plant_that_nearly_settles_by_itself(paper):
    problem = Problem([[0, 1], [-2, -2]], paper.B, paper.x0, paper.tf)
    tuned = tune(problem, minimize="peak")
    confirm(problem, tuned.weights)
    gentle, quick = (reference.peaks(problem, t.weights, 500)[1][0] for t in (tuned, tune(problem)))
    assert gentle < quick / 2


@pytest.mark.slow
def test_the_least_peak_is_never_above_the_quick_one():
    ratios = []
    for seed in range(12):
        problem, tol = plants.goal(seed, 2, 1)
        quick, gentle = tune(problem, tol=tol), tune(problem, tol=tol, minimize="peak")
        if quick.ok:
            assert gentle.ok
            confirm(problem, gentle.weights, tol)
            ratios.append(np.divide(*(reference.peaks(problem, t.weights, 500)[1][0] for t in (gentle, quick))))
    assert max(ratios) < 1.02 and np.median(ratios) < 0.7


@pytest.mark.slow
def test_the_shortest_sampled_horizon_in_a_batch(paper):
    problem, bounds = Problem(paper.A, paper.B, paper.x0, 3.0, sample_time=0.05, target=[1, 0]), [10.0, 40.0]
    tuned = lqrjax.tune_batch(problem, limits=Limits(np.array(bounds)[:, None], rate_max=400), minimize="tf")
    assert tuned.ok.all() and tuned.tf[0] > 3 > tuned.tf[1]
    for k, u_max in enumerate(bounds):
        one = jax.tree.map(lambda field, k=k: field[k], tuned)
        shortest = Problem(paper.A, paper.B, paper.x0, one.tf, sample_time=0.05, target=[1, 0])
        confirm(shortest, one.weights, limits=Limits(u_max, rate_max=400))
        # Bang-bang control needs no final rest of u and has no rate limit, so it is quicker, but not without bound.
        needed = [least_peak(Problem(paper.A, paper.B, paper.x0, one.tf / share, target=[1, 0])) for share in (1, 2.5)]
        assert needed[0] < u_max < needed[1]


def test_bad_objectives_are_named(paper):
    for options, words in (
        ({"minimize": "tf"}, "needs a finite u_max"),
        ({"minimize": "cost"}, "minimize must be one of"),
        ({"minimize": "peak", "method": "min_norm"}, "minimize needs"),
    ):
        with pytest.raises(ValueError, match=words):
            tune(paper, **options)


def least_peak(problem, steps=400):
    """With which any held control reaches the target exactly: a linear program."""
    A, B, x0 = (np.asarray(M) for M in (problem.A, problem.B, problem.x0))
    (n, m), target = B.shape, 0 * x0 if problem.target is None else np.asarray(problem.target)
    step = scipy.linalg.expm(np.pad(np.hstack([A, B]), ((0, m), (0, 0))) * float(problem.tf) / steps)[:n]
    moves = np.hstack([np.linalg.matrix_power(step[:, :n], k) @ step[:, n:] for k in range(steps)])
    gap = target - np.linalg.matrix_power(step[:, :n], steps) @ x0
    bounds = [(-1, 1)] * (steps * m) + [(0, None)]
    found = scipy.optimize.linprog(
        -np.eye(steps * m + 1)[-1], A_eq=np.column_stack([moves, -gap]), b_eq=0 * gap, bounds=bounds
    )
    return 1 / found.x[-1]


def proved(problem, u_max, tol):
    n, m = problem.B.shape
    return float(terminal_factor(Task(problem, Weights.identity(n, m), np.array(tol), np.r_[[np.inf] * n, u_max])))


@pytest.mark.slow
def test_the_bound_is_close_to_that_of_a_linear_program():
    for seed in range(8):
        A, B, *_ = plants.easy(seed)
        problem = Problem(A, B, [1, 0, -1], 1 + seed / 2)
        assert 0.98 < proved(problem, [1, 1], 1e-9) / least_peak(problem) <= 1


@pytest.mark.slow
def test_no_goal_made_from_known_weights_is_called_impossible():
    found = []
    for seed in range(120):
        problem, weights = plants.posed(*plants.hard(seed))
        if (solution := lqrjax.solve(problem, weights, throw=False)).ok:
            peaks = reference.peaks(problem, weights, 300)[1]
            found.append(proved(problem, 1.01 * peaks, 1.001 * float(np.linalg.norm(solution.y_f[:3]))))
    assert len(found) > 100 and 0.5 < max(found) <= 1


@pytest.mark.slow
def test_an_impossible_goal_says_what_any_controller_needs():
    mass = Problem([[0, 1], [0, 0]], [0, 1], [1, 0], 1)  # full thrust, then full brake: u T^2 = 4
    tuned = tune(mass, limits=Limits(1))
    assert tuned.status == Status.IMPOSSIBLE
    assert "u_max of at least 3.99 or, within this one, a horizon of at least 1.99" in tuned.message
    tuned = tune(mass, limits=Limits(4.1))
    assert tuned.status == Status.LIMITS_NOT_MET and "No weights were found" in tuned.message
    assert "The lowest peak control that met tol was" in tuned.message
