"""Tuning a controller that samples and holds. Each success is confirmed by the textbook recursion."""

import numpy as np
import pytest
import scipy.linalg

from lqrjax import Limits, Problem, Status, tune
from tests import plants
from tests.reference import confirm, sampled_peaks

FREE = {"u_max": np.inf, "rate_max": np.inf, "gain_max": np.inf}


def held(problem, count=100, **more):
    return Problem(problem.A, problem.B, problem.x0, problem.tf, sample_time=problem.tf / count, **more)


@pytest.mark.slow
def test_generated_goals():
    met = 0
    for seed in range(43):
        problem, tol = plants.goal(seed, 2, 1)
        if (tuned := tune(held(problem), tol=tol, limits=Limits(**FREE))).ok:
            confirm(held(problem), tuned.weights, tol)
            met += 1
    assert met >= 41


@pytest.mark.slow
def test_each_limit_is_kept(paper):
    free = sampled_peaks(held(paper), tune(held(paper), limits=Limits(**FREE)).weights)[2:]
    for name, peak in zip(FREE, free, strict=True):
        limits = Limits(**FREE | {name: 0.7 * peak.max()})
        tuned = tune(held(paper), limits=limits)
        assert tuned.ok, name
        confirm(held(paper), tuned.weights, limits=limits)


@pytest.mark.slow
def test_a_sample_time_that_hides_a_mode_is_named():
    problem = Problem([[0, 1], [-1, 0]], [0, 1], [1, 1], 10 * np.pi, sample_time=np.pi)
    tuned = tune(problem, limits=Limits(**FREE))
    assert not tuned.ok and "The sample time of 3.14159 hides the mode at 0 +/- 1j" in tuned.message
    assert (
        tune(Problem(problem.A, problem.B, [1, 1], 1, sample_time=0.3), limits=Limits(**FREE)).status
        == Status.BAD_HORIZON
    )


@pytest.mark.slow
def test_the_papers_method_on_a_discrete_plant(paper):
    A, B = np.split(scipy.linalg.expm(0.1 * np.pad(np.hstack([paper.A, paper.B]), ((0, 1), (0, 0))))[:2], [2], axis=1)
    problem = Problem(A, B, paper.x0, 100, discrete=True)
    tuned = tune(problem, method="min_norm")
    assert tuned.ok and tuned.steps > 0
    confirm(problem, tuned.weights)
