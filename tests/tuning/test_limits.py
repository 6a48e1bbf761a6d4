import jax
import numpy as np
import pytest

import lqrjax
from lqrjax import Limits, Problem, Status, Weights, examples, tune
from lqrjax.analysis import peaks_of
from tests import plants, reference
from tests.reference import confirm
from tests.tuning.test_minimize import proved


@pytest.mark.parametrize(
    "limits", [Limits(25), Limits(18), Limits(x_max=[11, 10]), Limits(40, [12, np.inf]), Limits(np.inf)]
)
@pytest.mark.slow
def test_the_papers_example_within_limits(paper, limits):
    tuned = tune(paper, limits=limits)
    assert tuned.ok
    confirm(paper, tuned.weights, limits=limits)
    x_peak, u_peak = reference.peaks(paper, tuned.weights)
    assert np.allclose(tuned.x_peak, x_peak, rtol=1e-3) and np.allclose(tuned.u_peak, u_peak, rtol=1e-3)


@pytest.mark.parametrize("u_max", [0, 1, 2, 2.5])
@pytest.mark.slow
def test_limits_that_are_too_tight(paper, u_max):
    tuned = tune(paper, limits=Limits(u_max))
    impossible = proved(paper, [max(u_max, 1e-9)], 1e-5) > 1
    assert tuned.status == (Status.IMPOSSIBLE if impossible else Status.LIMITS_NOT_MET) and tuned.steps < 60
    assert u_max == 2 or impossible == (u_max < 2)
    assert f"its u_max of {u_max}." in tuned.message
    assert lqrjax.solve(paper, tuned.weights).ok


@pytest.mark.parametrize("volts", [24, 48])
@pytest.mark.slow
def test_a_goal_that_needs_the_final_state_pinned(volts):
    A = [[0, 1, 0, 0], [0, -10, 1, 0], [0, -0.02, -2, 0], [0, 0, 0, -1]]  # a motor; the idle state reuses a shape
    motor, limits = Problem(A, [0, 0, 2, 0], [1, 0, 0, 0], 3), Limits(volts)
    tuned = tune(motor, tol=1e-4, limits=limits)
    assert tuned.ok
    confirm(motor, tuned.weights, 1e-4, limits)


def test_a_start_outside_the_limits(paper):
    tuned = tune(paper, limits=Limits(x_max=[20, 5]))
    assert tuned.status == Status.START_OUTSIDE_LIMITS and tuned.steps == 0
    assert "|x[1]| starts at 10, over its x_max of 5" in tuned.message


def test_a_negative_limit_is_refused():
    with pytest.raises(ValueError, match="u_max bounds an absolute value"):
        Limits(u_max=-1)


@pytest.mark.parametrize(
    ("A", "B", "x0", "tf", "Q", "R", "Sf"),
    [
        ([[0, 1], [-1, 0]], [0, 1], [1, 0], 1e3, [0, 0], 1, [1e8, 1e8]),
        ([[-1e7, 0], [1e8, -1e6]], [0, 1], [1, 0], 100, [1, 1], 1, [1, 1]),
        ([[-1e-3, 0], [1, -1e5]], [0, 1], [1, 1e-5], 100, [0, 0], 1e-6, [0, 1e9]),
        ([[0.004, 3], [-3, 0]], [0, 0], [1, 0], 2e3, [0, 0], 1, [0, 0]),
        ([[0, 1], [-4, 0]], [0, 1], [0, 1], 3, [1e6, 0], 1e-6, [0, 0]),
    ],
    ids=["ringing", "layer at t0", "layer at tf", "growing", "cheap control"],
)
def test_peaks_between_samples(A, B, x0, tf, Q, R, Sf):
    posed = Problem(A, B, x0, tf), Weights(Q, R, Sf)
    assert np.allclose(
        peaks_of(*posed, sum(posed[0].B.shape)), np.concatenate(reference.peaks(*posed, 60_000)), rtol=2e-3, atol=0
    )


@pytest.mark.slow
def test_peaks_of_beating_modes_over_thousands_of_cycles():
    A = np.array([[0, 1, 0, 0], [-1, 0, 0.002, 0], [0, 0, 0, 1], [0.002, 0, -1.001, -1e-4]])
    posed = Problem(A, [0, 0, 0, 1], [1, 0, 0, 0], 2e4), Weights(np.zeros(4), 1, np.ones(4))
    assert np.allclose(
        peaks_of(*posed, sum(posed[0].B.shape)), np.concatenate(reference.peaks(*posed, 100_000)), rtol=3e-3, atol=0
    )


@pytest.mark.parametrize("name", ["oscillator", "cart_pole", "quadrotor", "rendezvous"])
@pytest.mark.slow
def test_examples(name):
    example = getattr(examples, name)()
    assert (len(example.state_names), len(example.input_names)) == example.problem.B.shape
    tuned = tune(example.problem, tol=example.tol, limits=example.limits)
    assert tuned.ok and tuned.steps > 0
    confirm(example.problem, tuned.weights, example.tol, example.limits)


@pytest.mark.slow
def test_shared_weights_meet_the_goal_for_every_member():
    masses, limits = np.linspace(0.7, 1.4, 11), Limits(60)
    members = [examples.oscillator(mass).problem for mass in masses]
    members = [Problem(p.A, p.B, 10 * np.array([np.cos(k), np.sin(k)]), 10) for k, p in enumerate(members)]
    batch = plants.stacked(members)
    tuned = lqrjax.tune_shared(Problem(batch.A, batch.B, batch.x0, 10), limits=limits)
    assert tuned.ok and tuned.y_f.shape == (11, 3) and tuned.weights.Q.shape == (2, 2)
    for member in members:
        confirm(member, tuned.weights, limits=limits)

    stuck = jax.tree.map(lambda field: field.copy(), batch)
    stuck.A[4], stuck.x0[4] = [[-0.1, 0], [0, -1]], [1, 1]
    tuned = lqrjax.tune_shared(stuck, limits=limits)
    assert tuned.status == Status.UNCONTROLLABLE_MODE and "Member 4" in tuned.message
