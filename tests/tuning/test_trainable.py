import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import lqrjax
from lqrjax import Status, Structure, TrainableWeights, Weights, fit
from tests import plants
from tests.reference import error

START = Weights(*plants.easy(0)[2:5])
TARGET = Weights(*plants.easy(1)[2:5])


def distance(weights):
    return ((weights.to_vector() - TARGET.to_vector()) ** 2).sum()


@pytest.mark.parametrize("form", ["full", "diagonal", "fixed"])
def test_any_parameters_give_valid_weights(form):
    model = TrainableWeights(START, Structure(form, form, form))
    assert error(model().to_vector(), START.to_vector()) < 1e-14
    rng = np.random.default_rng(0)
    for size in (0, 1, 30, 1e4):
        weights = jax.tree.map(lambda leaf, size=size: size * rng.normal(size=leaf.shape), model)()
        assert lqrjax.linalg._diagnosis.indefinite(weights.R, Q=weights.Q, Sf=weights.Sf) == ""


@pytest.mark.slow
def test_fixed_entries_survive_weight_decay():
    structure, optimizer = Structure("diagonal", "fixed", "full"), optax.adamw(0.1, weight_decay=0.5)
    model = TrainableWeights(START, structure)
    slope = jax.grad(lambda model: distance(model()))(model)
    with jax.numpy_dtype_promotion("standard"):  # Optax mixes its types
        change, _ = optimizer.update(slope, optimizer.init(model), model)
    fitted = jax.jit(lambda start: fit(distance, start, optimizer, steps=5, structure=structure))(START)
    for weights in (eqx.apply_updates(model, change)(), fitted.weights):
        assert np.array_equal(weights.R, START.R) and np.array_equal(weights.Q == START.Q, ~np.eye(3, dtype=bool))


@pytest.mark.parametrize("optimizer", [optax.adam(0.05), optax.lbfgs()], ids=["adam", "lbfgs"])
@pytest.mark.slow
def test_singular_starts_reach_a_definite_target(optimizer):
    start = Weights(np.zeros((3, 3)), np.eye(2), np.ones((3, 3)))
    assert np.allclose(TrainableWeights(start)().to_vector(), start.to_vector(), atol=1e-9)
    fitted = fit(distance, start, optimizer, steps=600)
    assert fitted.ok and fitted.loss < 1e-10 and fitted.history.shape == (601,) and fitted.history[-1] == fitted.loss
    assert np.allclose(fitted.history[0], distance(start)) and distance(fitted.weights) < 1e-10


@pytest.mark.slow
def test_inverse_lqr_by_lbfgs():
    A, B, truth = np.array([[0, 1], [-0.64, -0.16]]), np.array([0, 1.0]), np.array([7.0, 0.3])
    K = lqrjax.lqr(A, B, truth, 1).K

    def loss(weights):
        return ((lqrjax.lqr(A, B, weights.Q, weights.R).K - K) ** 2).sum()

    structure = Structure("diagonal", "fixed", "fixed")
    fitted = fit(loss, Weights.identity(2, 1), optax.lbfgs(), steps=40, structure=structure)
    assert fitted.ok and np.allclose(fitted.weights.Q, np.diag(truth), atol=1e-7)


@pytest.mark.slow
def test_a_run_that_diverges_says_so_and_keeps_its_best():
    fitted = fit(lambda w: jnp.log(w.Q[0, 0] - 0.5), Weights.identity(2, 1), optax.adam(0.02), steps=50)
    assert fitted.status == Status.DIVERGED and np.isnan(fitted.history[-1])
    assert fitted.loss == np.nanmin(fitted.history) and 0.5 < fitted.weights.Q[0, 0] < 0.6


def test_bad_arguments_are_named():
    with pytest.raises(lqrjax.SolveError, match="R is not positive definite"):
        TrainableWeights(Weights([1, 1], 0, [1, 1]))
    with pytest.raises(ValueError, match="loss must return a scalar"):
        fit(lambda weights: weights.Q, START, optax.sgd(0.1), steps=1)
    with pytest.raises(ValueError, match="optimizer must be an Optax optimiser"):
        fit(distance, START, optax.adam, steps=1)
